"""Named numeric arrays in .npz and .mat files. Their types and sizes are checked before any is read."""

import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import torch

from unfolded.data.archives import Archive, Entry, Npz
from unfolded.data.matlab import open_matlab
from unfolded.support.errors import InputError, notify, require
from unfolded.support.files import atomic_write

FORMAT_VERSION = 1
MAX_BYTES = 4 * 2**30
SUFFIXES = (".npz", ".mat")
# Of a file's variables, in a message.
MAX_SHOWN = 12


@contextmanager
def _opened(path: Path) -> Iterator[Archive]:
    require(path.is_file(), f"There is no file {str(path)!r}. Check the path.")
    require(path.suffix.lower() in SUFFIXES, f"{path.name} must be an .npz or a .mat file.")
    is_mat = path.suffix.lower() == ".mat"
    with path.open("rb") as file:
        try:
            yield open_matlab(path, file) if is_mat else Npz(file)
        except InputError:
            raise
        except Exception:  # each library has kinds of its own for a damaged file
            how = " with save('-v7', ...)" if is_mat else ""
            raise InputError(f"{path} is truncated or is not a {path.suffix} file. Save it again{how}.") from None


def list_arrays(path: Path, wanted: Collection[str] = ()) -> dict[str, Entry]:
    """Every variable. Those that are `wanted` but for their case go by the wanted name."""
    with _opened(path) as archive:
        entries = archive.entries()
    renamed = {stored: name for name, stored in _stored_names(entries, wanted).items()}
    return {renamed.get(name, name): entry for name, entry in entries.items()}


def _stored_names(entries: Mapping[str, Entry], wanted: Collection[str]) -> dict[str, str]:
    found = {}
    for name in wanted:
        alike = [name] if name in entries else [key for key in entries if key.lower() == name.lower()]
        if name in entries or (len(alike) == 1 and entries[alike[0]].is_numeric):
            found[name] = alike[0]
    return found


def require_array(path: Path, name: str, arrays: Collection[str], need: str) -> None:
    """`need` says what should be there, should `name` not be among the `arrays` that were read."""
    if name not in arrays:
        raise InputError(f"{path.name} has no array {name}. {need} {contents(path)}")


def contents(path: Path) -> str:
    """What a file holds, as a sentence."""
    entries = list_arrays(path)
    shown = [f"{name[:30]} {list(e.shape) if e.is_numeric else f'({e.kind})'}" for name, e in entries.items()]
    text = f"It holds {', '.join(shown[:MAX_SHOWN]) or 'nothing'}{' and more' * (len(shown) > MAX_SHOWN)}."
    if structs := [name for name, entry in entries.items() if "struct" in entry.kind]:
        text += f" The fields of a struct are not read: use save(file, '-struct', '{structs[0]}')."
    return text


def read_arrays(path: Path, wanted: Collection[str]) -> dict[str, np.ndarray]:
    """Those of the `wanted` arrays that the file holds. Other variables are never read."""
    (arrays,) = read_pieces(path, wanted, (), 1)
    return arrays


def read_pieces(
    path: Path, wanted: Collection[str], cut: Collection[str], size: int
) -> Iterator[dict[str, np.ndarray]]:
    """As `read_arrays`, with those named in `cut` taken `size` at a time along their first axis, which they share."""
    with _opened(path) as archive:
        every = archive.entries()
        stored = _stored_names(every, wanted)
        entries = {name: every[key] for name, key in stored.items()}
        for name, entry in entries.items():
            if stored[name] != name:
                notify(f"{stored[name]} in {path.name} is read as {name}.")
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
        whole = {name: archive.read(stored[name]) for name in entries if name not in cut}
        version = whole.get("format_version", np.ones(1)).real.max(initial=1)
        require(
            version <= FORMAT_VERSION,
            f"format_version is {version:g}, and this release reads {FORMAT_VERSION}. Upgrade unfolded.",
        )
        if not cut:
            yield whole
        for pieces in zip(*(archive.pieces(stored[name], size) for name in cut), strict=True):
            yield whole | dict(zip(cut, pieces, strict=True))


def check_finite(
    arrays: dict[str, np.ndarray], real: Collection[str], exempt: Collection[str] = (), first_frame: int = 0
) -> None:
    """Refuses empty and non-finite arrays, and turns those named in `real` into doubles."""
    for name, array in arrays.items():
        require(array.size > 0, f"{name} is empty. It needs at least one entry along every axis.")
        if name not in exempt and not (is_finite := np.isfinite(array)).all():
            first = [int(index) for index in np.unravel_index(is_finite.argmin(), array.shape)]
            first[:1] = [index + first_frame for index in first[:1]]
            where = f", first at index {first}, counting from 0" if first else ""
            raise InputError(f"{name} holds NaN or Inf{where}. Every entry must be finite.")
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
