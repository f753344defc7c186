"""Small helpers for complex tensors and for dataclasses of tensors."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

T = TypeVar("T")


def abs2(x: Tensor) -> Tensor:
    """|x|^2 without complex `abs`, whose gradient at zero is undefined."""
    if not x.is_complex():
        return x.square()
    squares = torch.view_as_real(x.resolve_conj()).square()
    return squares[..., 0] + squares[..., 1]


def flushed_exp(x: Tensor) -> Tensor:
    """exp, without the subnormal numbers that would slow it and every later product many times over."""
    return x.clamp_min(-45).exp()


def log_sum_exp(x: Tensor, axes: tuple[int, ...]) -> Tensor:
    """For finite x. Terms far below the largest, which `logsumexp` is slow on, are below rounding anyway."""
    peak = x.detach().amax(axes, keepdim=True)
    return flushed_exp(x - peak).sum(axes).log() + peak.squeeze(axes)


def epsilon(x: Tensor) -> float:
    return torch.finfo(x.dtype).eps


def constant(values: Any, like: Tensor) -> Tensor:
    """`values` on the device and at the precision of `like`; real values stay real."""
    tensor = values if isinstance(values, Tensor) else torch.from_numpy(np.array(values))
    real = like.dtype.to_real()
    return tensor.to(like.device, real.to_complex() if tensor.is_complex() else real)


def one_if_zero(x: Tensor) -> Tensor:
    return torch.where(x == 0, 1, x)


def rms(x: Tensor, axes: int) -> Tensor:
    """Root mean square over the last `axes` axes, or 1 where x is all zero. Safe where |x|^2 would underflow."""
    flat = x.flatten(-axes)
    peak = one_if_zero(flat.detach().abs().amax(-1))
    return peak * one_if_zero(abs2(flat / peak[..., None]).mean(-1)).sqrt()


def blend(old: Tensor, new: Tensor, step: Tensor | float) -> Tensor:
    """A damped or over-relaxed update; exactly `new` at step 1."""
    return (1 - step) * old + step * new


def per_frame(values: Tensor, like: Tensor) -> Tensor:
    """Appends axes to `values` [...] so that it broadcasts against `like` [..., *rest]."""
    return values.reshape(*values.shape, *[1] * (like.ndim - values.ndim))


def surely_all(mask: Tensor) -> bool:
    """For shortcuts: false on the meta device, where no value is known."""
    return not mask.is_meta and bool(mask.all())


def possibly_any(mask: Tensor) -> bool:
    """For shortcuts: true on the meta device, where no value is known."""
    return mask.is_meta or bool(mask.any())


def rows_where(mask: Tensor) -> Tensor:
    """The frames that `mask` [B] marks; on the meta device, all."""
    return torch.arange(len(mask), device=mask.device) if mask.is_meta else mask.nonzero()[:, 0]


def largest(counts: Tensor, limit: int) -> int:
    """On the meta device, the `limit` that `counts` keep to."""
    return limit if counts.is_meta else int(counts.max())


def finite_frames(tensors: Sequence[Tensor], batch_axes: int = 1) -> Tensor:
    """True for each frame in which every entry of every tensor is finite."""
    sums = [x.detach().unsqueeze(-1).sum(tuple(range(batch_axes, x.ndim + 1))) for x in tensors]
    return torch.stack(torch.broadcast_tensors(*[total.isfinite() for total in sums])).all(0)


def map_tensors(function: Callable[[Tensor], Tensor], tree: T) -> T:
    """Applies `function` to every tensor in nested dataclasses, tuples and dicts."""
    node: Any = tree
    if isinstance(node, Tensor):
        node = function(node)
    elif isinstance(node, tuple):
        node = tuple(map_tensors(function, item) for item in node)
    elif isinstance(node, dict):
        node = {key: map_tensors(function, item) for key, item in node.items()}
    elif dataclasses.is_dataclass(node) and not isinstance(node, type):
        fields = {field.name: map_tensors(function, getattr(node, field.name)) for field in dataclasses.fields(node)}
        node = dataclasses.replace(node, **fields)
    return node


def merged(combine: Callable[[Tensor | None, Tensor], Tensor], old: T, new: Any, seen: Any = ...) -> T:
    """`old`, with `combine(old, new)` for each tensor of `new`, unless it is the very one of `seen`.

    None stands for zeros, so a part that only some frames have need not exist until one does.
    """
    node: Any = old
    if new is seen or (new is None and old is None):
        return old
    if new is None:
        return map_tensors(lambda x: combine(x, x.new_zeros(())), old)
    if isinstance(new, Tensor):
        node = combine(node, new)
    elif isinstance(new, dict):
        before = seen if isinstance(seen, dict) else {}
        node = {key: merged(combine, (node or {}).get(key), item, before.get(key, ...)) for key, item in new.items()}
    elif dataclasses.is_dataclass(new) and not isinstance(new, type):
        names = (field.name for field in dataclasses.fields(new))
        parts = {n: merged(combine, getattr(old, n, None), getattr(new, n), getattr(seen, n, ...)) for n in names}
        node = dataclasses.replace(new, **parts)
    return node


def changed(tree: Any, seen: Any = ...) -> list[Tensor]:
    """The tensors of `tree`, but for those that it shares with `seen`."""
    found: list[Tensor] = []

    def collect(old: Tensor | None, new: Tensor) -> Tensor:
        found.append(new)
        return new

    merged(collect, None, tree, seen)
    return found


def where(mask: Tensor, new: T, old: T) -> T:
    """The tree `new` in the frames that `mask` marks, and `old` in the others."""

    def chosen(before: Tensor | None, after: Tensor) -> Tensor:
        kept = torch.zeros_like(after) if before is None else before
        return torch.where(per_frame(mask, kept), after, kept)

    return merged(chosen, old, new, old)


def chunks(count: int, size: int) -> list[range]:
    """The first `count` frames, in batches of at most `size`."""
    return [range(start, min(start + size, count)) for start in range(0, count, size)]


def take(tree: T, frames: Tensor | slice | list[int]) -> T:
    """Some frames of a dataclass whose tensors all lead with the frame axis."""
    return map_tensors(lambda x: x[frames], tree)


def put(tree: T, frames: Tensor, part: T, seen: Any = ...) -> T:
    """The inverse of `take`: `tree` with those `frames` replaced by `part`. What `seen` shares is not copied."""

    def copied(old: Tensor | None, new: Tensor) -> Tensor:
        whole = new.new_zeros(len(changed(tree)[0]), *new.shape[1:]) if old is None else old
        return whole.index_copy(0, frames, new.expand(len(frames), *whole.shape[1:]))

    return merged(copied, tree, part, seen)


def cast(tree: T, dtype: torch.dtype, device: torch.device | str | None = None) -> T:
    """Moves every tensor to `device` and the precision of `dtype`; each stays real, complex or integer."""

    def convert(x: Tensor) -> Tensor:
        target = dtype.to_complex() if x.is_complex() else dtype.to_real()
        return x.to(device or x.device, target if x.is_complex() or x.is_floating_point() else x.dtype)

    return map_tensors(convert, tree)
