"""Captures: frames that were recorded or simulated elsewhere."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unfolded.data.arrays import read_arrays
from unfolded.data.shapes import conform
from unfolded.errors import require
from unfolded.files import atomic_write
from unfolded.system.frames import FixedSiteObservation, MultiUserObservation
from unfolded.system.modulation import unit_energy
from unfolded.system.scenario import Scenario, check_data_power

FORMAT_VERSION = 1

_COMMON = {"ris_phases": "BRTN", "ris_positions": "R3", "ris_shape": "2", "data_power": ""}
_MULTI_USER = {"y": "BTSM", "pilots": "BKTS", "ris_bs_channel": "BRMN", **_COMMON}
_FIXED_SITE = {"y": "BTM", "pilots": "BT", "site_ris_channel": "BRN", "bs_position": "3", **_COMMON}
_REAL = ("ris_positions", "ris_shape", "data_power", "bs_position", "noise_var", "format_version")

Capture = MultiUserObservation | FixedSiteObservation


def load_capture(path: str | Path, scenario: Scenario | None = None) -> Capture:
    """The frames of a file, in double precision. `scenario` gives what a file does not: codebook, region and sector."""
    scenario = scenario or Scenario()
    arrays = read_arrays(Path(path).expanduser(), {*_MULTI_USER, *_FIXED_SITE, *_REAL, "codebook"})
    _check_values(arrays)
    is_site = "site_ris_channel" in arrays or ("bs_position" in arrays and "ris_bs_channel" not in arrays)
    layout = _FIXED_SITE if is_site else _MULTI_USER
    for name, axes in layout.items():
        kind = "fixed-site" if is_site else "multi-user"
        require(
            name in arrays, f"{Path(path).name} has no array {name}. A {kind} capture needs {name} [{', '.join(axes)}]."
        )

    shape = arrays["ris_shape"].ravel()
    require(
        shape.size == 2 and bool((shape == shape.round()).all() and (shape >= 2).all()),
        f"ris_shape must be two whole numbers of at least 2, not {shape[:4].tolist()}.",
    )
    sizes = {"2": 2, "3": 3, "N": int(shape[0]) * int(shape[1]), "R": max(arrays["ris_positions"].size // 3, 1)}
    codebook = arrays.get("codebook", scenario.codebook)
    codebook = codebook.squeeze() if codebook.ndim > 3 else codebook
    if not is_site:
        sizes["K"], _, sizes["S"] = unit_energy(codebook).shape
    named = conform(arrays, layout, sizes)

    values: dict[str, Any] = {
        name: np.array(x, float) if name in _REAL else torch.from_numpy(np.array(x, complex, order="C"))
        for name, x in named.items()
    }
    values |= {
        "ris_shape": (int(shape[0]), int(shape[1])),
        "data_power": check_data_power("data_power", float(named["data_power"])),
        "noise_var": _noise_var(arrays.get("noise_var"), len(named["y"])),
    }
    places = [*values["ris_positions"], *([values["bs_position"]] if is_site else [])]
    require(
        len({tuple(p) for p in places}) == len(places), "ris_positions must differ from each other and from the BS's."
    )
    if is_site:
        return FixedSiteObservation(**values, sector=scenario.sector)
    values["pilots"] = values["pilots"] / _pilot_unit(named["pilots"], codebook)
    return MultiUserObservation(**values, codebook=unit_energy(codebook), user_region=np.array(scenario.user_region))


def _check_values(arrays: dict[str, np.ndarray]) -> None:
    for name, array in arrays.items():
        require(array.size > 0, f"{name} is empty. It needs at least one entry along every axis.")
        require(bool(np.isfinite(array).all()), f"{name} holds NaN or Inf. Every entry must be finite.")
        if name in _REAL:
            require(not np.iscomplex(array).any(), f"{name} must be real, not complex.")
            arrays[name] = array.real.astype(float)
    version = arrays.get("format_version", np.ones(1)).max()
    require(
        version <= FORMAT_VERSION,
        f"format_version is {version:g}, and this release reads {FORMAT_VERSION}. Upgrade unfolded.",
    )
    require(
        "ris_phases" not in arrays
        or arrays["ris_phases"].dtype.kind == "c"
        or bool(np.isin(arrays["ris_phases"], (-1, 0, 1)).all()),
        "ris_phases must be the complex factors exp(j phase), not the phases themselves.",
    )


def _noise_var(given: np.ndarray | None, frames: int) -> torch.Tensor | None:
    if given is None:
        return None
    require(
        given.size in (1, frames) and bool((given >= 0).all()),
        f"noise_var must be one variance, or one for each of the {frames} frames, and not negative.",
    )
    return torch.from_numpy(np.broadcast_to(given.ravel(), frames).copy())


def _pilot_unit(pilots: np.ndarray, codebook: np.ndarray) -> float:
    """What to divide the pilots by to suit the codebook at unit energy.

    Pilots that are codewords show their own scale, so a scaled codebook changes nothing. Others share the codebook's.
    """
    words, sample = unit_energy(codebook), pilots[0, :, :256].astype(complex)
    sizes = np.linalg.norm(words, axis=-1)
    nearest = ((sample @ words.conj().swapaxes(1, 2)).real / np.maximum(sizes, 1e-300)[:, None]).argmax(-1)
    matched = np.take_along_axis(words, nearest[..., None], 1)
    unit = np.linalg.norm(sample) / np.linalg.norm(matched)
    if unit > 0 and np.linalg.norm(sample / unit - matched) < 1e-3 * np.linalg.norm(matched):
        return float(unit)
    return float(np.linalg.norm(codebook) / np.linalg.norm(words))


def save_capture(path: str | Path, observation: Capture, overwrite: bool = False) -> None:
    """Writes frames as `load_capture` reads them."""
    require(observation.pilot_slots == 0, "A capture holds superimposed pilots. Set pilot_slots to 0.")
    known = {*_MULTI_USER, *_FIXED_SITE, "codebook", "noise_var"}
    named = {entry.name: getattr(observation, entry.name) for entry in fields(observation) if entry.name in known}
    write_arrays(Path(path), {name: x for name, x in named.items() if x is not None}, overwrite)


def write_arrays(path: Path, arrays: dict[str, Any], overwrite: bool) -> None:
    require(path.suffix.lower() == ".npz", f"{path.name} must end in .npz.")
    require(overwrite or not path.exists(), f"{path} exists. Choose another name, or allow overwrite.")
    plain = {name: x.numpy(force=True) if isinstance(x, torch.Tensor) else np.asarray(x) for name, x in arrays.items()}
    with atomic_write(path) as file:
        np.savez(file, allow_pickle=False, format_version=FORMAT_VERSION, **plain)
