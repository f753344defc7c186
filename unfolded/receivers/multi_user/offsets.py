"""The links' frequency offsets: whether a frame shows any, and a Newton step on each."""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded.receivers.multi_user.state import State
from unfolded.receivers.nuisance import OffsetUpdate
from unfolded.shortcuts import possibly_any
from unfolded.tensors import abs2, weighted_power, weighted_sum


def shows_offsets(state: State, residual: Tensor) -> Tensor:
    return _update(state, residual).is_significant


def track_offsets(state: State, residual: Tensor) -> State:
    """With the offsets that `residual` points to in the frames where they are significant, and none elsewhere."""
    update = _update(state, residual)
    if state.paths.offsets is None and not possibly_any(update.is_significant):
        return state
    paths, (offsets, turn) = state.paths, (x.view(state.gains.shape) for x in (update.offsets, update.turn))
    path = state.problem.rotated(
        state.path * turn[..., None, None], offsets if paths.offsets is None else offsets - paths.offsets
    )
    return replace(state, paths=replace(paths, offsets=offsets, gains=paths.gains * turn[..., None]), path=path)


def _update(state: State, residual: Tensor) -> OffsetUpdate:
    problem, floor = state.problem, state.problem.noise_floor[:, None]
    precision = 1 / abs2(residual).mean((1, 2)).maximum(floor)  # [B, D]
    matched = torch.einsum("bkts,btsd->bktd", state.symbols.conj(), residual * precision[:, None, None])
    score = weighted_sum(state.path.conj() * matched[:, :, None], torch.ones_like(matched[:, 0, 0]))  # [B, K, R, T]
    energy = (
        weighted_power(state.path, precision * state.kept_share[:, None]) * weighted_power(state.symbols)[:, :, None]
    )
    before = None if state.paths.offsets is None else state.paths.offsets.flatten(1)
    least = (precision * floor).amax(1, keepdim=True)
    # In a sounding, what is left is mostly the elements' errors, which a slot's subcarriers share.
    per_slot = 1 if problem.care.is_sounding else problem.words.per_slot
    score, energy = (x.flatten(1, 2).unflatten(2, (problem.care.slots * per_slot, -1)).sum(3) for x in (score, energy))
    is_steady = None
    if problem.care.is_short and not problem.care.is_sounding:
        is_steady = state.is_steady & state.is_explained & state.is_found.all((1, 2)) & ~state.paths.any_reflections
    return OffsetUpdate.of(score, energy, before, least, problem.care.repeats[:, None], per_slot, is_steady)
