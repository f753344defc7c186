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


def finite_frames(tensors: Sequence[Tensor], batch_axes: int = 1) -> Tensor:
    """True for each frame in which every entry of every tensor is finite."""
    sums = [x.detach().unsqueeze(-1).sum(tuple(range(batch_axes, x.ndim + 1))) for x in tensors]
    return torch.stack(torch.broadcast_tensors(*[total.isfinite() for total in sums])).all(0)


def map_tensors(function: Callable[[Tensor], Tensor], tree: T) -> T:
    """Applies `function` to every tensor in nested dataclasses and tuples."""
    node: Any = tree
    if isinstance(node, Tensor):
        node = function(node)
    elif isinstance(node, tuple):
        node = tuple(map_tensors(function, item) for item in node)
    elif dataclasses.is_dataclass(node) and not isinstance(node, type):
        fields = {field.name: map_tensors(function, getattr(node, field.name)) for field in dataclasses.fields(node)}
        node = dataclasses.replace(node, **fields)
    return node


def chunks(count: int, size: int) -> list[range]:
    """The first `count` frames, in batches of at most `size`."""
    return [range(start, min(start + size, count)) for start in range(0, count, size)]


def take(tree: T, frames: Tensor | slice | list[int]) -> T:
    """Some frames of a dataclass whose tensors all lead with the frame axis."""
    return map_tensors(lambda x: x[frames], tree)


def put(tree: T, frames: Tensor, part: T) -> T:
    """The inverse of `take`: `tree` with those `frames` replaced by the frames of `part`."""
    pieces: list[Tensor] = []

    def collect(x: Tensor) -> Tensor:
        pieces.append(x)
        return x

    map_tensors(collect, part)
    return map_tensors(lambda x: x.index_copy(0, frames, pieces.pop(0)), tree)


def cast(tree: T, dtype: torch.dtype, device: torch.device | str | None = None) -> T:
    """Moves every tensor to `device` and the precision of `dtype`; each stays real, complex or integer."""

    def convert(x: Tensor) -> Tensor:
        target = dtype.to_complex() if x.is_complex() else dtype.to_real()
        return x.to(device or x.device, target if x.is_complex() or x.is_floating_point() else x.dtype)

    return map_tensors(convert, tree)
