"""Batched factorisations in which one bad frame neither raises nor touches another."""

import math

import torch
from torch import Tensor

from unfolded.support.shortcuts import possibly_any
from unfolded.support.tensors import epsilon, one_if_zero

# Up to this size, a matrix is factorised again sooner than the host could learn whether it must be.
SMALL = 128


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    if matrix.ndim == vector.ndim + 1 > 2 and matrix.shape[-3] == 1 < vector.shape[-2]:
        # Vectors that share a matrix make one product, where broadcasting would copy it for each.
        return vector @ matrix.squeeze(-3).mT
    return (vector.unsqueeze(-2) @ matrix.mT).squeeze(-2)


def diagonal(matrix: Tensor) -> Tensor:
    """The real diagonal of a Hermitian matrix."""
    return matrix.diagonal(dim1=-2, dim2=-1).real


def add_diagonal(matrix: Tensor, values: Tensor | float) -> Tensor:
    loaded = matrix.clone()
    loaded.diagonal(dim1=-2, dim2=-1).add_(values)
    return loaded


def identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def cholesky(matrix: Tensor, is_damped: bool = False) -> Tensor:
    """The factor of a positive semi-definite matrix, loaded by its rounding error; NaN where even that fails.

    A zero row is factorised as a row of the identity, so unused unknowns can simply be zeroed. A matrix that fails is
    loaded a hundred times more, unless it `is_damped` by far more than that already.
    """
    values = diagonal(matrix)
    loading = 2 * math.sqrt(matrix.shape[-1]) * epsilon(matrix) * values + (values == 0)
    factor, failed = torch.linalg.cholesky_ex(add_diagonal(matrix, loading))
    if not is_damped:
        if matrix.shape[-1] > SMALL and not possibly_any(failed):
            return factor
        loading = torch.where(failed[..., None] > 0, loading * 100, loading)
        factor, failed = torch.linalg.cholesky_ex(add_diagonal(matrix, loading))
    return factor.masked_fill(failed[..., None, None] > 0, math.nan)


def whiten(factor: Tensor, columns: Tensor) -> Tensor:
    """factor^-1 columns."""
    return torch.linalg.solve_triangular(factor, columns, upper=False)


def solve_factored(factor: Tensor, columns: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor.mH, whiten(factor, columns), upper=True)


def solve(matrix: Tensor, vector: Tensor, is_damped: bool = False) -> Tensor:
    """matrix^-1 vector, for a positive semi-definite matrix."""
    return solve_factored(cholesky(matrix, is_damped), vector.unsqueeze(-1)).squeeze(-1)


def invert_factor(factor: Tensor) -> Tensor:
    """factor^-1. By halves, which skips most of the zeros that a solve against the identity would multiply."""
    half = factor.shape[-1] // 2
    if half < 64:
        return whiten(factor, identity(factor))
    top, bottom = invert_factor(factor[..., :half, :half]), invert_factor(factor[..., half:, half:])
    corner = -(bottom @ (factor[..., half:, :half] @ top))
    return torch.cat([torch.cat([top, torch.zeros_like(corner.mT)], -1), torch.cat([corner, bottom], -1)], -2)


def inverse(matrix: Tensor, is_damped: bool = False) -> Tensor:
    root = invert_factor(cholesky(matrix, is_damped))
    return root.mH @ root


def _as_data(matrix: Tensor) -> Tensor:
    # These factorisations raise on NaN, and their gradients are undefined at repeated values.
    return torch.where(matrix.isfinite(), matrix.detach(), 0)


def left_singular(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The thin SVD's left vectors and singular values, largest first. No gradient."""
    matrix = _as_data(matrix)
    if matrix.shape[-2] > matrix.shape[-1] or matrix.dtype.to_real() == torch.float64:
        return torch.linalg.svd(matrix, full_matrices=False)[:2]
    # Twice the precision makes up for squaring the condition number, at a third of an SVD's time.
    precise = matrix.to(torch.promote_types(matrix.dtype, torch.float64))
    values, vectors = torch.linalg.eigh(precise @ precise.mH)
    return vectors.flip(-1).to(matrix.dtype), values.flip(-1).clamp_min(0).sqrt().float()


def eigen(gram: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues and eigenvectors of a Gram matrix, with values lost in rounding set to zero. No gradient."""
    values, vectors = torch.linalg.eigh(_as_data(gram))
    floor = math.sqrt(gram.shape[-1]) * epsilon(gram) * values[..., -1:]
    return values * (values > floor), vectors


def pseudo_reciprocal(values: Tensor) -> Tensor:
    return (values != 0) / one_if_zero(values)


def solve_min_norm(gram: Tensor, vector: Tensor) -> Tensor:
    """pinv(gram) vector for gram [B, n, n]. Only frames without clear full rank pay for an eigendecomposition."""

    def by_eigen(gram: Tensor, vector: Tensor) -> Tensor:
        values, vectors = eigen(gram)
        return matvec(vectors, matvec(vectors.mH, vector) * pseudo_reciprocal(values))

    if gram.is_meta:
        return by_eigen(gram, vector)
    gram = _as_data(gram)
    factor, failed = torch.linalg.cholesky_ex(gram)
    smallest_pivot = diagonal(factor).amin(-1).square()
    deficient = (failed > 0) | (smallest_pivot < 1e-3 * diagonal(gram).amax(-1))
    factor[deficient] = identity(gram)
    solution = solve_factored(factor, vector.unsqueeze(-1)).squeeze(-1)
    return solution.index_put((deficient,), by_eigen(gram[deficient], vector[deficient]))
