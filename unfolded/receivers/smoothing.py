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
MAX_DELAYS, SUBCARRIERS_PER_DELAY = 4, 8
# The delays serve a frame if they leave no more than this many times what the free fit does, in all or on most subcarriers.
AS_GOOD = 2.0
# No subcarrier counts for more than this many times the mean.
MAX_WEIGHT = 10.0


@torch.no_grad()
def smoothed(subspace: Subspace, values: Tensor, band: Band, is_sent: np.ndarray) -> tuple[Tensor, Tensor]:
    """Coefficients [B, S, width K, M] of `subspace` for `values` [B, T S, M] at the antennas, and whether they serve [B].

    `is_sent` [K, S] marks each sender's subcarriers.
    """
    left, users, slots = values, len(is_sent), subspace.columns.shape[2]
    periods = constant(band.periods(is_sent)[:, None], values)
    spare = (slots - subspace.columns.any(2).sum(2)).clamp_min(1)
    residual = abs2(subspace.remove(values)).mean(2).unflatten(1, (slots, -1)).sum(1) / spare  # [B, S]
    residual = one_if_zero(residual + epsilon(values) * residual.mean(1, keepdim=True))
    weight = 1 / (residual / residual.mean(1, keepdim=True) + 1 / MAX_WEIGHT)
    signals, slope = subspace.columns, constant(band.turning / len(band), weight)  # [B, S, T, width K] and [S]
    factors: list[Tensor] = []
    for _ in range(min(max(int(is_sent.sum(1).min()) // SUBCARRIERS_PER_DELAY, 1), MAX_DELAYS)):
        matched = signals[..., :users].mH @ left.unflatten(1, (-1, len(band))).transpose(1, 2)  # [B, S, K, M]
        factor = band.factor(band.loudest((matched * weight[..., None, None]).movedim(1, -1), 1, periods))[:, :, 0].mT
        # Its slope allows for an error in that delay.
        factors += [factor, factor * slope[:, None]]
        shapes = torch.stack(factors, -1).tile(signals.shape[-1] // users, 1)  # [B, S, width K, C]
        columns = (signals[..., None] * shapes[:, :, None]).transpose(1, 2).flatten(3).flatten(1, 2)
        together = Subspace.of(columns, weight.tile(slots))
        left = values - together.signal(sizes := together.fit(values))
    coefficients = torch.einsum("bspc,bpcm->bspm", shapes, sizes[:, 0].unflatten(1, shapes.shape[2:]))
    power = abs2(left).mean(2).unflatten(1, (-1, len(band))).mean(1)
    ratio = (power / residual).median(1).values.minimum(power.mean(1) / residual.mean(1))
    return coefficients, ratio < AS_GOOD
