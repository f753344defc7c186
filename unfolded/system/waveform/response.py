"""What an RIS element applies when a phase is commanded. Phases are complex factors, as everywhere."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded.support.errors import check_choice, require
from unfolded.support.tensors import constant
from unfolded.system.geometry.arrays import phasor
from unfolded.system.geometry.layout import as_tuples, numbers

# The least amplitude, the phase by which its curve is shifted, and its steepness (Abeywickrama et al., 2020).
VARACTOR = (0.2, 0.43 * math.pi, 1.6)


def check_response(value: Any) -> Any:
    """None, a name, or a table as tuples."""
    name = "scenario.element_response"
    if value is None or isinstance(value, str):
        return value if value is None else check_choice(name, value, ["varactor"])
    table = numbers(name, value, [(-1, 3)], "rows of [commanded phase, amplitude, applied phase] in degrees")
    require(bool((table[:, 1] >= 0).all()), f"{name} has a negative amplitude. Give it as a ratio, not in dB.")
    require(len(set(table[:, 0] % 360)) == len(table), f"{name} lists a commanded phase twice. Drop one of the rows.")
    require(
        len(table) == 1 or np.ptp(table[:, 0]) > 2 * math.pi,
        f"{name} seems to be in radians. Give both phases in degrees.",
    )
    return as_tuples(table)


def angle_of(phases: Tensor) -> Tensor:
    """In radians, with a finite gradient where an element is off."""
    return (phases + (phases == 0)).angle()


def responded_to(phases: Tensor, response: Any) -> Tensor:
    """The factors that are applied for `phases`, under a scenario's `element_response`."""
    if response is None:
        return phases
    if response == "varactor":
        least, shift, steepness = VARACTOR
        return phases * (least + (1 - least) * (((angle_of(phases) - shift).sin() + 1) / 2) ** steepness)
    # Between the rows, the amplitude and the phase's error change linearly, all the way round.
    table = np.array(sorted(response, key=lambda row: row[0] % 360))
    table = np.concatenate([table, table[:1]])
    knots, errors = np.radians(table[:, 0] % 360), np.unwrap(np.radians(table[:, 2] - table[:, 0]))
    knots[-1] += 2 * math.pi
    commanded = (angle_of(phases) - knots[0]) % (2 * math.pi) + knots[0]
    at, values = constant(knots, phases), constant(np.stack([table[:, 1], errors], 1), phases)
    row = torch.bucketize(commanded.detach().contiguous(), at[1:-1])
    share = (commanded - at[row]) / at.diff()[row]
    amplitude, error = values[row].lerp(values[row + 1], share[..., None]).unbind(-1)
    return phases * amplitude * phasor(error)


def through_own(name: str, response: Any, phases: Tensor) -> Tensor:
    """What a user's function or module makes of `phases`."""
    require(callable(response), f"{name} must be a function or a torch module, not {type(response).__name__}.")
    applied = response(phases)
    require(
        isinstance(applied, Tensor) and applied.is_complex() and applied.shape == phases.shape,
        f"{name} must map the complex factors {list(phases.shape)} to a complex tensor of that shape. It gets "
        "exp(j phase), so take the phase with .angle(), and return torch.polar(amplitude, phase).",
    )
    return applied.to(phases.dtype)
