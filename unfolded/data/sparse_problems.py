"""The standard benchmarks of sparse recovery: a Bernoulli-Gaussian x behind a random matrix."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded.solvers.linalg import matvec
from unfolded.system.draws import Draws
from unfolded.tensors import abs2

MATRICES = ("gaussian", "ill_conditioned", "correlated", "hard")


@dataclass(frozen=True)
class SparseTruth:
    x: Tensor  # [B, n], or [B, snapshots, n]
    noise_var: Tensor  # [B]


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


def draw_signals(draws: Draws, matrix: Tensor, density: float, snapshots: int = 0) -> Tensor:
    """x [B, n], or [B, snapshots, n] on one support. At least one entry is not zero."""
    columns, gaussian = matrix.shape[-1], draws.complex_normal if matrix.is_complex() else draws.normal
    chance = draws.uniform("support", *[1] * bool(snapshots), columns)
    values = gaussian("values", *[snapshots] * bool(snapshots), columns)
    return values * (chance <= chance.amin(-1, keepdim=True).clamp_min(density))


def measure(draws: Draws, matrix: Tensor, x: Tensor, noise_var: float) -> tuple[Tensor, SparseTruth]:
    """y = A x + w."""
    clean = image(matrix, x)
    noise = (draws.complex_normal if clean.is_complex() else draws.normal)("noise", *clean.shape[1:])
    return clean + noise_var**0.5 * noise, SparseTruth(x, torch.full((len(x),), noise_var, dtype=torch.float64))


def image(matrix: Tensor, x: Tensor) -> Tensor:
    """A x, for one matrix or one a frame, and with or without snapshots."""
    return matvec(matrix[:, None] if matrix.ndim == x.ndim == 3 else matrix, x)


def _toeplitz_root(size: int, correlation: float) -> Tensor:
    index = torch.arange(size, dtype=torch.float64)
    return torch.linalg.cholesky(correlation ** (index[:, None] - index).abs())
