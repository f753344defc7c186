"""What Octave's `save` writes by default: for each variable, lines of `# field: value` and then its numbers."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from unfolded.data.archives import Archive, Entry
from unfolded.support.errors import require
from unfolded.support.text import plain_text, read_text

_NUMERIC = re.compile(
    r"(float |complex |u?int\d+ |bool ?|sparse |diagonal |permutation )*(scalar|matrix)?|null_matrix|.*range"
)
_STRING = re.compile(rb"^[#%] type: [\w ]*string[ \r]*\n(?:[#%] elements: *(\d+)[ \r]*\n)?", re.MULTILINE)
# What stands before the letters of one row of a string, or before those of a whole array of them.
_STRING_SIZE = re.compile(rb"\s*[#%] (?:length:|ndims: *\d+\s+)([ \d]+)\r*\n")


@dataclass(frozen=True)
class _Variable:
    entry: Entry
    fields: dict[str, str]
    numbers: str

    @classmethod
    def of(cls, body: str) -> "_Variable":
        fields = dict(re.findall(r"^[#%] (\w+): *(.*?)[ \t]*$", body, re.MULTILINE))
        numbers = re.sub(r"^[#%].*", "", body, flags=re.MULTILINE).strip()
        kind = fields["type"].removeprefix("global ")
        shape = tuple(int(fields.get(name, fields.get("size", 1))) for name in ("rows", "columns"))
        if "ndims" in fields:
            sizes, _, numbers = numbers.partition("\n")
            shape = tuple(map(int, sizes.split()))
        return cls(Entry(shape, kind, bool(_NUMERIC.fullmatch(kind))), fields, numbers)

    @property
    def members(self) -> int:
        """How many of the blocks that follow are its own, though they look like variables.

        They are a cell array's elements, the fields of a struct or an object, or what a function handle has captured.
        """
        if self.entry.kind == "cell":
            return math.prod(self.entry.shape)
        return 1 if self.entry.kind == "lazy_index" else int(self.fields.get("length", 0))


class OctaveText(Archive):
    def __init__(self, path: Path) -> None:
        # Names are ASCII and no text is read, so the encoding does not matter.
        text = plain_text(_without_strings(read_text(path, verbatim=True, quiet=True)))
        blocks = re.split(r"^[#%] name: ", text, flags=re.MULTILINE)[1:]
        self.variables: dict[str, _Variable] = {}
        members, owner = 0, ""
        for block in blocks:
            name, _, body = block.partition("\n")
            variable = _Variable.of(body)
            owner = owner if members else name.strip()
            # The result of `find` is saved as a wrapper around its numbers.
            if not members or self.variables[owner].entry.kind == "lazy_index":
                self.variables[owner] = variable
            members = max(members - 1, 0) + variable.members
        if members or not blocks:
            raise EOFError

    def entries(self) -> dict[str, Entry]:
        return {name: variable.entry for name, variable in self.variables.items()}

    def read(self, name: str) -> np.ndarray:
        variable = self.variables[name]
        kind, shape = variable.entry.kind, variable.entry.shape
        values = np.array(re.sub("[(,)]", " ", variable.numbers).replace("NA", "NaN").split(), float)
        if "range" in kind:
            first, last, step = values[:3]
            count = int((last - first) / step + 1e-9) + 1
            require(count <= 2**20, f"{name} is a very long range. Save it with save('-v7', ...).")
            return first + step * np.arange(count)[None]
        if "permutation" in kind:
            chosen = np.eye(shape[0])[values.astype(int).reshape(shape[0]) - 1]
            return chosen.T if variable.fields["orient"] == "c" else chosen
        if "sparse" in kind:
            # A line for each entry: its row and its column, counted from 1, and then its value.
            lines = values.reshape(int(variable.fields["nnz"]), 4 if "complex" in kind else 3)
            return _dense(shape, lines[:, :2].T.astype(int) - 1, _typed(lines[:, 2:].ravel(), kind))
        if "diagonal" in kind:
            return _dense(shape, np.tile(np.arange(min(shape)), (2, 1)), _typed(values, kind).reshape(min(shape)))
        return _typed(values, kind).reshape(shape, order="F" if "ndims" in variable.fields else "C")


def _typed(values: np.ndarray, kind: str) -> np.ndarray:
    return np.ascontiguousarray(values).view(complex) if "complex" in kind else values


def _dense(shape: tuple[int, ...], places: np.ndarray, values: np.ndarray) -> np.ndarray:
    array = np.zeros(shape, values.dtype)
    array.flat[np.ravel_multi_index(tuple(places), shape)] = values
    return array


def _without_strings(text: str) -> str:
    """A string is written as it is, so its lines may look like variables. Its length in bytes says where it ends."""
    data = (text if "\n" in text else text.replace("\r", "\n")).encode()
    kept, position = [], 0
    while string := _STRING.search(data, position):
        kept.append(data[position : string.end()])
        position = string.end()
        for _ in range(int(string[1] or 1)):
            if (size := _STRING_SIZE.match(data, position)) is None:
                break
            position = size.end() + math.prod(map(int, size[1].split()))
    # In a file that was not UTF-8, the end of a string may be left over.
    return b"".join([*kept, data[position:]]).decode(errors="ignore")
