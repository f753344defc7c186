"""Locate: from a user's angles at the RISs, and their covariance, to a position and its covariance."""

import torch
from torch import Tensor

from unfolded.solvers.component import Component
from unfolded.solvers.linalg import add_diagonal, cholesky, identity, solve, whiten
from unfolded.system.geometry import arrival_direction, direction_jacobian
from unfolded.tensors import constant, epsilon

# In baselines: where rays that never meet are taken to meet.
FARTHEST = 1e3


def closed_form_position(angles: Tensor, ris: Tensor) -> Tensor:
    """The paper's position [..., 3] from `angles` [..., R, 2]: its closed form, or for R > 2 least squares on `super1`.

    Each RIS gives a line in the y-z plane. The least-squares point of several lines is the mean of their crossings,
    weighted by the squared sine of the angle at each (Cauchy-Binet), which stays accurate where they nearly coincide.
    """
    tiny = epsilon(angles) ** 2
    length = (angles.square().sum(-1, keepdim=True) + tiny).sqrt()
    bearing, offset = angles / length, ris[:, 1:] - ris[0, 1:]

    def cross(a: Tensor, b: Tensor) -> Tensor:
        return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]

    sine = cross(bearing[..., :, None, :], bearing[..., None, :, :])
    reach = cross(offset[None, :] - offset[:, None], bearing[..., None, :, :])
    crossings = sine[..., None] * offset[:, None] + reach[..., None] * bearing[..., :, None, :]
    point = (sine[..., None] * crossings).sum((-3, -2)) / (sine.square().sum((-2, -1)) + tiny)[..., None]

    to_ris = offset - point[..., None, :]
    distance = (to_ris * bearing).sum(-1) / length[..., 0]
    depth = (distance.square() - to_ris.square().sum(-1)).clamp_min(tiny).sqrt()
    return torch.cat([(ris[:, 0] + depth).mean(-1, keepdim=True), ris[0, 1:] + point], -1)


class ClosedFormLocate(Component):
    """The paper's formula. Its covariance is that of the angles, carried through the formula to first order."""

    def forward(self, angles: Tensor, covariance: Tensor, ris: Tensor) -> tuple[Tensor, Tensor]:
        """Positions [..., 3] and a square root [..., 3, any] of their covariance."""
        step = 0.03 * epsilon(angles) ** (1 / 3)
        nudges = step * identity(covariance).unflatten(-1, (-1, 2))
        ahead, behind = (closed_form_position(angles[..., None, :, :] + sign * nudges, ris) for sign in (1, -1))
        return closed_form_position(angles, ris), (ahead - behind).mT / (2 * step) @ cholesky(covariance)


class WeightedLocate(Component):
    """Triangulation weighted by the angles' covariance.

    The unknowns are the angles at the first RIS and the inverse distance to it, in which the problem is almost linear
    and rays that do not meet are merely far.
    """

    STEPS = 3

    def forward(self, angles: Tensor, covariance: Tensor, ris: Tensor) -> tuple[Tensor, Tensor]:
        """Positions [..., 3] and a square root [..., 3, any] of their covariance."""
        baseline = (ris - ris[0]).norm(dim=-1).amax()
        offsets, factor = (ris - ris[0]) / baseline, cholesky(covariance)
        rays = arrival_direction(angles)
        skew = torch.linalg.cross(rays, offsets.expand_as(rays))
        parallax = torch.linalg.cross(rays[..., :1, :].expand_as(rays), rays)
        nearness = (skew * parallax).sum((-2, -1)) / (skew.square().sum((-2, -1)) + epsilon(angles))
        unknowns = torch.cat([angles[..., 0, :], nearness[..., None]], -1)

        for step in range(self.STEPS + 1):
            nearness = unknowns[..., 2:].clamp(1 / FARTHEST, FARTHEST)
            unknowns = torch.cat([unknowns[..., :2].clamp(-1, 1), nearness], -1)
            ray = arrival_direction(unknowns[..., :2])
            ray_slope = torch.cat(
                [-ray[..., None, 1:] / ray[..., :1, None], identity(ray[..., 1:]).expand(*ray.shape[:-1], 2, 2)], -2
            )
            toward = ray[..., None, :] + nearness[..., None] * offsets
            slope = torch.cat(
                [ray_slope[..., None, :, :].expand(*toward.shape, 2), offsets.expand_as(toward)[..., None]], -1
            )
            jacobian = whiten(factor, (direction_jacobian(toward) @ slope).flatten(-3, -2))
            # The prior says only that a user is not much nearer than the RISs are to each other.
            normal = add_diagonal(jacobian.mT @ jacobian, constant([1.0, 1.0, 1.0], angles))
            if step < self.STEPS:
                miss = angles - toward[..., 1:] / toward.norm(dim=-1, keepdim=True)
                unknowns = unknowns + solve(normal, (jacobian * whiten(factor, miss.flatten(-2)[..., None])).sum(-2))

        distance = baseline / nearness
        to_position = distance[..., None] * torch.cat([-ray_slope, (ray / nearness)[..., None]], -1)
        return ris[0] - distance * ray, whiten(cholesky(normal), to_position.mT).mT
