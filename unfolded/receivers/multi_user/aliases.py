"""Directions that one RIS cannot tell apart, on a line's cone or in grating lobes, settled by where the rays meet."""

import math

import torch
from torch import Tensor

from unfolded.receivers.multi_user.locate import sighting_error, triangulate
from unfolded.solvers.linalg import cholesky, whiten
from unfolded.system.arrays import Array

STEPS = 8
START_DISTANCES = 12
START_CONE_ANGLES = 7
# In chi squared: a place that fits this much worse than the best is ruled out.
RULED_OUT = 14.0
# In beamwidths: places whose angles differ by less are one.
SAME_PLACE = 0.25


def settle_aliases(sources: Tensor, covariance: Tensor, ris: Array) -> tuple[Tensor, Tensor]:
    """`sources` [B, K, R, J] at the aliases where the user most likely is, and the way to a rival's [B, K, R, J].

    The rival is the farthest other choice that fits as well; the way is zero if there is none. A line's second angle,
    which it does not sense, comes out as that of the place found.
    """
    if not ris.is_ambiguous:
        return sources, torch.zeros_like(sources)
    with torch.no_grad():
        find = _meeting_places if ris.can_locate else _visible_aliases
        choices, cost = find(sources, covariance, ris)  # [B, K, choices, R, J] and [B, K, choices]
        # Of equal fits, the one nearest the normals, where elements radiate best.
        cost = cost.nan_to_num(math.inf) + choices[..., :2].square().sum((-2, -1))
        least, best = cost.min(-1, keepdim=True)
        chosen = choices.take_along_dim(best[..., None, None], 2)
        gap = (choices - chosen) * (cost < least + RULED_OUT)[..., None, None]
        size = (gap.nan_to_num(0.0) / ris.tensor("beamwidth", gap)[..., :2].amin()).abs().amax((-2, -1))
        way = gap.take_along_dim(size.argmax(-1)[..., None, None, None], 2)[:, :, 0]
        way = torch.where((size.amax(-1) > SAME_PLACE)[..., None, None], way, 0)
    return sources + (chosen[:, :, 0] - sources.detach()).nan_to_num(0.0), way


def _shifts(ris: Array, like: Tensor) -> Tensor:
    """[choices, 2], in periods: enough to reach every visible alias."""
    reach = [math.ceil(float(spacing) - 0.5) for spacing in (ris.spacing * ris.senses[..., :2]).max(0)]
    return torch.cartesian_prod(*(torch.arange(-n, n + 1, dtype=like.dtype, device=like.device) for n in reach))


def _visible_aliases(sources: Tensor, covariance: Tensor, ris: Array) -> tuple[Tensor, Tensor]:
    """Without a second ray, every visible alias is as good as any."""
    shifts = _shifts(ris, sources)[:, None] * ris.tensor("period", sources) * ris.tensor("senses", sources)[:, :2]
    shifts = torch.nn.functional.pad(shifts, (0, sources.shape[-1] - 2))
    choices = sources[:, :, None] + shifts
    is_real = ris.is_visible(choices[..., :2]) | (shifts == 0).all(-1)
    return torch.where(is_real[..., None], choices, sources[:, :, None]), torch.zeros_like(choices[..., 0, 0])


def _meeting_places(sources: Tensor, covariance: Tensor, ris: Array) -> tuple[Tensor, Tensor]:
    """Triangulates from many starts along every direction that the first RIS allows."""
    first, options = ris[0], {"dtype": sources.dtype, "device": sources.device}
    senses = first.tensor("senses", sources)[:2]
    angles = (sources[:, :, :1, :2] + _shifts(ris, sources) * first.tensor("period", sources)) * senses
    if not first.senses[:2].all():
        around = torch.linspace(-0.9, 0.9, START_CONE_ANGLES, **options)[:, None] * (1 - senses)  # type: ignore[call-overload]
        room = (1 - angles.square().sum(-1, keepdim=True)).clamp_min(0).sqrt()
        angles = (angles[..., None, :] + room[..., None] * around).flatten(2, 3)
    parallax = math.pi / 2 * (torch.arange(START_DISTANCES, **options) + 0.5) / (START_DISTANCES + 1)  # type: ignore[call-overload]
    angles, closeness = torch.broadcast_tensors(angles[..., None, :], parallax.tan()[:, None])
    starts = torch.cat([angles, closeness[..., :1]], -1).flatten(2, 3)

    sources, factor = sources[:, :, None], cholesky(covariance)[:, :, None]
    places, _ = triangulate(starts, sources, factor, ris, STEPS)
    error, _ = sighting_error(places, sources, ris)
    in_front = ris.faces(ris.toward(places[..., None, :])).all(-1)
    cost = whiten(factor, error[..., None]).square().sum((-2, -1)).clamp_max(1e6) + 2e6 * ~in_front
    # The coordinates that were measured stay as measured, but for whole periods.
    return ris.sight(places[..., None, :]) + error.unflatten(-1, sources.shape[-2:]), cost
