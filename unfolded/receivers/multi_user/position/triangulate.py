"""Locate: from a user's coordinates at the RISs, and their covariance, to a position and its covariance."""

import functools
from dataclasses import dataclass

import numpy as np
import torch
from scipy.stats import chi2
from torch import Tensor
from torch.nn.functional import pad

from unfolded.receivers.multi_user.estimate import Reason
from unfolded.receivers.stage import Stage
from unfolded.solvers.linalg import add_diagonal, cholesky, diagonal, inverse, matvec, solve, whiten
from unfolded.system.geometry.anchors import Anchors
from unfolded.system.geometry.arrays import Array
from unfolded.tensors import constant, epsilon

# In baselines: where rays that never meet are taken to meet.
FARTHEST = 1e3
# Of the test that the RISs' rays meet.
FALSE_ALARM = 1e-4
# Where they miss, the angles' error along the rays may be this many times what the miss shows of it across them.
UNSEEN_ERROR = 4.0
# Of a reliable position: its standard deviation over its distance.
MAX_SPREAD = 0.1


def as_arrays(ris: Tensor, arrays: Array | None) -> Array:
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
        unknowns = first_guess(angles, anchors) if start is None else unknowns_at(start, anchors)
        found = Triangulation.of(unknowns, angles, cholesky(covariance), anchors, self.STEPS)
        miss, checks = found.cost.detach(), _checks(anchors)
        widening = torch.where(miss > _largest_miss(checks), UNSEEN_ERROR * (miss / checks).sqrt(), 1)
        return found.positions, found.root * widening[..., None, None]


def _checks(anchors: Anchors) -> int:
    """How many of the measured coordinates a position does not need."""
    return max(int(anchors.senses.sum()) - anchors.unknowns, 1)


@functools.cache
def _largest_miss(checks: int) -> float:
    return float(chi2.isf(FALSE_ALARM, checks))


def geometry_faults(
    positions: Tensor, root: Tensor, sources: Tensor, covariance: Tensor, anchors: Anchors
) -> dict[Reason, Tensor]:
    """Each [B, K]. The rays must meet to within their covariance, at an angle wide enough to tell the distance."""
    factor, ris = cholesky(covariance), anchors.ris
    jacobian = whiten(factor, anchors.slopes(positions).flatten(-3, -2))
    miss = whiten(factor, _sighting_error(positions, 0.0, sources, anchors)[..., None])[..., 0]
    best_spread = inverse(anchors.with_clock_prior(jacobian.mT @ jacobian))
    step = matvec(best_spread, matvec(jacobian.mT, miss))
    if anchors.has_ranges:
        # A clock may be off by a million times a range's error, so a second step takes out the first's rounding.
        pull = matvec(jacobian.mT, miss - matvec(jacobian, step)) - pad(anchors.clock_precision * step[..., 3:], (3, 0))
        step = step + matvec(best_spread, pull)
    cost = (miss - matvec(jacobian, step)).square().sum(-1) + anchors.clock_precision * step[..., 3].square()
    offsets = ris.toward(positions[..., None, :])
    # Near a singular geometry a formula's own linearisation can look harmless, so the geometry is asked as well.
    spread = root.square().sum((-2, -1)).maximum(diagonal(best_spread)[..., :3].sum(-1)).sqrt()
    return {
        Reason.RAYS_MISS: cost >= _largest_miss(_checks(anchors)),
        Reason.POOR_GEOMETRY: ~(spread < MAX_SPREAD * offsets.norm(dim=-1).amin(-1)),
        Reason.NOT_IN_FRONT: ~ris.faces(offsets).all(-1),
    }


def baseline(anchors: Anchors) -> float:
    """In metres: from the first RIS to the farthest. For a lone one it is the way to the BS, or else its radius."""
    ris = anchors.ris
    if len(ris) == 1 and anchors.is_plain:
        return float(ris.radius[0, 0]) * (ris.wavelength or 1.0)
    others = ris.centre if len(ris) > 1 else np.asarray(anchors.bs_position)
    return float(np.linalg.norm(others - ris.centre[0], axis=-1).max())


def first_guess(sources: Tensor, anchors: Anchors) -> Tensor:
    """The unknowns of `Triangulation` [..., 4], from several RISs' rays or a lone one's nearness."""
    ris, sources = anchors.ris, sources[..., : len(anchors.ris), :]
    if len(ris) == 1:
        return pad(sources[..., 0, :], (0, 1))
    rays, centres = ris.direction(sources), ris.tensor("centre", sources)
    skew = torch.linalg.cross(((centres - centres[0]) / baseline(anchors)).expand_as(rays), rays)
    parallax = torch.linalg.cross(rays[..., :1, :].expand_as(rays), rays)
    closeness = (skew * parallax).sum((-2, -1)) / (skew.square().sum((-2, -1)) + epsilon(sources))
    return pad(torch.cat([sources[..., 0, :2], closeness[..., None].clamp(1 / FARTHEST, FARTHEST)], -1), (0, 1))


def unknowns_at(positions: Tensor, anchors: Anchors) -> Tensor:
    first = anchors.ris[0]
    closeness = baseline(anchors) / first.toward(positions).norm(dim=-1, keepdim=True)
    return pad(torch.cat([first.sight(positions)[..., :2], closeness], -1), (0, 1))


def _sighting_error(positions: Tensor, clock: Tensor | float, sources: Tensor, anchors: Anchors) -> Tensor:
    """`sources` less what users at `positions` would give [..., A J]."""
    error = sources - anchors.sight(positions, clock)
    if anchors.arrays.is_ambiguous:
        error = torch.cat([anchors.arrays.wrap(error[..., :2]), error[..., 2:]], -1)
    return (error * constant(anchors.senses, error)).flatten(-2)


@dataclass(frozen=True)
class Triangulation:
    """The one step from coordinates to a position, in any mix of angles, nearness and ranges that fixes it."""

    positions: Tensor  # [..., 3]
    root: Tensor  # of their covariance [..., 3, 4]
    clock: Tensor  # its offset in metres [..., 1]
    error: Tensor  # of the coordinates [..., A J]
    cost: Tensor  # chi squared [...]

    @classmethod
    def of(
        cls,
        start: Tensor,
        sources: Tensor,
        factor: Tensor,
        anchors: Anchors,
        steps: int,
        expected: tuple[Tensor, Tensor] | None = None,
    ) -> "Triangulation":
        """Gauss-Newton from `start`, where `factor` is of the covariance of `sources`.

        `expected` is a prior: positions [..., 3], and the factor of their covariance.

        The unknowns [..., 4] are the angles at the first RIS, the baseline over the distance to it, and the clock. In
        them the angles are almost linear, and rays that do not meet are merely far.
        """
        first, prior = anchors.ris[0], anchors.clock_precision
        frame, (angles, closeness, clock) = first.tensor("frame", start), start.split([2, 1, 1], -1)
        for step in range(steps + 1):
            angles, closeness = angles.clamp(-1, 1), closeness.clamp(1 / FARTHEST, FARTHEST)
            ray, distance = first.direction(angles), baseline(anchors) / closeness
            depth = (ray * frame[2]).sum(-1, keepdim=True)
            ray_slopes = frame[:2].mT - frame[2][:, None] * (angles / depth)[..., None, :]  # [..., 3, 2]
            # A range is far from linear in the closeness, so beside ranges that moves by its logarithm.
            outward = -ray / closeness if anchors.is_plain else -ray
            to_position = pad(distance[..., None] * torch.cat([ray_slopes, outward[..., None]], -1), (0, 1))
            positions = first.tensor("centre", start) + distance * ray
            error, slopes = _sighting_error(positions, clock[..., None], sources, anchors), anchors.slopes(positions)
            slopes = slopes.flatten(-3, -2)
            both = whiten(
                factor, torch.cat([slopes[..., :3] @ to_position[..., :3], slopes[..., 3:], error[..., None]], -1)
            )
            if expected is not None:
                of_prior = torch.cat([to_position, (expected[0] - positions)[..., None]], -1)
                both = torch.cat([both, whiten(expected[1], of_prior)], -2)
            jacobian, miss = both[..., :4], both[..., 4:]
            # A weak prior keeps a distance that nothing fixes finite.
            normal = add_diagonal(jacobian.mT @ jacobian, constant([1.0, 1.0, 1.0, prior], start))
            if step < steps:
                move = solve(normal, (jacobian * miss).sum(-2) - pad(prior * clock, (3, 0)))
                if not anchors.is_plain:
                    move = move / move[..., 2:3].abs().clamp_min(1)
                angles, clock = angles + move[..., :2], clock + move[..., 3:]
                closeness = closeness + move[..., 2:3] if anchors.is_plain else closeness * move[..., 2:3].exp()
        cost = miss.square().sum((-2, -1)) + prior * clock[..., 0].square()
        return cls(positions, whiten(cholesky(normal), to_position.mT).mT, clock, error, cost)
