"""From what each user's lines of sight measure to a position, its covariance, and any reason not to trust it."""

import inspect
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.stats import chi2
from torch import Tensor, nn
from torch.nn.functional import pad

from unfolded.errors import require
from unfolded.receivers.multi_user.direct.sight import DirectSight
from unfolded.receivers.multi_user.estimate import Reason, first_reason
from unfolded.receivers.multi_user.position.aliases import Ranging, Settled, settle_aliases
from unfolded.receivers.multi_user.position.triangulate import (
    MAX_SPREAD,
    Triangulation,
    WeightedLocate,
    baseline,
    geometry_faults,
    unknowns_at,
)
from unfolded.receivers.multi_user.problem import Problem
from unfolded.receivers.multi_user.search.priors import Expected
from unfolded.solvers.linalg import add_diagonal, cholesky, diagonal, solve_factored
from unfolded.system.channels import coordinates
from unfolded.system.geometry.anchors import Anchors
from unfolded.system.geometry.poses import pose_covariance
from unfolded.system.waveform.band import EARLIEST, SPEED_OF_LIGHT, wrapped
from unfolded.tensors import cast, constant, epsilon, finite_frames, padded, where

# The variance that says that a position, in m^2, or a coordinate is unknown.
UNKNOWN = 1e12
# Of the tests that a direct path or a prior agrees with the RISs. A user who fails one by chance is far worse off.
FALSE_ALARM = 1e-5
# In distances from the BS to the farthest RIS: how far a user is taken to be at most, unless that is within its region.
REACH, BEYOND_REGION = 2.0, 1.2
# Under errors of the poses: the least distance in baselines, and the widening for each unit of relative spread.
NEAREST, SKEW = 0.01, 2.0
PRIOR_STEPS = 3


@dataclass(frozen=True)
class Measured:
    """What a frame alone says of each user."""

    arrivals: Tensor  # at the RISs [B, K, R, J]
    covariance: Tensor  # [B, K, R J, R J]
    sight: DirectSight | None  # at the BS
    of_channel: Tensor | None  # the part of `covariance` that H's error causes
    is_usable: Tensor  # [B, K]: the frame is finite, and the user sent


@dataclass(frozen=True)
class Located:
    angles: Tensor  # [B, K, R, 2]
    angle_covariance: Tensor  # [B, K, 2 R, 2 R]
    delays: Tensor | None  # [B, K, R], in seconds
    positions: Tensor  # [B, K, 3]
    covariance: Tensor  # [B, K, 3, 3]
    faults: dict[Reason, Tensor]  # each [B, K]
    uses_bs: Tensor | None  # [B, K]
    uses_prior: Tensor | None = None  # [B, K]
    lasting: Tensor | None = None  # [B, K, 3, 3], of the errors that the poses and H cause, which other frames share


def located(locate: nn.Module, measured: Measured, problem: Problem) -> Located:
    ris, modes, arrivals = problem.ris, problem.pose_modes, measured.arrivals
    if modes is None:
        return _located(locate, measured, problem)
    # What a shift of an RIS does depends on the user's distance, so a first position supplies that.
    centres, nearest = ris.tensor("centre", arrivals), NEAREST * baseline(problem.anchors)
    angles, distance = ris.wrap(arrivals[..., :2]), torch.full_like(arrivals[..., :1], baseline(problem.anchors))
    for _ in range(2):
        points = (centres + distance * ris.direction(angles)).detach()
        found = _located(locate, measured, problem, pose_covariance(problem.anchors, points, modes))
        angles, distance = found.angles, ris.toward(found.positions[..., None, :]).norm(dim=-1, keepdim=True)
        distance = distance.clamp_min(nearest)
    # The rays tell the inverse of the distance, so a user who seems near may be much farther than first order says.
    assert found.lasting is not None
    spread = diagonal(found.covariance).sum(-1).maximum(diagonal(found.lasting).sum(-1)).sqrt() / distance.amin((2, 3))
    widening = torch.where(found.covariance[..., 0, 0] < UNKNOWN, 1 + SKEW * spread.detach().clamp_max(1), 1)
    widening = widening[..., None, None].square()
    return replace(found, covariance=found.covariance * widening, lasting=found.lasting * widening)


def _located(locate: nn.Module, frame: Measured, problem: Problem, of_poses: Tensor | float = 0.0) -> Located:
    """With the covariance `of_poses` added for the position. The angles are the RISs' own, and do not have it."""
    arrivals, covariance, sight, is_finite = frame.arrivals, frame.covariance, frame.sight, frame.is_usable
    ris, anchors, dtype, uses_bs = problem.ris, problem.anchors, arrivals.dtype, None
    takes = inspect.signature(locate.forward).parameters
    sources = torch.cat([ris.wrap(arrivals[..., :2]), arrivals[..., 2:]], -1)
    measured = _part(sources, covariance, len(ris), 2)[1]
    if anchors.is_plain:
        settled = settle_aliases(sources, covariance := covariance + of_poses, anchors)
    else:
        # A range may be known to one part in a million, so rounding counts, and the rest takes double precision.
        if problem.band is not None:
            covariance = add_diagonal(covariance, (epsilon(sources) * sources).square().flatten(2))
        sources, covariance = in_metres(*cast((sources, covariance, sight), torch.complex128), problem)
        covariance = covariance + of_poses
        ranging = (
            None if problem.periods is None else Ranging(SPEED_OF_LIGHT * problem.periods.double(), _reach(problem))
        )
        if sight is None:
            settled = settle_aliases(sources, covariance, anchors, ranging)
        else:
            settled, covariance, uses_bs = _with_tested_bs(sources, covariance, sight.is_found, anchors, ranging)
    sources, way = settled.sources, settled.way.flatten(2)
    covariance = covariance + way[..., None] * way[..., None, :]
    own, own_covariance = _part(sources, covariance, len(ris), ris.coordinates)

    # A stage that knows nothing of delays or of the BS gets the RISs' own coordinates.
    if "anchors" in takes and not anchors.is_plain and anchors.can_locate:
        options: dict[str, Any] = {"arrays": ris, "anchors": anchors, "start": settled.places}
        positions, spread, faults = _positions(locate, sources, covariance, anchors, options, is_finite)
        spread = spread + settled.way_in_space[..., None] * settled.way_in_space[..., None, :]
    else:
        is_able = "arrays" in takes or ris.is_as_in_paper or not ris.can_locate
        require(is_able, "For these RISs, locate.forward needs `arrays`, as WeightedLocate's.")
        options = {"arrays": ris} if "arrays" in takes else {}
        positions, spread, faults = _positions(
            locate, own.to(dtype), own_covariance.to(dtype), Anchors(ris), options, is_finite
        )
        if len(ris) == 1 or not ris.can_locate:
            faults = {Reason.NOT_IN_FRONT: ~_is_a_direction(own, own_covariance)}
        uses_bs = None if uses_bs is None else torch.zeros_like(uses_bs)
    faults[Reason.AMBIGUOUS] = (way != 0).any(2) | (settled.way_in_space != 0).any(2)
    if uses_bs is not None and int(anchors.senses.sum()) == anchors.unknowns:
        faults[Reason.UNTESTED] = uses_bs

    delays = None
    if problem.periods is not None:
        delays, middle = sources[:, :, : len(ris), -1] / SPEED_OF_LIGHT, (0.5 - EARLIEST) * problem.periods
        delays = delays if anchors.can_locate else middle + wrapped(delays - middle, problem.periods)
    angles, to_rival = _part(sources, way[..., None] * way[..., None, :], len(ris), 2)
    found = Located(angles, measured + to_rival, delays, positions, spread, faults, uses_bs)
    if (expected := problem.expected) is not None:
        found = _with_prior(found, expected, cast((sources, covariance), torch.float64), anchors, is_finite)
    if isinstance(of_poses, Tensor) or frame.of_channel is not None:
        lasting = torch.zeros_like(covariance) + of_poses
        if frame.of_channel is not None:
            of_channel = in_metres(arrivals, frame.of_channel, None, problem)[1]
            lasting = lasting + padded(of_channel, lasting.shape[-2:])
        found = replace(found, lasting=_in_space(lasting, covariance, found.positions.detach(), anchors))
    return cast(found, dtype)


def _with_prior(
    found: Located, expected: Expected, measured: tuple[Tensor, Tensor], anchors: Anchors, is_usable: Tensor
) -> Located:
    """The prior enters each position that it agrees with. A user of whom the frame says nothing keeps the prior."""
    (sources, covariance), alone = measured, found.positions.double()
    spread = (diagonal(x).sum(-1) for x in (found.covariance, expected.covariance))
    start = torch.where((next(spread) < next(spread))[..., None], alone, expected.positions)
    prior = (expected.positions, cholesky(expected.covariance))
    fused = Triangulation.of(unknowns_at(start, anchors), sources, cholesky(covariance), anchors, PRIOR_STEPS, prior)
    checks = max(int(anchors.senses.sum()) - anchors.unknowns + 3, 1)
    uses_prior = expected.is_given & is_usable & (fused.cost < chi2.isf(FALSE_ALARM, checks))

    # The prior has settled what the frame's geometry alone could not, but it cannot vouch for the paths.
    distance = anchors.ris.toward(fused.positions[..., None, :]).norm(dim=-1).amin(-1)
    is_vague = ~(fused.root.square().sum((2, 3)).sqrt() < MAX_SPREAD * distance) & anchors.can_locate
    faults = dict(found.faults)
    for why, is_left in {Reason.RAYS_MISS: False, Reason.NOT_IN_FRONT: False, Reason.POOR_GEOMETRY: is_vague}.items():
        faults[why] = torch.where(uses_prior, is_left, faults.get(why, False))
    place = {"positions": alone, "covariance": found.covariance.double()}
    place = where(expected.is_given & ~is_usable, {name: getattr(expected, name) for name in place}, place)
    place = where(uses_prior, {"positions": fused.positions, "covariance": fused.root @ fused.root.mT}, place)
    return replace(
        found, positions=place["positions"], covariance=place["covariance"], faults=faults, uses_prior=uses_prior
    )


def _in_space(part: Tensor, covariance: Tensor, positions: Tensor, anchors: Anchors) -> Tensor:
    """What a `part` of the coordinates' `covariance` makes of the `positions`' covariance [B, K, 3, 3]."""
    part, covariance, positions = cast((part, covariance, positions), torch.float64)
    slopes = anchors.slopes(positions).flatten(2, 3)
    weighted = solve_factored(cholesky(covariance), slopes)
    information = add_diagonal(anchors.with_clock_prior(slopes.mT @ weighted), 1 / UNKNOWN)
    gain = solve_factored(cholesky(information), weighted.mT)[..., :3, :]
    return (gain @ part @ gain.mT).nan_to_num(0.0)


def _part(sources: Tensor, covariance: Tensor, arrays: int, count: int) -> tuple[Tensor, Tensor]:
    """The first `count` coordinates at the first `arrays`, and their covariance."""
    by_coordinate = covariance.unflatten(3, sources.shape[2:]).unflatten(2, sources.shape[2:])
    return sources[:, :, :arrays, :count], by_coordinate[:, :, :arrays, :count, :arrays, :count].flatten(4).flatten(
        2, 3
    )


def in_metres(
    sources: Tensor, covariance: Tensor, sight: DirectSight | None, problem: Problem
) -> tuple[Tensor, Tensor]:
    """The coordinates of all `Anchors`, with each delay as a range, and their covariance."""
    anchors, count, others = problem.anchors, sources.shape[-1], covariance.shape[-1]
    if sight is not None:
        senses = constant(anchors.senses[-1], covariance)
        own = add_diagonal(sight.covariance * senses * senses[:, None], 1 - senses)
        sources = torch.cat([sources, sight.arrivals], 2)
        covariance = pad(covariance, (0, count, 0, count)) + pad(own, (others, 0, others, 0))
    if problem.band is None:
        return sources, covariance
    metres = SPEED_OF_LIGHT / problem.band.spacing
    unit = constant(([1.0] * (count - 1) + [metres]) * sources.shape[2], covariance)
    return coordinates(sources[..., :-1], sources[..., -1] * metres), covariance * unit * unit[:, None]


def _reach(problem: Problem) -> float:
    first, farthest = problem.ris.centre[0], 0.0
    if problem.user_region is not None:
        farthest = BEYOND_REGION * float(np.linalg.norm(np.abs(problem.user_region - first[:, None]).max(1)))
    assert problem.anchors.bs_position is not None
    return max(farthest, REACH * float(np.linalg.norm(problem.ris.centre - problem.anchors.bs_position, axis=-1).max()))


def _with_tested_bs(
    sources: Tensor, covariance: Tensor, is_found: Tensor, anchors: Anchors, ranging: Ranging | None
) -> tuple[Settled, Tensor, Tensor]:
    """With the BS left out for each user whose direct path disagrees with the RISs, and for which it stays [B, K]."""
    frames, is_bs = len(sources), np.arange(covariance.shape[-1]) >= len(anchors.ris) * anchors.coordinates
    without = add_diagonal(covariance, constant(UNKNOWN * is_bs, covariance))
    both = settle_aliases(torch.cat([sources, sources]), torch.cat([covariance, without]), anchors, ranging)
    rise = both.cost[:frames] - both.cost[frames:]
    uses_bs = is_found & (rise < chi2.isf(FALSE_ALARM, max(int(anchors.senses[-1].sum()), 1)))
    kept, left_out = (Settled(*(x[part] for x in vars(both).values())) for part in (slice(frames), slice(frames, None)))
    return where(uses_bs, kept, left_out), where(uses_bs, covariance, without), uses_bs


def _positions(
    locate: nn.Module, sources: Tensor, covariance: Tensor, anchors: Anchors, options: dict[str, Any], is_finite: Tensor
) -> tuple[Tensor, Tensor, dict[Reason, Tensor]]:
    """The positions, their covariance, and what the geometry has against them. Or else the first RIS's own."""
    ris, centres = anchors.ris, anchors.ris.tensor("centre", sources)
    nowhere = centres[0].expand(*sources.shape[:2], 3)
    unknown = torch.diag_embed(torch.full_like(nowhere, UNKNOWN))
    if not anchors.can_locate:
        return nowhere, unknown, {}
    found = locate(sources, covariance, centres, **options)
    is_alone = isinstance(found, Tensor)
    positions, root = (
        (found, WeightedLocate()(sources, covariance, centres, **options | {"arrays": ris})[1]) if is_alone else found
    )
    require(positions.shape == nowhere.shape, f"locate must give positions [B, K, 3], not {list(positions.shape)}.")
    usable = finite_frames([positions, root.square()], 2) & is_finite
    with torch.no_grad():
        faults = geometry_faults(positions, root, sources, covariance, anchors)
    faults[Reason.POOR_GEOMETRY] = faults[Reason.POOR_GEOMETRY] | ~usable
    # With one RIS, the covariance has to say that the distance is beyond its reach.
    is_told = first_reason(faults) == Reason.NONE if len(ris) == 1 else usable
    spread = torch.where(is_told[..., None, None], root @ root.mT, unknown)
    return torch.where(usable[..., None], positions, nowhere), spread, faults


def _is_a_direction(sources: Tensor, covariance: Tensor) -> Tensor:
    """[B, K]: no RIS's angles lie farther outside the visible disc than their error explains."""
    spread = diagonal(covariance).view_as(sources)[..., :2].amin(-1).sqrt()
    return (sources[..., :2].norm(dim=-1) < 1 + 4 * spread).all(-1)
