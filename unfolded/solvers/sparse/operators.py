"""Linear operators: what the sparse solvers need of a sensing matrix, so that structure can replace storage."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded.solvers.linalg import diagonal, identity, left_singular, matvec, pseudo_reciprocal
from unfolded.tensors import abs2, epsilon, rms


class Operator(ABC):
    """A batch of m x n matrices, of `shape` [..., m, n].

    `apply` and `adjoint` are enough, and must broadcast over extra leading axes. The other methods then go through
    the dense matrix: override those that the structure makes cheap.
    """

    def __init__(self, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device | str = "cpu") -> None:
        self.shape = tuple(shape)
        self.dtype = dtype
        self.device = torch.device(device)

    @abstractmethod
    def apply(self, x: Tensor) -> Tensor:
        """A x: [..., n] to [..., m]."""

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor:
        """A^H y: [..., m] to [..., n]."""

    def dense(self) -> Tensor:
        *batch, _, columns = self.shape
        basis = torch.eye(columns, dtype=self.dtype, device=self.device)
        return self.apply(basis.reshape(columns, *[1] * len(batch), columns)).movedim(0, -1)

    def gram(self) -> Tensor:
        """A^H A [..., n, n]. SblEm uses it where m >= n."""
        matrix = self.dense()
        return matrix.mH @ matrix

    def row_norm(self) -> Tensor:
        """The root mean square of the rows' norms [...], or any positive number for a zero matrix."""
        return rms(self.dense(), 2) * self.shape[-1] ** 0.5

    def unitary_form(self, y: Tensor) -> "UnitaryForm":
        """y = A x + w, rotated by the left singular vectors of A. UampSbl uses it."""
        matrix = self.dense()
        vectors, values = left_singular(matrix)
        rows, energy, coupling = vectors.mH @ matrix, values.square(), None
        if rows.requires_grad:
            vectors = _following_the_range(vectors, energy, matrix)
            gram = rows @ rows.mH
            change = gram - gram.detach()  # zero, with the gradient of the Gram matrix
            energy, coupling = energy + diagonal(change), change * (1 - identity(change))
        rotated = matvec(vectors.mH, y)
        outside = abs2(y - matvec(vectors, rotated)).sum(-1)
        return UnitaryForm(Matrix(rows), energy, rotated, outside, coupling)


def _following_the_range(vectors: Tensor, energy: Tensor, matrix: Tensor) -> Tensor:
    """The same left singular vectors U [..., m, k], with the gradient that keeps a tall A inside their span."""
    if matrix.shape[-2] <= matrix.shape[-1]:
        return vectors
    inverse = pseudo_reciprocal(energy * (energy > epsilon(energy) * energy[..., :1]))
    moved = (matrix - matrix.detach()) @ (matrix.detach().mH @ vectors) * inverse[..., None, :]  # dA V S^-1
    return vectors + moved - vectors @ (vectors.mH @ moved)


@dataclass(frozen=True)
class UnitaryForm:
    """Singular vectors have no gradient where singular values repeat, as they do for orthogonal pilots.

    So U is held fixed. A change of A then leaves the rows no longer orthogonal, which `coupling` accounts for.
    """

    operator: Operator  # Lambda = U^H A, [..., k, n], with orthogonal rows
    row_energy: Tensor  # lambda_e [..., k]
    y: Tensor  # r = U^H y [..., k]
    outside_energy: Tensor  # [...], of the part of y that a thin factorisation leaves out
    coupling: Tensor | None = (
        None  # Lambda Lambda^H off its diagonal [..., k, k]: zero, and only there for A's gradient
    )

    def weighted(self, values: Tensor, weight: Tensor, variance: Tensor) -> Tensor:
        """(c I + `variance` Lambda Lambda^H)^-1 `values`, given `weight` = 1 / (c + `variance` lambda_e)."""
        scaled = weight * values
        return scaled if self.coupling is None else scaled - weight * variance * matvec(self.coupling, scaled)


class Matrix(Operator):
    def __init__(self, matrix: Tensor) -> None:
        super().__init__(tuple(matrix.shape), matrix.dtype, matrix.device)
        self.matrix = matrix

    def apply(self, x: Tensor) -> Tensor:
        return matvec(self.matrix, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return matvec(self.matrix.mT, y.conj()).conj()

    def dense(self) -> Tensor:
        return self.matrix


class Scaled(Operator):
    """`operator` divided by `scale` [...]."""

    def __init__(self, operator: Operator, scale: Tensor) -> None:
        super().__init__(operator.shape, operator.dtype, operator.device)
        self.operator = operator
        self.scale = scale

    def apply(self, x: Tensor) -> Tensor:
        return self.operator.apply(x) / self.scale[..., None]

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(y) / self.scale[..., None]

    def dense(self) -> Tensor:
        return self.operator.dense() / self.scale[..., None, None]

    def gram(self) -> Tensor:
        return self.operator.gram() / self.scale[..., None, None].square()

    def unitary_form(self, y: Tensor) -> UnitaryForm:
        form, scale = self.operator.unitary_form(y), self.scale
        row_energy = form.row_energy / scale[..., None].square()
        coupling = None if form.coupling is None else form.coupling / scale[..., None, None].square()
        return UnitaryForm(Scaled(form.operator, scale), row_energy, form.y, form.outside_energy, coupling)
