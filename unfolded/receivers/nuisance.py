"""What both stages need against direct paths and frequency offsets: their fits, and the tests for them."""

import functools
import math
from dataclasses import dataclass

import torch
from scipy import stats
from torch import Tensor

from unfolded.system.arrays import phasor
from unfolded.system.channels import block_time, rotation
from unfolded.system.fitting.path_set import MAX_OFFSET
from unfolded.tensors import abs2, one_if_zero

# Of each test for a direct path or a frequency offset, in white noise.
FALSE_ALARM = 1e-6
# What is not yet explained is not white: it is alike at several antennas.
COLOUR_MARGIN = 1.5
# In cycles per block.
MAX_OFFSET_STEP = 0.5


def time_shapes(offsets: Tensor, terms: Tensor, width: int, slots: int) -> Tensor:
    """[B, width, K, T]: Chebyshev polynomials under the `offsets` [B, K], zero beyond a frame's `terms` [B]."""
    degree = torch.arange(width, device=offsets.device)[:, None]
    polynomials = (degree * (2 * block_time(slots, offsets)).acos()).cos() * (degree < terms[:, None, None])
    return polynomials[:, :, None] * rotation(offsets, slots)[:, None]


@functools.cache
def significant_ratio(fitted: int, left: int) -> float:
    """How many times the power in `fitted` complex numbers must exceed that in `left` others not to be chance."""
    return COLOUR_MARGIN * float(stats.f.isf(FALSE_ALARM, 2 * fitted, 2 * max(left, 1)))


@dataclass(frozen=True)
class OffsetUpdate:
    """A Newton step on the frequency offsets of L signals in each frame."""

    offsets: Tensor  # [B, L], zero in a frame where they are not significant
    turn: Tensor  # [B, L], the phasors by which the gains follow
    is_significant: Tensor  # [B]

    @classmethod
    def of(
        cls,
        score: Tensor,
        energy: Tensor,
        before: Tensor | None,
        floor: Tensor,
        repeats: Tensor | float = 1.0,
        per_slot: int = 1,
        is_steady: Tensor | None = None,
    ) -> "OffsetUpdate":
        """The test takes its variance from the slots' own scatter, so it holds whatever else is unexplained.

        Args:
            score, energy: [B, L, T], each signal's weighted inner product with the residual, and with itself.
            floor: [B, 1], the least weighted variance. A residual below it is rounding, however regular.
            repeats: [B, 1], how many slots may share one error.
            per_slot: how many of the T rows each slot has.
            is_steady: [B], the paths have settled. In a few slots the scatter is then mostly the offsets' own, and what
                the step would leave of it counts instead.
        """
        time = block_time(score.shape[-1], score, per_slot)
        # The gain takes up a turn at the signal's own middle in time.
        middle = (energy * time).sum(-1) / one_if_zero(energy.sum(-1))
        lever = 2 * math.pi * (time - middle[..., None])
        curvature = (lever.square() * energy).sum(-1) + 1
        start = torch.zeros_like(middle) if before is None else before
        offsets = start + ((lever * score.imag).sum(-1) / curvature).clamp(-MAX_OFFSET_STEP, MAX_OFFSET_STEP)
        with torch.no_grad():
            scatter = (lever.square() * abs2(score)).sum(-1).maximum(floor * curvature) * repeats / 2
            if is_steady is not None:
                left = score - 1j * lever * energy * (offsets - start)[..., None]
                spare = max(score.shape[-1] - 2, 1) / score.shape[-1]
                after = ((lever.square() * abs2(left)).sum(-1) / spare).maximum(floor.clamp_min(1) * curvature)
                scatter = torch.where(is_steady[:, None], scatter.minimum(after * repeats / 2), scatter)
            statistic = (offsets * curvature).square() / scatter
            together, alone = _offset_thresholds(score.shape[1])
            is_significant = (statistic.sum(1) > together) | (statistic.amax(1) > alone)
        offsets = offsets.clamp(-MAX_OFFSET, MAX_OFFSET) * is_significant[:, None]
        return cls(offsets, phasor(-2 * math.pi * (offsets - start) * middle), is_significant)


@functools.cache
def _offset_thresholds(signals: int) -> tuple[float, float]:
    return float(stats.chi2.isf(FALSE_ALARM, signals)), float(stats.chi2.isf(FALSE_ALARM / signals, 1))
