"""Training losses, one number per frame. All are logarithmic in the error, so that no failed frame rules a batch."""

import functools
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softplus

from unfolded.data.captures import RecordedTruth
from unfolded.data.sparse_problems import SparseTruth
from unfolded.evaluation.tasks.solvers import ScmaTruth, nmse
from unfolded.receivers.multi_user.calibration import calibration_misfit
from unfolded.receivers.multi_user.priors import grid_steps
from unfolded.system.arrays import Array
from unfolded.system.frames import MultiUserTruth, Truth
from unfolded.tensors import log_sum_exp, map_tensors

# Errors below these earn nothing more.
NMSE_FLOOR = 1e-9
ANGLE_FLOOR = 1e-5


@functools.singledispatch
def frame_loss(truth: Any, result: Any) -> Tensor:
    raise NotImplementedError(f"No loss is registered for {type(truth).__name__}.")


@frame_loss.register
def _sparse(truth: SparseTruth, result: Any) -> Tensor:
    return (nmse(result.mean, truth.x) + NMSE_FLOOR).log()


@frame_loss.register
def _scma(truth: ScmaTruth, result: Any) -> Tensor:
    return (_bit_loss(result.llr, truth.bits) + 1e-3).log()


@frame_loss.register
def _fixed_site(truth: Truth, result: Any) -> Tensor:
    return _channel_loss(result, truth.ris_bs_channel) + _bit_loss(result.llr, truth.bits)


@frame_loss.register
def _multi_user(truth: MultiUserTruth, result: Any) -> Tensor:
    return _angle_loss(result, truth.user_paths.sources[..., 0, :], truth.ris) + _bit_loss(result.llr, truth.bits)


@frame_loss.register
def _recorded(truth: RecordedTruth, result: Any) -> Tensor:
    terms = [] if truth.bits is None else [_bit_loss(result.llr, truth.bits)]
    if truth.positions is not None:
        terms.append(_angle_loss(result, truth.ris.sight(truth.positions[..., None, :]), truth.ris))
    if truth.ris_bs_channel is not None:
        terms.append(_channel_loss(result, truth.ris_bs_channel))
    return torch.stack(terms).sum(0)


def _channel_loss(result: Any, channel: Tensor) -> Tensor:
    return (nmse(result.ris_bs_channel, channel) + NMSE_FLOOR).log()


def _angle_loss(result: Any, sources: Tensor, ris: Array) -> Tensor:
    """Angles stand in for positions, whose formulas are singular for a lost user.

    Picking a grid point has no gradient, so the posterior's mass around the truth is scored as well.
    """
    grid, angles = result.grid_log_prob.shape[-2:], sources[..., :2]
    miss = ris.wrap(result.angles - angles) * ris.tensor("senses", angles)[:, :2]
    off_grid = (miss.square().sum(-1) + ANGLE_FLOOR**2).log()
    first, second = (steps.square() / 1.5 for steps in grid_steps(ris, grid, angles))
    near_truth = log_sum_exp(result.grid_log_prob - (first[..., :, None] + second[..., None, :]).square(), (-2, -1))
    loss = (0.05 * off_grid + (-near_truth).clamp_min(0).log1p()).mean((1, 2))
    if (gains := result.element_gains) is not None:
        loss = (
            loss + calibration_misfit(map_tensors(Tensor.detach, result._state), gains.detach(), gains, sources).log()
        )
    return loss


def _bit_loss(llr: Tensor, bits: Tensor) -> Tensor:
    return softplus(torch.where(bits == 1, llr, -llr)).log1p().flatten(1).mean(1)


def layered_loss(results: list[Any], truth: Any, decay: float) -> Tensor:
    """The mean loss, in which each layer counts `decay` times as much as the next."""
    weighted = [(decay**age, result) for age, result in enumerate(reversed(results)) if decay**age > 0]
    losses = [weight * frame_loss(truth, result).mean() for weight, result in weighted]
    return torch.stack(losses).sum() / sum(weight for weight, _ in weighted)
