"""Questions about a tensor's values, whose answers let code skip work. Each makes the host wait for the device.

A fixed-depth network must not wait inside its layers, and neither the meta device nor `torch.export` has values. There,
every answer is the one that skips nothing.
"""

import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")


class _Mode(threading.local):
    may_wait = True


_mode = _Mode()


@contextmanager
def without_shortcuts() -> Iterator[None]:
    before, _mode.may_wait = _mode.may_wait, False
    try:
        yield
    finally:
        _mode.may_wait = before


def may_look(tensor: Tensor) -> bool:
    return _mode.may_wait and not tensor.is_meta and not torch.compiler.is_exporting()


def surely_all(mask: Tensor) -> bool:
    return may_look(mask) and bool(mask.all())


def possibly_any(mask: Tensor) -> bool:
    return not may_look(mask) or bool(mask.any())


def how_many(masks: Sequence[Tensor]) -> list[int] | list[None]:
    """The frames that each of several masks [B] marks, for one wait; or else None."""
    return torch.stack(list(masks)).sum(1).tolist() if masks and may_look(masks[0]) else [None] * len(masks)


def rows_where(mask: Tensor) -> Tensor:
    """The frames that `mask` [B] marks, or else all."""
    return mask.nonzero()[:, 0] if may_look(mask) else torch.arange(len(mask), device=mask.device)


def largest(counts: Tensor, limit: int) -> int:
    """Or else the `limit` that `counts` keep to."""
    return int(counts.max()) if may_look(counts) else limit


def reused(function: Callable[..., T]) -> Callable[..., T]:
    """Gives a pure function's last result again for the very same argument objects. It looks at no values.

    Like a `cached_property`, that result is kept on the first argument, and is freed with it.
    """
    name = f"last of {function.__qualname__}"

    @functools.wraps(function)
    def call(owner: Any, *arguments: Any) -> T:
        key = (*arguments, torch.is_grad_enabled())
        last = owner.__dict__.get(name)
        if last is None or any(old is not new for old, new in zip(last[0], key, strict=True)):
            last = owner.__dict__[name] = key, function(owner, *arguments)
        return last[1]

    return call
