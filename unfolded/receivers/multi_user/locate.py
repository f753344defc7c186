"""Locate: from a user's coordinates at the RISs, and their covariance, to a position and its covariance."""

import numpy as np
import torch
from scipy.stats import chi2
from torch import Tensor

from unfolded.receivers.multi_user.reason import Reason
from unfolded.receivers.stage import Stage
from unfolded.solvers.linalg import add_diagonal, cholesky, diagonal, identity, inverse, matvec, solve, whiten
from unfolded.system.arrays import PAPER_AXES, Array
from unfolded.tensors import constant, epsilon

# In baselines: where rays that never meet are taken to meet.
FARTHEST = 1e3
# Of the test that the RISs' rays meet.
FALSE_ALARM = 1e-4
# Where they miss, the angles' error along the rays may be this many times what the miss shows of it across them.
UNSEEN_ERROR = 4.0
# Of a reliable position: its standard deviation over its distance.
MAX_SPREAD = 0.1


def _as_arrays(ris: Tensor, arrays: Array | None) -> Array:
    return Array(ris.numpy(force=True), (2, 2)) if arrays is None else arrays


def closed_form_position(angles: Tensor, ris: Array) -> Tensor:
    """The paper's position [..., 3] from `angles` [..., R, 2]: its closed form, or for R > 2 least squares on `super1`.

    Each RIS gives a line in the y-z plane. The least-squares point of several lines is the mean of their crossings,
    weighted by the squared sine of the angle at each (Cauchy-Binet), which stays accurate where they nearly coincide.
    RISs that are turned share no such plane, so their lines are crossed in space.
    """
    if (ris.axes != PAPER_AXES).any():
        return _nearest_to_rays(angles, ris)
    tiny, angles, centres = epsilon(angles) ** 2, angles[..., :2], ris.tensor("centre", angles)
    length = (angles.square().sum(-1, keepdim=True) + tiny).sqrt()
    bearing, offset = angles / length, centres[:, 1:] - centres[0, 1:]

    def cross(a: Tensor, b: Tensor) -> Tensor:
        return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]

    sine = cross(bearing[..., :, None, :], bearing[..., None, :, :])
    reach = cross(offset[None, :] - offset[:, None], bearing[..., None, :, :])
    crossings = sine[..., None] * offset[:, None] + reach[..., None] * bearing[..., :, None, :]
    point = (sine[..., None] * crossings).sum((-3, -2)) / (sine.square().sum((-2, -1)) + tiny)[..., None]

    to_ris = offset - point[..., None, :]
    distance = (to_ris * bearing).sum(-1) / length[..., 0]
    depth = (distance.square() - to_ris.square().sum(-1)).clamp_min(tiny).sqrt()
    return torch.cat([(centres[:, 0] + depth).mean(-1, keepdim=True), centres[0, 1:] + point], -1)


def _nearest_to_rays(angles: Tensor, ris: Array) -> Tensor:
    """In double precision, since rays that are nearly parallel square their small angle."""
    rays = ris.direction(angles.double())
    across = identity(rays) - rays[..., :, None] * rays[..., None, :]
    return solve(across.sum(-3), matvec(across, ris.tensor("centre", rays)).sum(-2)).to(angles.dtype)


class ClosedFormLocate(Stage):
    """The paper's formula. Its covariance is that of the angles, carried through the formula to first order.

    It takes two angles from each of several RISs. With a lone RIS or a line, `WeightedLocate` stands in.
    """

    def forward(
        self, angles: Tensor, covariance: Tensor, ris: Tensor, arrays: Array | None = None
    ) -> tuple[Tensor, Tensor]:
        """As `WeightedLocate.forward`."""
        arrays = _as_arrays(ris, arrays)
        if len(arrays) == 1 or not arrays.senses[:, :2].all():
            return WeightedLocate()(angles, covariance, ris, arrays)
        step = 0.03 * epsilon(angles) ** (1 / 3)
        nudges = step * identity(covariance).unflatten(-1, angles.shape[-2:])
        ahead, behind = (closed_form_position(angles[..., None, :, :] + sign * nudges, arrays) for sign in (1, -1))
        return closed_form_position(angles, arrays), (ahead - behind).mT / (2 * step) @ cholesky(covariance)


class WeightedLocate(Stage):
    """Triangulation weighted by the coordinates' covariance. Where the rays do not meet, its own widens to match."""

    STEPS = 3

    def forward(
        self, angles: Tensor, covariance: Tensor, ris: Tensor, arrays: Array | None = None
    ) -> tuple[Tensor, Tensor]:
        """Positions [..., 3] and a square root [..., 3, any] of their covariance.

        Args:
            angles, covariance: [..., R, J] and [..., R J, R J]. J is 2, or 3 with a spherical wave's nearness.
            ris: the RISs' centres [R, 3].
            arrays: the RISs, unless they are as in the paper.
        """
        arrays = _as_arrays(ris, arrays)
        if len(arrays) == 1:
            closeness = angles[..., 0, 2]
        else:
            rays, offsets = arrays.direction(angles), (ris - ris[0]) / baseline(arrays)
            skew = torch.linalg.cross(offsets.expand_as(rays), rays)
            parallax = torch.linalg.cross(rays[..., :1, :].expand_as(rays), rays)
            closeness = (skew * parallax).sum((-2, -1)) / (skew.square().sum((-2, -1)) + epsilon(angles))
        start = torch.cat([angles[..., 0, :2], closeness[..., None]], -1)
        positions, root = triangulate(start, angles, factor := cholesky(covariance), arrays, self.STEPS)
        with torch.no_grad():
            miss = whiten(factor, sighting_error(positions, angles, arrays)[0][..., None]).square().sum((-2, -1))
            widening = torch.where(miss > _largest_miss(arrays), UNSEEN_ERROR * (miss / _checks(arrays)).sqrt(), 1)
        return positions, root * widening[..., None, None]


def _checks(ris: Array) -> int:
    """How many of the measured coordinates a position does not need."""
    return max(int(ris.senses.sum()) - 3, 1)


def _largest_miss(ris: Array) -> float:
    return ris.remember("largest miss", lambda: float(chi2.isf(FALSE_ALARM, _checks(ris))))


def geometry_faults(
    positions: Tensor, root: Tensor, sources: Tensor, covariance: Tensor, ris: Array
) -> dict[Reason, Tensor]:
    """Each [B, K]. The rays must meet to within their covariance, at an angle wide enough to tell the distance."""
    factor, (error, slopes) = cholesky(covariance), sighting_error(positions, sources, ris)
    jacobian, miss = whiten(factor, slopes), whiten(factor, error[..., None])[..., 0]
    best_spread = inverse(jacobian.mT @ jacobian)
    gap = miss - matvec(jacobian @ best_spread, matvec(jacobian.mT, miss))
    offsets = ris.toward(positions[..., None, :])
    # Near a singular geometry a formula's own linearisation can look harmless, so the geometry is asked as well.
    spread = root.square().sum((-2, -1)).maximum(diagonal(best_spread).sum(-1)).sqrt()
    return {
        Reason.RAYS_MISS: gap.square().sum(-1) >= _largest_miss(ris),
        Reason.POOR_GEOMETRY: ~(spread < MAX_SPREAD * offsets.norm(dim=-1).amin(-1)),
        Reason.NOT_IN_FRONT: ~ris.faces(offsets).all(-1),
    }


def baseline(ris: Array) -> float:
    """In metres: from the first RIS to the farthest, or the radius of a lone one."""
    if len(ris) == 1:
        return float(ris.radius[0, 0]) * (ris.wavelength or 1.0)
    return float(np.linalg.norm(ris.centre - ris.centre[0], axis=-1).max())


def sighting_error(positions: Tensor, sources: Tensor, ris: Array) -> tuple[Tensor, Tensor]:
    """`sources` less what users at `positions` would give [..., R J], and the latter's slopes [..., R J, 3]."""
    points, senses = positions[..., None, :], ris.tensor("senses", positions)
    error = sources - ris.sight(points)
    if ris.is_ambiguous:
        error = torch.cat([ris.wrap(error[..., :2]), error[..., 2:]], -1)
    return (error * senses).flatten(-2), (ris.sight_slopes(points) * senses[..., None]).flatten(-3, -2)


def triangulate(start: Tensor, sources: Tensor, factor: Tensor, ris: Array, steps: int) -> tuple[Tensor, Tensor]:
    """Gauss-Newton from `start`, where `factor` is of the covariance of `sources`. Returns as `WeightedLocate`.

    The unknowns [..., 3] are the angles at the first RIS and the baseline over the distance to it. In them the problem
    is almost linear, and rays that do not meet are merely far.
    """
    unknowns, frame = start, ris.tensor("frame", start)[0]
    for step in range(steps + 1):
        closeness = unknowns[..., 2:].clamp(1 / FARTHEST, FARTHEST)
        unknowns = torch.cat([unknowns[..., :2].clamp(-1, 1), closeness], -1)
        ray, distance = ris[0].direction(unknowns[..., :2]), baseline(ris) / closeness
        depth = (ray * frame[2]).sum(-1, keepdim=True)
        ray_slopes = frame[:2].mT - frame[2][:, None] * (unknowns[..., :2] / depth)[..., None, :]  # [..., 3, 2]
        to_position = distance[..., None] * torch.cat([ray_slopes, (-ray / closeness)[..., None]], -1)
        positions = ris.tensor("centre", start)[0] + distance * ray
        error, slopes = sighting_error(positions, sources, ris)
        jacobian = whiten(factor, slopes @ to_position)
        # The prior says only that a user is not much nearer than a baseline.
        normal = add_diagonal(jacobian.mT @ jacobian, constant([1.0, 1.0, 1.0], start))
        if step < steps:
            unknowns = unknowns + solve(normal, (jacobian * whiten(factor, error[..., None])).sum(-2))
    return positions, whiten(cholesky(normal), to_position.mT).mT
