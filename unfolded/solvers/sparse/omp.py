"""Orthogonal matching pursuit."""

from dataclasses import dataclass

import torch
from scipy import special
from torch import Tensor
from torch.nn.functional import pad

from unfolded.errors import check_flag, check_number
from unfolded.solvers.linalg import matvec
from unfolded.solvers.loop import relative_change
from unfolded.solvers.sparse.problem import PointSolver, SparseProblem
from unfolded.tensors import abs2, epsilon, one_if_zero

# A frame ends once the atoms since its best fit have fallen short by as much as this many must gain.
PATIENCE = 2


@dataclass(frozen=True)
class OmpState:
    problem: SparseProblem
    column_energy: Tensor  # [..., n]
    support: Tensor  # S [..., k], the atoms in the order of their choice
    whitener: Tensor  # C [..., k, k], triangular, with C^H C the inverse of their Gram matrix
    fit: Tensor  # [..., n], least squares on all of them
    residual: Tensor  # y - A fit [..., m]
    shortfall: Tensor  # [...], of the atoms that `fit` has beyond `mean`, in units of what one must gain
    mean: Tensor  # [..., n], the best fit so far


class Omp(PointSolver[OmpState]):
    """OMP for y = A x + w: `Omp()(A, y)` returns a `PointEstimate`. It has nothing to unfold.

    A is [..., m, n] or an `Operator` and y is [..., m], real or complex. Each iteration takes the atom of the largest
    normalised correlation with the residual, and fits all atoms again. The result keeps as many as explain more than
    noise would. Without `noise_var`, the residual stands for the noise.

    Args:
        iterations: the most atoms.
        tolerance: on the fit's squared relative change; 0 runs every iteration and keeps every atom.
        false_alarms: about how many of the n atoms would explain enough of pure noise to be kept.
        joint: y is [..., snapshots, m], and the snapshots share their atoms.
    """

    algorithm = "OMP"

    def __init__(
        self, iterations: int = 1000, tolerance: float = 1e-13, false_alarms: float = 0.3, joint: bool = False
    ) -> None:
        super().__init__(iterations, tolerance)
        self.false_alarms = check_number("false_alarms", false_alarms, 0, strict=True)
        self.joint = check_flag("joint", joint)

    def init(self, problem: SparseProblem) -> OmpState:
        shortfall = torch.zeros_like(problem.y_unit)
        support = shortfall.new_zeros(*shortfall.shape, 0, dtype=torch.int64)
        whitener = problem.y.new_zeros(*shortfall.shape, 0, 0)
        energy, zeros = problem.operator.column_energy(), problem.zeros()
        return OmpState(problem, energy, support, whitener, zeros, problem.y, shortfall, zeros)

    def step(self, state: OmpState, layer: int) -> OmpState:
        problem, operator = state.problem, state.problem.operator
        if layer >= min(operator.shape[-2:]):
            return state
        correlation = operator.adjoint(state.residual)
        match = problem.shared(abs2(correlation)) / one_if_zero(state.column_energy)
        best = match.scatter(-1, state.support, -1.0).max(-1, keepdim=True).indices
        support = torch.cat([state.support, best], -1)

        atom = operator.apply(torch.zeros_like(match, dtype=correlation.dtype).scatter(-1, best, 1.0))
        whitener = _extended(state.whitener, operator.adjoint(atom).gather(-1, support))
        places = support.expand(*correlation.shape[:-1], -1)
        whitened = matvec(whitener, correlation.gather(-1, places))
        fit = state.fit.scatter_add(-1, places, matvec(whitener.mH, whitened))
        residual = problem.y - operator.apply(fit)

        shortfall = state.shortfall
        if self.tolerance > 0:
            shortfall = (shortfall + 1 - self._gain(problem, state.residual, residual, layer + 1)).relu()
        mean = torch.where(shortfall[..., None] > 0, state.mean, fit)
        return OmpState(problem, state.column_energy, support, whitener, fit, residual, shortfall, mean)

    def change(self, previous: OmpState, state: OmpState) -> Tensor:
        by_frame = state.problem.by_frame
        is_hopeful = by_frame(state.shortfall[..., None])[..., 0] < PATIENCE
        return relative_change(by_frame(previous.fit), by_frame(state.fit)) * is_hopeful

    def _gain(self, problem: SparseProblem, before: Tensor, after: Tensor, atoms: int) -> Tensor:
        """Twice the log-likelihood that the last atom adds, over what noise alone exceeds as often as is allowed."""
        (rows, columns), size = problem.operator.shape[-2:], problem.entry_size
        before, after = (problem.shared(abs2(x).sum(-1), -1) + rows * problem.noise_floor for x in (before, after))
        if problem.noise_var is None:
            gain = size * (rows - atoms) * (before / after).log()
        else:
            gain = size * (before - after) / problem.noise_var.maximum(problem.noise_floor)
        return gain / float(special.chdtri(size, min(self.false_alarms / columns, 0.5)))


def _extended(whitener: Tensor, overlaps: Tensor) -> Tensor:
    """With a row for a new atom, from its `overlaps` [..., k + 1] with the others and itself.

    The row is zero for an atom that the others span, so that it gets no coefficient.
    """
    inside, energy = matvec(whitener, overlaps[..., :-1]), overlaps[..., -1:].real
    outside = energy - abs2(inside).sum(-1, keepdim=True)
    is_new = outside > epsilon(energy) ** 0.5 * energy
    row = pad(-matvec(whitener.mT, inside.conj()), (0, 1), value=1) * is_new / torch.where(is_new, outside, 1).sqrt()
    return torch.cat([pad(whitener, (0, 1)), row[..., None, :]], -2)
