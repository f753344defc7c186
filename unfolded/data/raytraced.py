"""Path lists from a ray tracer. datasets/README.md gives the format."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from unfolded.data.arrays import check_finite, read_arrays
from unfolded.data.shapes import conform
from unfolded.errors import require
from unfolded.files import find, shipped
from unfolded.system.traced import TracedScene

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


def load_traced(name_or_path: str | Path) -> dict[str, Any]:
    """The scenario fields that a path list sets."""
    path = find("scenario.traced", name_or_path, shipped("datasets") / "raytraced", ".npz")
    arrays = read_arrays(path, [*LAYOUT, "format_version"])
    check_finite(arrays, real=[name for name in arrays if "gain" not in name])
    for name, axes in LAYOUT.items():
        require(name in arrays, f"{path.name} has no array {name}. A path list needs {name} [{', '.join(axes)}].")
    sizes = {"3": 3, "R": arrays["ris_positions"].size // 3, "U": arrays["user_positions"].size // 3}
    return _fields(conform(arrays, LAYOUT, sizes))


def _fields(arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    for name in ("ris_bs_dir_ris", "ris_bs_dir_bs", "user_ris_dir_ris"):
        gains = arrays[f"{name.partition('_dir')[0]}_gain"]
        lengths = np.linalg.norm(arrays[name], axis=-1)[gains != 0]
        require(lengths.size > 0 and bool(np.abs(lengths - 1).max() < 1e-3), f"{name} must hold unit vectors.")
    users = arrays["user_positions"]
    # A direction toward the source is the negative of the direction of travel.
    scene = TracedScene(
        ris_bs_angles=np.concatenate([-arrays["ris_bs_dir_bs"][..., 1:2], arrays["ris_bs_dir_ris"][..., 1:]], -1),
        ris_bs_gains=arrays["ris_bs_gain"].astype(complex),
        user_positions=users,
        user_angles=-arrays["user_ris_dir_ris"][..., 1:].swapaxes(0, 1),
        user_gains=arrays["user_ris_gain"].astype(complex).swapaxes(0, 1),
    )
    return {
        "traced": scene,
        "bs_position": arrays["bs_position"].tolist(),
        "ris_positions": arrays["ris_positions"].tolist(),
        "user_region": np.stack([users.min(0), users.max(0)], -1).tolist(),
    }
