"""What every file of named arrays offers, and NumPy's own."""

import math
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Entry:
    shape: tuple[int, ...]
    kind: str  # what the file calls its type
    is_numeric: bool
    is_streamed: bool = False  # pieces along its first axis can be read without the rest


class Archive(ABC):
    @abstractmethod
    def entries(self) -> dict[str, Entry]: ...

    @abstractmethod
    def read(self, name: str) -> np.ndarray: ...

    def pieces(self, name: str, size: int) -> Iterator[np.ndarray]:
        array = self.read(name)
        return (array[start : start + size] for start in range(0, len(array), size))


class Npz(Archive):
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
                yield from super().pieces(name, size)
                return
            for rows in (min(size, count - start) for start in range(0, count, size)):
                yield np.frombuffer(member.read(rows * math.prod(rest) * dtype.itemsize), dtype).reshape(rows, *rest)


def _npy_header(member: Any) -> tuple[tuple[int, ...], bool, np.dtype]:
    is_old = np.lib.format.read_magic(member) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if is_old else np.lib.format.read_array_header_2_0)(member)
