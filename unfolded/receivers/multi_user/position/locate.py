"""From each user's sightings to a position, its covariance, and any reason not to trust it."""

import inspect
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from unfolded.receivers.multi_user.direct.sight import DirectSight
from unfolded.receivers.multi_user.estimate import Reason, first_reason
from unfolded.receivers.multi_user.position.aliases import Settled, settle_aliases
from unfolded.receivers.multi_user.position.triangulate import (
    Sightings,
    WeightedLocate,
    baseline,
    chi2_limit,
    geometry_faults,
    is_too_vague,
    triangulate,
    unknowns_at,
)
from unfolded.receivers.multi_user.problem import Problem
from unfolded.receivers.multi_user.search.priors import Expected
from unfolded.receivers.multi_user.state import State
from unfolded.solvers.linalg import add_diagonal, diagonal, inverse
from unfolded.support.errors import require
from unfolded.support.tensors import cast, constant, epsilon, finite_frames, joined, padded, take, where
from unfolded.system.geometry.anchors import Anchors
from unfolded.system.geometry.poses import pose_covariance
from unfolded.system.waveform.band import EARLIEST, SPEED_OF_LIGHT, wrapped

# The variance that says that a position, in m^2, or a coordinate is unknown.
UNKNOWN = 1e12
# The chance that a direct path, a prior or a survey that is right fails its test. Its user is then far worse off.
OUTLIER_FALSE_ALARM = 1e-5
# Under errors of the poses: the least distance in baselines, and the widening for each unit of relative spread.
NEAREST, SKEW = 0.01, 2.0
SETTLED_BY_PRIOR = (Reason.RAYS_MISS, Reason.NOT_IN_FRONT, Reason.POOR_GEOMETRY)


@dataclass(frozen=True)
class Located:
    at_ris: Sightings  # the two angles at each RIS, without the poses' errors
    delays: Tensor | None  # [B, K, R], in seconds
    positions: Tensor  # [B, K, 3]
    covariance: Tensor  # [B, K, 3, 3]
    faults: dict[Reason, Tensor]  # each [B, K]
    uses_bs: Tensor | None  # [B, K]
    uses_prior: Tensor | None = None  # [B, K]
    lasting: Tensor | None = None  # [B, K, 3, 3], of the errors that the poses and H cause, which other frames share


def sightings_of(
    state: State, covariance: Tensor, of_channel: Tensor | None, direct: DirectSight | None, is_valid: Tensor
) -> Sightings:
    """Of each link's first path, whose arrivals have that `covariance`, and of any `direct` line of sight."""
    problem, anchors = state.problem, state.problem.anchors
    values = torch.cat([problem.ris.wrap(state.angles), state.arrivals[..., 2:]], -1)
    # A range may be known to one part in a million, so rounding counts, and the rest takes double precision.
    covariance = add_diagonal(covariance, (epsilon(values) * values).square().flatten(2))
    if not anchors.is_plain:
        values, covariance = values.double(), covariance.double()
    if direct is not None:
        senses = constant(anchors.senses[-1], covariance)
        at_bs = add_diagonal(direct.covariance * senses * senses[:, None], 1 - senses)  # [B, K, J, J]
        count, others = at_bs.shape[-1], covariance.shape[-1]
        values = torch.cat([values, direct.arrivals], 2)
        covariance = pad(covariance, (0, count, 0, count)) + pad(at_bs, (others, 0, others, 0))
    unit = problem.space.to_metres(values).tile(len(anchors))
    return Sightings(
        values=values * unit.view(len(anchors), -1),
        covariance=covariance * unit * unit[:, None],
        periods=constant(SPEED_OF_LIGHT * problem.space.periods, values).expand(*values.shape[:2], 1),
        is_valid=is_valid,
        lasting=None if of_channel is None else padded(of_channel, covariance.shape[-2:]) * unit * unit[:, None],
        sees_bs=None if direct is None else direct.is_found,
    )


def locate_users(locate: nn.Module, frame: Sightings, problem: Problem) -> Located:
    ris, anchors = problem.ris, problem.anchors
    if problem.pose_modes is None:
        return _located(locate, frame, frame, problem)
    # What a shift of an RIS does depends on the user's distance, so a first position supplies that.
    angles = frame.values[:, :, : len(ris), :2]
    distance = torch.full_like(angles[..., :1], baseline(anchors))
    for _ in range(2):
        points = (ris.tensor("centre", angles) + distance * ris.direction(angles)).detach()
        seen = frame.with_lasting(pose_covariance(anchors, points, problem.pose_modes))
        found = _located(locate, frame, seen, problem)
        angles = found.at_ris.values
        distance = ris.toward(found.positions[..., None, :]).norm(dim=-1, keepdim=True)
        distance = distance.clamp_min(NEAREST * baseline(anchors))
    # The rays tell the inverse of the distance, so a user who seems near may be much farther than first order says.
    assert found.lasting is not None
    spread = _trace(found.covariance).maximum(_trace(found.lasting)).sqrt() / distance.amin((2, 3))
    widening = torch.where(found.covariance[..., 0, 0] < UNKNOWN, 1 + SKEW * spread.detach().clamp_max(1), 1)
    widening = widening[..., None, None].square()
    return replace(found, covariance=found.covariance * widening, lasting=found.lasting * widening)


def _located(locate: nn.Module, frame: Sightings, seen: Sightings, problem: Problem) -> Located:
    """`seen` is the `frame` with any errors of the poses. The angles are the RISs' own, and do not have those."""
    ris, anchors = problem.ris, problem.anchors
    settled, uses_bs = _settled(seen, problem)
    to_rival = _outer(settled.way.flatten(2))
    seen = replace(settled.sightings, covariance=settled.sightings.covariance + to_rival)

    takes = inspect.signature(locate.forward).parameters
    if "anchors" in takes and not anchors.is_plain and anchors.can_locate:
        options: dict[str, Any] = {"arrays": ris, "anchors": anchors, "start": settled.places}
        positions, spread, faults = _by_stage(locate, seen, anchors, options)
        spread = spread + _outer(settled.way_in_space)
    else:
        # A stage that knows nothing of delays or of the BS gets the RISs' own coordinates.
        is_able = "arrays" in takes or ris.is_as_in_paper or not ris.can_locate
        require(is_able, "For these RISs, locate.forward needs `arrays`, as WeightedLocate's.")
        own = replace(cast(seen.part(len(ris), ris.coordinates), problem.y.dtype), is_valid=seen.is_valid)
        positions, spread, faults = _by_stage(locate, own, Anchors(ris), {"arrays": ris} if "arrays" in takes else {})
        if len(ris) == 1 or not ris.can_locate:
            faults = {Reason.NOT_IN_FRONT: ~_is_a_direction(own)}
        uses_bs = None if uses_bs is None else torch.zeros_like(uses_bs)
    faults[Reason.AMBIGUOUS] = (settled.way != 0).any((2, 3)) | (settled.way_in_space != 0).any(2)
    if uses_bs is not None and anchors.checks == 0:
        faults[Reason.UNTESTED] = uses_bs

    at_ris = Sightings(seen.values, frame.covariance + to_rival).part(len(ris), 2)
    found = Located(at_ris, _delays(seen, anchors), positions, spread, faults, uses_bs)
    if problem.expected is not None:
        found = _with_prior(found, problem.expected, cast(seen, torch.float64), anchors)
    if seen.lasting is not None:
        lasting = _in_space(*cast((seen.lasting, seen.covariance, found.positions.detach()), torch.float64), anchors)
        found = replace(found, lasting=lasting)
    return cast(found, problem.y.dtype)


def _settled(seen: Sightings, problem: Problem) -> tuple[Settled, Tensor | None]:
    """With the BS left out for each user whose direct path disagrees with the RISs, and for which it stays [B, K]."""
    anchors = problem.anchors
    if seen.sees_bs is None:
        return settle_aliases(seen, anchors, problem.user_region), None
    is_bs = np.arange(seen.covariance.shape[-1]) >= len(anchors.ris) * anchors.coordinates
    without = replace(seen, covariance=add_diagonal(seen.covariance, constant(UNKNOWN * is_bs, seen.covariance)))
    both = settle_aliases(joined([seen, without]), anchors, problem.user_region)
    kept = take(both, slice(len(seen.values)))
    left_out = take(both, slice(len(seen.values), None))
    agrees = kept.chi2 - left_out.chi2 < chi2_limit(OUTLIER_FALSE_ALARM, int(anchors.senses[-1].sum()))
    return where(seen.sees_bs & agrees, kept, left_out), seen.sees_bs & agrees


def _by_stage(
    locate: nn.Module, seen: Sightings, anchors: Anchors, options: dict[str, Any]
) -> tuple[Tensor, Tensor, dict[Reason, Tensor]]:
    """The positions, their covariance, and what the geometry has against them. Or else the first RIS's own."""
    centres = anchors.ris.tensor("centre", seen.values)
    nowhere = centres[0].expand(*seen.values.shape[:2], 3)
    unknown = torch.diag_embed(torch.full_like(nowhere, UNKNOWN))
    if not anchors.can_locate:
        return nowhere, unknown, {}
    found = locate(seen.values, seen.covariance, centres, **options)
    if isinstance(found, Tensor):
        found = found, WeightedLocate()(seen.values, seen.covariance, centres, **options | {"arrays": anchors.ris})[1]
    positions, root = found
    require(positions.shape == nowhere.shape, f"locate must give positions [B, K, 3], not {list(positions.shape)}.")
    usable = finite_frames([positions, root.square()], 2) & seen.is_valid
    faults = geometry_faults(positions, root, seen, anchors)
    faults[Reason.POOR_GEOMETRY] = faults[Reason.POOR_GEOMETRY] | ~usable
    # With one RIS, the covariance has to say that the distance is beyond its reach.
    is_told = first_reason(faults) == Reason.NONE if len(anchors.ris) == 1 else usable
    return where(usable, positions, nowhere), where(is_told, root @ root.mT, unknown), faults


def _with_prior(found: Located, expected: Expected, seen: Sightings, anchors: Anchors) -> Located:
    """The prior enters each position that it agrees with. A user of whom the frame says nothing keeps the prior."""
    alone = {"positions": found.positions.double(), "covariance": found.covariance.double()}
    prior = {"positions": expected.positions, "covariance": expected.covariance}
    frame_is_sharper = _trace(found.covariance) < _trace(expected.covariance)
    start = unknowns_at(where(frame_is_sharper, alone["positions"], expected.positions), anchors)
    fused = triangulate(seen, anchors, (expected.positions, expected.covariance), start)
    is_tested = expected.is_given & seen.is_valid
    uses_prior = is_tested & (fused.chi2 < chi2_limit(OUTLIER_FALSE_ALARM, anchors.checks + 3))

    # The prior has settled what the frame's geometry alone could not, but it cannot vouch for the paths.
    is_vague = is_too_vague(fused.positions, fused.root, anchors.ris) & anchors.can_locate
    faults = {why: fault & ~uses_prior if why in SETTLED_BY_PRIOR else fault for why, fault in found.faults.items()}
    faults[Reason.POOR_GEOMETRY] = faults.get(Reason.POOR_GEOMETRY, False) | (uses_prior & is_vague)
    place: dict[str, Any] = where(expected.is_given & ~is_tested, prior, alone)
    place = where(uses_prior, {"positions": fused.positions, "covariance": fused.covariance}, place)
    return replace(found, **place, faults=faults, uses_prior=uses_prior)


def _delays(seen: Sightings, anchors: Anchors) -> Tensor | None:
    """[B, K, R], in seconds. Without a position to settle their period, they lie in the first."""
    if not anchors.has_ranges:
        return None
    ranges = seen.values[:, :, : len(anchors.ris), -1]
    middle = (0.5 - EARLIEST) * seen.periods
    return (ranges if anchors.can_locate else middle + wrapped(ranges - middle, seen.periods)) / SPEED_OF_LIGHT


def _in_space(part: Tensor, covariance: Tensor, positions: Tensor, anchors: Anchors) -> Tensor:
    """What a `part` of the coordinates' `covariance` makes of the `positions`' covariance [B, K, 3, 3]."""
    precision = inverse(covariance)
    spread = inverse(add_diagonal(anchors.information(positions, precision), 1 / UNKNOWN))[..., :3, :]
    gain = spread @ anchors.slopes(positions).flatten(2, 3).mT @ precision  # [B, K, 3, A J]
    return (gain @ part @ gain.mT).nan_to_num(0.0)


def _is_a_direction(seen: Sightings) -> Tensor:
    """[B, K]: no RIS's angles lie farther outside the visible disc than their error explains."""
    spread = diagonal(seen.covariance).view_as(seen.values)[..., :2].amin(-1).sqrt()
    return (seen.values[..., :2].norm(dim=-1) < 1 + 4 * spread).all(-1)


def _trace(matrix: Tensor) -> Tensor:
    return diagonal(matrix).sum(-1)


def _outer(vector: Tensor) -> Tensor:
    return vector[..., None] * vector[..., None, :]
