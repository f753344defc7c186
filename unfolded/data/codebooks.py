"""Codebooks from .mat, .npz, AFF3CT text and YAML."""

import itertools
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from unfolded.data.arrays import SUFFIXES, check_finite, contents, list_arrays, read_arrays, write_arrays
from unfolded.solvers.scma.factor_graph import FactorGraph
from unfolded.support.errors import InputError, check_choice, check_flag, require
from unfolded.support.files import as_path, find, shipped
from unfolded.support.text import read_text
from unfolded.system.waveform.modulation import read_yaml_codebook, unit_energy

AXES = ["".join(order) for order in itertools.permutations("KCS")]
MAX_TEXT_BYTES = 2**24


def load_codebook(
    name_or_path: str | Path = "huawei_6x4", axes: str | None = None, variable: str | None = None
) -> np.ndarray:
    """A codebook [K, C, S] at unit mean codeword energy.

    For .mat and .npz files, `axes` gives the array's order, such as "SCK", and `variable` its name. Both are worked
    out where the file leaves no doubt.
    """
    path = find("codebook", name_or_path, shipped("datasets") / "codebooks", ".yaml")
    if path.suffix.lower() in SUFFIXES:
        # The zeros need not give away the axes of a file that we wrote.
        is_ours = variable in (None, "codebook") and {"codebook", "format_version"} <= set(list_arrays(path))
        return unit_energy(_oriented(_read_variable(path, variable), "KCS" if is_ours and axes is None else axes))
    require(axes is None and variable is None, "codebook_axes and codebook_variable apply to .mat and .npz files only.")
    require(path.stat().st_size <= MAX_TEXT_BYTES, f"codebook {path} is over {MAX_TEXT_BYTES >> 20} MiB of text.")
    return unit_energy(read_yaml_codebook(path) if path.suffix.lower() in (".yaml", ".yml") else _read_aff3ct(path))


def save_codebook(path: str | Path, codebook: Tensor | ArrayLike, overwrite: bool = False) -> Path:
    """Writes a codebook [K, C, S], such as `model.design()`, to .npz or .mat for `load_codebook`."""
    path = as_path("path", path)
    write_arrays(path, {"codebook": FactorGraph(codebook).codebook}, check_flag("overwrite", overwrite))
    return path


def _read_variable(path: Path, variable: str | None) -> np.ndarray:
    entries = list_arrays(path)
    if variable is None:
        cubes = [name for name, entry in entries.items() if entry.is_numeric and len(entry.shape) >= 3]
        usual = [name for name in cubes if name.lower() in ("codebook", "cb")]
        if not cubes:
            raise InputError(f"codebook {path.name} has no numeric array of three axes, [K, C, S]. {contents(path)}")
        require(
            len(usual or cubes) == 1, f"codebook {path.name} holds {', '.join(cubes)}. Name one as codebook_variable."
        )
        (variable,) = usual or cubes
    arrays = read_arrays(path, [check_choice("codebook_variable", variable, entries)])
    check_finite(arrays, real=())
    array = arrays[variable].squeeze() if arrays[variable].ndim > 3 else arrays[variable]
    require(array.ndim == 3, f"codebook {variable} must have three axes, not shape {list(array.shape)}.")
    return array


def reading(array: np.ndarray, order: str) -> np.ndarray:
    """[K, C, S], of an array whose axes are in `order`."""
    return array.transpose([order.index(axis) for axis in "KCS"])


def likeliest_orders(array: np.ndarray, orders: list[str]) -> list[str]:
    """Those in which a user's codewords most fully share their bands, and so the zeros are the factor graph's.

    Where that ties, SCMA has more users than bands.
    """

    def merit(order: str) -> tuple[float, bool]:
        used = reading(array, order) != 0
        return round(used.sum() / max(used.any(1).sum() * used.shape[1], 1), 9), len(used) >= used.shape[2]

    possible = [order for order in orders if (count := array.shape[order.index("C")]) >= 2 and count & (count - 1) == 0]
    return [order for order in possible if merit(order) == max(map(merit, possible))]


def _oriented(array: np.ndarray, axes: str | None) -> np.ndarray:
    if axes is not None:
        return reading(array, check_choice("codebook_axes", axes, AXES))
    fitting = likeliest_orders(array, AXES)
    readings = [reading(array, order) for order in fitting]
    require(
        len(readings) > 0 and all(np.array_equal(words, readings[0]) for words in readings),
        f"The axes of the codebook {list(array.shape)} are not clear. Set codebook_axes to their order, such as "
        f"{' or '.join(fitting or ['KCS', 'SCK'])} (K users, C codewords, S bands).",
    )
    return readings[0]


def _read_aff3ct(path: Path) -> np.ndarray:
    """A header "users bands codewords", then a row of real and imaginary parts for each user and band."""
    numbers = []
    for number, line in enumerate(read_text(path).splitlines(), 1):
        for word in line.partition("#")[0].split():
            try:
                numbers.append(float(word))
            except ValueError:
                raise InputError(
                    f"codebook {path.name}, line {number}: {word[:20]!r} is not a number like 0.785."
                ) from None
    sizes = numbers[:3]
    require(
        len(sizes) == 3 and all(size.is_integer() and size > 0 for size in sizes),
        f"codebook {path.name} must start with three whole numbers: users, bands and codewords.",
    )
    users, bands, count = map(int, sizes)
    require(
        len(numbers) - 3 == 2 * users * bands * count,
        f"codebook {path.name} needs {users * bands} rows of {2 * count} numbers, but has {len(numbers) - 3} numbers.",
    )
    return np.array(numbers[3:]).view(complex).reshape(users, bands, count).swapaxes(1, 2)
