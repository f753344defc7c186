"""Named numeric arrays in .npz and .mat files. Their types and sizes are checked before any is read."""

import math
import zipfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import h5py
import numpy as np
import scipy.io
import torch

from unfolded.errors import InputError, require
from unfolded.files import atomic_write

FORMAT_VERSION = 1
MAX_BYTES = 4 * 2**30
SUFFIXES = (".npz", ".mat")
_MATLAB_NUMBERS = {"double", "single", "logical", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}


@dataclass(frozen=True)
class Entry:
    shape: tuple[int, ...]
    kind: str  # what the file calls its type
    is_numeric: bool
    is_streamed: bool = False  # pieces along its first axis can be read without the rest


class _Archive(Protocol):
    def entries(self) -> dict[str, Entry]: ...

    def read(self, name: str) -> np.ndarray: ...

    def pieces(self, name: str, size: int) -> Iterator[np.ndarray]: ...


class _Npz:
    def __init__(self, file: Any) -> None:
        self.zip = zipfile.ZipFile(file)

    def entries(self) -> dict[str, Entry]:
        found = {}
        for name in (name for name in self.zip.namelist() if name.endswith(".npy")):
            with self.zip.open(name) as member:
                shape, is_fortran, dtype = _npy_header(member)
            found[name.removesuffix(".npy")] = Entry(shape, str(dtype), dtype.kind in "biufc", not is_fortran)
        return found

    def read(self, name: str) -> np.ndarray:
        with self.zip.open(f"{name}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    def pieces(self, name: str, size: int) -> Iterator[np.ndarray]:
        with self.zip.open(f"{name}.npy") as member:
            (count, *rest), is_fortran, dtype = _npy_header(member)
            if is_fortran:
                yield from _split(self.read(name), size)
                return
            for rows in (min(size, count - start) for start in range(0, count, size)):
                yield np.frombuffer(member.read(rows * math.prod(rest) * dtype.itemsize), dtype).reshape(rows, *rest)


def _npy_header(member: Any) -> tuple[tuple[int, ...], bool, np.dtype]:
    is_old = np.lib.format.read_magic(member) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if is_old else np.lib.format.read_array_header_2_0)(member)


def _split(array: np.ndarray, size: int) -> Iterator[np.ndarray]:
    return (array[start : start + size] for start in range(0, len(array), size))


class _Mat5:
    def __init__(self, file: Any) -> None:
        self.file = file
        # SciPy lists the variables of a cut file without complaint, so their stated lengths are added up here.
        size, order = file.seek(0, 2), {b"IM": "little", b"MI": "big"}[_read_at(file, 126, 2)]
        end = 128
        while end < size:
            end += 8 + int.from_bytes(_read_at(file, end + 4, 4), order)  # type: ignore[arg-type]
        if end > size:
            raise EOFError

    def entries(self) -> dict[str, Entry]:
        return {name: Entry(shape, kind, kind in _MATLAB_NUMBERS) for name, shape, kind in scipy.io.whosmat(self.file)}

    def read(self, name: str) -> np.ndarray:
        return scipy.io.loadmat(self.file, variable_names=[name])[name]

    def pieces(self, name: str, size: int) -> Iterator[np.ndarray]:
        return _split(self.read(name), size)


class _Mat73:
    """HDF5, with the axes reversed. Data that live in other files are not followed."""

    def __init__(self, file: Any) -> None:
        self.hdf = h5py.File(file, "r")

    def entries(self) -> dict[str, Entry]:
        found = {}
        for name in self.hdf:
            node = self.hdf[name] if isinstance(self.hdf.get(name, getlink=True), h5py.HardLink) else None
            if not isinstance(node, h5py.Dataset) or node.is_virtual or node.external:
                found[name] = Entry((), "struct or link", False)
                continue
            kind = node.attrs.get("MATLAB_class", "double")
            kind = kind.decode() if isinstance(kind, bytes) else str(kind)
            is_numeric = kind in _MATLAB_NUMBERS and (
                node.dtype.kind in "biufc" or node.dtype.names == ("real", "imag")
            )
            found[name] = Entry(node.shape[::-1], kind, is_numeric, is_streamed=True)
        return found

    def read(self, name: str) -> np.ndarray:
        node = self.hdf[name]
        return np.empty(0) if node.attrs.get("MATLAB_empty", 0) else _from_hdf(node[()])

    def pieces(self, name: str, size: int) -> Iterator[np.ndarray]:
        node = self.hdf[name]
        return (_from_hdf(node[..., start : start + size]) for start in range(0, node.shape[-1], size))


def _from_hdf(stored: Any) -> np.ndarray:
    array: Any = np.asarray(stored)
    return (array["real"] + 1j * array["imag"] if array.dtype.names else array).T


def _read_at(file: Any, offset: int, count: int) -> bytes:
    file.seek(offset)
    return bytes(file.read(count))


@contextmanager
def _opened(path: Path) -> Iterator[_Archive]:
    require(path.is_file(), f"There is no file {str(path)!r}. Check the path.")
    require(path.suffix.lower() in SUFFIXES, f"{path.name} must be an .npz or a .mat file.")
    is_mat = path.suffix.lower() == ".mat"
    with path.open("rb") as file:
        try:
            yield _Npz(file) if not is_mat else _Mat73(file) if h5py.is_hdf5(path) else _Mat5(file)
        except InputError:
            raise
        except Exception:  # each library has kinds of its own for a damaged file
            how = " with save('-v7', ...)" if is_mat else ""
            raise InputError(f"{path} is truncated or is not a {path.suffix} file. Save it again{how}.") from None


def list_arrays(path: Path) -> dict[str, Entry]:
    with _opened(path) as archive:
        return archive.entries()


def read_arrays(path: Path, wanted: Collection[str]) -> dict[str, np.ndarray]:
    """Those of the `wanted` arrays that the file holds. Other variables are never read."""
    (arrays,) = read_pieces(path, wanted, (), 1)
    return arrays


def read_pieces(
    path: Path, wanted: Collection[str], cut: Collection[str], size: int
) -> Iterator[dict[str, np.ndarray]]:
    """As `read_arrays`, with those named in `cut` taken `size` at a time along their first axis, which they share."""
    with _opened(path) as archive:
        entries = {name: entry for name, entry in archive.entries().items() if name in wanted}
        for name, entry in entries.items():
            require(entry.is_numeric, f"{name} must be a plain numeric array, not {entry.kind}. Save it as numbers.")
        # Every entry counts as the complex double that it may become.
        sizes = {name: 16 * math.prod(entry.shape) for name, entry in entries.items()}
        sizes |= {n: sizes[n] * size // max(entries[n].shape[0], size) for n in cut if entries[n].is_streamed}
        if sum(sizes.values()) > MAX_BYTES:
            largest = max(sizes, key=lambda name: sizes[name])
            raise InputError(
                f"{largest} {list(entries[largest].shape)} takes {path.name} past the limit of {MAX_BYTES >> 30} GiB. "
                "Split the frames over several files."
            )
        whole = {name: archive.read(name) for name in entries if name not in cut}
        version = whole.get("format_version", np.ones(1)).real.max(initial=1)
        require(
            version <= FORMAT_VERSION,
            f"format_version is {version:g}, and this release reads {FORMAT_VERSION}. Upgrade unfolded.",
        )
        if not cut:
            yield whole
        for pieces in zip(*(archive.pieces(name, size) for name in cut), strict=True):
            yield whole | dict(zip(cut, pieces, strict=True))


def check_finite(arrays: dict[str, np.ndarray], real: Collection[str]) -> None:
    """Refuses empty and non-finite arrays, and turns those named in `real` into doubles."""
    for name, array in arrays.items():
        require(array.size > 0, f"{name} is empty. It needs at least one entry along every axis.")
        require(bool(np.isfinite(array).all()), f"{name} holds NaN or Inf. Every entry must be finite.")
        if name in real:
            require(not np.iscomplex(array).any(), f"{name} must be real, not complex.")
            arrays[name] = array.real.astype(float)


def write_arrays(path: Path, arrays: Mapping[str, Any], overwrite: bool) -> None:
    require(path.suffix.lower() in SUFFIXES, f"{path.name} must end in .npz or .mat.")
    require(overwrite or not path.exists(), f"{path} exists. Choose another name, or allow overwrite.")
    plain = {name: x.numpy(force=True) if isinstance(x, torch.Tensor) else np.asarray(x) for name, x in arrays.items()}
    plain["format_version"] = np.asarray(FORMAT_VERSION)
    with atomic_write(path) as file:
        if path.suffix.lower() == ".npz":
            np.savez(file, allow_pickle=False, **plain)
            return
        for name, x in plain.items():
            require(x.nbytes < 2**31, f"{name} is over the 2 GiB that a .mat variable holds. Write .npz instead.")
        # MATLAB rounds whatever is computed with integers, so it gets doubles.
        scipy.io.savemat(file, {n: x.astype(float) if x.dtype.kind in "iu" else x for n, x in plain.items()})
