"""The links' frequency offsets: whether a frame shows any, and a Newton step on each."""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded.receivers.multi_user.state import State
from unfolded.receivers.nuisance import OffsetUpdate
from unfolded.shortcuts import possibly_any
from unfolded.system.channels import rotated
from unfolded.tensors import abs2, weighted_power, weighted_sum


def is_moving(state: State) -> Tensor:
    """[B]: one link with an offset frees all, since a carrier's offset or a walk shifts several."""
    if state.offsets is None:
        return torch.zeros_like(state.problem.finite)
    return (state.offsets != 0).flatten(1).any(1)


def shows_offsets(state: State, residual: Tensor) -> Tensor:
    return _update(state, residual).is_significant


def track_offsets(state: State, residual: Tensor) -> State:
    """With the offsets that `residual` points to in the frames where they are significant, and none elsewhere."""
    update = _update(state, residual)
    if state.offsets is None and not possibly_any(update.is_significant):
        return state
    offsets, turn = (x.view(state.gains.shape) for x in (update.offsets, update.turn))
    path = rotated(state.path * turn[..., None, None], offsets if state.offsets is None else offsets - state.offsets)
    return replace(state, offsets=offsets, gains=state.gains * turn, path=path)


def _update(state: State, residual: Tensor) -> OffsetUpdate:
    problem, floor = state.problem, state.problem.noise_floor[:, None]
    precision = 1 / abs2(residual).mean((1, 2)).maximum(floor)  # [B, D]
    matched = torch.einsum("bkts,btsd->bktd", state.symbols.conj(), residual * precision[:, None, None])
    score = weighted_sum(state.path.conj() * matched[:, :, None], torch.ones_like(matched[:, 0, 0]))  # [B, K, R, T]
    energy = weighted_power(state.path, precision) * weighted_power(state.symbols)[:, :, None]
    before = None if state.offsets is None else state.offsets.flatten(1)
    least = (precision * floor).amax(1, keepdim=True)
    return OffsetUpdate.of(score.flatten(1, 2), energy.flatten(1, 2), before, least, problem.repeats[:, None])
