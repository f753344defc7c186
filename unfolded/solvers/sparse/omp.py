"""Orthogonal matching pursuit."""

from dataclasses import dataclass

import torch
from scipy import special
from torch import Tensor
from torch.nn.functional import embedding, pad

from unfolded.solvers.loop import relative_change
from unfolded.solvers.sparse.operators import Matrix
from unfolded.solvers.sparse.problem import PointSolver, SparseProblem
from unfolded.support.errors import check_flag, check_number
from unfolded.support.tensors import abs2, epsilon, one_if_zero, padded

# A frame ends once the atoms since its best fit have fallen short by as much as this many must gain.
PATIENCE = 2


@dataclass(frozen=True)
class OmpState:
    problem: SparseProblem
    column_energy: Tensor  # [..., n]
    gram: Tensor | None  # [n, n], whose row j is A^H a_j, where many frames share it
    support: Tensor  # S [..., k], the atoms in the order of their choice
    # C [..., k, k], triangular, with C^H C the inverse of their Gram matrix. The loop does not copy an operator.
    whitener: Matrix
    fit: Tensor  # [..., k], least squares on all of them
    residual: Tensor  # [..., m], what that leaves of y
    best_fit: Tensor  # [..., k], on as many as are worth keeping
    shortfall: Tensor  # [...], of the atoms beyond those, in units of what one must gain

    @property
    def mean(self) -> Tensor:
        return _as_x(self.problem, self.support, self.best_fit)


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
        operator, shortfall, gram = problem.operator, torch.zeros_like(problem.y_unit), None
        *batch, rows, columns = operator.shape
        is_worth_it = not batch and columns < shortfall.numel() * min(self.iterations, rows)
        if is_worth_it and max(rows, columns) * columns <= operator.max_dense:
            gram = operator.adjoint(operator.apply(torch.diag(problem.y.new_ones(columns))))
        support = shortfall.new_zeros(*shortfall.shape, 0, dtype=torch.int64)
        whitener = Matrix(problem.y.new_zeros(*shortfall.shape, 0, 0))
        energy, fit = one_if_zero(operator.column_energy()), problem.y[..., :0]
        return OmpState(problem, energy, gram, support, whitener, fit, problem.y, fit, shortfall)

    def step(self, state: OmpState, layer: int) -> OmpState:
        problem, operator = state.problem, state.problem.operator
        if layer >= min(operator.shape[-2:]):
            return state
        correlation = operator.adjoint(state.residual)
        match = problem.shared(abs2(correlation.detach())) / state.column_energy.detach()
        best = match.scatter_(-1, state.support, -1.0).max(-1, keepdim=True).indices
        support = torch.cat([state.support, best], -1)

        if state.gram is None:
            atom = operator.apply(torch.zeros_like(match, dtype=correlation.dtype).scatter(-1, best, 1.0))
            overlaps = operator.adjoint(atom)
        else:
            overlaps = embedding(best[..., 0], state.gram)
        row = _next_row(state.whitener, overlaps.gather(-1, support))
        whitener = Matrix(pad(state.whitener.matrix, (0, 1, 0, 1)))
        whitener.matrix[..., -1, :] = row

        # A row^H has unit norm and is orthogonal to the earlier atoms, so least squares only adds a multiple of it.
        multiple = (row * correlation.gather(-1, support.expand(*state.fit.shape[:-1], -1))).sum(-1, keepdim=True)
        fit = pad(state.fit, (0, 1)) + multiple * row.conj()
        residual = problem.y - operator.apply(_as_x(problem, support, fit))

        shortfall = state.shortfall
        if self.tolerance > 0:
            shortfall = (shortfall + 1 - self._gain(problem, state.residual, residual, layer + 1)).relu()
        best_fit = torch.where(shortfall[..., None] > 0, pad(state.best_fit, (0, 1)), fit)
        return OmpState(problem, state.column_energy, state.gram, support, whitener, fit, residual, best_fit, shortfall)

    def change(self, previous: OmpState, state: OmpState) -> Tensor:
        by_frame, before = state.problem.by_frame, padded(previous.fit, state.fit.shape[-1:])
        is_hopeful = by_frame(state.shortfall[..., None])[..., 0] < PATIENCE
        return relative_change(by_frame(before), by_frame(state.fit)) * is_hopeful

    def _gain(self, problem: SparseProblem, before: Tensor, after: Tensor, atoms: int) -> Tensor:
        """Twice the log-likelihood that the last atom adds, over what noise alone exceeds as often as is allowed."""
        (rows, columns), size = problem.operator.shape[-2:], problem.entry_size
        before, after = (problem.shared(abs2(x).sum(-1), -1) + rows * problem.noise_floor for x in (before, after))
        if problem.noise_var is None:
            gain = size * (rows - atoms) * (before / after).log()
        else:
            gain = size * (before - after) / problem.noise_var.maximum(problem.noise_floor)
        return gain / float(special.chdtri(size, min(self.false_alarms / columns, 0.5)))


def _as_x(problem: SparseProblem, support: Tensor, values: Tensor) -> Tensor:
    # A frame that has ended is padded with zeros while others go on, so its support repeats.
    return problem.zeros().scatter_add_(-1, support.expand(values.shape), values)


def _next_row(whitener: Matrix, overlaps: Tensor) -> Tensor:
    """Of the whitener for a new atom, from its `overlaps` [..., k + 1] with the others and itself.

    The row is zero for an atom that the others span, so that it gets no coefficient.
    """
    inside, energy = whitener.apply(overlaps[..., :-1]), overlaps[..., -1:].real
    outside = energy - abs2(inside).sum(-1, keepdim=True)
    is_new = outside > epsilon(energy) ** 0.5 * energy
    return pad(-whitener.adjoint(inside).conj(), (0, 1), value=1) * is_new / torch.where(is_new, outside, 1).sqrt()
