"""Matches arrays to named axes, whatever axes of length one were dropped or added on the way."""

import functools
from collections.abc import Collection, Mapping
from itertools import product
from typing import Any

import numpy as np

from unfolded.errors import check_number, require
from unfolded.system.layout import ARRAY_FIELDS, check_arrays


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
    unknown = sorted({axis for name in shapes for axis in layout[name]} - set(known))

    def candidates(axis: str) -> list[int]:
        return sorted({1} | {size for name, shape in shapes.items() if axis in layout[name] for size in shape[:8]})

    @functools.cache
    def agreement(name: str, whole: tuple[int, ...]) -> tuple[bool, bool, int]:
        """Whether the array can be read as `whole`, whether it has all of it, and how many axes are in place."""
        shape = shapes[name]
        one_frame = tuple(1 if axis == "B" else size for axis, size in zip(layout[name], whole, strict=True))
        is_whole = not is_shared(shape, whole)
        fits = is_whole or (name in shared and _squeezed(shape) == _squeezed(one_frame))
        return fits, is_whole, sum(a == b for a, b in zip(shape[::-1], whole[::-1], strict=False))

    def agreements(sizes: Mapping[str, int]) -> list[tuple[bool, bool, int]]:
        return [agreement(name, tuple(map(sizes.__getitem__, layout[name]))) for name in shapes]

    guesses = ({**known, **dict(zip(unknown, guess, strict=True))} for guess in product(*map(candidates, unknown)))
    sizes = max(guesses, key=lambda guess: tuple(map(sum, zip(*agreements(guess), strict=True))))
    for (name, shape), (fits, _, _) in zip(shapes.items(), agreements(sizes), strict=True):
        expected = ", ".join(f"{axis}={sizes[axis]}" if axis.isalpha() else axis for axis in layout[name])
        require(fits, f"{name} must have shape [{expected}] to match the other arrays, not {list(shape)}.")
    return sizes
