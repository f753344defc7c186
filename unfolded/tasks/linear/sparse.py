"""Sparse recovery from y = A x + w, behind a random matrix or the user's own."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import torch
from scipy.sparse.linalg import LinearOperator, cg
from torch import Tensor

from unfolded.data.arrays import SUFFIXES
from unfolded.data.sparse_files import own_matrix
from unfolded.data.sparse_problems import MATRICES, draw_matrices, draw_signals
from unfolded.solvers.linalg import add_diagonal, cholesky, solve_factored
from unfolded.solvers.sparse.operators import Operator
from unfolded.solvers.sparse.problem import pose_sparse
from unfolded.support.errors import check_choice, check_flag, check_integer, check_number, require
from unfolded.support.tensors import abs2, cast, per_frame
from unfolded.system.draws import Draws
from unfolded.system.simulate import linear
from unfolded.tasks.base import Batch, Samples
from unfolded.tasks.estimates import nmse
from unfolded.tasks.linear.detection import DETECTION, detection_samples
from unfolded.tasks.linear.task import LinearTask, LinearTruth

# What a matrix of the user's own settles.
OF_THE_MATRIX = ("rows", "columns", "condition", "correlation", "frames_per_matrix")


SNR_CONVENTION = "E||Ax||^2 / E||w||^2"


def support_oracle(batch: Batch, signal_power: float) -> dict[str, Samples]:
    """LMMSE on the true support, where the entries of x have `signal_power`."""
    precise = cast(batch, torch.complex128)
    (matrix, y, *_), truth = precise.inputs, precise.truth
    if isinstance(matrix, Operator):
        if matrix.shape[-2] * matrix.shape[-1] > matrix.max_dense:
            return {"oracle support": {"nmse": nmse(_on_the_support(matrix, y, truth, signal_power), truth.x)}}
        matrix = matrix.dense()
    x, y = (each.reshape(len(y), -1, each.shape[-1]).mT for each in (truth.x, y))  # a column for each snapshot
    support = (x != 0).any(2)
    order = support.byte().argsort(dim=1, descending=True, stable=True)[:, : int(support.sum(1).max())]
    columns = matrix.to(y.dtype).expand(len(y), -1, -1).take_along_dim(order[:, None], 2)
    columns = columns * support.gather(1, order)[:, None]
    ridge = truth.noise_var[:, None] / signal_power
    values = solve_factored(cholesky(add_diagonal(columns.mH @ columns, ridge)), columns.mH @ y)
    return {"oracle support": {"nmse": nmse(values, x.take_along_dim(order[..., None], 1))}}


def _on_the_support(operator: Operator, y: Tensor, truth: LinearTruth, signal_power: float) -> Tensor:
    """The same estimate by conjugate gradients, for all frames at once, since they need no matrix."""
    operator, x = pose_sparse(operator, y, None, normalize=False).operator, truth.x
    support, ridge = x != 0, per_frame(truth.noise_var, x) / signal_power

    def spread(values: Any) -> Tensor:
        return torch.zeros_like(x).masked_scatter(support, torch.from_numpy(values).to(x))

    def normal(values: Any) -> Any:
        return (operator.adjoint(operator.apply(full := spread(values))) + ridge * full)[support].numpy(force=True)

    matched = operator.adjoint(y)[support].numpy(force=True)
    system = LinearOperator((len(matched), len(matched)), normal, dtype=matched.dtype)
    return spread(cg(system, matched, rtol=1e-9, maxiter=1000)[0])


@dataclass(frozen=True, kw_only=True)
class SparseTask(LinearTask):
    """x is Bernoulli-Gaussian."""

    kind = "sparse"
    snr_convention = SNR_CONVENTION
    metrics = (*LinearTask.metrics, *DETECTION)
    fields = ("mean", "x")
    optional = ("snapshots",)

    snr_db: float = 40.0  # the mean power of A x over the noise's, in dB
    rows: int = 250  # m, the measurements
    columns: int = 500  # n, the entries of x
    density: float = 0.1  # the probability that an entry of x is not zero
    is_complex: bool = False  # whether A, x and the noise are complex
    # "gaussian", "correlated", "ill_conditioned", "hard" (either of those two), an array [m, n], an `Operator`, or a
    # file that holds a matrix as A
    matrix: Any = "gaussian"
    # the condition number of an ill-conditioned matrix, whose singular values fall geometrically
    condition: float = 100.0
    correlation: float = 0.5  # of neighbouring rows and columns of a correlated matrix
    frames_per_matrix: int = 32  # so many frames share one drawn matrix
    noise_known: bool = False  # whether the solver is told the noise variance
    snapshots: int = 0  # if above 0, x and y have an axis of so many snapshots on one support, and detection is scored

    def __post_init__(self) -> None:
        linear("task.snr_db", self.snr_db)
        values = vars(self)
        if isinstance(self.matrix, str) and Path(self.matrix).suffix.lower() not in (*SUFFIXES, ".npy"):
            check_choice("task.matrix", self.matrix, MATRICES)
        else:
            matrix = own_matrix(self.matrix)
            is_complex = check_flag("task.is_complex", self.is_complex) or matrix.dtype.is_complex
            matrix = matrix.to(torch.complex128) if is_complex and isinstance(matrix, Tensor) else matrix
            values.update(matrix=matrix, rows=matrix.shape[0], columns=matrix.shape[1], is_complex=is_complex)
        for name in ("rows", "columns", "frames_per_matrix"):
            values[name] = check_integer(
                f"task.{name}", values[name], 1, 2**13 if isinstance(self.matrix, str) else 2**31
            )
        values.update(
            density=check_number("task.density", self.density, 0, 1, strict=True),
            snapshots=check_integer("task.snapshots", self.snapshots, 0, 2**13),
            is_complex=check_flag("task.is_complex", self.is_complex),
            noise_known=check_flag("task.noise_known", self.noise_known),
        )
        check_number("task.condition", self.condition, 1)
        check_number("task.correlation", self.correlation, -1, 1, strict=True)

    def replace(self, **changes: Any) -> Self:
        changed = super().replace(**changes)
        for name in OF_THE_MATRIX if not isinstance(changed.matrix, str) else ():
            is_kept = (
                getattr(changed, name) == changes.get(name) if name in ("rows", "columns") else "matrix" in changes
            )
            require(name not in changes or is_kept, f"task.{name} has no effect beside your own matrix. Leave it out.")
        return changed

    @property
    def shape(self) -> tuple[int, int]:
        # A solver keeps a few dozen vectors of a large operator, and never its matrix.
        is_large = isinstance(self.matrix, Operator) and self.rows * self.columns > self.matrix.max_dense
        return 8 * max(self.snapshots, 1) if is_large else self.rows, self.columns

    @cached_property
    def _column_energy(self) -> float:
        """The mean over the columns. A model's design gets the same noise as the task's own matrix."""
        if isinstance(self.matrix, Operator):
            return float(self.matrix.column_energy().mean())
        return 1.0 if isinstance(self.matrix, str) else float(abs2(self.matrix).sum(0).mean())

    def _matrix(self, draws: Draws) -> Tensor | Operator:
        if (designed := self._designed_matrix(self.rows, self.columns)) is not None:
            return designed
        if not isinstance(self.matrix, str):
            return self.matrix
        numbers, which = (torch.tensor(draws.indices) // self.frames_per_matrix).unique(return_inverse=True)
        family = (self.matrix, self.is_complex, self.condition, self.correlation)
        of_matrices = Draws(draws.seed, draws.split_name, numbers.tolist())
        matrices = draw_matrices(of_matrices, (self.rows, self.columns), *family)
        return matrices[0] if len(matrices) == 1 else matrices[which]

    def _frames(self, draws: Draws, dtype: torch.dtype, device: torch.device | str) -> Batch:
        matrix = self._matrix(draws)
        x = draw_signals(draws, self.columns, self.is_complex, self.density, self.snapshots)
        signal_power = self._column_energy * self.density * self.columns / self.rows
        y, noise_var = self._measured(draws, matrix, x, signal_power / linear("snr_db", self.snr_db))
        return Batch((matrix, y, noise_var) if self.noise_known else (matrix, y), LinearTruth(x, noise_var))

    def _against_truth(self, estimate: Tensor, x: Tensor) -> Samples:
        return super()._against_truth(estimate, x) | detection_samples(estimate, x, 1.0)

    def references(self, batch: Batch) -> dict[str, Samples]:
        return support_oracle(batch, 1.0)

    def batch_size(self, memory_gb: float = 1.0, models: Iterable[Any] = ()) -> int:
        return min(self.frames_per_matrix, super().batch_size(memory_gb))
