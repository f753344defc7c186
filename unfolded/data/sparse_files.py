"""A user's own matrix A, and files of problems (A, y, x)."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded.data.arrays import check_finite, list_arrays, read_arrays, require_array
from unfolded.errors import InputError, notify, require
from unfolded.files import as_path
from unfolded.tensors import as_tensor


@dataclass(frozen=True)
class SparseProblems:
    """In double precision."""

    matrix: Tensor  # [m, n] or [B, m, n]
    x: Tensor  # [B, n] or [B, snapshots, n]
    y: Tensor | None  # [B, m] or [B, snapshots, m]
    noise_var: Tensor | None  # [B]


def holds_sparse_problems(path: Any) -> bool:
    names = list_arrays(as_path("input", path))
    return "A" in names and "ris_phases" not in names


def own_matrix(value: Any) -> Tensor:
    """A [m, n] in double precision, from an array or from a file: a .npy, or one that holds it as A."""
    if isinstance(value, str | Path) and Path(value).suffix.lower() == ".npy":
        path = as_path("task.matrix", value)
        try:
            value = np.array(np.lib.format.open_memmap(path, "r"))
        except Exception:  # a damaged header raises many kinds
            raise InputError(f"task.matrix: {path} is missing, or not an array of numbers from numpy.save.") from None
    elif isinstance(value, str | Path):
        path = as_path("task.matrix", value)
        value = read_arrays(path, ["A"])
        require_array(path, "A", value, "A file of a matrix needs A [m, n].")
        value = value["A"]
    matrix = _in_double("task.matrix", value).detach().cpu()
    require(matrix.ndim == 2, f"task.matrix must have shape [m, n], not {list(matrix.shape)}.")
    require(bool(matrix.isfinite().all() and matrix.any()), "task.matrix must be finite and not all zero.")
    return matrix


def read_sparse_problems(path: Any) -> SparseProblems:
    path = as_path("input", path)
    arrays = read_arrays(path, ["A", "x", "y", "noise_var", "format_version"])
    for name, axes in (("A", "m, n"), ("x", "B, n")):
        require_array(path, name, arrays, f"A file of sparse problems needs {name} [{axes}].")
    check_finite(arrays, real=["noise_var"])
    matrix = _in_double("A", arrays["A"])
    require(matrix.ndim in (2, 3), f"A must have shape [m, n] or [B, m, n], not {list(matrix.shape)}.")
    x, y = _by_rows("x", arrays["x"], matrix.shape[-1]), None
    require(bool(x.flatten(1).any(1).all()), "x is all zero in a frame, which has no NMSE. Leave that frame out.")
    require(matrix.ndim == 2 or len(matrix) == len(x), f"A holds {len(matrix)} matrices, but x has {len(x)} frames.")
    if "y" in arrays:
        y = _by_rows("y", arrays["y"], matrix.shape[-2])
        expected = [*x.shape[:-1], matrix.shape[-2]]
        require(list(y.shape) == expected, f"y must have shape {expected} to match A and x, not {list(y.shape)}.")
        x, y = _settled(matrix, x, y)
    noise = None
    if "noise_var" in arrays and y is not None:
        given = arrays["noise_var"].ravel()
        require(
            len(given) in (1, len(x)) and bool((given >= 0).all()),
            f"noise_var must be one variance, or one for each of the {len(x)} frames, and not negative.",
        )
        noise = torch.tensor(given).expand(len(x))
    dtype = torch.complex128 if any(each is not None and each.is_complex() for each in (matrix, x, y)) else x.dtype
    return SparseProblems(matrix.to(dtype), x.to(dtype), None if y is None else y.to(dtype), noise)


def _in_double(name: str, value: Any) -> Tensor:
    tensor = as_tensor(name, value)
    return tensor.to(torch.complex128 if tensor.is_complex() else torch.float64)


def _by_rows(name: str, array: np.ndarray, size: int) -> Tensor:
    """MATLAB's users keep one problem in each column."""
    values = _in_double(name, np.atleast_2d(array))
    if values.ndim == 2 and values.shape[1] != size == len(values):
        notify(f"{name} {list(array.shape)} is read with one frame in each column.")
        values = values.mT.contiguous()
    require(
        values.ndim <= 3 and values.shape[-1] == size,
        f"{name} must have shape [B, {size}] or [B, snapshots, {size}] to match A, not {list(array.shape)}.",
    )
    return values


def _settled(matrix: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """With as many frames as rows or columns, only the values tell whether the frames are in the columns."""
    if matrix.ndim == 3 or x.ndim == 3:
        return x, y
    xs, ys = ([each, each.mT] if each.shape[0] == each.shape[1] else [each] for each in (x, y))
    operator = matrix.to(torch.complex128).mT
    return min(((x, y) for x in xs for y in ys), key=lambda pair: float((pair[1] - (pair[0] + 0j) @ operator).norm()))
