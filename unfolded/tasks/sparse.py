"""Sparse recovery from y = A x + w, behind a random matrix or the user's own."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from unfolded.data.arrays import SUFFIXES
from unfolded.data.sparse_files import own_matrix
from unfolded.data.sparse_problems import MATRICES, SparseTruth, draw_matrices, draw_signals, measure
from unfolded.errors import check_choice, check_flag, check_integer, check_number, require
from unfolded.solvers.linalg import add_diagonal, cholesky, solve_factored
from unfolded.system.draws import Draws
from unfolded.system.simulate import linear
from unfolded.tasks.base import Batch, Samples, Task
from unfolded.tasks.estimates import fields_of, nmse, nmse_loss, read_estimate
from unfolded.tasks.metrics import Metric
from unfolded.tasks.shipped import ShippedTask
from unfolded.tensors import abs2, cast

# What a matrix of the user's own settles.
OF_THE_MATRIX = ("rows", "columns", "condition", "correlation", "frames_per_matrix")


class SparseScores(Task):
    """A model is called with (A, y[, noise_var]) and gives `mean`."""

    kind = "sparse"
    metrics = (
        Metric("nmse_db", "NMSE (dB)", "nmse", scale="db"),
        Metric("median_nmse_db", "Median NMSE (dB)", "nmse", "median", "db"),
    )
    snr_convention = "E||Ax||^2 / E||w||^2"
    plotted = ("nmse_db",)

    def score(self, batch: Batch, result: Any) -> Samples:
        x = batch.truth.x
        fields, samples = read_estimate(result, {"mean": x.shape, "x": x.shape}, x)
        return samples | {"nmse": nmse(next(iter(fields.values())), x)}

    def loss(self, result: Any, truth: SparseTruth) -> Tensor:
        return nmse_loss(next(iter(fields_of(result, ["mean", "x"]).values())), truth.x)

    def references(self, batch: Batch) -> dict[str, Samples]:
        """LMMSE on the true support."""
        precise = cast(batch, torch.complex128)
        (matrix, y, *_), truth = precise.inputs, precise.truth
        x, y = (each.reshape(len(y), -1, each.shape[-1]).mT for each in (truth.x, y))  # a column for each snapshot
        support = (x != 0).any(2)
        order = support.byte().argsort(dim=1, descending=True, stable=True)[:, : int(support.sum(1).max())]
        columns = matrix.expand(len(y), -1, -1).take_along_dim(order[:, None], 2) * support.gather(1, order)[:, None]
        ridge = truth.noise_var[:, None] / self._signal_power()
        values = solve_factored(cholesky(add_diagonal(columns.mH @ columns, ridge)), columns.mH @ y)
        return {"oracle support": {"nmse": nmse(values, x.take_along_dim(order[..., None], 1))}}

    def _signal_power(self) -> float:
        """Of an entry of x that is not zero."""
        return 1.0


def sparse_batch_size(memory_gb: float, rows: int, columns: int) -> int:
    return max(1, min(32, int(memory_gb * 2**30 / (6 * 16 * rows * columns))))


@dataclass(frozen=True, kw_only=True)
class SparseTask(ShippedTask, SparseScores):
    """x is Bernoulli-Gaussian."""

    optional = ("snapshots",)

    snr_db: float = 40.0  # the mean power of A x over the noise's, in dB
    rows: int = 250  # m, the measurements
    columns: int = 500  # n, the entries of x
    density: float = 0.1  # the probability that an entry of x is not zero
    is_complex: bool = False  # whether A, x and the noise are complex
    # "gaussian", "correlated", "ill_conditioned", "hard" (either of those two), an array [m, n], or a file that holds
    # one as A
    matrix: Any = "gaussian"
    # the condition number of an ill-conditioned matrix, whose singular values fall geometrically
    condition: float = 100.0
    correlation: float = 0.5  # of neighbouring rows and columns of a correlated matrix
    frames_per_matrix: int = 32  # so many frames share one drawn matrix
    noise_known: bool = False  # whether the solver is told the noise variance
    snapshots: int = 0  # if above 0, x and y have an axis of so many snapshots, which share one support

    def __post_init__(self) -> None:
        linear("task.snr_db", self.snr_db)
        values = vars(self)
        if isinstance(self.matrix, str) and Path(self.matrix).suffix.lower() not in (*SUFFIXES, ".npy"):
            check_choice("task.matrix", self.matrix, MATRICES)
        else:
            matrix = own_matrix(self.matrix)
            is_complex = check_flag("task.is_complex", self.is_complex) or matrix.is_complex()
            matrix = matrix.to(torch.complex128) if is_complex else matrix
            values.update(matrix=matrix, rows=len(matrix), columns=matrix.shape[1], is_complex=is_complex)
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
        for name in OF_THE_MATRIX if isinstance(changed.matrix, Tensor) else ():
            is_kept = (
                getattr(changed, name) == changes.get(name) if name in ("rows", "columns") else "matrix" in changes
            )
            require(name not in changes or is_kept, f"task.{name} has no effect beside your own matrix. Leave it out.")
        return changed

    def _frames(self, draws: Draws, dtype: torch.dtype, device: torch.device | str) -> Batch:
        matrix, column_energy = self.matrix, 1.0
        if isinstance(matrix, Tensor):
            column_energy = float(abs2(matrix).sum(0).mean())
        else:
            numbers, which = (torch.tensor(draws.indices) // self.frames_per_matrix).unique(return_inverse=True)
            family = (self.matrix, self.is_complex, self.condition, self.correlation)
            of_matrices = Draws(draws.seed, draws.split_name, numbers.tolist())
            matrices = draw_matrices(of_matrices, (self.rows, self.columns), *family)
            matrix = matrices[0] if len(matrices) == 1 else matrices[which]
        noise_var = column_energy * self.density * self.columns / self.rows / linear("snr_db", self.snr_db)
        y, truth = measure(draws, matrix, draw_signals(draws, matrix, self.density, self.snapshots), noise_var)
        return Batch((matrix, y, truth.noise_var) if self.noise_known else (matrix, y), truth)

    def batch_size(self, memory_gb: float = 1.0, models: Iterable[Any] = ()) -> int:
        return min(self.frames_per_matrix, sparse_batch_size(memory_gb, self.rows, self.columns))
