"""Settles what an array or a band cannot tell apart, by where the rays meet.

A line's cone and grating lobes are aliases of the angles. Ranges that differ by a period of the band are aliases too.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from unfolded.receivers.multi_user.position.triangulate import (
    Fix,
    Sightings,
    first_guess,
    positions_at,
    triangulate,
    unknowns_at,
)
from unfolded.support.tensors import constant, padded
from unfolded.system.geometry.anchors import Anchors
from unfolded.system.geometry.arrays import Array
from unfolded.system.waveform.band import wrapped

# Of Gauss-Newton, from a start that may lie anywhere, and from one that the angles give.
STEPS_FROM_AFAR, STEPS_FROM_GUESS = 8, 3
START_DISTANCES = 12
START_CONE_ANGLES = 7
# In chi squared: a place that fits this much worse than the best is ruled out.
RULED_OUT = 14.0
# In beamwidths or periods: places whose coordinates differ by less are one.
SAME_PLACE = 0.25
# In distances from the BS to the farthest RIS: how far a user is taken to be at most, unless that is within its region.
REACH, BEYOND_REGION = 2.0, 1.2


@dataclass(frozen=True)
class Settled:
    """A *rival* is the farthest other choice that fits as well. The way to it is zero if there is none."""

    sightings: Sightings  # at the aliases where the user most likely is
    way: Tensor  # [B, K, A, J], to a rival of the RISs' angles
    places: Tensor  # [B, K, 3]
    way_in_space: Tensor  # [B, K, 3], to a rival of the ranges
    chi2: Tensor  # [B, K]


def settle_aliases(sightings: Sightings, anchors: Anchors, region: np.ndarray | None) -> Settled:
    """A line's second angle, which it does not sense, comes out as that of the place found."""
    ris, values = anchors.ris, sightings.values
    nowhere = values.new_zeros(*values.shape[:2], 3)
    if not ris.is_ambiguous and (anchors.is_plain or not anchors.can_locate):
        return Settled(sightings, torch.zeros_like(values), nowhere, nowhere, nowhere[..., 0])
    with torch.no_grad():
        if anchors.can_locate:
            choices, places, cost = _meeting_places(sightings, anchors, region)
        else:
            choices = _visible_aliases(values, anchors.arrays)
            places = nowhere[:, :, None].expand(*choices.shape[:3], 3)
            cost = torch.zeros_like(choices[..., 0, 0])
        # Of equal fits, the one nearest the normals, where elements radiate best.
        cost = cost.nan_to_num(math.inf) + choices[:, :, :, : len(ris), :2].square().sum((-2, -1))
        least, best = cost.min(-1, keepdim=True)  # over the choices
        chosen = choices.take_along_dim(best[..., None, None], 2)
        place = places.take_along_dim(best[..., None], 2)
        fits = (cost < least + RULED_OUT)[..., None]
        gaps = (choices - chosen)[:, :, :, : len(ris), : ris.coordinates].nan_to_num(0.0) * fits[..., None]
        way = _farthest(gaps.flatten(3), ris.tensor("beamwidth", gaps)[..., :2].amin()).view_as(gaps[:, :, 0])
        in_space = _farthest((places - place).nan_to_num(0.0) * fits, sightings.periods)
    settled = replace(sightings, values=values + (chosen[:, :, 0] - values.detach()).nan_to_num(0.0))
    return Settled(settled, padded(way, values.shape[2:]), place[:, :, 0], in_space, least[..., 0])


def _farthest(gaps: Tensor, unit: Tensor | float) -> Tensor:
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
    first = anchors.ris[0]
    options = {"dtype": sources.dtype, "device": sources.device}
    senses = first.tensor("senses", sources)[:2]
    angles = (sources[:, :, :1, :2] + _shifts(anchors.ris, sources) * first.tensor("period", sources)) * senses
    if not first.senses[:2].all():
        around = torch.linspace(-0.9, 0.9, START_CONE_ANGLES, **options)[:, None] * (1 - senses)  # type: ignore[call-overload]
        room = (1 - angles.square().sum(-1, keepdim=True)).clamp_min(0).sqrt()
        angles = (angles[..., None, :] + room[..., None] * around).flatten(2, 3)
    parallax = math.pi / 2 * (torch.arange(START_DISTANCES, **options) + 0.5) / (START_DISTANCES + 1)  # type: ignore[call-overload]
    angles, closeness = torch.broadcast_tensors(angles[..., None, :], parallax.tan()[:, None])
    return pad(torch.cat([angles, closeness[..., :1]], -1).flatten(2, 3), (0, 1))


def _meeting_places(seen: Sightings, anchors: Anchors, region: np.ndarray | None) -> tuple[Tensor, Tensor, Tensor]:
    """Triangulates from many starts. The coordinates [B, K, choices, A, J], the places, and their costs."""
    ris = anchors.ris
    has_guess = len(ris) > 1 and not ris.is_ambiguous
    starts = first_guess(seen.values, anchors)[:, :, None] if has_guess else _starts(seen.values, anchors)
    periods = constant(seen.periods, starts)[..., None]
    seen = Sightings(seen.values[:, :, None], seen.covariance[:, :, None])
    if anchors.has_ranges:
        fix = _by_ranges(starts, seen, anchors, periods, STEPS_FROM_GUESS if has_guess else STEPS_FROM_AFAR)
        clock = wrapped(fix.clock, periods)
        # A user is taken to be beyond reach only if nothing nearer fits.
        distance = ris[0].toward(fix.positions).norm(dim=-1) / _reach(anchors, region)
        cost = fix.chi2.clamp_max(1e6) + (RULED_OUT + 2) * (distance > 1) + distance.log1p() / 10
    else:
        fix = triangulate(seen, anchors, start=starts, steps=STEPS_FROM_AFAR)
        clock = fix.clock
        cost = fix.chi2.clamp_max(1e6)
    is_behind = ~ris.faces(ris.toward(fix.positions[..., None, :])).all(-1)
    # The coordinates that were measured stay as measured, but for whole periods.
    choices = anchors.sight(fix.positions, clock[..., None]) + fix.error.unflatten(-1, seen.values.shape[-2:])
    return choices, fix.positions, cost + 2e6 * is_behind


def _by_ranges(starts: Tensor, seen: Sightings, anchors: Anchors, periods: Tensor, steps: int) -> Fix:
    """First by the angles, with each range known only to a period. Then from there, and a period nearer or farther."""
    is_range = torch.arange(anchors.coordinates, device=starts.device) == anchors.coordinates - 1
    loose = seen.covariance + torch.diag_embed(periods.square() * is_range.tile(len(anchors)))
    places = _from_nearest_ranges(starts, replace(seen, covariance=loose), anchors, periods, steps).positions
    along = periods * normalize(anchors.ris[0].toward(places), dim=-1)
    starts = unknowns_at(torch.cat([places, places + along, places - along], 2), anchors)
    return _from_nearest_ranges(starts, seen, anchors, periods, steps)


def _from_nearest_ranges(starts: Tensor, seen: Sightings, anchors: Anchors, periods: Tensor, steps: int) -> Fix:
    """With the aliases of the ranges that lie nearest to those of `starts`."""
    distances = anchors.sight(positions_at(starts[..., :2], starts[..., 2:3], anchors)[0])[..., -1]
    surplus = seen.values[..., -1] - distances
    clock = wrapped(surplus, periods)[..., :1] * (anchors.clock_error != 0)
    ranges = distances + clock + wrapped(surplus - clock, periods)
    if anchors.clock_error == 0:
        ranges = ranges + periods * (ranges < 0)
    values = torch.cat([seen.values[..., :-1].expand(*ranges.shape, -1), ranges[..., None]], -1)
    return triangulate(replace(seen, values=values), anchors, None, torch.cat([starts[..., :3], clock], -1), steps)


def _reach(anchors: Anchors, region: np.ndarray | None) -> float:
    """In metres from the first RIS."""
    centres = anchors.ris.centre
    reach = REACH * np.linalg.norm(centres - anchors.bs_position, axis=-1).max()
    if region is not None:
        reach = max(reach, BEYOND_REGION * np.linalg.norm(np.abs(region - centres[0][:, None]).max(1)))
    return float(reach)
