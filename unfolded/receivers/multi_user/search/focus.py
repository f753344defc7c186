"""The delay, frequency offset and nearness at which each link's search looks. At wrong ones, its peak is smeared."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded.receivers.multi_user.state import State
from unfolded.support.tensors import abs2, one_if_zero
from unfolded.system.channels import back_project, coordinates, rotated
from unfolded.system.geometry.arrays import Array, Shape

# In cycles per block. Up to half a cycle, the nearest of these loses under half a decibel.
TRIED_OFFSETS = (-1 / 3, 0.0, 1 / 3)
# Users are sought down to twice an RIS's radius, in at most this many steps of half a turn at its corners.
MAX_NEARNESS, MAX_NEARNESS_STEPS = 0.5, 8
# The delays that are tried, and one more for so many subcarriers. At low SNR the right one need not be loudest.
LINE_OF_SIGHT_DELAYS, SUBCARRIERS_PER_TRY = 6, 50


@dataclass(frozen=True)
class Focus:
    delays: Tensor  # [B, K, R], in seconds; zero in a narrow band
    offsets: Tensor | None  # [B, K, R]
    nearness: Tensor | None  # [B, K, R]
    evidence: Tensor  # [B, K, R, T, D], with the delays and offsets undone
    lens: Tensor | int  # [B, K, R, N], which undoes the nearness
    field: Tensor  # [B, K, R, N], the evidence carried back to the elements, through that lens


def best_focus(state: State, channel: Tensor, evidence: Tensor, energy: Tensor, grid: Shape) -> Focus:
    """Each link's own, or another of a few if that peaks higher over the atoms' `energy` [B, K, R, G or 1].

    In a wide band, `channel` and `evidence` [B, K, R, T, D, S] are along H's modes.
    """
    problem, ris = state.problem, state.problem.ris
    delays = torch.zeros_like(state.gains.real)
    offsets = state.paths.offsets
    nearness = delays if "nearness" in problem.space.names else None

    def sharpest(fields: Tensor) -> Tensor:
        """Which of `fields` [tried, B, K, R, N]."""
        return (abs2(ris.analyse(fields.detach(), grid)) / (energy.detach() + 1)).amax(-1).argmax(0, keepdim=True)

    bends = nearness is not None and problem.plan.focuses
    lens = _lens(ris, state.sources) if bends else 1
    if problem.band is not None:
        tried, factors = _likely_delays(state, channel, evidence)
        by_delay = (evidence.flatten(3, 4) @ factors.mH).unflatten(3, evidence.shape[3:5])
        by_delay = by_delay.movedim(-1, 1)  # [B, tried, K, R, T, D]
        fields = back_project(channel, problem.phases, by_delay.detach().flatten(1, 2))
        best = sharpest(fields.unflatten(1, by_delay.shape[1:3]).transpose(0, 1) * lens)[0]
        delays = tried.gather(3, best[..., None])[..., 0]
        evidence = by_delay.take_along_dim(best[:, None, ..., None, None], 1)[:, 0]
    if offsets is not None:
        tried = torch.stack([offsets, *(torch.zeros_like(offsets) + value for value in TRIED_OFFSETS)])
        tried = tried * state.paths.has("offset")[:, None, None]
        fields = torch.stack([back_project(channel, problem.phases, rotated(evidence.detach(), -f)) for f in tried])
        offsets = tried.gather(0, sharpest(fields * lens))[0]
        evidence = rotated(evidence, -offsets)
    field = back_project(channel, problem.phases, evidence)
    if bends:
        steps = min(math.ceil(MAX_NEARNESS * float(ris.radius.max())), MAX_NEARNESS_STEPS)
        on_normal = torch.arange(steps + 1, device=field.device)[:, None] / ris.tensor("radius", field)[:, 0]
        on_normal = on_normal.clamp_max(MAX_NEARNESS)[:, None, None].expand(-1, *field.shape[:-1])
        sources = torch.cat([state.sources[None], coordinates(state.angles.new_zeros(*on_normal.shape, 2), on_normal)])
        chosen = sources.take_along_dim(sharpest(field * _lens(ris, sources))[..., None], 0)[0]
        lens = _lens(ris, chosen)
        nearness = chosen[..., 2]
        field = field * lens
    return Focus(delays, offsets, nearness, evidence, lens, field)


def _likely_delays(state: State, channel: Tensor, evidence: Tensor) -> tuple[Tensor, Tensor]:
    """Each link's present delay and those at which its evidence is loudest [B, K, R, C], and their factors."""
    space = state.problem.space
    strength = one_if_zero(abs2(channel).sum(-1)).sqrt()[:, None, :, None, :, None]  # of each mode
    count = LINE_OF_SIGHT_DELAYS + space.per_slot // SUBCARRIERS_PER_TRY
    delays, factors = space.by_path.loudest((evidence * strength).flatten(3, 4).mT, count)
    present = space.delays(state.arrivals)
    of_present = space.factors(state.arrivals)[0]
    return torch.cat([present[..., None], delays], 3), torch.cat([of_present[:, :, :, None], factors], 3)


def _lens(ris: Array, sources: Tensor) -> Tensor:
    """What makes a plane wave of the spherical one from `sources` [..., R, N]."""
    return ris.response(sources[..., :2]) * ris.response(sources).conj()
