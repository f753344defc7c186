"""Locate, as the paper does: a closed form from the angles at the RISs."""

import torch
from torch import Tensor

from unfolded.receivers.multi_user.position.triangulate import WeightedLocate, as_arrays
from unfolded.receivers.stage import Stage
from unfolded.solvers.linalg import cholesky, identity, matvec, solve
from unfolded.support.tensors import epsilon
from unfolded.system.geometry.arrays import PAPER_AXES, Array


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
        arrays = as_arrays(ris, arrays)
        if len(arrays) == 1 or not arrays.senses[:, :2].all():
            return WeightedLocate()(angles, covariance, ris, arrays)
        step = 0.03 * epsilon(angles) ** (1 / 3)
        nudges = step * identity(covariance).unflatten(-1, angles.shape[-2:])
        ahead, behind = (closed_form_position(angles[..., None, :, :] + sign * nudges, arrays) for sign in (1, -1))
        return closed_form_position(angles, arrays), (ahead - behind).mT / (2 * step) @ cholesky(covariance)
