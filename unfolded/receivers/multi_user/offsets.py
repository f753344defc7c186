"""The links' frequency offsets: whether a frame shows any, and a Newton step on each."""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded.receivers.multi_user.state import State
from unfolded.receivers.nuisance import offset_update
from unfolded.system.channels import rotated
from unfolded.tensors import abs2


def is_moving(state: State) -> Tensor:
    """[B]: one link with an offset frees all, since a carrier's offset or a walk shifts several."""
    if state.offsets is None:
        return torch.zeros_like(state.problem.finite)
    return (state.offsets != 0).flatten(1).any(1)


def track_offsets(state: State, residual: Tensor) -> State:
    """With the offsets that `residual` points to in the frames where they are significant, and none elsewhere."""
    floor = state.problem.noise_floor[:, None]
    precision = 1 / abs2(residual).mean((1, 2)).maximum(floor)  # [B, D]
    matched = torch.einsum("bkts,btsd->bktd", state.symbols.conj(), residual) * precision[:, None, None]
    score = (state.path.conj() * matched[:, :, None]).sum(-1)  # [B, K, R, T]
    energy = (abs2(state.path) @ precision[:, None, None, :, None])[..., 0] * abs2(state.symbols).sum(-1)[:, :, None]
    least = (precision * floor).amax(1, keepdim=True)
    before = None if state.offsets is None else state.offsets.flatten(1)
    update = offset_update(score.flatten(1, 2), energy.flatten(1, 2), before, least, state.problem.repeats[:, None])
    if update is None:
        return state
    offsets, turn = (x.view(state.gains.shape) for x in update)
    path = rotated(state.path * turn[..., None, None], offsets if state.offsets is None else offsets - state.offsets)
    return replace(state, offsets=offsets, gains=state.gains * turn, path=path)
