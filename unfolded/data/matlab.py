"""What MATLAB and Octave save: versions 4 to 7.3, and Octave's text."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from unfolded.data.archives import Archive, Entry, Npz
from unfolded.data.octave import OctaveText
from unfolded.support.errors import require

_INTEGERS = [f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("", "u")]
_NUMBERS = {"double", "single", "logical", "sparse", *_INTEGERS}
# By their number in a version 5 file. Strings, dates and tables are all of the last.
_CLASSES = ["", "cell", "struct", "object", "char", "sparse", "double", "single", *_INTEGERS, "function", "object"]
_COMPRESSED, _OPAQUE = 15, 17
# Holds any variable's class, shape and name.
_HEADER_BYTES = 1024
# A sparse matrix may have room for more entries than it holds, but not for any number.
_SPARE_ENTRIES = 2**24


def open_matlab(path: Path, file: Any) -> Archive:
    """By its content, since all these kinds of file have one suffix."""
    start = _read_at(file, 0, 128)
    if h5py.is_hdf5(path):
        return _Version73(file)
    if start.startswith(b"PK"):
        return Npz(file)
    require(
        not start.startswith((b"Octave-1-", b"\x1f\x8b")),
        f"{path.name} is in Octave's binary or zipped format. Save it with save('-v7', ...).",
    )
    if start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \r\n").startswith((b"#", b"%")):
        return OctaveText(path)
    return _Version4(file) if 0 in start[:4] else _Version5(file)


class _Version4(Archive):
    def __init__(self, file: Any) -> None:
        self.file = file

    def entries(self) -> dict[str, Entry]:
        self.file.seek(0)
        return {name: Entry(shape, kind, kind in _NUMBERS) for name, shape, kind in scipy.io.whosmat(self.file)}

    def read(self, name: str) -> np.ndarray:
        array = scipy.io.loadmat(self.file, variable_names=[name])[name]
        return array.toarray() if hasattr(array, "toarray") else array


class _Version5(_Version4):
    """Also versions 6 and 7. SciPy lists a cut file without complaint, and fails on one that holds an object."""

    def entries(self) -> dict[str, Entry]:
        size, order = self.file.seek(0, 2), {b"IM": "<", b"MI": ">"}[_read_at(self.file, 126, 2)]
        found, start = {}, 128
        while start < size:
            kind, length = struct.unpack(f"{order}II", _read_at(self.file, start, 8))
            header = self.file.read(min(length, 4 * _HEADER_BYTES))
            header = zlib.decompressobj().decompress(header, _HEADER_BYTES)[8:] if kind == _COMPRESSED else header
            name, entry = _variable(_elements(header, order), order)
            found[name], start = entry, start + 8 + length
        if start > size:
            raise EOFError
        # The objects' own data are in a variable without a name.
        return {name: entry for name, entry in found.items() if name}


def _elements(data: bytes, order: str) -> Iterator[bytes]:
    """Each has a tag of 8 bytes and is padded to 8, or else is packed into 8 together with its tag."""
    while True:
        first, length = struct.unpack_from(f"{order}II", data)
        start, length = (4, first >> 16) if first >> 16 else (8, length)
        yield data[start : start + length]
        data = data[start + length + -(start + length) % 8 :]


def _variable(elements: Iterator[bytes], order: str) -> tuple[str, Entry]:
    number = struct.unpack_from(f"{order}I", next(elements))[0] & 0xFF
    if number == _OPAQUE:
        name, _, kind = (next(elements).decode("latin-1") for _ in range(3))
        return name, Entry((), kind, False)
    shape, kind = tuple(np.frombuffer(next(elements), f"{order}i4").tolist()), _CLASSES[number]
    return next(elements).decode("latin-1"), Entry(shape, kind, kind in _NUMBERS)


class _Version73(Archive):
    """HDF5, with the axes reversed. Data that live in other files are not followed."""

    def __init__(self, file: Any) -> None:
        self.hdf = h5py.File(file, "r")

    def entries(self) -> dict[str, Entry]:
        found = {}
        for name in (name for name in self.hdf if not name.startswith("#")):
            node = _own_node(self.hdf, name)
            if isinstance(node, h5py.Group) and "MATLAB_sparse" in node.attrs:
                is_whole = all(isinstance(_own_node(node, part), h5py.Dataset) for part in {"jc", *node})
                found[name] = Entry(_sparse_shape(node), "sparse", True) if is_whole else Entry((), "link", False)
                continue
            if not isinstance(node, h5py.Dataset):
                found[name] = Entry((), "struct" if isinstance(node, h5py.Group) else "link", False)
                continue
            kind = node.attrs.get("MATLAB_class", "double")
            kind = kind.decode() if isinstance(kind, bytes) else str(kind)
            is_numeric = kind in _NUMBERS and (node.dtype.kind in "biufc" or node.dtype.names == ("real", "imag"))
            found[name] = Entry(node.shape[::-1], kind, is_numeric, is_streamed=True)
        return found

    def read(self, name: str) -> np.ndarray:
        node = self.hdf[name]
        if isinstance(node, h5py.Group):
            return _from_sparse(node)
        return np.empty(0) if node.attrs.get("MATLAB_empty", 0) else _from_hdf(node[()])

    def pieces(self, name: str, size: int) -> Iterator[np.ndarray]:
        node = self.hdf[name]
        if isinstance(node, h5py.Group):
            return super().pieces(name, size)
        return (_from_hdf(node[..., start : start + size]) for start in range(0, node.shape[-1], size))


def _own_node(group: Any, name: str) -> Any:
    """None if it is missing, or if its data live elsewhere."""
    node = group[name] if isinstance(group.get(name, getlink=True), h5py.HardLink) else None
    return None if isinstance(node, h5py.Dataset) and (node.is_virtual or node.external) else node


def _sparse_shape(group: Any) -> tuple[int, int]:
    return int(np.asarray(group.attrs["MATLAB_sparse"]).item()), group["jc"].size - 1


def _from_sparse(group: Any) -> np.ndarray:
    """Compressed columns, whose axes are not reversed. A matrix of zeros has neither `data` nor `ir`."""
    shape, starts = _sparse_shape(group), group["jc"][()].ravel().astype(np.int64)
    if starts[-1] == 0:
        return np.zeros(shape)
    if max(group["data"].size, group["ir"].size) > max(shape[0] * shape[1], _SPARE_ENTRIES):
        raise ValueError
    values, rows = (_from_hdf(group[part][()]).ravel()[: starts[-1]] for part in ("data", "ir"))
    matrix = scipy.sparse.csc_array((values, rows.astype(np.int64), starts), shape)
    # SciPy would write wherever a damaged index points.
    matrix.check_format(full_check=True)
    return matrix.toarray()


def _from_hdf(stored: Any) -> np.ndarray:
    array: Any = np.asarray(stored)
    return (array["real"] + 1j * array["imag"] if array.dtype.names else array).T


def _read_at(file: Any, offset: int, count: int) -> bytes:
    file.seek(offset)
    return bytes(file.read(count))
