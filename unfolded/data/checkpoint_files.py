"""The file of a checkpoint: plain data and tensors under a format version."""

import io
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from unfolded.support.errors import InputError, require

FORMAT = "unfolded checkpoint"
FORMAT_VERSION = 1


def checkpoint_bytes(content: Mapping[str, Any]) -> bytes:
    buffer = io.BytesIO()
    torch.save({"format": FORMAT, "format_version": FORMAT_VERSION, **content}, buffer)
    return buffer.getvalue()


def checkpoint_content(data: bytes, name: str) -> dict[str, Any]:
    try:
        with warnings.catch_warnings(action="ignore"):
            content = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    except Exception:  # torch raises many kinds, and its messages advise an unsafe load
        raise InputError(f"{name} is truncated, damaged or not ours. Give a file that train.py wrote.") from None
    is_ours = isinstance(content, dict) and content.pop("format", None) == FORMAT
    require(is_ours, f"{name} was not written by unfolded. Give a file that train.py or save_model wrote.")
    version = content.pop("format_version", None)
    require(
        isinstance(version, int) and 1 <= version <= FORMAT_VERSION,
        f"{name} has format version {version!r}, and this release reads up to {FORMAT_VERSION}. Upgrade unfolded.",
    )
    return dict(content)


def read_checkpoint_file(path: Path) -> dict[str, Any]:
    return checkpoint_content(path.read_bytes(), f"checkpoint {path}")
