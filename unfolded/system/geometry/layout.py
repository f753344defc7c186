"""Checks the fields that describe arrays, alike for scenarios, observations, captures and path lists."""

from typing import Any

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from unfolded.support.errors import InputError, require

# Axes may be typed with three digits.
AXES_TOLERANCE = 5e-3
# In wavelengths. A spacing outside these limits was most likely given in metres or millimetres.
MIN_SPACING, MAX_SPACING = 0.05, 4.0

ARRAY_FIELDS = ("ris_axes", "ris_spacing", "bs_shape", "bs_axes", "bs_spacing")


def numbers(name: str, value: Any, shapes: list[tuple[int, ...]], expected: str) -> np.ndarray:
    """Finite numbers of one of the `shapes`, in which -1 is any size."""
    try:
        array = np.array(value.tolist() if hasattr(value, "tolist") else value, dtype=float)
    except (TypeError, ValueError):
        array = np.empty(0)
    fits = any(
        array.ndim == len(shape) and all(want in (-1, got) for want, got in zip(shape, array.shape, strict=True))
        for shape in shapes
    )
    if not (fits and array.size and np.isfinite(array).all()):
        shown = " ".join(repr(value).split())
        raise InputError(f"{name} must be {expected}, in finite numbers, not {shown[:120]}.")
    return array


def as_tuples(array: np.ndarray) -> Any:
    return tuple(map(as_tuples, array)) if array.ndim else array.item()


def spread_points(limits: Any, count: int) -> Tensor:
    """[count, 3], evenly over a box. Any first few of them are even too."""
    low, high = np.transpose(limits)
    sobol = qmc.Sobol(3, seed=0).random_base2((count - 1).bit_length())[:count]
    return torch.from_numpy(low + (high - low) * sobol)


def _one_or_each(shape: tuple[int, ...], surfaces: int | None) -> tuple[list[tuple[int, ...]], str]:
    return (
        ([shape], "") if surfaces is None else ([shape, (surfaces, *shape)], f", or that for each of {surfaces} RISs")
    )


def check_shape(name: str, value: Any, surfaces: int | None = None) -> Any:
    """Of the base station, or with `surfaces` of the RISs."""
    shapes, each = _one_or_each((2,), surfaces)
    shape = numbers(name, value, shapes, f"the elements along two axes{each}")
    least = 1 if surfaces is None else 2
    require(
        bool(((shape == shape.round()) & (shape >= 1) & (shape < 2**24)).all() and (shape.prod(-1) >= least).all()),
        f"{name} must be whole numbers of at least 1{', and not [1, 1]' * (least - 1)}, not {shape.tolist()}.",
    )
    rows = shape.astype(int).reshape(-1, 2)
    return as_tuples(rows[0] if (rows == rows[0]).all() else rows)


def check_axes(name: str, value: Any, surfaces: int | None = None) -> Any:
    shapes, each = _one_or_each((2, 3), surfaces)
    axes = numbers(name, value, shapes, f"two vectors [x, y, z]{each}")
    error = np.abs(axes @ axes.swapaxes(-1, -2) - np.eye(2)).max()
    require(error < AXES_TOLERANCE, f"{name} must be unit vectors at right angles to each other, not {axes.tolist()}.")
    if error > 1e-12:
        left, _, right = np.linalg.svd(axes, full_matrices=False)
        axes = left @ right
    return as_tuples(axes)


def check_spacing(name: str, value: Any, surfaces: int | None = None) -> Any:
    shapes, each = _one_or_each((2,), surfaces)
    spacing = numbers(name, value, [(), (1,), *shapes], f"one number, or one for each of two axes{each}")
    require(
        bool(((spacing >= MIN_SPACING) & (spacing <= MAX_SPACING)).all()),
        f"{name} is in wavelengths, from {MIN_SPACING:g} to {MAX_SPACING:g}, not {spacing.tolist()}.",
    )
    return spacing.item() if spacing.size == 1 else as_tuples(spacing)


def check_arrays(fields: Any, surfaces: int, prefix: str = "") -> dict[str, Any]:
    """Those of `ARRAY_FIELDS` that the mapping `fields` gives, as plain tuples and numbers."""
    checks = {"axes": check_axes, "spacing": check_spacing, "shape": check_shape}
    return {
        name: checks[name.partition("_")[2]](prefix + name, fields[name], surfaces if "ris" in name else None)
        for name in ARRAY_FIELDS
        if fields.get(name) is not None
    }
