"""The normal equations of a sum of paths, each a complex gain times a response that depends on J real angles.

They serve the paper's gradient steps, Gauss-Newton and the Cramér-Rao bounds alike. A path's real parameters are
ordered Re gain, Im gain, angles.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded.solvers.linalg import add_diagonal, diagonal, matvec, solve
from unfolded.support.tensors import indices


@dataclass(frozen=True)
class PathFit:
    """Inner products of each path's response (column 0) and its derivatives, with each other and with y."""

    gram: Tensor  # [B, P, 1 + J, P, 1 + J]
    matched: Tensor  # [B, P, 1 + J]

    @classmethod
    def of(cls, columns: Tensor, y: Tensor) -> "PathFit":
        """From `columns` [B, rows, P, 1 + J] and y [B, rows]."""
        shape, flat = columns.shape[2:], columns.flatten(2)
        products = flat.mH @ torch.cat([flat, y[..., None]], -1)
        return cls(products[..., :-1].reshape(-1, *shape, *shape), products[..., -1].unflatten(1, shape))

    @property
    def response_gram(self) -> Tensor:
        return self.gram[:, :, 0, :, 0]

    @property
    def own_energy(self) -> Tensor:
        """Of each column [B, P, 1 + J]."""
        return diagonal(self.gram.flatten(3).flatten(1, 2)).view(self.matched.shape)

    def gains(self, ridge: Tensor | float = 0.0) -> Tensor:
        """The least-squares gains [B, P], with `ridge` as their prior precision."""
        return solve(add_diagonal(self.response_gram, ridge), self.matched[..., 0])

    def residual_match(self, gains: Tensor) -> Tensor:
        """Each column's inner product with the residual [B, P, 1 + J]."""
        return self.matched - matvec(self.gram[..., 0].flatten(1, 2), gains).view_as(self.matched)

    def lone_curvature(self, power: Tensor) -> Tensor:
        """Half the squared error's second derivative in each angle [B, P, J], were the path alone."""
        return power[..., None] * self.own_energy[..., 1:]

    def normal_matrix(self, gains: Tensor) -> Tensor:
        """Re J^H J [B, P (2 + J), P (2 + J)]: half the Fisher information in white noise of variance 1."""
        columns, factors = _real_parameters(gains, self.matched.shape[-1])
        gram = self.gram.index_select(2, columns).index_select(4, columns).flatten(3).flatten(1, 2)
        return (factors.flatten(1).conj()[:, :, None] * gram * factors.flatten(1)[:, None, :]).real

    def descent(self, gains: Tensor) -> Tensor:
        """Re J^H (y - model) [B, P (2 + J)]."""
        return project_on_parameters(self.residual_match(gains), gains)

    def matched_by_parameter(self, gains: Tensor) -> Tensor:
        """Re J^H y [B, P (2 + J)]: the descent, where y is itself a residual."""
        return project_on_parameters(self.matched, gains)


def project_on_parameters(matches: Tensor, gains: Tensor) -> Tensor:
    """Re J^H e [..., P (2 + J)] from the columns' inner products with e, `matches` [..., P, 1 + J]."""
    columns, factors = _real_parameters(gains, matches.shape[-1])
    return (factors.conj() * matches.index_select(-1, columns)).real.flatten(-2)


def by_real_parameter(columns: Tensor, gains: Tensor) -> Tensor:
    """The Jacobian [B, P (2 + J), n], from each path's `columns` [B, P, 1 + J, n]."""
    numbers, factors = _real_parameters(gains, columns.shape[2])
    return (factors[..., None] * columns.index_select(2, numbers)).flatten(1, 2)


def path_blocks(matrix: Tensor, paths: int) -> Tensor:
    """The diagonal blocks [B, paths, n, n] of a matrix over several paths' parameters."""
    return matrix.unflatten(2, (paths, -1)).unflatten(1, (paths, -1)).diagonal(dim1=1, dim2=3).movedim(-1, 1)


def coordinate_blocks(matrix: Tensor, users: int, surfaces: int, count: int) -> Tensor:
    """Each user's block [B, K, R count, R count] of a matrix over every link's gain, `count` coordinates, and more."""
    by_link = path_blocks(matrix, users).unflatten(3, (surfaces, -1)).unflatten(2, (surfaces, -1))
    return by_link[:, :, :, 2 : 2 + count, :, 2 : 2 + count].flatten(4).flatten(2, 3)


def _real_parameters(gains: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """The Jacobian's column for each real parameter is one of the fit's columns times a factor."""
    one = torch.ones_like(gains)
    return indices([0, *range(width)], gains), torch.stack([one, 1j * one, *[gains] * (width - 1)], -1)
