"""Captures: frames that were recorded or simulated elsewhere."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unfolded.data.arrays import check_finite, list_arrays, read_arrays, read_pieces, require_array, write_arrays
from unfolded.data.codebooks import AXES, likeliest_orders, reading
from unfolded.data.shapes import array_fields, conform, fitted_sizes, is_shared
from unfolded.support.errors import InputError, notify, require
from unfolded.support.files import as_path
from unfolded.support.tensors import as_tensor, take
from unfolded.system.frames import (
    SURVEY_FIELDS,
    FixedSiteObservation,
    MultiUserObservation,
    Truth,
    check_narrow,
    check_phases,
)
from unfolded.system.geometry.arrays import Array
from unfolded.system.geometry.layout import ARRAY_FIELDS, check_shape, numbers
from unfolded.system.plausible import absurdities, origin_for, rounding_error, zeros_in_words, zeros_of
from unfolded.system.scenario import Scenario, check_data_power
from unfolded.system.waveform.modulation import codeword_scale, unit_energy
from unfolded.system.waveform.words import Words

_COMMON = {"ris_phases": "BRTN", "ris_positions": "R3"}
# Each is one value, or one for each RIS or user.
_SHARED = {"ris_shape": "2", "data_power": ""}
_OPTIONAL = (*ARRAY_FIELDS, "wavelength")
_MULTI_USER = {"y": "BTSM", "pilots": "BKTS", "ris_bs_channel": "BRMN", **_COMMON}
_FIXED_SITE = {"y": "BTM", "pilots": "BT", "site_ris_channel": "BRN", "bs_position": "3", **_COMMON}
_MULTI_USER |= {"true_positions": "BK3", "true_bits": "BKTQ", "true_active": "BK"}
_MULTI_USER |= {"prior_positions": "BK3", "prior_covariance": "BK33", "prior_llr": "BKTQ"}
_FIXED_SITE |= {"true_ris_bs_channel": "BRMN", "true_bits": "BT2", "prior_llr": "BT2"}
# With `frequencies`, these have the subcarriers too.
_WIDE_FIXED_SITE = {
    "y": "BTSM",
    "pilots": "BTS",
    "site_ris_channel": "BRSN",
    "true_ris_bs_channel": "BRSMN",
    "true_bits": "BTQ",
    "prior_llr": "BTQ",
}
_PLACES = ("ris_positions", "bs_position", "true_positions", "prior_positions")
_BAND = ("frequencies", "carrier")
_OF_USERS = ("clock_error", "bs_anchor", *SURVEY_FIELDS)
# NaN in these means that nothing is known.
_PRIORS = ("prior_positions", "prior_covariance", "prior_llr")
_REAL = (
    "true_active",
    *_PRIORS,
    "true_positions",
    "true_bits",
    "ris_positions",
    "ris_shape",
    "data_power",
    "bs_position",
    "noise_var",
    "format_version",
    "pose_error",
    *_OPTIONAL,
    *_BAND,
    *_OF_USERS,
)

_WANTED = {*_MULTI_USER, *_FIXED_SITE, *_REAL, "codebook"}
# One of these may stand for all frames.
_MAY_BE_CONSTANT = {*_MULTI_USER, *_FIXED_SITE} - {"y"}

Capture = MultiUserObservation | FixedSiteObservation


@dataclass(frozen=True)
class RecordedTruth:
    """Whatever of the truth a capture holds."""

    ris: Array
    bits: torch.Tensor | None
    positions: torch.Tensor | None
    ris_bs_channel: torch.Tensor | None
    active: torch.Tensor | None = None

    @property
    def exact_fields(self) -> tuple[str, ...]:
        return () if origin_for(self.ris.centre) is None else ("positions",)

    @property
    def is_empty(self) -> bool:
        return self.bits is None and self.positions is None and self.ris_bs_channel is None


def load_capture(path: str | Path, scenario: Scenario | None = None) -> Capture:
    """The frames of a file, in double precision. `scenario` gives what a file does not: codebook, region and sector."""
    return read_capture(path, scenario or Scenario())[0]


def read_capture(path: str | Path, scenario: Scenario) -> tuple[Capture, RecordedTruth]:
    path = as_path("The capture", path)
    capture, truth = _capture(_complete(read_arrays(path, _WANTED), path), scenario)
    for note in zeros_in_words(*zeros_of(capture.y)):
        notify(note)
    return capture, truth


def capture_pieces(path: str | Path, scenario: Scenario, size: int) -> Iterator[tuple[Capture, RecordedTruth]]:
    """`read_capture`, `size` frames at a time. A .mat file before v7.3 interleaves its frames, and is held whole."""
    path = as_path("The capture", path)
    sizes, cut = _leading_frames(path)
    frames = sizes.get("B", 0)
    if not cut:
        whole = read_capture(path, scenario)
        yield from (take(whole, slice(start, start + size)) for start in range(0, len(whole[0].y), size))
        return
    zeros = None
    for number, arrays in enumerate(read_pieces(path, _WANTED, cut, size)):
        check_finite({name: arrays[name] for name in cut}, (), _PRIORS, first_frame=number * size)
        if "noise_var" in arrays:
            check_finite(noise := {"noise_var": arrays["noise_var"]}, _REAL)
            arrays["noise_var"] = np.asarray(_noise_var(noise["noise_var"], frames))[number * size :][:size]
        capture, truth = _capture(_complete(arrays, path), scenario)
        found = [x.any(0, keepdim=True) for x in zeros_of(capture.y)]
        zeros = found if zeros is None else [x | y for x, y in zip(zeros, found, strict=True)]
        yield capture, truth
    for note in zeros_in_words(*zeros or ()):
        notify(note)


def capture_sizes(path: str | Path) -> dict[str, int]:
    """Of the axes, by their letters, without reading any large array. It is empty if the shapes do not fit."""
    return _leading_frames(as_path("The capture", path))[0]


def _leading_frames(path: Path) -> tuple[dict[str, int], list[str]]:
    """The axes' sizes, and the arrays that have frames if in all of these they come first."""
    entries = list_arrays(path, _WANTED)
    shapes = {name: entries[name].shape for name in (*_FIXED_SITE, *_MULTI_USER) if name in entries}
    # Whatever is wrong is said once the whole file is read.
    with suppress(InputError, KeyError):
        known = _known_sizes(read_arrays(path, ("ris_positions", "ris_shape", "frequencies")))
        layout = _layout(shapes, known)
        shapes = {name: shapes[name] for name in layout if name in shapes}
        sizes = fitted_sizes(shapes, layout, known, _MAY_BE_CONSTANT)
        whole = {name: tuple(sizes[axis] for axis in layout[name]) for name in shapes if layout[name][0] == "B"}
        cut = [name for name in whole if not is_shared(shapes[name], whole[name])]
        return sizes, cut if sizes["B"] > 1 and all(shapes[name][0] == sizes["B"] for name in cut) else []
    return {}, []


def _is_site(names: Collection[str]) -> bool:
    return "site_ris_channel" in names or ("bs_position" in names and "ris_bs_channel" not in names)


def _layout(shapes: Mapping[str, tuple[int, ...]], known: Mapping[str, int]) -> dict[str, str]:
    """The axes of each array. In a wide band, the shapes say whether H is given on each subcarrier."""
    if _is_site(shapes):
        return _FIXED_SITE | (_WIDE_FIXED_SITE if "S" in known else {})
    if "S" not in known:
        return _MULTI_USER
    flat, wide = _MULTI_USER, _MULTI_USER | {"ris_bs_channel": "BRSMN"}
    channel = shapes["ris_bs_channel"]
    # With as many frames as subcarriers, an H without its frame axis could be read either way, and the order decides.
    if len(channel) == 5 or (
        len(channel) == 4 and channel[:2] == (known["R"], known["S"]) and known["R"] != known["S"]
    ):
        with suppress(InputError):
            fitted_sizes({name: shapes[name] for name in ("y", "ris_bs_channel")}, wide, known, _MAY_BE_CONSTANT)
            return wide
    for layout in (flat, wide):
        for order in (layout, _frames_last(layout)):
            with suppress(InputError):
                fitted_sizes({name: shapes[name] for name in order if name in shapes}, order, known, _MAY_BE_CONSTANT)
                return layout
    # Neither fits, so the error should name the shape that was meant.
    return wide if len(channel) > 4 or (known["S"] in channel and channel[-1] != known["N"]) else flat


def _frames_last(layout: Mapping[str, str]) -> dict[str, str]:
    return {name: axes[1:] + "B" if axes[0] == "B" else axes for name, axes in layout.items()}


def _complete(arrays: dict[str, np.ndarray], path: Path) -> dict[str, np.ndarray]:
    kind, layout = ("fixed-site", _FIXED_SITE) if _is_site(arrays) else ("multi-user", _MULTI_USER)
    for name, axes in (layout | _SHARED).items():
        if not name.startswith(("true_", "prior_")):
            require_array(path, name, arrays, f"A {kind} capture needs {name} [{', '.join(axes)}].")
    return arrays


def _known_sizes(arrays: Mapping[str, np.ndarray]) -> dict[str, int]:
    surfaces = max(arrays["ris_positions"].size // 3, 1)
    shape = check_shape("ris_shape", arrays["ris_shape"].real.squeeze(), surfaces)
    wide = {"S": arrays["frequencies"].size} if "frequencies" in arrays else {}
    return {"2": 2, "3": 3, "N": int(np.prod(shape, -1).max()), "R": surfaces, **wide}


def _refuse_impossible(arrays: Mapping[str, np.ndarray]) -> None:
    """Values that fit the shapes, but that no such system gives."""
    y, phases, pilots = (arrays[name] for name in ("y", "ris_phases", "pilots"))
    require(
        bool(np.iscomplex(y).any() or not y.any()),
        "y is real, but must hold the complex samples I + jQ: not one part, their size, or the two along an axis.",
    )
    if not np.iscomplex(phases).any():
        # Stored as complex, zeros are elements that are off.
        is_on_off = phases.dtype.kind == "c" and np.isin(phases, (0, 1)).all() and not phases.all()
        if is_on_off:
            notify("ris_phases holds only 0 and 1, read as off and on. A one-bit RIS needs 1 - 2 * states.")
        else:
            check_phases(as_tensor("ris_phases", phases.real))
    are_numbers = not np.iscomplex(pilots).any() and (pilots.real >= 0).all() and (pilots == pilots.real.round()).all()
    require(
        not (are_numbers and len(np.unique(pilots[pilots != 0] if "site_ris_channel" not in arrays else pilots)) > 1),
        "pilots must hold the symbols that were sent, not their bits or numbers.",
    )
    for name in {"ris_bs_channel", "site_ris_channel"} & set(arrays):
        channel = arrays[name]
        if not np.iscomplex(channel).any() and len(np.unique(np.abs(channel[channel != 0]))) > 1:
            notify(f"{name} is real, and is read as it is. If it lost its phases, give the complex values.")


def _conformed(arrays: Mapping[str, np.ndarray], layout: Mapping[str, str], sizes: Mapping[str, int]) -> dict[str, Any]:
    """With the frames first, whether the file has them first or last."""
    try:
        return conform(arrays, layout, sizes, _MAY_BE_CONSTANT)
    except InputError as error:
        refusal = error
    with suppress(InputError):
        named = conform(arrays, _frames_last(layout), sizes, _MAY_BE_CONSTANT)
        notify("The frames are read from the arrays' last axis.")
        return {name: np.moveaxis(x, -1, 0) if layout[name][0] == "B" else x for name, x in named.items()}
    with suppress(InputError):
        conform({name: arrays[name].T for name in ("y", "pilots", "ris_phases")}, layout, sizes, _MAY_BE_CONSTANT)
        refusal = InputError(f"{refusal} Every axis seems to be reversed: transpose the arrays.")
    raise refusal


def _with_codebook(
    arrays: Mapping[str, np.ndarray], layout: Mapping[str, str], sizes: Mapping[str, int], default: np.ndarray
) -> tuple[dict[str, Any], np.ndarray]:
    """The conformed arrays, and the codebook [K, C, S] in whichever order of its axes suits them and the pilots."""
    stored = arrays.get("codebook", default)
    stored = stored.squeeze() if stored.ndim > 3 else stored.reshape(*stored.shape, *[1] * (3 - stored.ndim))

    def read_as(order: str) -> tuple[dict[str, Any], np.ndarray]:
        codebook = reading(stored, order) if stored.ndim == 3 else stored
        users, words, bands = unit_energy(codebook).shape
        if "S" in sizes:
            return _conformed(arrays, layout, {**sizes, "K": users}), codebook
        if arrays["y"].ndim == arrays["pilots"].ndim == 4 and arrays["y"].shape[2] == arrays["pilots"].shape[3]:
            check_narrow(arrays["y"].shape[2], bands)
        return _conformed(arrays, layout, {**sizes, "K": users, "S": bands, "Q": words.bit_length() - 1}), codebook

    fitting = {}
    for order in AXES if "codebook" in arrays else ():
        with suppress(InputError):
            named, codebook = fitting[order] = read_as(order)
            if _pilot_scale(named["pilots"], codebook) is not None:
                fitting = {order: fitting[order]}
                break
    orders = likeliest_orders(stored, list(fitting)) if fitting else ["KCS"]
    order = next((order for order in ("KCS", "SCK") if order in orders), orders[0])
    if order != "KCS":
        notify(f"codebook {list(stored.shape)} is read as [{', '.join(order)}]: K users, C codewords, S bands.")
    return fitting.get(order) or read_as(order)


def _capture(arrays: dict[str, np.ndarray], scenario: Scenario) -> tuple[Capture, RecordedTruth]:
    coarse = {name: rounding_error(name, arrays[name]) for name in _PLACES if name in arrays}
    check_finite(arrays, _REAL, _PRIORS)
    _refuse_impossible(arrays)
    is_site, sizes = _is_site(arrays), _known_sizes(arrays)
    surfaces, layout = sizes["R"], _layout({name: x.shape for name, x in arrays.items()}, sizes)
    require(
        sizes.get("S", 1) in (1, *arrays["y"].shape),
        f"frequencies has {sizes.get('S')} entries, but y is {list(arrays['y'].shape)}. Give one for each subcarrier.",
    )
    if is_site:
        named, codebook = _conformed(arrays, layout, sizes), scenario.codebook[:1]
    else:
        named, codebook = _with_codebook(arrays, layout, sizes, scenario.codebook)

    values: dict[str, Any] = {
        name: np.array(x, float) if name in _REAL else torch.from_numpy(np.array(x, complex, order="C"))
        for name, x in named.items()
        if not name.startswith("true_")
    }
    values |= {
        **array_fields(arrays, surfaces),
        **_ranging_fields(arrays, is_site),
        "pose_error": arrays.get("pose_error"),
        "ris_shape": check_shape("ris_shape", arrays["ris_shape"].squeeze(), surfaces),
        "data_power": check_data_power("data_power", arrays["data_power"].ravel(), len(codebook)),
        "noise_var": _noise_var(arrays.get("noise_var"), len(named["y"])),
    }
    places = [*values["ris_positions"], *([values["bs_position"]] if "bs_position" in values else [])]
    require(
        len({tuple(p) for p in places}) == len(places), "ris_positions must differ from each other and from the BS's."
    )
    capture: Capture
    if is_site:
        capture = FixedSiteObservation(**values, sector=scenario.sector)
    else:
        # Pilots that are codewords show their own scale. Others share the codebook's.
        scale = _pilot_scale(named["pilots"], codebook) or np.linalg.norm(codebook) / np.linalg.norm(
            unit_energy(codebook)
        )
        values["pilots"] = values["pilots"] / float(scale)
        region = np.array(scenario.user_region)
        if error := coarse["ris_positions"]:
            values["ris_position_error"] = max(values.get("ris_position_error", 0), error)
        capture = MultiUserObservation(**values, codebook=unit_energy(codebook), user_region=region)
    capture.check()
    for note in absurdities(capture):
        notify(note)
    if isinstance(capture, MultiUserObservation) and "true_bits" in named:
        count, given = capture.words.runs * (codebook.shape[1].bit_length() - 1), named["true_bits"].shape[-1]
        require(given == count, f"true_bits must have {count} bits in each slot, not {given}.")
    return capture, _truth(named, capture.ris)


def _ranging_fields(arrays: Mapping[str, np.ndarray], is_site: bool) -> dict[str, Any]:
    """What a file says of a wide band, the BS as an anchor, and the survey. Whatever nothing would read is left out."""
    is_wide = "frequencies" in arrays
    fields: dict[str, Any] = {"frequencies": np.array(arrays["frequencies"].real.ravel(), float)} if is_wide else {}
    wanted = {"carrier": is_wide, "clock_error": is_wide and not is_site, "bs_anchor": not is_site}
    wanted |= dict.fromkeys(SURVEY_FIELDS, not is_site)
    for name in (name for name in wanted if wanted[name] and name in arrays):
        require(arrays[name].size == 1, f"{name} must be one value, not {list(arrays[name].shape)}.")
        fields[name] = float(arrays[name].real.item())
    if "bs_anchor" in fields:
        require(fields["bs_anchor"] in (0, 1), f"bs_anchor must be true or false, not {fields['bs_anchor']:g}.")
        fields["bs_anchor"] = bool(fields["bs_anchor"])
    if not is_site and (is_wide or fields.get("bs_anchor")) and "bs_position" in arrays:
        fields["bs_position"] = numbers("bs_position", arrays["bs_position"].real.ravel(), [(3,)], "[x, y, z]")
    return fields


def _truth(named: dict[str, np.ndarray], ris: Array) -> RecordedTruth:
    bits, positions, channel = (named.get(f"true_{name}") for name in ("bits", "positions", "ris_bs_channel"))
    for name in {"true_bits", "true_active"} & set(named):
        require(bool(np.isin(named[name], (0, 1)).all()), f"{name} must hold only 0 and 1.")
    return RecordedTruth(
        ris=ris,
        bits=None if bits is None else as_tensor("true_bits", bits).long(),
        positions=None if positions is None else as_tensor("true_positions", positions),
        ris_bs_channel=None if channel is None else torch.tensor(channel.astype(complex)),
        active=torch.tensor(named["true_active"] == 1) if "true_active" in named else None,
    )


def _noise_var(given: np.ndarray | None, frames: int) -> torch.Tensor | None:
    if given is None:
        return None
    require(
        given.size in (1, frames) and bool((given >= 0).all()),
        f"noise_var must be one variance, or one for each of the {frames} frames, and not negative.",
    )
    return torch.from_numpy(np.broadcast_to(given.ravel(), frames).copy())


def _pilot_scale(pilots: np.ndarray, codebook: np.ndarray) -> float | None:
    """Of pilots that are codewords, over the codebook at unit energy."""
    sample = as_tensor("pilots", pilots[:1].astype(complex))
    words = Words.of(sample, codebook, is_wide=sample.shape[-1] != codebook.shape[-1])
    are_words, scale = codeword_scale(words.whole_words(words.as_rows(sample, 2)), unit_energy(codebook))
    return float(scale) if are_words else None


def save_capture(path: str | Path, observation: Capture, truth: Truth | None = None, overwrite: bool = False) -> None:
    """Writes frames, and their truth if given, to .npz or .mat as `load_capture` reads them."""
    require(observation.pilot_slots == 0, "A capture holds superimposed pilots. Set pilot_slots to 0.")
    layout = _MULTI_USER if isinstance(observation, MultiUserObservation) else _FIXED_SITE
    arrays = {
        name: getattr(truth, name.removeprefix("true_"), None)
        if name.startswith("true_")
        else getattr(observation, name, None)
        for name in (*layout, *_SHARED, *_OPTIONAL, *_BAND, *_OF_USERS, "bs_position", "codebook", "noise_var")
    }
    arrays["pose_error"] = observation.pose_error
    arrays["bs_anchor"] = arrays["bs_anchor"] or None
    if observation.ris_axes is not None:
        arrays["ris_axes"] = observation.ris.axes
    stored = {name: as_tensor(name, x).numpy(force=True) for name, x in arrays.items() if x is not None}
    # What could not be read back is refused now.
    _capture(dict(stored), Scenario())
    write_arrays(as_path("The capture", path), stored, overwrite)
