"""Finding the shipped files, reading YAML, and writing without ever leaving half a file."""

import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import yaml

from unfolded.errors import InputError, require


def shipped(folder: str) -> Path:
    """`configs`, `datasets` or `checkpoints`: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parent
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


class _Loader(yaml.SafeLoader):
    """Also reads 1e-3 as a number, as YAML 1.2 and Hydra do."""


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?\d+\.?\d*[eE][-+]?\d+$"), list("-+0123456789")
)


def read_yaml(path: Path) -> dict[str, Any]:
    try:
        content = yaml.load(path.read_bytes(), _Loader)
    except yaml.reader.ReaderError:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except (OSError, yaml.YAMLError) as error:
        raise InputError(f"{path} is not readable as YAML: {' '.join(str(error).split())}") from None
    require(isinstance(content, dict), f"{path} must hold `name: value` lines.")
    return content


def refuse_overwrite(*paths: Path) -> None:
    for path in paths:
        require(not path.exists(), f"{path} exists. Choose another output_dir, or pass overwrite=true to replace it.")


@contextmanager
def atomic_write(path: Path) -> Iterator[IO[bytes]]:
    """A binary file that takes the place of `path` only once it is whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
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
