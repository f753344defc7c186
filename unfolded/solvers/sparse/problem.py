"""The problem y = A x + w and the results that the sparse solvers share."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfolded.solvers.loop import Outcome, Solver, State, Status, relative_change
from unfolded.solvers.sparse.operators import Converted, Matrix, Operator, Scaled, UnitaryForm
from unfolded.support.errors import InputError, require
from unfolded.support.tensors import abs2, as_tensor, cast, constant, epsilon, rms


@dataclass(frozen=True)
class SparseProblem:
    """In the solver's own units: the caller's x is `x_unit` times the solver's, and likewise y.

    If `is_joint`, the last batch axis counts snapshots, and whatever they share has length one on it.
    """

    operator: Operator  # A [..., m, n]
    y: Tensor  # [..., m]
    noise_var: Tensor | None  # [...], None where it is to be learned
    x_unit: Tensor  # [...]
    y_unit: Tensor  # [...]
    variance_floor: Tensor  # [...], the rounding error of x: no variance means anything below it
    noise_floor: Tensor  # [...], the same for y
    is_joint: bool = False

    def shared(self, values: Tensor, axis: int = -2) -> Tensor:
        """The mean over the snapshots, which lie along `axis`."""
        return values.mean(axis, keepdim=True) if self.is_joint else values

    def by_frame(self, values: Tensor) -> Tensor:
        """With all of a frame's snapshots along the last axis."""
        return values.flatten(-2) if self.is_joint else values

    @property
    def snapshots(self) -> int:
        return self.y.shape[-2] if self.is_joint else 1

    @property
    def entry_size(self) -> int:
        """How many real numbers are zero together: the parts of an entry of x, in all snapshots."""
        return self.snapshots * (1 + self.y.is_complex())

    def zeros(self) -> Tensor:
        """x = 0."""
        return self.y.new_zeros(*self.y.shape[:-1], self.operator.shape[-1])

    def misfit(self, x: Tensor) -> Tensor:
        """|y - A x|^2 of each frame, without a gradient."""
        with torch.no_grad():
            return abs2(self.by_frame(self.y - self.operator.apply(x))).sum(-1)


@dataclass(frozen=True)
class SparseResult:
    """With `joint=True`, `mean` and `variance` are [..., snapshots, n], and the rest is shared.

    A learned `noise_var` is no measurement of the noise. Where m < n, SBL explains noise by small entries of x, and
    its estimate can be too low by orders of magnitude. `variance` is then too low as well.
    """

    mean: Tensor  # posterior mean of x [..., n]
    variance: Tensor  # posterior variance of x [..., n]
    precision: Tensor  # gamma [..., n], after the last update
    noise_var: Tensor  # 1 / beta [...], which can be far too low if it was learned
    status: Tensor  # [...], values of Status
    iterations: Tensor  # [...]


@dataclass(frozen=True)
class PointEstimate:
    """What `Omp`, `Fista` and `Amp` return."""

    mean: Tensor  # the estimate of x [..., n], or [..., snapshots, n] with `joint=True`
    status: Tensor  # [...], values of Status
    iterations: Tensor  # [...]


torch.export.register_dataclass(SparseResult, serialized_type_name="unfolded.SparseResult")
torch.export.register_dataclass(PointEstimate, serialized_type_name="unfolded.PointEstimate")


class _SparseBase(Solver[State]):
    """What all sparse solvers share. Their states have `problem` and `mean`, and `algorithm` is the field's name."""

    solves = "sparse"
    normalize = True
    joint: bool

    def pose(self, A: Tensor | Operator, y: Tensor, noise_var: Tensor | float | None = None) -> SparseProblem:
        return pose_sparse(A, y, noise_var, self.normalize, self.joint)

    def change(self, previous: Any, state: Any) -> Tensor:
        return relative_change(*(state.problem.by_frame(each.mean) for each in (previous, state)))

    def _distrust(self, outcome: Outcome[Any]) -> Tensor:
        """Of two attempts that have not converged to a fit, the one that explains y better."""
        misfit = outcome.state.problem.misfit(outcome.state.mean).double().nan_to_num(1e300, 1e300)
        return (checked_status(outcome) != Status.CONVERGED) * (1 + misfit)


class SparseSolver(_SparseBase[State]):
    """A Bayesian solver, whose state also has `variance`, `prior_var` and `noise_var`."""

    def result(self, outcome: Outcome[State]) -> SparseResult:
        return sparse_result(outcome)


class PointSolver(_SparseBase[State]):
    """A solver that gives an estimate and no posterior."""

    def result(self, outcome: Outcome[Any]) -> PointEstimate:
        mean = outcome.state.mean * outcome.state.problem.x_unit[..., None]
        return PointEstimate(mean, checked_status(outcome), outcome.iterations)


def checked_status(outcome: Outcome[Any]) -> Tensor:
    """The loop's status, unless the mean fits y worse than x = 0 does, by more than rounding explains."""
    problem = outcome.state.problem
    energy = abs2(problem.by_frame(problem.y)).sum(-1)
    fits = problem.misfit(outcome.state.mean) <= energy * (1 + 100 * epsilon(energy))
    return outcome.status.masked_fill(~fits & (outcome.status != Status.NON_FINITE), Status.WORSE_THAN_ZERO)


def learn_noise(
    problem: SparseProblem, form: UnitaryForm, residual: Tensor, variance: Tensor, noise_var: Tensor
) -> Tensor:
    """A step of EM on `noise_var` [...], from the rotated `residual` of an x whose error has this `variance`."""
    predicted_var = variance * form.row_energy
    share = noise_var[..., None] / (noise_var[..., None] + predicted_var)  # of the residual that is noise
    noise = form.weighted(residual, share, variance / noise_var[..., None])
    misfit = (abs2(noise) + share * predicted_var).sum(-1) + form.outside_energy
    return (problem.shared(misfit, -1) / problem.y.shape[-1]).maximum(problem.noise_floor)


def pose_sparse(
    A: Tensor | Operator, y: Tensor, noise_var: Tensor | float | None, normalize: bool, joint: bool = False
) -> SparseProblem:
    """Checks the inputs. `normalize` rescales them to rows of unit energy and a y of unit power."""
    operator, y = _matching(A, y)
    *matrix_batch, rows, _ = operator.shape
    own = 1 + joint  # axes of y that belong to one frame
    require(
        y.ndim >= own and y.shape[-1] == rows and y.shape[-own] > 0,
        f"y must have shape [..., {'snapshots, ' * joint}{rows}] to match A, not {list(y.shape)}.",
    )
    noise = None if noise_var is None else check_noise_var(noise_var, y)
    batch = broadcast_batch(A=tuple(matrix_batch), y=y.shape[:-own], noise_var=() if noise is None else noise.shape)
    y = y.expand(*batch, *y.shape[-own:])

    y_size = rms(y, own)
    if joint:
        operator = operator.over_snapshots() if matrix_batch else operator
        y_size, noise = y_size[..., None], None if noise is None else noise[..., None]
    row_norm = operator.row_norm()
    x_size, one = y_size / row_norm, torch.ones_like(y_size)
    if not normalize:
        noise = None if noise is None else noise.expand_as(one)
        floors = (epsilon(y) * x_size) ** 2, (epsilon(y) * y_size) ** 2
        return SparseProblem(operator, y, noise, one, one, *floors, joint)
    noise = None if noise is None else noise / y_size / y_size
    floor = one * epsilon(y) ** 2
    return SparseProblem(Scaled(operator, row_norm), y / y_size[..., None], noise, x_size, y_size, floor, floor, joint)


def sparse_result(outcome: Outcome[Any]) -> SparseResult:
    state, problem = outcome.state, outcome.state.problem
    unit = problem.x_unit[..., None]
    precision, noise_var = 1 / (state.prior_var * unit**2), state.noise_var * problem.y_unit**2
    return SparseResult(
        mean=state.mean * unit,
        variance=(state.variance * unit**2).expand(state.mean.shape),
        precision=precision[..., 0, :] if problem.is_joint else precision,
        noise_var=noise_var[..., 0] if problem.is_joint else noise_var,
        status=checked_status(outcome),
        iterations=outcome.iterations,
    )


def check_noise_var(noise_var: Tensor | float, like: Tensor) -> Tensor:
    noise = as_tensor("noise_var", noise_var)
    has_values = not (noise.is_meta or torch.compiler.is_exporting())
    valid = not noise.is_complex() and not (has_values and bool((noise < 0).any()))
    require(valid, "noise_var must be real and not negative.")
    return constant(noise, like)


def broadcast_batch(**shapes: tuple[int, ...]) -> torch.Size:
    try:
        return torch.broadcast_shapes(*shapes.values())
    except RuntimeError:
        listed = ", ".join(f"{name} has {list(shape)}" for name, shape in shapes.items())
        raise InputError(f"The leading batch axes must broadcast, but {listed}.") from None


def common_dtype(**arrays: torch.dtype) -> torch.dtype:
    first, *rest = arrays.values()
    for other in rest:
        first = torch.promote_types(first, other)
    first = first if first.is_floating_point or first.is_complex else torch.float64
    supported = (torch.float32, torch.float64, torch.complex64, torch.complex128)
    require(first in supported, f"{' and '.join(arrays)} must be in single or double precision, not {first}.")
    return first


def _matching(A: Tensor | Operator, y: Tensor) -> tuple[Operator, Tensor]:
    y = as_tensor("y", y)
    matrix = A if isinstance(A, Operator) else as_tensor("A", A)
    require(len(matrix.shape) >= 2 and 0 not in matrix.shape[-2:], f"A must be [..., m, n], not {list(matrix.shape)}.")
    dtype = common_dtype(A=matrix.dtype, y=y.dtype)
    if not isinstance(matrix, Operator):
        return Matrix(matrix.to(dtype)), y.to(dtype)
    if (matrix.dtype, matrix.device) != (dtype, y.device):
        matrix = cast(matrix, dtype, y.device)
    return matrix if matrix.dtype == dtype else Converted(matrix, dtype), y.to(dtype)
