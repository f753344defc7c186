"""The problem y = A x + w and the result that both sparse Bayesian solvers share."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfolded.errors import InputError, require
from unfolded.solvers.loop import Outcome
from unfolded.solvers.operators import Matrix, Operator, Scaled
from unfolded.tensors import constant, epsilon, rms


@dataclass(frozen=True)
class SparseProblem:
    """In the solver's own units: the caller's x is `x_unit` times the solver's, and likewise y."""

    operator: Operator  # A [..., m, n]
    y: Tensor  # [..., m]
    noise_var: Tensor | None  # [...], None where it is to be learned
    x_unit: Tensor  # [...]
    y_unit: Tensor  # [...]
    variance_floor: Tensor  # [...], the rounding error of x: no variance means anything below it
    noise_floor: Tensor  # [...], the same for y


@dataclass(frozen=True)
class SparseResult:
    mean: Tensor  # posterior mean of x [..., n]
    variance: Tensor  # posterior variance of x [..., n]
    precision: Tensor  # gamma [..., n], after the last update
    noise_var: Tensor  # 1 / beta [...]
    status: Tensor  # [...], values of Status
    iterations: Tensor  # [...]


def pose_sparse(A: Tensor | Operator, y: Tensor, noise_var: Tensor | float | None, normalize: bool) -> SparseProblem:
    """Checks the inputs. `normalize` rescales them to rows of unit energy and a y of unit power."""
    operator, y = _matching(A, y)
    *matrix_batch, rows, _ = operator.shape
    require(y.ndim >= 1 and y.shape[-1] == rows, f"y must have shape [..., {rows}] to match A, not {list(y.shape)}.")
    noise = None if noise_var is None else check_noise_var(noise_var, y)
    batch = broadcast_batch(A=tuple(matrix_batch), y=y.shape[:-1], noise_var=() if noise is None else noise.shape)
    y = y.expand(*batch, rows)

    row_norm, y_size = operator.row_norm(), rms(y, 1)
    x_size, one = y_size / row_norm, torch.ones_like(y_size)
    if not normalize:
        noise = None if noise is None else noise.expand(batch)
        return SparseProblem(operator, y, noise, one, one, (epsilon(y) * x_size) ** 2, (epsilon(y) * y_size) ** 2)
    noise = None if noise is None else noise / y_size / y_size
    floor = one * epsilon(y) ** 2
    return SparseProblem(Scaled(operator, row_norm), y / y_size[..., None], noise, x_size, y_size, floor, floor)


def sparse_result(outcome: Outcome[Any]) -> SparseResult:
    state = outcome.state
    unit = state.problem.x_unit[..., None]
    return SparseResult(
        mean=state.mean * unit,
        variance=(state.variance * unit**2).expand(state.mean.shape),
        precision=1 / (state.prior_var * unit**2),
        noise_var=state.noise_var * state.problem.y_unit**2,
        status=outcome.status,
        iterations=outcome.iterations,
    )


def check_noise_var(noise_var: Tensor | float, like: Tensor) -> Tensor:
    noise = noise_var if isinstance(noise_var, Tensor) else torch.as_tensor(noise_var, dtype=torch.float64)
    valid = not noise.is_complex() and (noise.is_meta or not bool((noise < 0).any()))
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
    supported = (torch.float32, torch.float64, torch.complex64, torch.complex128)
    require(first in supported, f"{' and '.join(arrays)} must be in single or double precision, not {first}.")
    return first


def _matching(A: Tensor | Operator, y: Tensor) -> tuple[Operator, Tensor]:
    y = torch.as_tensor(y)
    matrix = A if isinstance(A, Operator) else torch.as_tensor(A)
    require(len(matrix.shape) >= 2 and 0 not in matrix.shape[-2:], f"A must be [..., m, n], not {list(matrix.shape)}.")
    dtype = common_dtype(A=matrix.dtype, y=y.dtype)
    if isinstance(matrix, Operator) and matrix.dtype == dtype:
        return matrix, y.to(dtype)
    return Matrix((matrix.dense() if isinstance(matrix, Operator) else matrix).to(dtype)), y.to(dtype)
