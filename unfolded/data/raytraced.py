"""Path lists from a ray tracer. datasets/README.md gives the format."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from unfolded.data.arrays import check_finite, read_arrays, require_array
from unfolded.data.shapes import array_fields, conform
from unfolded.data.sight_lines import with_sights_first
from unfolded.solvers.component import from_plain
from unfolded.support.errors import require
from unfolded.support.files import find, shipped
from unfolded.system.geometry.layout import ARRAY_FIELDS
from unfolded.system.geometry.traced import TracedScene

LAYOUT = {
    "bs_position": "3",
    "ris_positions": "R3",
    "user_positions": "U3",
    "ris_bs_gain": "RL",
    "ris_bs_dir_ris": "RL3",
    "ris_bs_dir_bs": "RL3",
    "user_ris_gain": "RUP",
    "user_ris_dir_ris": "RUP3",
}
DIRECT = {"user_bs_gain": "UQ", "user_bs_dir_bs": "UQ3"}
DELAYS = {"ris_bs_delay": "RL", "user_ris_delay": "RUP", "user_bs_delay": "UQ"}
# In seconds. A longer delay was most likely given in nanoseconds, or as a length.
MAX_DELAY = 1e-3


def load_traced(name_or_path: str | Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """The scenario fields that a path list sets, and those of its arrays, which it only suggests."""
    path = find("scenario.traced", name_or_path, shipped("datasets") / "raytraced", ".npz")
    arrays = read_arrays(path, [*LAYOUT, *DIRECT, *DELAYS, *ARRAY_FIELDS, "wavelength", "format_version"])
    check_finite(arrays, real=[name for name in arrays if "gain" not in name])
    layout = LAYOUT | (DIRECT if DIRECT.keys() & arrays.keys() else {})
    for name, axes in layout.items():
        require_array(path, name, arrays, f"A path list needs {name} [{', '.join(axes)}].")
    layout |= {
        name: axes for name, axes in DELAYS.items() if name in arrays and name.replace("delay", "gain") in layout
    }
    sizes = {"3": 3, "R": arrays["ris_positions"].size // 3, "U": arrays["user_positions"].size // 3}
    return _fields(conform(arrays, layout, sizes)), array_fields(arrays, sizes["R"])


def _fields(arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    for name in (name for name in arrays if "_dir_" in name):
        gains = arrays[f"{name.partition('_dir')[0]}_gain"]
        lengths = np.linalg.norm(arrays[name], axis=-1)[gains != 0]
        is_empty = lengths.size == 0 and name not in DIRECT
        require(not is_empty and bool((np.abs(lengths - 1) < 1e-3).all()), f"{name} must hold unit vectors.")
    for name in DELAYS.keys() & arrays.keys():
        delays = arrays[name].real[arrays[name.replace("delay", "gain")] != 0]
        require(
            bool(((delays >= 0) & (delays < MAX_DELAY)).all()), f"{name} must be in seconds, from 0 to {MAX_DELAY:g}."
        )
    arrays = with_sights_first(arrays)
    users = arrays["user_positions"]
    return {
        "traced": _scene({name: x for name, x in arrays.items() if name not in ("bs_position", "ris_positions")}),
        "bs_position": arrays["bs_position"].tolist(),
        "ris_positions": arrays["ris_positions"].tolist(),
        "user_region": np.stack([users.min(0), users.max(0)], -1).tolist(),
    }


def _scene(arrays: Mapping[str, np.ndarray]) -> TracedScene:
    return TracedScene(
        **{name: np.array(x, complex) if "gain" in name else np.array(x.real) for name, x in arrays.items()}
    )


def described_scene(description: Mapping[str, Any]) -> TracedScene:
    """From a task's description, such as a checkpoint holds."""
    arrays = {name: from_plain(values).numpy() for name, values in description.items() if values is not None}
    return _scene(_from_angles(arrays) if "ris_bs_angles" in arrays else arrays)


def _from_angles(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Descriptions may also hold the paper's angles, the y and z of each wave's travel, for arrays that face +x."""

    def directions(y_and_z: np.ndarray) -> np.ndarray:
        x = np.sqrt((1 - np.square(y_and_z).sum(-1, keepdims=True)).clip(1e-12))
        return np.concatenate([x, y_and_z], -1)

    angles = arrays["ris_bs_angles"].real
    return {
        "ris_bs_gain": arrays["ris_bs_gains"],
        "ris_bs_dir_ris": directions(angles[..., 1:]),
        "ris_bs_dir_bs": -directions(angles[..., :1] * [1, 0]),
        "user_positions": arrays["user_positions"],
        "user_ris_gain": arrays["user_gains"].swapaxes(0, 1),
        "user_ris_dir_ris": directions(-arrays["user_angles"].real).swapaxes(0, 1),
    }
