"""What both pipelines do to an observation on entry, and what a radio's front end has done to y before.

That is: samples that are missing, receiver chains of unequal gain, and a DC offset.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from unfolded.receivers.nuisance import significant_ratio
from unfolded.solvers.linalg import add_diagonal, diagonal, eigen, inverse, left_singular
from unfolded.support.shortcuts import how_many, may_look, possibly_any
from unfolded.support.tensors import abs2, constant, finite_frames, one_if_zero, per_frame, rms
from unfolded.system.frames import MultiUserObservation, Observation
from unfolded.system.plausible import zeros_of

# A chain is unlike the others if both its power in H and its noise are off by more than this factor.
# Direct paths that fill the dimensions which H leaves free can mimic a smaller factor.
UNLIKE = 4.0
# Of the largest singular value: a dimension of H that is weaker holds no signal.
RANK_THRESHOLD = 1e-5
# In fewer slots, a constant takes up too much of any signal.
DC_SLOTS = 8
# Of y's strongest dimension: the power of single precision's rounding.
NOISELESS = 1e-13
# The least noise power that a receiver assumes, relative to the signal's. It is above single precision's rounding, and
# holds in double precision too, so that both weight a noiseless frame alike.
NOISE_FLOOR = 1e-11
# Phases and pilots within this of unit size are left bit for bit as they are.
USUAL_SPREAD = 1.001
# The largest prior LLR. Beside it, single precision still resolves a thousandth.
SUREST_PRIOR = 1e4


@dataclass(frozen=True)
class Missing:
    """Slots and antennas in which y is all zero. A radio that loses samples fills them so."""

    rows: Tensor  # [B, T], or [B, T S] in a wide band
    antennas: Tensor  # [B, M]

    @classmethod
    def of(cls, y: Tensor, per_slot: int) -> "Missing | None":
        slots, antennas = zeros_of(y)
        if not possibly_any(slots.any(1) | antennas.any(1)):
            return None
        # Without noise, a lone sender's data can cancel its pilots exactly.
        values = eigen((flat := y.flatten(1, -2).to(torch.complex128)).mH @ flat)[0]
        is_noisy = (values > NOISELESS * values[:, -1:]).sum(1) >= (~antennas).sum(1).minimum(flat.any(2).sum(1))
        slots = slots & is_noisy[:, None]
        return cls(slots.repeat_interleave(per_slot, 1), antennas)

    def filled(self, residual: Tensor, is_absent: Tensor) -> Tensor:
        """`residual` [B, n, M] with copies of other entries in its gaps, so that they do not pass for quiet ones.

        `is_absent` [B, M] marks its dimensions that hold nothing.
        """
        rows = self.rows.repeat_interleave(residual.shape[1] // self.rows.shape[1], 1)
        residual = residual.take_along_dim(_stand_ins(rows)[..., None], 1)
        copies = residual.flip(2).take_along_dim(_stand_ins(is_absent.flip(1))[:, None], 2).flip(2)
        # A dimension's noise is independent of its own at other times.
        lag = (is_absent.cumsum(1) * is_absent)[:, None]
        times = torch.arange(residual.shape[1], device=residual.device)[:, None]
        return copies.take_along_dim((times + lag) % residual.shape[1], 1)


def _stand_ins(is_absent: Tensor) -> Tensor:
    """[B, n]: each place's own number, or for one that `is_absent` that of the next place in turn that is not."""
    present = is_absent.byte().argsort(stable=True)
    turn = (is_absent.cumsum(1) - 1) % (~is_absent).sum(1, keepdim=True).clamp_min(1)
    return torch.where(is_absent, present.gather(1, turn), torch.arange(is_absent.shape[1], device=is_absent.device))


def has_gaps(y: Tensor) -> Tensor:
    """[B]: some slot or antenna is all zero."""
    slots, antennas = zeros_of(y)
    return slots.any(1) | antennas.any(1)


@torch.no_grad()
def has_uneven_rows(channel: Tensor) -> Tensor:
    """[B]: some antenna's power in H is unlike the others'."""
    strength = _row_strength(channel)
    return ((strength < 1 / UNLIKE) | (strength > UNLIKE)).any(1)


def _on_one_subcarrier(channel: Tensor) -> Tensor:
    by_subcarrier = channel.unsqueeze(2).flatten(2, -3)  # [B, R, S or 1, M, N]
    return by_subcarrier[:, :, by_subcarrier.shape[2] // 4]


def _row_strength(channel: Tensor) -> Tensor:
    """[B, M]: each antenna's power in H, over the median."""
    channel = _on_one_subcarrier(channel)
    rows = abs2(channel / per_frame(rms(channel, 3), channel)).sum((1, 3))
    return rows / _typical(rows, rows > 0)


@torch.no_grad()
def chain_gains(y: Tensor, channel: Tensor) -> Tensor | None:
    """[B, M]: the gain of each chain that scales its noise along with its row of H, and 1 for the others.

    It takes y [B, T, S, M] and H [B, R, M, N] or [B, R, S, M, N]. None means that all are 1.
    """
    strength = _row_strength(channel)
    is_live = strength > 0
    is_unlike = is_live & ((strength < 1 / UNLIKE) | (strength > UNLIKE))
    samples, antennas = y.shape[1] * y.shape[2], y.shape[3]
    if samples < 2 * antennas or not possibly_any(is_unlike):
        return None
    # What the other antennas cannot predict of an antenna is its noise, if the signal leaves them dimensions to spare.
    values = y.flatten(1, 2).to(torch.complex128)
    covariance = values.mH @ values
    noise = 1 / diagonal(inverse(add_diagonal(covariance, 1e-13 * diagonal(covariance))))
    level = (noise / _typical(noise, is_live)).to(strength.dtype)
    by_antenna = _on_one_subcarrier(channel).transpose(1, 2).flatten(2)
    sizes = left_singular(by_antenna / rms(by_antenna, 1)[..., None])[1]
    has_spare = (sizes > RANK_THRESHOLD * sizes[:, :1]).sum(1, keepdim=True) < is_live.sum(1, keepdim=True)
    is_scaled = is_unlike & has_spare & torch.where(strength < 1, level < 1 / UNLIKE, level > UNLIKE)
    level = level.clamp(strength.clamp_max(1), strength.clamp_min(1))
    return torch.where(is_scaled, level.sqrt(), 1) if possibly_any(is_scaled) else None


def _typical(values: Tensor, is_live: Tensor) -> Tensor:
    return one_if_zero(values.masked_fill(~is_live, torch.nan).nanmedian(1, keepdim=True).values.nan_to_num(0.0))


def find_dc(problem: Any, residual: Tensor) -> tuple[Tensor, Tensor]:
    """What `residual` [B, rows, ..., M] holds in every slot alike, in the frames [B] that have a DC offset.

    It takes either stage's problem. The test allows for a residual that is the same at all antennas.
    """
    frames, slots = len(residual), residual.shape[1] // problem.words.per_slot
    by_slot = residual.reshape(frames, slots, -1, residual.shape[-1])  # [B, T, S, M]
    is_heard = torch.ones_like(by_slot.real[..., :1, :1])
    if problem.missing is not None:
        is_heard = is_heard * ~problem.missing.rows.view(frames, slots, -1, 1)[:, :, :1]
    count = is_heard.sum(1, keepdim=True)
    mean = (by_slot * is_heard).sum(1, keepdim=True) / count
    with torch.no_grad():
        explained = (count * abs2(mean)).mean(3)[:, 0]  # [B, S]
        variance = (abs2(by_slot).mean(3).sum(1) - explained) / (count[:, 0, 0] - 1).clamp_min(1)
        ratio = explained / variance.maximum(problem.noise_floor[:, None])
        on_all_bands = ratio.mean(1) > significant_ratio(ratio.shape[1], (slots - 1) * ratio.shape[1])
        on_one_subcarrier = ratio.amax(1) > 2 * significant_ratio(1, slots - 1)
        has_dc = (on_all_bands | on_one_subcarrier) & problem.pilots_vary & (slots >= DC_SLOTS)
    if problem.dc_offset is not None:
        has_dc = has_dc | problem.dc_offset.flatten(1).any(1)
    return (mean * is_heard * per_frame(has_dc, mean)).reshape(residual.shape), has_dc


def without_dc(problem: Any, residual: Tensor) -> tuple[Any, Tensor]:
    """With what `find_dc` finds taken out of y, and the frames [B] that have a DC offset."""
    step, has_dc = find_dc(problem, residual)
    if possibly_any(has_dc):
        total = step if problem.dc_offset is None else problem.dc_offset + step
        problem = replace(problem.minus(step), dc_offset=total)
    return problem, has_dc


def pilots_vary(pilots: Tensor, slots: int) -> Tensor:
    """[B], of `pilots` [B, K, rows, ...]. If they do not, a DC offset is fitted as one more direct path."""
    by_slot = pilots.detach().reshape(*pilots.shape[:2], slots, -1)
    return (abs2(by_slot.mean(2)).sum(2) < 0.5 * abs2(by_slot).mean(2).sum(2)).all(1)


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
        dc_offset=None if problem.dc_offset is None else problem.dc_offset / per_frame(unit, problem.dc_offset),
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
