"""Matches arrays to named axes, whatever axes of length one were dropped or added on the way."""

from collections.abc import Collection, Mapping
from itertools import product
from typing import Any

import numpy as np

from unfolded.support.errors import check_number, require
from unfolded.system.geometry.layout import ARRAY_FIELDS, check_arrays

# Each outweighs any sum of the lesser agreements.
_FITS, _IS_WHOLE = 10**6, 10**3


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def array_fields(arrays: Mapping[str, np.ndarray], surfaces: int) -> dict[str, Any]:
    """What a file says of the arrays' geometry and of the wavelength, checked."""
    given = {name: arrays[name].squeeze() for name in ARRAY_FIELDS if name in arrays}
    fields = check_arrays(given, surfaces)
    if "wavelength" in arrays:
        require(arrays["wavelength"].size == 1, "wavelength must be one number, in metres.")
        fields["wavelength"] = check_number("wavelength (in metres)", arrays["wavelength"].item(), 0, 100, strict=True)
    return fields


def conform(
    arrays: Mapping[str, np.ndarray], layout: Mapping[str, str], known: Mapping[str, int], shared: Collection[str] = ()
) -> dict[str, np.ndarray]:
    """The arrays of `layout`, each with exactly its axes. Those that may be `shared` by all frames can lack B."""
    shapes = {name: arrays[name].shape for name in layout if name in arrays}
    sizes, conformed = fitted_sizes(shapes, layout, known, shared), {}
    for name in shapes:
        whole = tuple(sizes[axis] for axis in layout[name])
        stored = [1 if axis == "B" and is_shared(shapes[name], whole) else sizes[axis] for axis in layout[name]]
        conformed[name] = np.broadcast_to(arrays[name].reshape(stored), whole)
    return conformed


def is_shared(shape: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    return _squeezed(shape) != _squeezed(whole)


def fitted_sizes(
    shapes: Mapping[str, tuple[int, ...]], layout: Mapping[str, str], known: Mapping[str, int], shared: Collection[str]
) -> dict[str, int]:
    """Of every axis. Sizes not `known` are those that fit the most arrays, and any other array is named."""
    choices = {axis: [size] for axis, size in known.items()}
    for axis in sorted({axis for name in shapes for axis in layout[name]} - set(known)):
        choices[axis] = sorted({1} | {size for name in shapes if axis in layout[name] for size in shapes[name][:8]})

    def agreement(name: str, sizes: Mapping[str, int]) -> int:
        """Most if the array can be read at these sizes, then if it has all its frames, then for each axis in place."""
        shape, whole = shapes[name], tuple(sizes[axis] for axis in layout[name])
        one_frame = tuple(1 if axis == "B" else sizes[axis] for axis in layout[name])
        is_whole = not is_shared(shape, whole)
        fits = is_whole or (name in shared and _squeezed(shape) == _squeezed(one_frame))
        return _FITS * fits + _IS_WHOLE * is_whole + sum(a == b for a, b in zip(shape[::-1], whole[::-1], strict=False))

    def table(name: str) -> np.ndarray:
        """The agreement at each choice of the array's own axes, to be broadcast over the others."""
        own = [sizes if axis in layout[name] else sizes[:1] for axis, sizes in choices.items()]
        scores = [agreement(name, dict(zip(choices, guess, strict=True))) for guess in product(*own)]
        return np.reshape(scores, list(map(len, own)))

    total = sum(map(table, shapes), np.zeros([1] * len(choices), int))
    best = np.unravel_index(total.argmax(), total.shape)
    sizes = {axis: choices[axis][place] for axis, place in zip(choices, best, strict=True)}
    for name, shape in shapes.items():
        expected = ", ".join(f"{axis}={sizes[axis]}" if axis.isalpha() else axis for axis in layout[name])
        fits = agreement(name, sizes) >= _FITS
        require(fits, f"{name} must have shape [{expected}] to match the other arrays, not {list(shape)}.")
    return sizes
