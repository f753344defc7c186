"""The one step from a user's coordinates at the arrays to a position, and the tests of its geometry."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.stats import chi2
from torch import Tensor
from torch.nn.functional import pad

from unfolded.receivers.multi_user.estimate import Reason
from unfolded.receivers.stage import Stage
from unfolded.solvers.linalg import add_diagonal, cholesky, matvec, solve_factored, whiten
from unfolded.support.tensors import constant, epsilon
from unfolded.system.geometry.anchors import Anchors
from unfolded.system.geometry.arrays import Array

# In baselines: where rays that never meet are taken to meet.
FARTHEST = 1e3
# The chance that rays which do meet fail their test.
RAYS_FALSE_ALARM = 1e-4
# Where they miss, the angles' error along the rays may be this many times what the miss shows of it across them.
UNSEEN_ERROR = 4.0
# Of a reliable position: its standard deviation over its distance.
MAX_SPREAD = 0.1


@dataclass(frozen=True)
class Sightings:
    """The J coordinates that each of A `Anchors` measured of some users [...]. Any range is in metres."""

    values: Tensor  # [..., A, J]
    covariance: Tensor  # [..., A J, A J]
    periods: Tensor | float = math.inf  # [..., 1]: ranges that differ by this look alike
    is_valid: Tensor | bool = True  # [...]: the frame is finite, and the user sent
    lasting: Tensor | None = None  # the part of `covariance` that other frames share: from H's error, and the poses'
    sees_bs: Tensor | None = None  # [...], if the BS is an anchor: a direct line of sight was found

    def part(self, arrays: int, count: int) -> "Sightings":
        """The first `count` coordinates at the first `arrays`."""
        by_array = self.covariance.unflatten(-1, self.values.shape[-2:]).unflatten(-3, self.values.shape[-2:])
        covariance = by_array[..., :arrays, :count, :arrays, :count].flatten(-2).flatten(-3, -2)
        return Sightings(self.values[..., :arrays, :count], covariance)

    def with_lasting(self, covariance: Tensor) -> "Sightings":
        """With one more error that other frames share."""
        lasting = covariance if self.lasting is None else self.lasting + covariance
        return replace(self, covariance=self.covariance + covariance, lasting=lasting)


@dataclass(frozen=True)
class Fix:
    """Where some users [...] are."""

    positions: Tensor  # [..., 3]
    clock: Tensor  # its offset in metres [..., 1]
    root: Tensor  # of the positions' covariance [..., 3, 4]
    error: Tensor  # the sightings less what these positions would give [..., A J]
    chi2: Tensor  # of that error, and of any prior's [...]
    least_chi2: Tensor  # what one more step would leave of it, to first order [...]

    @property
    def covariance(self) -> Tensor:
        return self.root @ self.root.mT


def triangulate(
    sightings: Sightings,
    anchors: Anchors,
    prior: tuple[Tensor, Tensor] | None = None,
    start: Tensor | None = None,
    steps: int = 3,
) -> Fix:
    """Gauss-Newton on any mix of angles, nearness and ranges. It takes them as they are, so settle their aliases first.

    The *unknowns* [..., 4] are the angles at the first RIS, the *closeness* and the clock. The closeness is the
    baseline over the distance to that RIS. In it the angles are almost linear, and rays that do not meet are just far.

    Args:
        prior: positions [..., 3], and their covariance.
        start: unknowns to go on from, as `unknowns_at` gives them.
    """
    start = first_guess(sightings.values, anchors) if start is None else start
    factor = cholesky(sightings.covariance)
    prior_factor = None if prior is None else cholesky(prior[1])
    # The ones keep a distance that nothing fixes finite.
    damping = constant([1.0, 1.0, 1.0, anchors.clock_precision], start)
    angles, closeness, clock = start.split([2, 1, 1], -1)
    for step in range(steps + 1):
        angles = angles.clamp(-1, 1)
        closeness = closeness.clamp(1 / FARTHEST, FARTHEST)
        positions, to_position = positions_at(angles, closeness, anchors)
        error = _sighting_error(positions, clock, sightings.values, anchors)
        slopes = anchors.slopes(positions).flatten(-3, -2)  # [..., A J, 4]
        rows = torch.cat([slopes[..., :3] @ to_position[..., :3], slopes[..., 3:], error[..., None]], -1)
        rows = whiten(factor, rows)
        if prior is not None and prior_factor is not None:
            of_prior = torch.cat([to_position, (prior[0] - positions)[..., None]], -1)
            rows = torch.cat([rows, whiten(prior_factor, of_prior)], -2)
        jacobian = rows[..., :4]
        miss = rows[..., 4]
        normal_factor = cholesky(add_diagonal(jacobian.mT @ jacobian, damping))
        gradient = matvec(jacobian.mT, miss) - pad(anchors.clock_precision * clock, (3, 0))
        move = solve_factored(normal_factor, gradient[..., None])[..., 0]
        if step == steps:
            break
        if anchors.is_plain:
            closeness = closeness + move[..., 2:3]
        else:
            move = move / move[..., 2:3].abs().clamp_min(1)
            closeness = closeness * move[..., 2:3].exp()
        angles = angles + move[..., :2]
        clock = clock + move[..., 3:]

    def cost(miss: Tensor, clock: Tensor) -> Tensor:
        return miss.square().sum(-1) + anchors.clock_precision * clock[..., 0].square()

    root = whiten(normal_factor, to_position.mT).mT
    least = cost(miss - matvec(jacobian, move), clock + move[..., 3:])
    return Fix(positions, clock, root, error, cost(miss, clock), least)


def positions_at(angles: Tensor, closeness: Tensor, anchors: Anchors) -> tuple[Tensor, Tensor]:
    """The positions [..., 3] that these unknowns stand for, and their slopes in all four [..., 3, 4]."""
    first = anchors.ris[0]
    frame = first.tensor("frame", angles)
    ray = first.direction(angles)
    distance = baseline(anchors) / closeness
    depth = (ray * frame[2]).sum(-1, keepdim=True)
    ray_slopes = frame[:2].mT - frame[2][:, None] * (angles / depth)[..., None, :]  # [..., 3, 2]
    # A range is far from linear in the closeness, so beside ranges that moves by its logarithm.
    outward = -ray / closeness if anchors.is_plain else -ray
    slopes = distance[..., None] * torch.cat([ray_slopes, outward[..., None]], -1)
    return first.tensor("centre", angles) + distance * ray, pad(slopes, (0, 1))


def unknowns_at(positions: Tensor, anchors: Anchors, clock: Tensor | None = None) -> Tensor:
    """[..., 4], of users at `positions` [..., 3] with any `clock` [..., 1]."""
    first = anchors.ris[0]
    closeness = baseline(anchors) / first.toward(positions).norm(dim=-1, keepdim=True)
    clock = torch.zeros_like(closeness) if clock is None else clock
    return torch.cat([first.sight(positions)[..., :2], closeness, clock], -1)


def first_guess(values: Tensor, anchors: Anchors) -> Tensor:
    """The unknowns [..., 4], from several RISs' rays or a lone one's nearness."""
    ris = anchors.ris
    if len(ris) == 1:
        return pad(values[..., 0, :], (0, 1))
    rays = ris.direction(values[..., : len(ris), :])
    centres = ris.tensor("centre", values)
    skew = torch.linalg.cross(((centres - centres[0]) / baseline(anchors)).expand_as(rays), rays)
    parallax = torch.linalg.cross(rays[..., :1, :].expand_as(rays), rays)
    closeness = (skew * parallax).sum((-2, -1)) / (skew.square().sum((-2, -1)) + epsilon(values))
    return pad(torch.cat([values[..., 0, :2], closeness[..., None].clamp(1 / FARTHEST, FARTHEST)], -1), (0, 1))


def baseline(anchors: Anchors) -> float:
    """In metres: from the first RIS to the farthest. For a lone one it is the way to the BS, or else its radius."""
    ris = anchors.ris
    if len(ris) == 1 and anchors.is_plain:
        return float(ris.radius[0, 0]) * (ris.wavelength or 1.0)
    others = ris.centre if len(ris) > 1 else np.asarray(anchors.bs_position)
    return float(np.linalg.norm(others - ris.centre[0], axis=-1).max())


def _sighting_error(positions: Tensor, clock: Tensor, values: Tensor, anchors: Anchors) -> Tensor:
    error = values - anchors.sight(positions, clock[..., None])
    if anchors.arrays.is_ambiguous:
        error = torch.cat([anchors.arrays.wrap(error[..., :2]), error[..., 2:]], -1)
    return (error * constant(anchors.senses, error)).flatten(-2)


def as_arrays(ris: Tensor, arrays: Array | None) -> Array:
    """Without `arrays`, the RISs at the centres `ris` face as in the paper."""
    return Array(ris.numpy(force=True), (2, 2)) if arrays is None else arrays


class WeightedLocate(Stage):
    """Triangulation weighted by the coordinates' covariance. Where the rays do not meet, its own widens to match."""

    STEPS = 3

    def forward(
        self,
        angles: Tensor,
        covariance: Tensor,
        ris: Tensor,
        arrays: Array | None = None,
        anchors: Anchors | None = None,
        start: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Positions [..., 3] and a square root [..., 3, any] of their covariance.

        Args:
            angles, covariance: [..., R, J] and [..., R J, R J]. J is 2, or 3 with a spherical wave's nearness.
            ris: the RISs' centres [R, 3].
            arrays: the RISs, unless they are as in the paper.
            anchors: in a wide band, or with `bs_anchor`. The first two arguments then hold all its coordinates.
            start: positions [..., 3] to go on from.
        """
        anchors = Anchors(as_arrays(ris, arrays)) if anchors is None else anchors
        unknowns = None if start is None else unknowns_at(start, anchors)
        fix = triangulate(Sightings(angles, covariance), anchors, start=unknowns, steps=self.STEPS)
        miss = fix.chi2.detach()
        checks = max(anchors.checks, 1)
        widening = torch.where(miss > chi2_limit(RAYS_FALSE_ALARM, checks), UNSEEN_ERROR * (miss / checks).sqrt(), 1)
        return fix.positions, fix.root * widening[..., None, None]


@functools.cache
def chi2_limit(false_alarm: float, freedom: int) -> float:
    """What chi squared exceeds by that chance. It has at least one degree of `freedom`."""
    return float(chi2.isf(false_alarm, max(freedom, 1)))


def is_too_vague(positions: Tensor, root: Tensor, ris: Array) -> Tensor:
    """[...]: the standard deviation is too large a share of the distance to the nearest RIS."""
    distance = ris.toward(positions[..., None, :]).norm(dim=-1).amin(-1)
    return ~(root.square().sum((-2, -1)).sqrt() < MAX_SPREAD * distance)


@torch.no_grad()
def geometry_faults(positions: Tensor, root: Tensor, sightings: Sightings, anchors: Anchors) -> dict[Reason, Tensor]:
    """Each [B, K]. The rays must meet to within their covariance, at an angle wide enough to tell the distance."""
    ris = anchors.ris
    start = unknowns_at(positions, anchors, anchors.clock_at(positions, sightings.values))
    # Near a singular geometry a formula's own linearisation can look harmless, so the geometry is asked as well.
    best = triangulate(sightings, anchors, start=start, steps=0)
    return {
        Reason.RAYS_MISS: best.least_chi2 >= chi2_limit(RAYS_FALSE_ALARM, anchors.checks),
        Reason.POOR_GEOMETRY: is_too_vague(positions, root, ris) | is_too_vague(best.positions, best.root, ris),
        Reason.NOT_IN_FRONT: ~ris.faces(ris.toward(positions[..., None, :])).all(-1),
    }
