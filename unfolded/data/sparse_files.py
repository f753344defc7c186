"""A user's own matrix A, and files of problems (A, y, x)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded.data.arrays import check_finite, list_arrays, read_arrays, require_array
from unfolded.data.sparse_problems import image
from unfolded.solvers.component import from_plain
from unfolded.solvers.sparse.operators import Operator
from unfolded.support.errors import InputError, notify, require
from unfolded.support.files import as_path
from unfolded.support.tensors import abs2, as_tensor, cast, digest


@dataclass(frozen=True, eq=False)
class SparseProblems:
    """In double precision. They have x or y, or both."""

    matrix: Tensor  # [m, n] or [B, m, n]
    x: Any  # [B, n] or [B, snapshots, n]
    y: Any  # [B, m] or [B, snapshots, m]
    noise_var: Tensor | None  # [B]
    groups: Tensor | None  # [B], numbered from 0
    fitted: dict[str, Tensor] = field(default_factory=dict)  # what a task has found from them, by name

    def __len__(self) -> int:
        return len(self.y if self.x is None else self.x)

    def matrices(self, rows: Sequence[int]) -> Tensor:
        """Of those frames [B or 1, m, n]."""
        return self.matrix[None] if self.matrix.ndim == 2 else self.matrix[rows]

    @cached_property
    def signal_power(self) -> float:
        """The mean of |A x|^2."""
        return float(abs2(image(self.matrix, self.x)).mean())

    @cached_property
    def residual_power(self) -> Tensor:
        """The mean of |y - A x|^2 in each frame [B]."""
        return abs2(self.y - image(self.matrix, self.x)).flatten(1).mean(1)

    @cached_property
    def digest(self) -> str:
        return digest(x for x in (self.matrix, self.x, self.y) if x is not None)


def holds_sparse_problems(path: Any) -> bool:
    names = list_arrays(as_path("input", path))
    return "A" in names and "ris_phases" not in names


def own_matrix(value: Any) -> Tensor | Operator:
    """A [m, n]: an operator, or else in double precision, from an array, a .npy, or a file that holds it as A."""
    value = from_plain(value) if isinstance(value, Mapping) else value
    if isinstance(value, Operator):
        require(len(value.shape) == 2, f"task.matrix must have shape [m, n], not {list(value.shape)}.")
        return cast(value, torch.complex128)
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
    arrays = read_arrays(path, ["A", "x", "y", "noise_var", "group", "format_version"])
    require_array(path, "A", arrays, "A file of measurements needs A [m, n] or [B, m, n].")
    if "y" not in arrays:
        require_array(path, "x", arrays, "A file of measurements needs y [B, m], or x [B, n] to make it from.")
    check_finite(arrays, real=["noise_var", "group"])
    matrix = _in_double("A", arrays["A"])
    require(matrix.ndim in (2, 3), f"A must have shape [m, n] or [B, m, n], not {list(matrix.shape)}.")
    require(bool(matrix.flatten(-2).any(-1).all()), "A is all zero in a frame. Leave that frame out.")
    x = _by_rows("x", arrays["x"], matrix.shape[-1], matrix) if "x" in arrays else None
    y = _by_rows("y", arrays["y"], matrix.shape[-2], matrix) if "y" in arrays else None
    name, known = ("y", y) if x is None else ("x", x)
    assert known is not None
    count = len(known)
    require(
        bool(known.flatten(1).any(1).all()), f"{name} is all zero in a frame, which has no NMSE. Leave that frame out."
    )
    require(matrix.ndim == 2 or len(matrix) == count, f"A holds {len(matrix)} matrices, but {name} has {count} frames.")
    if x is not None and y is not None:
        expected = [*x.shape[:-1], matrix.shape[-2]]
        require(list(y.shape) == expected, f"y must have shape {expected} to match A and x, not {list(y.shape)}.")
        x, y = _settled(matrix, x, y)
    noise = None
    if "noise_var" in arrays and y is not None:
        given = arrays["noise_var"].ravel()
        require(
            len(given) in (1, count) and bool((given >= 0).all()),
            f"noise_var must be one variance, or one for each of the {count} frames, and not negative.",
        )
        noise = torch.tensor(given).expand(count)
    is_complex = any(each is not None and each.is_complex() for each in (matrix, x, y))
    dtype = torch.complex128 if is_complex else torch.float64
    x, y = (None if each is None else each.to(dtype) for each in (x, y))
    return SparseProblems(matrix.to(dtype), x, y, noise, numbered_groups(arrays.get("group"), count))


def numbered_groups(values: np.ndarray | None, count: int) -> Tensor | None:
    """The `group` of a file's `count` frames, numbered from 0."""
    if values is None:
        return None
    require(
        values.size == count == max(values.shape, default=1),
        f"group must have one number for each of the {count} frames, not the shape {list(values.shape)}.",
    )
    return torch.from_numpy(np.unique(values.ravel(), return_inverse=True)[1])


def _in_double(name: str, value: Any) -> Tensor:
    tensor = as_tensor(name, value)
    return tensor.to(torch.complex128 if tensor.is_complex() else torch.float64)


def _by_rows(name: str, array: np.ndarray, size: int, matrix: Tensor) -> Tensor:
    """MATLAB's users keep one problem in each column."""
    values = _in_double(name, np.atleast_2d(array))
    if values.ndim == 2 and values.shape[1] != size == len(values):
        notify(f"{name} {list(array.shape)} is read with one frame in each column.")
        values = values.mT.contiguous()
    require(
        values.ndim <= 3 and values.shape[-1] == size,
        f"{name} must have shape [B, {size}] or [B, snapshots, {size}] to match A {list(matrix.shape)}, not "
        f"{list(array.shape)}.",
    )
    return values


def _settled(matrix: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """With as many frames as rows or columns, only the values tell whether the frames are in the columns."""
    if matrix.ndim == 3 or x.ndim == 3:
        return x, y
    xs, ys = ([each, each.mT] if each.shape[0] == each.shape[1] else [each] for each in (x, y))
    operator = matrix.to(torch.complex128).mT
    return min(((x, y) for x in xs for y in ys), key=lambda pair: float((pair[1] - (pair[0] + 0j) @ operator).norm()))
