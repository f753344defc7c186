"""Matches arrays to named axes, whatever axes of length one were dropped or added on the way."""

import itertools
from collections.abc import Collection, Mapping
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

    def wanted(name: str, sizes: Mapping[str, int]) -> tuple[int, ...]:
        return tuple(sizes[axis] for axis in layout[name])

    def fits(name: str, sizes: Mapping[str, int]) -> bool:
        readings = [sizes, {**sizes, "B": 1}] if name in shared else [sizes]
        return any(_squeezed(shapes[name]) == _squeezed(wanted(name, reading)) for reading in readings)

    def merit(sizes: Mapping[str, int]) -> tuple[int, int, int]:
        pairs = [(shape, wanted(name, sizes)) for name, shape in shapes.items()]
        in_place = sum(a == b for got, want in pairs for a, b in zip(got[::-1], want[::-1], strict=False))
        return sum(fits(name, sizes) for name in shapes), sum(not is_shared(*pair) for pair in pairs), in_place

    guesses = itertools.product(*map(candidates, unknown))
    sizes = max(({**known, **dict(zip(unknown, guess, strict=True))} for guess in guesses), key=merit)
    for name, shape in shapes.items():
        expected = ", ".join(f"{axis}={sizes[axis]}" if axis.isalpha() else axis for axis in layout[name])
        require(fits(name, sizes), f"{name} must have shape [{expected}] to match the other arrays, not {list(shape)}.")
    return sizes
