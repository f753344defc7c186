"""Matches arrays to named axes, whatever axes of length one were dropped or added on the way."""

import itertools
from collections.abc import Mapping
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
    arrays: Mapping[str, np.ndarray], layout: Mapping[str, str], known: Mapping[str, int]
) -> dict[str, np.ndarray]:
    """The arrays of `layout`, each with exactly its axes. Sizes not `known` are those that fit the most arrays."""
    present = {name: axes for name, axes in layout.items() if name in arrays}
    unknown = sorted({axis for axes in present.values() for axis in axes} - set(known))

    def candidates(axis: str) -> list[int]:
        return sorted({1} | {size for name, axes in present.items() if axis in axes for size in arrays[name].shape[:8]})

    def shape(name: str, sizes: Mapping[str, int]) -> tuple[int, ...]:
        return tuple(sizes[axis] for axis in present[name])

    def merit(sizes: Mapping[str, int]) -> tuple[int, int]:
        pairs = [(arrays[name].shape, shape(name, sizes)) for name in present]
        in_place = sum(a == b for got, want in pairs for a, b in zip(got[::-1], want[::-1], strict=False))
        return sum(_squeezed(got) == _squeezed(want) for got, want in pairs), in_place

    guesses = itertools.product(*map(candidates, unknown))
    sizes = max(({**known, **dict(zip(unknown, guess, strict=True))} for guess in guesses), key=merit)
    for name, axes in present.items():
        expected = ", ".join(f"{axis}={sizes[axis]}" if axis.isalpha() else axis for axis in axes)
        require(
            _squeezed(arrays[name].shape) == _squeezed(shape(name, sizes)),
            f"{name} must have shape [{expected}] to match the other arrays, not {list(arrays[name].shape)}.",
        )
    return {name: arrays[name].reshape(shape(name, sizes)) for name in present}
