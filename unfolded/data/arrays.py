"""Named numeric arrays from a file, with their sizes checked before any is read."""

import math
import zipfile
import zlib
from collections.abc import Collection
from pathlib import Path

import numpy as np

from unfolded.errors import InputError, require

MAX_BYTES = 4 * 2**30


def read_arrays(path: Path, wanted: Collection[str]) -> dict[str, np.ndarray]:
    """Those of the `wanted` arrays that the file holds. Other variables are never touched."""
    require(path.is_file(), f"There is no file {str(path)!r}. Check the path.")
    require(path.suffix.lower() == ".npz", f"{path.name} must be an .npz file.")
    try:
        return _read_npz(path, wanted)
    except InputError:
        raise
    except (
        EOFError,
        NotImplementedError,
        OSError,
        RuntimeError,
        TypeError,
        ValueError,
        zipfile.BadZipFile,
        zlib.error,
    ):
        raise InputError(f"{path} is truncated or is not an {path.suffix} file. Save it again.") from None


def check_budget(path: Path, shapes: dict[str, tuple[int, ...]]) -> None:
    """Every entry counts as the complex double that it may become."""
    sizes = {name: 16 * math.prod(shape) for name, shape in shapes.items()}
    if sum(sizes.values()) > MAX_BYTES:
        largest = max(sizes, key=lambda name: sizes[name])
        raise InputError(
            f"{largest} {list(shapes[largest])} takes {path.name} past the limit of {MAX_BYTES >> 30} GiB. "
            "Split the frames over several files."
        )


def check_numeric(name: str, dtype: np.dtype) -> None:
    require(dtype.kind in "biufc", f"{name} must be a plain numeric array, not of type {dtype}. Save it as numbers.")


def _read_npz(path: Path, wanted: Collection[str]) -> dict[str, np.ndarray]:
    with np.load(path, allow_pickle=False) as archive:
        shapes = {}
        for name in (name for name in wanted if f"{name}.npy" in archive.zip.namelist()):
            with archive.zip.open(f"{name}.npy") as member:
                is_old = np.lib.format.read_magic(member) == (1, 0)
                header = np.lib.format.read_array_header_1_0 if is_old else np.lib.format.read_array_header_2_0
                shapes[name], _, dtype = header(member)
            check_numeric(name, dtype)
        check_budget(path, shapes)
        return {name: archive[name] for name in shapes}
