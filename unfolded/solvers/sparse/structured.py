"""The two structured matrices of most papers, as operators that never form them.

Checkpoints store their attributes by name, so those names stay.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from unfolded.solvers.linalg import left_singular
from unfolded.solvers.sparse.operators import Operator, UnitaryForm
from unfolded.solvers.sparse.problem import broadcast_batch, common_dtype
from unfolded.support.errors import check_integer, plain, require
from unfolded.support.tensors import abs2, as_tensor


class PartialFourier(Operator):
    """Some rows of the unitary DFT: x [..., n] to `fft(x, norm="ortho")[..., rows]`.

    Args:
        n: the length of x, or a shape such as (64, 64) for a transform over several axes. x is then that array,
            flattened row by row, and `rows` count through its flattened transform.
        rows: the distinct frequencies that are measured [m], counted from 0.
        dtype: of `dense()`. A solver changes the precision to double if y has it.
    """

    def __init__(self, n: int | Sequence[int], rows: Any, dtype: torch.dtype = torch.complex64) -> None:
        sizes = plain(n)
        self.sizes = tuple(check_integer("n", size) for size in (sizes if isinstance(sizes, list) else [sizes]))
        columns, rows = math.prod(self.sizes), as_tensor("rows", rows)
        is_whole = not (rows.is_floating_point() or rows.is_complex() or rows.dtype == torch.bool)
        require(
            is_whole and rows.ndim == 1 and 0 < len(rows) == len(rows.unique()),
            "rows must be a list of distinct whole numbers. For a mask, give mask.flatten().nonzero()[:, 0].",
        )
        require(bool(((rows >= 0) & (rows < columns)).all()), f"rows must lie from 0 to {columns - 1}.")
        require(dtype in (torch.complex64, torch.complex128), f"dtype must be complex64 or complex128, not {dtype}.")
        super().__init__((len(rows), columns), dtype, rows.device)
        self.rows = rows.long()

    def apply(self, x: Tensor) -> Tensor:
        spectrum = torch.fft.fftn(x.unflatten(-1, self.sizes), self.sizes, norm="ortho")
        return spectrum.flatten(-len(self.sizes))[..., self.rows]

    def adjoint(self, y: Tensor) -> Tensor:
        spectrum = y.new_zeros(*y.shape[:-1], self.shape[1]).index_copy(-1, self.rows, y)
        return torch.fft.ifftn(spectrum.unflatten(-1, self.sizes), self.sizes, norm="ortho").flatten(-len(self.sizes))

    def column_energy(self) -> Tensor:
        rows, columns = self.shape
        return self._zeros(columns).real + rows / columns

    def unitary_form(self, y: Tensor) -> UnitaryForm:
        return UnitaryForm(self, self._zeros(len(self.rows)).real + 1, y)


class Kronecker(Operator):
    """The matrix `kron(left, right)`. It takes X [..., n1, n2] to `left @ X @ right.mT`, both flattened row by row.

    Args:
        left, right: matrices [..., m1, n1] and [..., m2, n2], real or complex.
    """

    def __init__(self, left: Any, right: Any) -> None:
        left, right = as_tensor("left", left), as_tensor("right", right)
        for name, factor in (("left", left), ("right", right)):
            require(factor.ndim >= 2 and factor.numel() > 0, f"{name} must be a matrix, not {list(factor.shape)}.")
        batch = broadcast_batch(left=left.shape[:-2], right=right.shape[:-2])
        dtype = common_dtype(left=left.dtype, right=right.dtype)
        rows, columns = (left.shape[axis] * right.shape[axis] for axis in (-2, -1))
        super().__init__((*batch, rows, columns), dtype, left.device)
        self.left = left.to(dtype)
        self.right = right.to(dtype)

    def apply(self, x: Tensor) -> Tensor:
        return _from_both_sides(self.left, self.right, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return _from_both_sides(self.left.mH, self.right.mH, y)

    def gram(self) -> Tensor:
        self._check_size(self.shape[-1], self.shape[-1])
        left, right = self.left.mH @ self.left, self.right.mH @ self.right
        return _outer(left[..., :, None, :], right[..., None, :, :]).flatten(-3, -2)

    def column_energy(self) -> Tensor:
        return _outer(abs2(self.left).sum(-2), abs2(self.right).sum(-2))

    def over_snapshots(self) -> Operator:
        return Kronecker(self.left.unsqueeze(-3), self.right.unsqueeze(-3))

    def unitary_form(self, y: Tensor) -> UnitaryForm:
        """From the SVD of each factor. The gradient of a factor that is being learned needs the dense form."""
        if torch.is_grad_enabled() and (self.left.requires_grad or self.right.requires_grad):
            return super().unitary_form(y)
        (left, left_values), (right, right_values) = left_singular(self.left), left_singular(self.right)
        vectors = Kronecker(left, right)
        rotated = vectors.adjoint(y)
        outside = abs2(y - vectors.apply(rotated)).sum(-1)
        rows = Kronecker(left.mH @ self.left, right.mH @ self.right)
        return UnitaryForm(rows, _outer(left_values, right_values).square(), rotated, outside)


def _from_both_sides(left: Tensor, right: Tensor, x: Tensor) -> Tensor:
    dtype = torch.promote_types(left.dtype, x.dtype)
    return (left.to(dtype) @ x.to(dtype).unflatten(-1, (left.shape[-1], -1)) @ right.to(dtype).mT).flatten(-2)


def _outer(left: Tensor, right: Tensor) -> Tensor:
    return (left[..., :, None] * right[..., None, :]).flatten(-2)
