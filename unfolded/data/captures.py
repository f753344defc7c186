"""Captures: frames that were recorded or simulated elsewhere."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unfolded.data.arrays import check_finite, list_arrays, read_arrays, read_pieces, write_arrays
from unfolded.data.shapes import array_fields, conform
from unfolded.errors import require
from unfolded.system.arrays import Array
from unfolded.system.frames import FixedSiteObservation, MultiUserObservation, Truth
from unfolded.system.layout import ARRAY_FIELDS, check_shape
from unfolded.system.modulation import unit_energy
from unfolded.system.scenario import Scenario, check_data_power
from unfolded.tensors import take

_COMMON = {"ris_phases": "BRTN", "ris_positions": "R3"}
# Each is one value, or one for each RIS or user.
_SHARED = {"ris_shape": "2", "data_power": ""}
_OPTIONAL = (*ARRAY_FIELDS, "wavelength")
_MULTI_USER = {"y": "BTSM", "pilots": "BKTS", "ris_bs_channel": "BRMN", **_COMMON}
_FIXED_SITE = {"y": "BTM", "pilots": "BT", "site_ris_channel": "BRN", "bs_position": "3", **_COMMON}
_MULTI_USER |= {"true_positions": "BK3", "true_bits": "BKTQ"}
_FIXED_SITE |= {"true_ris_bs_channel": "BRMN", "true_bits": "BT2"}
_REAL = (
    "true_positions",
    "true_bits",
    "ris_positions",
    "ris_shape",
    "data_power",
    "bs_position",
    "noise_var",
    "format_version",
    *_OPTIONAL,
)

_WANTED = {*_MULTI_USER, *_FIXED_SITE, *_REAL, "codebook"}

Capture = MultiUserObservation | FixedSiteObservation


@dataclass(frozen=True)
class RecordedTruth:
    """Whatever of the truth a capture holds."""

    ris: Array
    bits: torch.Tensor | None
    positions: torch.Tensor | None
    ris_bs_channel: torch.Tensor | None

    @property
    def is_empty(self) -> bool:
        return self.bits is None and self.positions is None and self.ris_bs_channel is None


def load_capture(path: str | Path, scenario: Scenario | None = None) -> Capture:
    """The frames of a file, in double precision. `scenario` gives what a file does not: codebook, region and sector."""
    return read_capture(path, scenario or Scenario())[0]


def read_capture(path: str | Path, scenario: Scenario) -> tuple[Capture, RecordedTruth]:
    return _capture(read_arrays(Path(path).expanduser(), _WANTED), path, scenario)


def capture_pieces(path: str | Path, scenario: Scenario, size: int) -> Iterator[tuple[Capture, RecordedTruth]]:
    """`read_capture`, `size` frames at a time. A .mat file before v7.3 interleaves its frames, and is held whole."""
    entries = list_arrays(Path(path).expanduser())
    layout = _FIXED_SITE if _is_site(entries) else _MULTI_USER
    cut = [name for name, axes in layout.items() if axes[0] == "B" and name in entries]
    lengths = {entries[name].shape[:1] for name in cut}
    # Where axes were dropped or added, only the whole file tells which is which.
    if "ris_phases" not in cut or len(entries["ris_phases"].shape) != 4 or len(lengths) > 1 or (0,) in lengths:
        whole = read_capture(path, scenario)
        yield from (take(whole, slice(start, start + size)) for start in range(0, len(whole[0].y), size))
        return
    frames = entries["ris_phases"].shape[0]
    for number, arrays in enumerate(read_pieces(Path(path).expanduser(), _WANTED, cut, size)):
        if "noise_var" in arrays:
            check_finite(arrays, _REAL)
            arrays["noise_var"] = np.asarray(_noise_var(arrays["noise_var"], frames))[number * size :][:size]
        yield _capture(arrays, path, scenario)


def _is_site(names: Collection[str]) -> bool:
    return "site_ris_channel" in names or ("bs_position" in names and "ris_bs_channel" not in names)


def _capture(arrays: dict[str, np.ndarray], path: str | Path, scenario: Scenario) -> tuple[Capture, RecordedTruth]:
    check_finite(arrays, _REAL)
    is_site = _is_site(arrays)
    layout = _FIXED_SITE if is_site else _MULTI_USER
    for name, axes in (layout | _SHARED).items():
        kind = "fixed-site" if is_site else "multi-user"
        require(
            name in arrays or name.startswith("true_"),
            f"{Path(path).name} has no array {name}. A {kind} capture needs {name} [{', '.join(axes)}].",
        )

    require(
        arrays["ris_phases"].dtype.kind == "c" or bool(np.isin(arrays["ris_phases"], (-1, 0, 1)).all()),
        "ris_phases must be the complex factors exp(j phase), not the phases themselves.",
    )
    surfaces = max(arrays["ris_positions"].size // 3, 1)
    shape = check_shape("ris_shape", arrays["ris_shape"].squeeze(), surfaces)
    sizes = {"2": 2, "3": 3, "N": int(np.prod(shape, -1).max()), "R": surfaces}
    codebook = arrays.get("codebook", scenario.codebook)
    codebook = codebook.squeeze() if codebook.ndim > 3 else codebook
    if not is_site:
        sizes["K"], words, sizes["S"] = unit_energy(codebook).shape
        sizes["Q"] = words.bit_length() - 1
    named = conform(arrays, layout, sizes)

    values: dict[str, Any] = {
        name: np.array(x, float) if name in _REAL else torch.from_numpy(np.array(x, complex, order="C"))
        for name, x in named.items()
        if not name.startswith("true_")
    }
    values |= {
        **array_fields(arrays, surfaces),
        "ris_shape": shape,
        "data_power": check_data_power("data_power", arrays["data_power"].ravel(), sizes.get("K", 1)),
        "noise_var": _noise_var(arrays.get("noise_var"), len(named["y"])),
    }
    places = [*values["ris_positions"], *([values["bs_position"]] if is_site else [])]
    require(
        len({tuple(p) for p in places}) == len(places), "ris_positions must differ from each other and from the BS's."
    )
    capture: Capture
    if is_site:
        capture = FixedSiteObservation(**values, sector=scenario.sector)
    else:
        values["pilots"] = values["pilots"] / _pilot_unit(named["pilots"], codebook)
        region = np.array(scenario.user_region)
        capture = MultiUserObservation(**values, codebook=unit_energy(codebook), user_region=region)
    capture.check()
    return capture, _truth(named, capture.ris)


def _truth(named: dict[str, np.ndarray], ris: Array) -> RecordedTruth:
    bits, positions, channel = (named.get(f"true_{name}") for name in ("bits", "positions", "ris_bs_channel"))
    require(bits is None or bool(np.isin(bits, (0, 1)).all()), "true_bits must hold only 0 and 1.")
    return RecordedTruth(
        ris=ris,
        bits=None if bits is None else torch.tensor(bits).long(),
        positions=None if positions is None else torch.tensor(positions),
        ris_bs_channel=None if channel is None else torch.tensor(channel.astype(complex)),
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


def save_capture(path: str | Path, observation: Capture, truth: Truth | None = None, overwrite: bool = False) -> None:
    """Writes frames, and their truth if given, to .npz or .mat as `load_capture` reads them."""
    require(observation.pilot_slots == 0, "A capture holds superimposed pilots. Set pilot_slots to 0.")
    layout = _MULTI_USER if isinstance(observation, MultiUserObservation) else _FIXED_SITE
    arrays = {
        name: getattr(truth, name.removeprefix("true_"), None)
        if name.startswith("true_")
        else getattr(observation, name, None)
        for name in (*layout, *_SHARED, *_OPTIONAL, "codebook", "noise_var")
    }
    if observation.ris_axes is not None:
        arrays["ris_axes"] = observation.ris.axes
    write_arrays(Path(path).expanduser(), {name: x for name, x in arrays.items() if x is not None}, overwrite)
