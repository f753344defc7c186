"""Finding the shipped files, and writing without ever leaving half a file."""

import os
import shlex
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from unfolded.support.errors import require


def shipped(folder: str) -> Path:
    """`configs`, `datasets` or `checkpoints`: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / folder if (package / folder).is_dir() else package.parent / folder


def shipped_names(folder: Path, suffix: str) -> list[str]:
    return sorted(path.stem for path in folder.glob(f"*{suffix}"))


def find(field: str, name_or_path: str | Path, folder: Path, suffix: str) -> Path:
    """The shipped file of that name, or else the user's file at that path."""
    names = shipped_names(folder, suffix)
    if name_or_path in names:
        return folder / f"{name_or_path}{suffix}"
    path = Path(str(name_or_path)).expanduser()
    choices = f" or one of: {', '.join(names)}" if names else ""
    require(path.is_file(), f"{field}: there is no file {str(name_or_path)!r}. Give a {suffix} file{choices}.")
    return path


def as_path(name: str, value: Any) -> Path:
    require(isinstance(value, str | os.PathLike) and str(value) != "", f"{name} must be a path, not {value!r}.")
    return Path(value).expanduser()


def as_option(name: str, value: Any) -> str:
    """NAME=VALUE, quoted so that it can be pasted into a shell."""
    quoted = shlex.quote(text := str(value))
    # Windows' shells know only double quotes, which no path there can hold.
    return f'{name}="{text}"' if os.name == "nt" and quoted != text else f"{name}={quoted}"


def refuse_overwrite(*paths: Path) -> None:
    for path in paths:
        require(not path.exists(), f"{path} exists. Choose another output_dir, or pass overwrite=true to replace it.")


@contextmanager
def atomic_write(path: Path) -> Iterator[IO[bytes]]:
    """A binary file that takes the place of `path` only once it is whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name[:40]}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())
