"""The grids of Remark 1, and the sensing matrix Z of `y0` on them as an operator that is never stored."""

import math

import numpy as np
import torch
from torch import Tensor

from unfolded.receivers.fixed_site.state import Problem
from unfolded.receivers.stage import require_narrow
from unfolded.solvers.linalg import eigen, matvec, pseudo_reciprocal
from unfolded.solvers.sparse.operators import Matrix, Operator, UnitaryForm
from unfolded.support.tensors import abs2, constant, epsilon

GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


class KroneckerSensing(Operator):
    """Z(X, nu), from omega [B, R G23 G1] to y [B, T M]. Its factors are [B, R, G1, M] and [B, R, G23, T]."""

    def __init__(self, at_bs: Tensor, over_slots: Tensor) -> None:
        frames, surfaces, bs_points, antennas = at_bs.shape
        self.at_bs, self.over_slots = at_bs, over_slots
        self.x_shape, self.y_shape = (surfaces, over_slots.shape[2], bs_points), (over_slots.shape[3], antennas)
        super().__init__((frames, math.prod(self.y_shape), math.prod(self.x_shape)), at_bs.dtype, at_bs.device)

    def apply(self, x: Tensor) -> Tensor:
        return (self.over_slots.mT @ (x.unflatten(-1, self.x_shape) @ self.at_bs)).sum(-3).flatten(-2)

    def adjoint(self, y: Tensor) -> Tensor:
        return (self.over_slots.conj() @ y.unflatten(-1, self.y_shape).unsqueeze(-3) @ self.at_bs.mH).flatten(-3)

    def gram(self) -> Tensor:
        slots, antennas = (torch.einsum("brpx,bsqx->brpsq", x.conj(), x) for x in (self.over_slots, self.at_bs))
        return (slots[:, :, :, None, :, :, None] * antennas[:, :, None, :, :, None, :]).flatten(4).flatten(1, 3)

    def unitary_form(self, y: Tensor) -> UnitaryForm:
        values, vectors = eigen(self.gram())
        inverse_root = pseudo_reciprocal(values.sqrt())
        rotated = matvec(vectors.mH, self.adjoint(y)) * inverse_root
        outside = abs2(y - self.apply(matvec(vectors, rotated * inverse_root))).sum(-1)
        return UnitaryForm(Matrix(values.sqrt()[..., None] * vectors.mH), values, rotated, outside)

    def row_norm(self) -> Tensor:
        energy = (abs2(self.at_bs).sum((2, 3)) * abs2(self.over_slots).sum((2, 3))).sum(1)
        return (energy.detach() / self.shape[1]).clamp_min(epsilon(energy)).sqrt()


def dictionary(problem: Problem, grid: tuple[int, ...]) -> tuple[Tensor, Tensor, Tensor]:
    """Every atom's angles [B, R, G, J], and the two Kronecker factors.

    A planar BS keeps its G1 points, which then form a lattice over both of its angles.
    """
    require_narrow(problem.whole_band)
    (low, high), straight, atoms = problem.sector, problem.line_of_sight, problem.atoms

    def line(axis: int, size: int, shuffled: bool = False) -> Tensor:
        # The ends are on the grid, or a path near one is fitted by large atoms that cancel. -1 and 1 are one angle.
        span = np.linspace(low, high, size - 1, endpoint=high - low < 2)
        span = span[np.argsort(np.arange(size - 1) * GOLDEN_RATIO % 1)] if shuffled else span
        return torch.cat([straight[..., axis, None], constant(span, straight).expand(*straight.shape[:2], -1)], -1)

    at_bs = torch.stack([line(axis, grid[0], axis > 0) for axis in range(atoms.bs.angle_count)], -1)
    first, second = line(-2, grid[1])[..., :, None], line(-1, grid[2])[..., None, :]
    at_ris = torch.stack(torch.broadcast_tensors(first, second), -1).flatten(2, 3)  # [B, R, G2 G3, 2]
    pairs = (*straight.shape[:2], at_ris.shape[2], grid[0], -1)
    points = torch.cat([at_bs[:, :, None].expand(pairs), at_ris[:, :, :, None].expand(pairs)], -1)
    return points.flatten(2, 3), atoms.bs.response(at_bs), atoms.over_slots(at_ris)
