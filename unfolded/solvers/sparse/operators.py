"""Linear operators: what the sparse solvers need of a sensing matrix, so that structure can replace storage."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from unfolded.solvers.linalg import diagonal, identity, left_singular, matvec, pseudo_reciprocal
from unfolded.support.errors import InputError, require
from unfolded.support.plain_modules import subclasses
from unfolded.support.tensors import abs2, constant, epsilon, map_tensors, one_if_zero, rms
from unfolded.support.values import KINDS, Kind

# So many random vectors estimate the energy of each column to about 9%, and so many go through an operator at once.
PROBES, BLOCK = 256, 32


class Operator(ABC):
    """A batch of m x n matrices, of `shape` [..., m, n], which every sparse solver and task takes in place of A.

    `apply` and `adjoint` are enough, and must broadcast over extra leading axes. `check_adjoint` tests them. Override
    the other methods where the structure makes them cheap. Keep what it holds as attributes: tensors there follow the
    precision and the device of a run, and a checkpoint stores them.

    Attributes:
        max_dense: the most entries of one matrix that is formed from it, 2**25. A solver that needs more refuses.
    """

    max_dense = 2**25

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

    def check_adjoint(self) -> float:
        """Returns the relative mismatch of <A x, y> and <x, A^H y> on random vectors, or raises if it is too large."""
        *batch, rows, columns = self.shape
        x, y = self.probes(8, columns, seed=1), self.probes(8, rows, seed=2)
        x, y = x.expand(8, *batch, columns), y.expand(8, *batch, rows)
        forward, backward = self.apply(x), self.adjoint(y)
        for name, found, like in (("apply", forward, y), ("adjoint", backward, x)):
            require(found.shape == like.shape, f"{name} gave the shape {list(found.shape)}, not {list(like.shape)}.")
        gap = (forward.conj() * y).sum(-1) - (x.conj() * backward).sum(-1)
        mismatch = float((gap.abs() / (rms(forward, 1) * math.sqrt(rows))).max().detach())
        require(
            mismatch < math.sqrt(epsilon(x)),
            f"adjoint is not the conjugate transpose of apply: they differ by {mismatch:.2g}. Check its scale, its "
            "conjugates and the order of its steps.",
        )
        return mismatch

    def dense(self) -> Tensor:
        """The matrix [..., m, n]. SblEm uses it where m < n."""
        rows, columns = self.shape[-2:]
        self._check_size(rows, columns)
        if rows < columns:
            return self.adjoint(self._unit_vectors(range(rows), rows)).movedim(0, -2).conj().resolve_conj()
        return self.apply(self._unit_vectors(range(columns), columns)).movedim(0, -1)

    def gram(self) -> Tensor:
        """A^H A [..., n, n]. SblEm uses it where m >= n."""
        matrix = self.dense()
        return matrix.mH @ matrix

    def column_energy(self) -> Tensor:
        """The columns' squared norms [..., n]. Past `max_dense` entries they are estimated from random vectors."""
        rows, columns = self.shape[-2:]
        if rows * columns <= self.max_dense:
            blocks = (self._unit_vectors(range(rows)[at : at + BLOCK], rows) for at in range(0, rows, BLOCK))
        else:
            blocks = (self.probes(BLOCK, rows, seed) / math.sqrt(PROBES) for seed in range(PROBES // BLOCK))
        return torch.as_tensor(sum(abs2(self.adjoint(block)).sum(0) for block in blocks))

    def row_norm(self) -> Tensor:
        """The root mean square of the rows' norms [...], or any positive number for a zero matrix."""
        return one_if_zero(self.column_energy().sum(-1) / self.shape[-2]).sqrt()

    def unitary_form(self, y: Tensor) -> "UnitaryForm":
        """y = A x + w, rotated by the left singular vectors of A. UampSbl and Vamp use it."""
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

    def over_snapshots(self) -> "Operator":
        """With one more batch axis, of length one, as the last."""
        return Matrix(self.dense().unsqueeze(-3))

    def probes(self, count: int, length: int, seed: int = 0) -> Tensor:
        """Seeded Gaussian vectors of unit power [count, ..., length], with an axis of one for each batch axis."""
        real, imag = np.random.default_rng(seed).standard_normal((2, count, *[1] * len(self.shape[:-2]), length))
        return constant((real + 1j * imag) / math.sqrt(2) if self.dtype.is_complex else real, self._zeros(0))

    def mapped(self, function: Callable[[Tensor], Tensor]) -> Self:
        """A copy with `function` applied to its tensors, or itself if it then fails at the new precision."""
        like, moved = function(self._zeros(0)), copy.copy(self)
        vars(moved).update(map_tensors(function, vars(self)), dtype=like.dtype, device=like.device)
        *batch, _, columns = self.shape
        try:
            follows = like.dtype == self.dtype or moved.apply(like.new_zeros(*batch, columns)).dtype == like.dtype
        except RuntimeError:  # it uses a tensor that is no attribute
            follows = False
        return moved if follows else self

    def _zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=self.dtype, device=self.device)

    def _unit_vectors(self, which: range, length: int) -> Tensor:
        vectors = self._zeros(len(which), length)
        vectors.diagonal(which.start).fill_(1)
        return vectors.reshape(len(which), *[1] * len(self.shape[:-2]), length)

    def _check_size(self, rows: int, columns: int) -> None:
        require(
            rows * columns <= self.max_dense,
            f"This needs a dense {rows:,} x {columns:,} matrix, and the operator's max_dense is {self.max_dense:,} "
            "entries. Use Fista, Amp or Omp, which need none. UampSbl and Vamp need none if the operator has a "
            "unitary_form of its own, as PartialFourier and Kronecker do.",
        )


def _stored(operator: Operator) -> list[Any]:
    cls = type(operator)
    return [cls.__module__, cls.__name__, vars(operator) | {"device": torch.device("cpu")}]


def _restored(data: list[Any]) -> Operator:
    """No constructor is called, and the class is one that the program has defined already."""
    home, name, attributes = data
    found = [cls for cls in subclasses(Operator) if cls.__name__ == name]
    # A user's class and a shipped one never stand in for each other.
    found = [cls for cls in found if cls.__module__.startswith("unfolded.") == home.startswith("unfolded.")]
    if not found:
        raise InputError(f"The operator {name} is unknown. Import it, or pass imports=[its_module] to the command.")
    operator: Operator = object.__new__(max(reversed(found), key=lambda cls: cls.__module__ == home))
    vars(operator).update(attributes)
    return operator


KINDS["operator"] = Kind(Operator, _stored, _restored)


def _following_the_range(vectors: Tensor, energy: Tensor, matrix: Tensor) -> Tensor:
    """The same left singular vectors U [..., m, k], with the gradient that keeps a tall A inside their span."""
    if matrix.shape[-2] <= matrix.shape[-1]:
        return vectors
    inverse = pseudo_reciprocal(energy * (energy > epsilon(energy) * energy[..., :1]))
    moved = (matrix - matrix.detach()) @ (matrix.detach().mH @ vectors) * inverse[..., None, :]  # dA V S^-1
    return vectors + moved - vectors @ (vectors.mH @ moved)


@dataclass(frozen=True)
class UnitaryForm:
    """y = A x + w, multiplied by U^H, where the k orthonormal columns of U are left singular vectors of A.

    An operator with orthogonal rows is its own form: `UnitaryForm(self, row_energy, y)`.

    Singular vectors have no gradient where singular values repeat, as they do for orthogonal pilots. So U is held
    fixed. A change of A then leaves the rows no longer orthogonal, which `coupling` accounts for.
    """

    operator: Operator  # Lambda = U^H A, [..., k, n], with orthogonal rows
    row_energy: Tensor  # lambda_e [..., k]
    y: Tensor  # r = U^H y [..., k]
    outside_energy: Tensor | float = 0.0  # [...], of the part of y that a thin factorisation leaves out
    # Lambda Lambda^H off its diagonal [..., k, k]: zero, and only there for A's gradient
    coupling: Tensor | None = None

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

    def column_energy(self) -> Tensor:
        return abs2(self.matrix).sum(-2)

    def row_norm(self) -> Tensor:
        return rms(self.matrix, 2) * self.shape[-1] ** 0.5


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

    def column_energy(self) -> Tensor:
        return self.operator.column_energy() / self.scale[..., None].square()

    def unitary_form(self, y: Tensor) -> UnitaryForm:
        form, scale = self.operator.unitary_form(y), self.scale
        row_energy = form.row_energy / scale[..., None].square()
        coupling = None if form.coupling is None else form.coupling / scale[..., None, None].square()
        return UnitaryForm(Scaled(form.operator, scale), row_energy, form.y, form.outside_energy, coupling)


class Converted(Operator):
    """`operator` on vectors of another `dtype`. A real one takes the two parts of a complex vector apart."""

    def __init__(self, operator: Operator, dtype: torch.dtype) -> None:
        super().__init__(operator.shape, dtype, operator.device)
        self.operator = operator

    def apply(self, x: Tensor) -> Tensor:
        return self._joined(self.operator.apply(self._parts(x)))

    def adjoint(self, y: Tensor) -> Tensor:
        return self._joined(self.operator.adjoint(self._parts(y)))

    def dense(self) -> Tensor:
        return self.operator.dense().to(self.dtype)

    def column_energy(self) -> Tensor:
        return self.operator.column_energy().to(self.dtype.to_real())

    def unitary_form(self, y: Tensor) -> UnitaryForm:
        form = self.operator.unitary_form(self._parts(y))
        rotated = self._joined(form.y)
        outside = constant(form.outside_energy, y).expand(form.y.shape[:-1]).sum(0)
        coupling = None if form.coupling is None else form.coupling.to(self.dtype)
        operator = Converted(form.operator, self.dtype)
        return UnitaryForm(operator, constant(form.row_energy, y), rotated, outside, coupling)

    def _parts(self, x: Tensor) -> Tensor:
        """On a new first axis."""
        x = x.expand(*torch.broadcast_shapes(x.shape[:-1], self.shape[:-2]), -1)
        is_split = x.is_complex() and not self.operator.dtype.is_complex
        return torch.stack([x.real, x.imag] if is_split else [x]).to(self.operator.dtype)

    def _joined(self, parts: Tensor) -> Tensor:
        return (torch.complex(*parts) if len(parts) == 2 else parts[0]).to(self.dtype)
