"""What MATLAB and Octave save: versions 4 to 7.3, and Octave's text."""

import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from unfolded.data.archives import Archive, Entry, Npz
from unfolded.errors import require
from unfolded.text import read_text

_INTEGERS = [f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("", "u")]
_NUMBERS = {"double", "single", "logical", "sparse", *_INTEGERS}
# By their number in a version 5 file. Strings, dates and tables are all of the last.
_CLASSES = ["", "cell", "struct", "object", "char", "sparse", "double", "single", *_INTEGERS, "function", "object"]
_COMPRESSED, _OPAQUE = 15, 17
# Holds any variable's class, shape and name.
_HEADER_BYTES = 1024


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
        return _OctaveText(path)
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
            node = self.hdf[name] if isinstance(self.hdf.get(name, getlink=True), h5py.HardLink) else None
            if not isinstance(node, h5py.Dataset) or node.is_virtual or node.external:
                found[name] = Entry((), "struct" if isinstance(node, h5py.Group) else "link", False)
                continue
            kind = node.attrs.get("MATLAB_class", "double")
            kind = kind.decode() if isinstance(kind, bytes) else str(kind)
            is_numeric = kind in _NUMBERS and (node.dtype.kind in "biufc" or node.dtype.names == ("real", "imag"))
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


class _OctaveText(Archive):
    """What Octave's `save` writes by default: for each variable, lines of `# field: value` and then its numbers."""

    def __init__(self, path: Path) -> None:
        blocks = re.split(r"^[#%] name: ", read_text(path), flags=re.MULTILINE)[1:]
        if not blocks:
            raise EOFError
        self.variables: dict[str, tuple[Entry, dict[str, str], str]] = {}
        members = 0  # of a struct or a cell array, which follow it as if they were variables
        for block in blocks:
            name, _, body = block.partition("\n")
            fields = dict(re.findall(r"^[#%] (\w+): *(.*?) *$", body, re.MULTILINE))
            numbers = re.sub(r"^[#%].*", "", body, flags=re.MULTILINE).strip()
            shape, kind = (int(fields.get("rows", 1)), int(fields.get("columns", 1))), fields["type"]
            if "ndims" in fields and "string" not in kind:
                sizes, _, numbers = numbers.partition("\n")
                shape = tuple(map(int, sizes.split()))  # type: ignore[assignment]
            is_numeric = re.fullmatch(r"(global )?(float |complex |u?int\d+ |bool ?)*(scalar|matrix)?|.*range", kind)
            if not members:
                self.variables[name.strip()] = Entry(shape, kind, bool(is_numeric)), fields, numbers
            inner = int(fields["length"]) if "struct" in kind else int(np.prod(shape)) if kind == "cell" else 0
            members = max(members - 1, 0) + inner

    def entries(self) -> dict[str, Entry]:
        return {name: entry for name, (entry, _, _) in self.variables.items()}

    def read(self, name: str) -> np.ndarray:
        entry, fields, numbers = self.variables[name]
        values = np.array(re.sub("[(,)]", " ", numbers).replace("NA", "NaN").split(), float)
        if "range" in entry.kind:
            first, last, step = values[:3]
            count = int((last - first) / step + 1e-9) + 1
            require(count <= 2**20, f"{name} is a very long range. Save it with save('-v7', ...).")
            return first + step * np.arange(count)[None]
        values = values.view(complex) if "complex" in entry.kind else values
        return values.reshape(entry.shape, order="F" if "ndims" in fields else "C")


def _read_at(file: Any, offset: int, count: int) -> bytes:
    file.seek(offset)
    return bytes(file.read(count))
