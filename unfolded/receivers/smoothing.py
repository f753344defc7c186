"""A wide band's direct channel as a few delays, each of any size at each antenna.

A fit on one subcarrier has few samples, so a wrong channel and wrong symbols can confirm each other there. The other
subcarriers then know better.
"""

import numpy as np
import torch
from torch import Tensor

from unfolded.system.band import Band
from unfolded.system.fitting.subspace import Subspace
from unfolded.tensors import abs2, constant, epsilon, one_if_zero

# The most delays, and the subcarriers of a user that each needs.
MAX_DELAYS, SUBCARRIERS_PER_DELAY = 4, 5
# No subcarrier counts for more than this many times the mean.
MAX_WEIGHT = 10.0
# Of the residual's variance: the least that a subcarrier's channel is taken to stray from the delays.
LEAST_STRAY = 0.02
ROBUST_STEPS = 3


def smoothed(subspace: Subspace, values: Tensor, band: Band, is_sent: np.ndarray) -> Tensor:
    """Coefficients [B, S, width K, M] of `subspace` for `values` [B, T S, M] at the antennas, despite wrong symbols.

    The delays are the prior mean of each subcarrier's own fit, in which a sample counts less the worse it fits.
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
