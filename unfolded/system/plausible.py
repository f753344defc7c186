"""What a capture's numbers imply, in words, so that a wrong unit or a gap in the data shows."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded.support.errors import notify
from unfolded.system.waveform.band import SPEED_OF_LIGHT

# In metres: a site that lies farther from the origin than this needs double precision.
FAR_FROM_ORIGIN = 500.0
# In metres: positions that are stored in coarser steps spoil the result.
COARSE = 1e-3
# What is plausible: of a carrier in Hz, and in metres of an RIS's side, and of the distances on a site.
CARRIERS, LARGEST_RIS, DISTANCES = (1e8, 1e13), 20.0, (0.02, 2000.0)
MAX_LISTED = 12


def origin_for(centres: np.ndarray) -> np.ndarray | None:
    """A point [3] beside arrays that stand at large coordinates, such as UTM's. None if they do not."""
    return np.round(centres[0]) if np.abs(centres).max() > FAR_FROM_ORIGIN else None


def rounding_error(name: str, positions: np.ndarray) -> float | None:
    """The standard deviation in metres that their precision leaves, with a warning, if that matters."""
    if positions.dtype.kind != "f" or not np.isfinite(positions).any():
        return None
    step = float(np.spacing(np.nanmax(np.abs(positions))))
    if not step >= COARSE:
        return None
    notify(
        f"{name} is stored as {positions.dtype}, which at these coordinates has steps of {100 * step:.2g} cm. Store it "
        "as float64 from the start, or subtract a nearby origin first."
    )
    return step / 12**0.5


def listed(noun: str, marks: Any) -> str:
    """Such as "slots 3, 4", of those that `marks` [n] picks."""
    numbers = [str(number) for number in np.flatnonzero(np.asarray(marks))]
    more = f" and {len(numbers) - MAX_LISTED} more" if len(numbers) > MAX_LISTED else ""
    return f"{noun}{'s' * (len(numbers) > 1)} {', '.join(numbers[:MAX_LISTED])}{more}"


def zeros_of(y: Tensor) -> tuple[Tensor, Tensor]:
    """The slots [B, T] and the antennas [B, M] in which y [B, T, ..., M] is all zero, unless the whole frame is."""
    is_heard = (y != 0).reshape(*y.shape[:2], -1, y.shape[-1]).any(2)
    has_any = is_heard.flatten(1).any(1, keepdim=True)
    return ~is_heard.any(2) & has_any, ~is_heard.any(1) & has_any


def zeros_in_words(slots: Tensor, antennas: Tensor) -> list[str]:
    """From what `zeros_of` gives."""
    marks = {"slot": slots.any(0).cpu(), "antenna": antennas.any(0).cpu()}
    return [
        f"y is all zero in {listed(noun, marked)} (counting from 0). The receivers take such samples as missing."
        for noun, marked in marks.items()
        if marked.any()
    ]


def _carrier(observation: Any) -> float | None:
    if observation.band is not None:
        return float(observation.band.carrier)
    return None if observation.wavelength is None else SPEED_OF_LIGHT / observation.wavelength


def _sides(observation: Any, carrier: float) -> np.ndarray:
    """Of each RIS [R, 2], in metres."""
    return np.asarray(observation.ris.shape * observation.ris.spacing * SPEED_OF_LIGHT / carrier)


def _hertz(value: float) -> str:
    return f"{value / 1e9:.4g} GHz" if value >= 1e9 else f"{value / 1e6:.4g} MHz"


def _distances(observation: Any, positions: Tensor | None) -> np.ndarray:
    """From each of `positions` [n, 3] to its nearest RIS."""
    if positions is None or not len(positions):
        return np.zeros(0)
    return observation.ris.toward(positions.to(torch.float64)[:, None]).norm(dim=-1).amin(1).numpy(force=True)


def implied_geometry(observation: Any, positions: Tensor | None = None) -> str:
    """One line, with the users' `positions` [n, 3] if any were found."""
    parts, centres = [], observation.ris.centre
    if (carrier := _carrier(observation)) is not None:
        sizes = dict.fromkeys(f"{first:.3g} m x {second:.3g} m" for first, second in _sides(observation, carrier))
        parts += [f"a carrier of {_hertz(carrier)}", f"an RIS size of {' and '.join(sizes)}"]
    if len(centres) > 1:
        parts.append(f"RISs up to {np.linalg.norm(centres[:, None] - centres, axis=-1).max():.4g} m apart")
    if len(distances := _distances(observation, positions)):
        parts.append(f"user distances of {distances.min():.4g} to {distances.max():.4g} m from the nearest RIS")
    return f"The capture implies {'; '.join(parts)}." if parts else ""


def absurdities(observation: Any, positions: Tensor | None = None) -> list[str]:
    """A sentence for each implied value that no site has."""
    found, (nearest, farthest) = [], DISTANCES
    if (carrier := _carrier(observation)) is not None:
        side = float(_sides(observation, carrier).max())
        if not CARRIERS[0] <= carrier <= CARRIERS[1] or side > LARGEST_RIS:
            unit = "wavelength in metres, not in mm or cm" if observation.band is None else "frequencies in Hz"
            found.append(
                f"A carrier of {_hertz(carrier)} and an RIS size of {side:.3g} m are not plausible. Give {unit}."
            )
    places = [*observation.ris.centre, *([] if observation.bs_position is None else [observation.bs_position])]
    span = float(np.linalg.norm(np.array(places)[:, None] - places, axis=-1).max())
    if len(places) > 1 and not nearest <= span <= farthest:
        found.append(
            f"Arrays that stand {span:.3g} m apart are not plausible. Give ris_positions and bs_position in metres "
            "from one origin, not in mm or as latitude and longitude."
        )
    distances = _distances(observation, positions)
    if not found and len(distances) and not nearest <= (typical := float(np.median(distances))) <= farthest:
        found.append(
            f"A user distance of {typical:.3g} m is not plausible. Give wavelength and ris_positions in metres, and "
            "ris_spacing in wavelengths."
        )
    return found
