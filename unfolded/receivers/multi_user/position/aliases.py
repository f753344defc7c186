"""Settles what an array or a band cannot tell apart, by where the rays meet.

A line's cone and grating lobes are aliases of the angles. Ranges that differ by a period of the band are aliases too.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from unfolded.receivers.multi_user.position.triangulate import Triangulation, baseline, first_guess, unknowns_at
from unfolded.solvers.linalg import cholesky
from unfolded.system.geometry.anchors import Anchors
from unfolded.system.geometry.arrays import Array
from unfolded.system.waveform.band import wrapped

STEPS, STEPS_FROM_GUESS = 8, 3
START_DISTANCES = 12
START_CONE_ANGLES = 7
# In chi squared: a place that fits this much worse than the best is ruled out.
RULED_OUT = 14.0
# In beamwidths or periods: places whose coordinates differ by less are one.
SAME_PLACE = 0.25


@dataclass(frozen=True)
class Ranging:
    """In metres."""

    periods: Tensor  # [K, 1], of each user's ranges
    reach: float  # from the first RIS: a user is taken to be farther only if nothing nearer fits


@dataclass(frozen=True)
class Settled:
    """A *rival* is the farthest other choice that fits as well. The way to it is zero if there is none."""

    sources: Tensor  # [B, K, A, J], at the aliases where the user most likely is
    way: Tensor  # [B, K, A, J], to a rival of the RISs' angles
    places: Tensor  # [B, K, 3]
    way_in_space: Tensor  # [B, K, 3], to a rival of the ranges
    cost: Tensor  # [B, K], in chi squared


def settle_aliases(sources: Tensor, covariance: Tensor, anchors: Anchors, ranging: Ranging | None = None) -> Settled:
    """A line's second angle, which it does not sense, comes out as that of the place found."""
    ris, nowhere = anchors.ris, sources.new_zeros(*sources.shape[:2], 3)
    if not ris.is_ambiguous and (anchors.is_plain or not anchors.can_locate):
        return Settled(sources, torch.zeros_like(sources), nowhere, nowhere, nowhere[..., 0])
    with torch.no_grad():
        if anchors.can_locate:
            choices, places, cost = _meeting_places(sources, covariance, anchors, ranging)
        else:
            choices = _visible_aliases(sources, anchors.arrays)
            places, cost = nowhere[:, :, None].expand(*choices.shape[:3], 3), torch.zeros_like(choices[..., 0, 0])
        # Of equal fits, the one nearest the normals, where elements radiate best.
        cost = cost.nan_to_num(math.inf) + choices[:, :, :, : len(ris), :2].square().sum((-2, -1))
        least, best = cost.min(-1, keepdim=True)  # over the choices
        chosen, place = choices.take_along_dim(best[..., None, None], 2), places.take_along_dim(best[..., None], 2)
        fits = (cost < least + RULED_OUT)[..., None]
        gaps = (choices - chosen)[:, :, :, : len(ris), : ris.coordinates].nan_to_num(0.0) * fits[..., None]
        way = _farthest(gaps.flatten(3), ris.tensor("beamwidth", gaps)[..., :2].amin()).view_as(gaps[:, :, 0])
        way = pad(way, (0, anchors.coordinates - ris.coordinates, 0, len(anchors) - len(ris)))
        in_space = nowhere if ranging is None else _farthest((places - place).nan_to_num(0.0) * fits, ranging.periods)
    settled = sources + (chosen[:, :, 0] - sources.detach()).nan_to_num(0.0)
    return Settled(settled, way, place[:, :, 0], in_space, least[..., 0])


def _farthest(gaps: Tensor, unit: Tensor) -> Tensor:
    """[B, K, n], of `gaps` [B, K, choices, n]; zero if all are within `SAME_PLACE` of a `unit`."""
    size, farthest = (gaps.abs().amax(-1) / unit).max(-1, keepdim=True)
    return gaps.take_along_dim(farthest[..., None], 2)[:, :, 0] * (size > SAME_PLACE)


def _shifts(ris: Array, like: Tensor) -> Tensor:
    """[choices, 2], in periods: enough to reach every visible alias."""
    reach = [math.ceil(float(spacing) - 0.5) for spacing in (ris.spacing * ris.senses[..., :2]).max(0)]
    return torch.cartesian_prod(*(torch.arange(-n, n + 1, dtype=like.dtype, device=like.device) for n in reach))


def _visible_aliases(sources: Tensor, ris: Array) -> Tensor:
    """[B, K, choices, R, J]. Without a second ray, every visible alias is as good as any."""
    shifts = _shifts(ris, sources)[:, None] * ris.tensor("period", sources) * ris.tensor("senses", sources)[:, :2]
    shifts = pad(shifts, (0, sources.shape[-1] - 2))
    choices = sources[:, :, None] + shifts
    is_real = ris.is_visible(choices[..., :2]) | (shifts == 0).all(-1)
    return torch.where(is_real[..., None], choices, sources[:, :, None])


def _starts(sources: Tensor, anchors: Anchors) -> Tensor:
    """The unknowns [B, K, choices, 4] at many distances, along every direction that the first RIS allows."""
    first, options = anchors.ris[0], {"dtype": sources.dtype, "device": sources.device}
    senses = first.tensor("senses", sources)[:2]
    angles = (sources[:, :, :1, :2] + _shifts(anchors.ris, sources) * first.tensor("period", sources)) * senses
    if not first.senses[:2].all():
        around = torch.linspace(-0.9, 0.9, START_CONE_ANGLES, **options)[:, None] * (1 - senses)  # type: ignore[call-overload]
        room = (1 - angles.square().sum(-1, keepdim=True)).clamp_min(0).sqrt()
        angles = (angles[..., None, :] + room[..., None] * around).flatten(2, 3)
    parallax = math.pi / 2 * (torch.arange(START_DISTANCES, **options) + 0.5) / (START_DISTANCES + 1)  # type: ignore[call-overload]
    angles, closeness = torch.broadcast_tensors(angles[..., None, :], parallax.tan()[:, None])
    return pad(torch.cat([angles, closeness[..., :1]], -1).flatten(2, 3), (0, 1))


def _meeting_places(
    sources: Tensor, covariance: Tensor, anchors: Anchors, ranging: Ranging | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Triangulates from many starts. The coordinates [B, K, choices, A, J], the places, and their costs."""
    ris, has_guess = anchors.ris, len(anchors.ris) > 1 and not anchors.ris.is_ambiguous
    starts = first_guess(sources, anchors)[:, :, None] if has_guess else _starts(sources, anchors)
    sources, covariance, steps = sources[:, :, None], covariance[:, :, None], STEPS_FROM_GUESS if has_guess else STEPS
    if ranging is not None:
        # First by the angles, with each range known only to a period. Then from there, and a period nearer or farther.
        periods = ranging.periods[..., None]
        is_range = torch.arange(anchors.coordinates, device=sources.device) == anchors.coordinates - 1
        loose = covariance + torch.diag_embed(periods.square() * is_range.tile(len(anchors)))
        places = _from_nearest_ranges(starts, sources, cholesky(loose), anchors, periods, steps).positions
        along = periods * normalize(ris[0].toward(places), dim=-1)
        starts = unknowns_at(torch.cat([places, places + along, places - along], 2), anchors)
        found = _from_nearest_ranges(starts, sources, cholesky(covariance), anchors, periods, steps)
    else:
        found = Triangulation.of(starts, sources, cholesky(covariance), anchors, STEPS)
    offsets = ris.toward(found.positions[..., None, :])
    cost = found.cost.clamp_max(1e6) + 2e6 * ~ris.faces(offsets).all(-1)
    # The coordinates that were measured stay as measured, but for whole periods.
    choices = anchors.sight(found.positions, found.clock[..., None]) + found.error.unflatten(-1, sources.shape[-2:])
    if ranging is not None:
        distance = offsets[..., 0, :].norm(dim=-1) / ranging.reach
        cost = cost + (RULED_OUT + 2) * (distance > 1) + distance.log1p() / 10
        choices[..., -1] += wrapped(found.clock, periods) - found.clock
    return choices, found.positions, cost


def _from_nearest_ranges(
    starts: Tensor, sources: Tensor, factor: Tensor, anchors: Anchors, periods: Tensor, steps: int
) -> Triangulation:
    """With the aliases of the ranges that lie nearest to those of `starts`."""
    first = anchors.ris[0]
    places = first.tensor("centre", starts) + baseline(anchors) / starts[..., 2:3] * first.direction(starts[..., :2])
    distances, ranges = anchors.sight(places)[..., -1], sources[..., -1]
    clock = wrapped(ranges - distances, periods)[..., :1] * (anchors.clock_error != 0)
    ranges = distances + clock + wrapped(ranges - distances - clock, periods)
    if anchors.clock_error == 0:
        ranges = ranges + periods * (ranges < 0)
    sources = torch.cat([sources[..., :-1].expand(*ranges.shape, -1), ranges[..., None]], -1)
    return Triangulation.of(torch.cat([starts[..., :3], clock], -1), sources, factor, anchors, steps)
