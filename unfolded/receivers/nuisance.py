"""What both stages need against direct paths and frequency offsets: their fits, and the tests for them."""

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from unfolded.support.tensors import abs2, constant, epsilon, one_if_zero
from unfolded.system.channels import block_time, rotation
from unfolded.system.fitting.path_space import MAX_OFFSET
from unfolded.system.fitting.subspace import Subspace
from unfolded.system.geometry.arrays import phasor
from unfolded.system.waveform.band import Band

# Of each test for a direct path or a frequency offset, in white noise.
NUISANCE_FALSE_ALARM = 1e-6
# What is not yet explained is not white: it is alike at several antennas.
COLOUR_MARGIN = 1.5
# In cycles per block.
MAX_OFFSET_STEP = 0.5
# The most delays, and the subcarriers of a user that each needs.
MAX_DELAYS, SUBCARRIERS_PER_DELAY = 4, 5
# No subcarrier counts for more than this many times the mean.
MAX_WEIGHT = 10.0
# Of the residual's variance: the least that a subcarrier's channel is taken to stray from the delays.
LEAST_STRAY = 0.02
ROBUST_STEPS = 3


def time_shapes(offsets: Tensor, terms: Tensor, width: int, slots: int) -> Tensor:
    """[B, width, K, T]: Chebyshev polynomials under the `offsets` [B, K], zero beyond a frame's `terms` [B]."""
    degree = torch.arange(width, device=offsets.device)[:, None]
    polynomials = (degree * (2 * block_time(slots, offsets)).acos()).cos() * (degree < terms[:, None, None])
    return polynomials[:, :, None] * rotation(offsets, slots)[:, None]


@functools.cache
def significant_ratio(fitted: int, left: int) -> float:
    """How many times the power in `fitted` complex numbers must exceed that in `left` others not to be chance."""
    return COLOUR_MARGIN * float(stats.f.isf(NUISANCE_FALSE_ALARM, 2 * fitted, 2 * max(left, 1)))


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
    together = stats.chi2.isf(NUISANCE_FALSE_ALARM, signals)
    return float(together), float(stats.chi2.isf(NUISANCE_FALSE_ALARM / signals, 1))


def smoothed(subspace: Subspace, values: Tensor, band: Band, is_sent: np.ndarray) -> Tensor:
    """Coefficients [B, S, width K, M] of `subspace` for `values` [B, T S, M] at the antennas, despite wrong symbols.

    A wide band's direct channel is a few delays, each of any size at each antenna. A fit on one subcarrier has few
    samples, so a wrong channel and wrong symbols can confirm each other there. The other subcarriers know better.
    So the delays are the prior mean of each subcarrier's own fit, where a sample counts less the worse it fits.
    `is_sent` [K, S] marks each sender's subcarriers.
    """
    slots = subspace.columns.shape[2]
    spare = (slots - subspace.columns.any(2).sum(2)).clamp_min(1)
    residual = abs2(subspace.remove(values)).mean(2).unflatten(1, (slots, -1)).sum(1) / spare  # [B, S]
    residual = one_if_zero(residual + epsilon(values) * residual.mean(1, keepdim=True))
    mean = coefficients = _by_delays(subspace, values, band, is_sent, residual)
    left, variance = values - subspace.signal(mean), residual.median(1, keepdim=True).values
    stray = (abs2(left).mean(2).median(1, keepdim=True).values - variance).maximum(LEAST_STRAY * variance)
    sent = abs2(subspace.columns).sum(3).mean((1, 2))[:, None]
    for step in range(ROBUST_STEPS):
        power = abs2(values - subspace.signal(coefficients)).mean(2)
        weight = 2 / (power + variance + (stray if step == 0 else 0))
        coefficients = mean + subspace.reweighted(weight * variance, sent * variance / stray).fit(left, passes=1)
    return coefficients


def _by_delays(subspace: Subspace, values: Tensor, band: Band, is_sent: np.ndarray, residual: Tensor) -> Tensor:
    """The coefficients that a few delays of each sender give, where each subcarrier has that `residual` [B, S]."""
    signals, users, periods = subspace.columns, len(is_sent), constant(band.periods(is_sent)[:, None], values)
    weight = 1 / (residual / residual.mean(1, keepdim=True) + 1 / MAX_WEIGHT)
    left, factors, slope = values, [], constant(band.turning / len(band), weight)
    for _ in range(min(max(int(is_sent.sum(1).min()) // SUBCARRIERS_PER_DELAY, 1), MAX_DELAYS)):
        matched = signals[..., :users].mH @ left.unflatten(1, (-1, len(band))).transpose(1, 2)  # [B, S, K, M]
        factor = band.factor(band.loudest((matched * weight[..., None, None]).movedim(1, -1), 1, periods))[:, :, 0].mT
        # Its slope allows for an error in that delay.
        factors += [factor, factor * slope[:, None]]
        shapes = torch.stack(factors, -1).tile(signals.shape[-1] // users, 1)  # [B, S, width K, C]
        columns = (signals[..., None] * shapes[:, :, None]).transpose(1, 2).flatten(3).flatten(1, 2)
        together = Subspace.of(columns, weight.tile(signals.shape[2]))
        left = values - together.signal(sizes := together.fit(values, passes=1))
    return torch.einsum("bspc,bpcm->bspm", shapes, sizes[:, 0].unflatten(1, shapes.shape[2:]))
