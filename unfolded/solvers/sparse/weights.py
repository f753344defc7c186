"""The weight matrix W of `Fista` and `Amp`, whose W^H takes a residual back to x. Classically it is A."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from unfolded.solvers.component import Component
from unfolded.solvers.linalg import cholesky, solve_factored
from unfolded.solvers.schedule import Learnable, is_classical
from unfolded.solvers.sparse.operators import Matrix, Operator
from unfolded.support.errors import check_flag, check_integer, require
from unfolded.support.tensors import abs2, as_tensor, constant, one_if_zero


class LearnedWeights(Component, Learnable):
    """A term of W that all layers share. It starts at zero, and its unit is the size of an entry of A."""

    offset: nn.Parameter | None

    def __init__(self, rows: int, columns: int, is_complex: bool = False) -> None:
        super().__init__()
        self.rows = check_integer("rows", rows)
        self.columns = check_integer("columns", columns)
        self.is_complex = check_flag("is_complex", is_complex)
        self.register_parameter("offset", None)

    def release(self, layers: int, hidden: int) -> None:
        if self.offset is None:
            shape = (1 + self.is_complex, self.rows, self.columns)
            self.offset = nn.Parameter(torch.zeros(shape, dtype=torch.float32, device="cpu"))

    def forward(self, weights: Operator) -> Operator:
        """`weights` with the learned term. Its rows have unit energy, as in every normalised problem."""
        require(
            weights.shape[-2:] == (self.rows, self.columns) and weights.dtype.is_complex >= self.is_complex,
            f"The model learns a matrix for a {'complex ' * self.is_complex}{self.rows} x {self.columns} A. "
            "Give it that A, or build a model for this one.",
        )
        if self.offset is None:
            return weights
        parts = constant(self.offset, matrix := weights.dense())
        return Matrix(matrix + (torch.complex(*parts) if self.is_complex else parts[0]) / self.columns**0.5)


def check_learned(learned: Any) -> LearnedWeights | None:
    """Of a matrix or an operator, only the shape and whether it is complex are kept."""
    if learned is None or isinstance(learned, LearnedWeights):
        return learned
    matrix = learned if isinstance(learned, Operator) else as_tensor("learned", learned)
    require(len(matrix.shape) == 2, f"learned must be the matrix A [m, n], not of shape {list(matrix.shape)}.")
    return LearnedWeights(matrix.shape[0], matrix.shape[1], matrix.dtype.is_complex)


@dataclass(frozen=True)
class Weights:
    classical: Operator
    learned: Operator

    @classmethod
    def of(cls, classical: Operator, learned: LearnedWeights | None) -> "Weights":
        return cls(classical, classical if learned is None else learned(classical))

    def adjoint(self, residual: Tensor) -> Tensor:
        return (self.classical if is_classical() else self.learned).adjoint(residual)


def analytic_weights(operator: Operator) -> Operator:
    """ALISTA's W: the least |W^H A|_F for which W^H A has the diagonal of A^H A. It is pinv(A)^H, column by column."""
    matrix = operator.dense()
    if matrix.shape[-2] < matrix.shape[-1]:
        inverse = solve_factored(cholesky(matrix @ matrix.mH), matrix)
    else:
        inverse = solve_factored(cholesky(matrix.mH @ matrix), matrix.mH).mH
    overlap = (inverse.conj() * matrix).real.sum(-2, keepdim=True)
    return Matrix(inverse * abs2(matrix).sum(-2, keepdim=True) / one_if_zero(overlap))
