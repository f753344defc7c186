"""What both pipelines do to an observation on entry."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unfolded.receivers.chains import has_gaps, has_uneven_rows
from unfolded.shortcuts import how_many, may_look
from unfolded.system.frames import MultiUserObservation, Observation
from unfolded.tensors import constant, finite_frames, per_frame

# The least noise power that a receiver assumes, relative to the signal's. It is above single precision's rounding, and
# holds in double precision too, so that both weight a noiseless frame alike.
NOISE_FLOOR = 1e-11
# Phases and pilots within this of unit size are left bit for bit as they are.
USUAL_SPREAD = 1.001
# The largest prior LLR. Beside it, single precision still resolves a thousandth.
SUREST_PRIOR = 1e4


def unusual_size(size: Tensor) -> Tensor:
    """The rms `size` [B] of an input that is usually of size one, or exactly 1 where it is about that."""
    return torch.where((size < USUAL_SPREAD) & (size * USUAL_SPREAD > 1), 1, size)


def in_units_of(problem: Any, unit: Tensor) -> Any:
    """Either stage's problem, with y and the noise divided by `unit` [B]."""
    noise = problem.known_noise_var
    return replace(
        problem,
        y=problem.y / per_frame(unit, problem.y),
        known_noise_var=None if noise is None else noise / unit**2,
        y_unit=problem.y_unit * unit,
    )


def finite_or_zero(observation: Observation, channel: Tensor) -> tuple[Tensor, list[Tensor], bool]:
    """Which frames are finite [B], and y, the pilots, `channel` and the phases in y's type, with the others zeroed.

    The last says whether some frame may have gaps or unequal chains. One wait for the device answers both questions.
    """
    y = observation.y
    arrays = [constant(x, y).to(y.dtype) for x in (y, observation.pilots, channel, observation.ris_phases)]
    finite = finite_frames(arrays)
    is_odd = has_gaps(arrays[0])
    if isinstance(observation, MultiUserObservation):
        is_odd = is_odd | has_uneven_rows(arrays[2])
    spoiled, odd = how_many([~finite, is_odd])
    if spoiled != 0:
        arrays = [torch.where(per_frame(finite, x), x, 0) for x in arrays]
    return finite, arrays, may_look(y) and odd != 0


def finite_prior(observation: Observation) -> Tensor | None:
    """Its `prior_llr` at y's precision. NaN says nothing, and an infinite one is very sure."""
    llr = observation.prior_llr
    return None if llr is None else constant(llr, observation.y).nan_to_num(0.0).clamp(-SUREST_PRIOR, SUREST_PRIOR)
