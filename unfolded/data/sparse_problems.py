"""The standard benchmarks of sparse recovery: a Bernoulli-Gaussian x behind a random matrix."""

import torch
from torch import Tensor

from unfolded.solvers.linalg import matvec
from unfolded.solvers.sparse.operators import Operator
from unfolded.support.tensors import abs2
from unfolded.system.draws import Draws

MATRICES = ("gaussian", "ill_conditioned", "correlated", "hard")


def draw_matrices(
    draws: Draws, shape: tuple[int, int], kind: str, is_complex: bool, condition: float, correlation: float
) -> Tensor:
    """[B, m, n], with columns of unit mean energy. "hard" is by turns ill-conditioned and correlated."""
    matrix = (draws.complex_normal if is_complex else draws.normal)("matrix", *shape)
    kinds = [("ill_conditioned", "correlated")[index % 2] if kind == "hard" else kind for index in draws.indices]
    if rows := [row for row, name in enumerate(kinds) if name == "ill_conditioned"]:
        left, _, right = torch.linalg.svd(matrix[rows], full_matrices=False)
        matrix[rows] = left * condition ** -torch.linspace(0, 1, min(shape), dtype=torch.float64) @ right
    if rows := [row for row, name in enumerate(kinds) if name == "correlated"]:
        left, right = (_toeplitz_root(size, correlation).to(matrix.dtype) for size in shape)
        matrix[rows] = left @ matrix[rows] @ right.mT
    return matrix / abs2(matrix).sum(1).mean(1).sqrt()[:, None, None]


def draw_signals(draws: Draws, columns: int, is_complex: bool, density: float, snapshots: int = 0) -> Tensor:
    """x [B, n], or [B, snapshots, n] on one support. At least one entry is not zero."""
    gaussian = draws.complex_normal if is_complex else draws.normal
    chance = draws.uniform("support", *[1] * bool(snapshots), columns)
    values = gaussian("values", *[snapshots] * bool(snapshots), columns)
    return values * (chance <= chance.amin(-1, keepdim=True).clamp_min(density))


def image(matrix: Tensor | Operator, x: Tensor) -> Tensor:
    """A x, for one matrix or one a frame, and with or without snapshots. It is on the matrix's device."""
    x = x.to(matrix.device)
    if isinstance(matrix, Operator):
        if x.is_complex() and not matrix.dtype.is_complex:
            return torch.complex(image(matrix, x.real), image(matrix, x.imag))
        return matrix.apply(x.to(matrix.dtype))
    dtype = torch.promote_types(matrix.dtype, x.dtype)
    return matvec((matrix[:, None] if matrix.ndim == x.ndim == 3 else matrix).to(dtype), x.to(dtype))


def _toeplitz_root(size: int, correlation: float) -> Tensor:
    index = torch.arange(size, dtype=torch.float64)
    return torch.linalg.cholesky(correlation ** (index[:, None] - index).abs())
