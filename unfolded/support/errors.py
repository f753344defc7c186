"""The error that bad input raises, and the checks that raise it."""

import difflib
import math
import textwrap
import warnings
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from pathlib import PurePath
from typing import Any

# In characters, of the choices that a message lists.
MAX_LISTED = 480


class InputError(ValueError):
    """Something the caller can fix. The message names the field and the fix."""


class UnknownName(InputError):
    """`name` is kept, so that whoever read it from a file can add its line."""

    name = ""


class CannotResume(InputError):
    """What is saved belongs to another run."""


class Notice(UserWarning):
    """Nothing is wrong for sure, but the user should know: how a file was read, or what a model does not learn."""


def notify(message: str) -> None:
    warnings.warn(message, Notice, stacklevel=2)


def plain(value: Any) -> Any:
    """NumPy's and torch's numbers and arrays, ranges, tuples and paths as Python's numbers, lists and text."""
    if isinstance(value, Mapping):
        return {plain(key): plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        # Single precision's 0.1 is meant as 0.1, and NumPy prints it so.
        is_short = getattr(value, "ndim", 1) == 0 and str(getattr(value, "dtype", "")) in ("float16", "float32")
        return float(str(value)) if is_short else value.tolist()
    if isinstance(value, Sequence) and not isinstance(value, str | bytes):
        return [plain(item) for item in value]
    if isinstance(value, Real) and not isinstance(value, Integral):
        return float(value)
    return str(value) if isinstance(value, PurePath) else value


def require(condition: bool, message: str) -> None:
    if not condition:
        raise InputError(message)


def check_integer(name: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    value = plain(value)
    value = int(value) if isinstance(value, float) and value.is_integer() else value
    fits = isinstance(value, Integral) and not isinstance(value, bool) and low <= int(value) <= high
    limits = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
    require(fits, f"{name} must be a whole number {limits}, not {value!r}.")
    return int(value)


def check_number(name: str, value: Any, low: float = -math.inf, high: float = math.inf, strict: bool = False) -> float:
    """A finite number in [low, high], or in (low, high) if `strict`."""
    value = plain(value)
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    fits = is_number and (low < value < high if strict else low <= value <= high)
    limits = [f"{'above' if strict else 'at least'} {low:g}"] if low > -math.inf else []
    limits += [f"{'below' if strict else 'at most'} {high:g}"] if high < math.inf else []
    require(fits, f"{name} must be a finite number{', ' if limits else ''}{' and '.join(limits)}, not {value!r}.")
    return float(value)


def check_flag(name: str, value: Any) -> bool:
    value = plain(value)
    require(isinstance(value, bool), f"{name} must be true or false, not {value!r}.")
    return value


def check_choice(name: str, value: Any, choices: Iterable[str]) -> str:
    known = list(choices)
    if not isinstance(value, str) or value not in known:
        close = difflib.get_close_matches(str(value), known, n=1)
        hint = f"Did you mean {close[0]!r}? " if close else ""
        listed = textwrap.shorten(", ".join(known), MAX_LISTED, placeholder=" and more (see --help or the docs)")
        error = UnknownName(f"Unknown {name} {value!r}. {hint}Choose from: {listed}.")
        error.name = str(value)
        raise error
    return str(value)


def check_sizes(name: str, value: Any, count: int, low: int = 1) -> tuple[int, ...]:
    value = plain(value)
    require(
        isinstance(value, list) and len(value) == count,
        f"{name} must be a list of {count} whole numbers, not {value!r}.",
    )
    return tuple(check_integer(name, size, low) for size in value)
