"""The paper's measures of a link: spectral efficiency, and the error of the path angles."""

import math

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from unfolded.support.tensors import abs2, constant
from unfolded.system.channels import wrap_path_angles
from unfolded.system.geometry.arrays import Array


def fixed_site_rates(
    estimate: Tensor, cascade: Tensor, noise_var: Tensor, data_power: float | np.ndarray, strict: bool = False
) -> Tensor:
    """log2(1 + SINR_0,eff) of each slot [B, T], from the estimated and true cascades [B, T, M] or [B, T, S, M].

    The paper counts the estimation error only where it leaks pilots. `strict` also counts it on the data.
    """
    estimate, cascade = (x.reshape(*x.shape[:2], -1, x.shape[-1]) for x in (estimate, cascade))
    share = constant(np.asarray(data_power)[..., None], cascade)
    leakage = (1 if strict else 1 - share) * abs2(cascade - estimate).sum(-1)
    return torch.log2(1 + share * abs2(estimate).sum(-1) / (leakage + noise_var[:, None, None])).mean(2)


def throughput(ber: Tensor, bits: int) -> Tensor:
    """The bits of a block that survive: its data bits times the capacity of a binary channel of that error rate."""
    error = ber.clamp_max(0.5)
    return bits * (1 - (torch.special.entr(error) + torch.special.entr(1 - error)) / math.log(2))


def multi_user_rates(
    estimate: Tensor,
    cascade: Tensor,
    symbols: Tensor,
    noise_var: Tensor,
    codebook: np.ndarray,
    data_power: float | np.ndarray,
) -> Tensor:
    """The users' summed log2(1 + SINR_k,eff) per band [B, T], from the estimated and true cascades [B, K, T, M].

    A user meets each interferer on the bands that they share, and N0 once. A wide band's cascades are [B, K, T, S, M].
    """
    runs = (symbols.shape[-1] // codebook.shape[-1], -1)
    power = constant(np.atleast_1d(data_power)[..., None] * np.square(np.abs(codebook)).mean(1)[:, None], cascade)
    occupied = constant(codebook.any(1).astype(float), cascade)[:, None, None]
    strength, error = (
        abs2(x).sum(-1).view(*x.shape[:3], -1).unflatten(3, runs) for x in (estimate, cascade - estimate)
    )
    wanted, leaked = strength * power[:, :, None], error * abs2(symbols).unflatten(3, runs)  # [B, K, T, G, bands]
    others = (wanted.sum(1, keepdim=True) - wanted).clamp_min(0)
    unwanted = ((others + leaked.sum(1, keepdim=True)) * occupied).sum(-1)
    return torch.log2(1 + wanted.sum(-1) / (unwanted + noise_var.view(-1, 1, 1, 1))).sum(1).mean(2) / codebook.shape[-1]


def path_angle_nmse(angles: Tensor, gains: Tensor, truth: Tensor, bs: Array, ris: Array) -> Tensor:
    """NMSE(phi) [B] of paths [B, R, P, J] against `truth` [B, R, L, J], matched by assignment.

    An RIS offers its 2 L strongest paths, so a dense grid earns nothing. A true path left over counts in full.
    """
    paths = truth.shape[2]
    sensed = constant(np.hstack([np.tile(bs.senses[: bs.angle_count], (len(ris), 1)), ris.senses[:, :2]]), truth)[
        :, None
    ]
    angles, truth = angles * sensed, truth * sensed
    strength, offered = gains.abs().topk(min(2 * paths, gains.shape[-1]))
    candidates = angles.take_along_dim(offered[..., None], 2)
    gaps = wrap_path_angles((truth[:, :, :, None] - candidates[:, :, None]).flatten(2, 3), bs, ris)
    cost = gaps.square().sum(-1).unflatten(2, (paths, -1))
    unmatched = truth.square().sum(-1, keepdim=True)
    cost = torch.cat([torch.where(strength[:, :, None] > 0, cost, unmatched), unmatched.expand(-1, -1, -1, paths)], -1)
    errors = [matrix[linear_sum_assignment(matrix)].sum() for matrix in cost.flatten(0, 1).numpy(force=True)]
    return constant(errors, truth).view(len(truth), -1).sum(1) / truth.square().sum((1, 2, 3))
