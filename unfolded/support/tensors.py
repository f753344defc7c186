"""Small helpers for complex tensors and for dataclasses of tensors."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from unfolded.support.errors import InputError

T = TypeVar("T")

# Entries of the largest constant that is kept on its device.
MAX_REMEMBERED = 2**16


def as_tensor(name: str, value: Any) -> Tensor:
    """A tensor as it is, or else a copy of any array or nested sequence of numbers."""
    if isinstance(value, Tensor):
        return value.to_dense()
    try:
        if isinstance(value, list | tuple) and value and all(isinstance(item, Tensor) for item in value):
            return torch.stack(list(value))
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        kind = {"f": np.float64, "c": np.complex128, "i": np.int64, "u": np.int64, "b": np.bool_}[array.dtype.kind]
    except (KeyError, RuntimeError, TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers, not {' '.join(repr(value).split())[:80]}.") from None
    is_single = array.dtype.char in "efF"
    return torch.from_numpy(np.array(array, array.dtype.char.replace("e", "f") if is_single else kind, order="C"))


def digest(tensors: Iterable[Tensor]) -> str:
    """The SHA-256 of their values."""
    found = hashlib.sha256()
    for tensor in tensors:
        found.update(raw_bytes(tensor))
    return found.hexdigest()


def raw_bytes(tensor: Tensor) -> bytes:
    flat = tensor.detach().cpu().resolve_conj().resolve_neg().flatten().clone(memory_format=torch.contiguous_format)
    return flat.view(torch.uint8).numpy().tobytes() if flat.numel() else b""


def abs2(x: Tensor) -> Tensor:
    """|x|^2 without complex `abs`, whose gradient at zero is undefined."""
    if not x.is_complex():
        return x.square()
    real, imag = torch.view_as_real(x.resolve_conj()).square().unbind(-1)
    return real + imag


def weighted_sum(x: Tensor, weights: Tensor) -> Tensor:
    """Over the last axis of x [B, ..., n], with `weights` [B, n]. As a product: `sum` is slow on a short axis."""
    return (weights[:, None] @ x.reshape(len(x), -1, x.shape[-1]).mT).view(x.shape[:-1])


def weighted_power(x: Tensor, weights: Tensor | None = None) -> Tensor:
    """The same of |x|^2, for complex x. Without `weights`, all are 1."""
    squares = torch.view_as_real(x.resolve_conj().contiguous()).square().flatten(-2)
    doubled = squares.new_ones(len(x), squares.shape[-1]) if weights is None else weights.repeat_interleave(2, -1)
    return weighted_sum(squares, doubled)


def at_least(x: Tensor, floor: float) -> Tensor:
    """`clamp_min`, with a backward pass of one operation in place of three."""
    return torch.nn.functional.threshold(x, floor, floor)


def flushed_exp(x: Tensor) -> Tensor:
    """exp, without the subnormal numbers that would slow it and every later product many times over."""
    return at_least(x, -45.0).exp()


def log_sum_exp(x: Tensor, axes: tuple[int, ...]) -> Tensor:
    """For finite x. Terms far below the largest, which `logsumexp` is slow on, are below rounding anyway."""
    peak = x.detach().amax(axes, keepdim=True)
    return flushed_exp(x - peak).sum(axes).log() + peak.squeeze(axes)


def epsilon(x: Tensor) -> float:
    return torch.finfo(x.dtype).eps


def constant(values: Any, like: Tensor) -> Tensor:
    """`values` on the device and at the precision of `like`; real values stay real. Never change it in place."""
    real = like.dtype.to_real()
    if isinstance(values, Tensor):
        return values.to(like.device, real.to_complex() if values.is_complex() else real)
    array = np.asarray(values)
    return _on_device(array, real.to_complex() if array.dtype.kind == "c" else real, like.device)


def indices(values: Any, like: Tensor) -> Tensor:
    """As `constant`, for whole numbers."""
    return _on_device(np.asarray(values), torch.int64, like.device)


def _on_device(array: np.ndarray, dtype: torch.dtype, device: torch.device) -> Tensor:
    if array.size > MAX_REMEMBERED or torch.compiler.is_compiling():
        return torch.from_numpy(np.array(array)).to(device, dtype)
    return _uploaded(array.tobytes(), array.dtype, array.shape, dtype, device)


@functools.lru_cache(maxsize=512)
def _uploaded(data: bytes, kind: np.dtype, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """A constant goes to its device once, and not in every round."""
    with torch.inference_mode(False):
        return torch.from_numpy(np.frombuffer(data, kind).reshape(shape).copy()).to(device, dtype)


def one_if_zero(x: Tensor) -> Tensor:
    return x + (x == 0)


def rms(x: Tensor, axes: int) -> Tensor:
    """Root mean square over the last `axes` axes, or 1 where x is all zero. Safe where |x|^2 would underflow."""
    flat = x.flatten(-axes)
    parts = torch.view_as_real(flat.resolve_conj()).flatten(-2) if x.is_complex() else flat
    peak = one_if_zero(parts.detach().abs().amax(-1))
    return peak * one_if_zero((parts / peak[..., None]).square().sum(-1) / flat.shape[-1]).sqrt()


def scaled(x: Tensor, factor: Tensor | float) -> Tensor:
    """factor x, at no cost where a schedule is still its classical 1."""
    return x if isinstance(factor, float) and factor == 1 else factor * x


def blend(old: Tensor, new: Tensor, step: Tensor | float) -> Tensor:
    """A damped or over-relaxed update; exactly `new` at step 1."""
    return new if isinstance(step, float) and step == 1 else (1 - step) * old + step * new


def per_frame(values: Tensor, like: Tensor) -> Tensor:
    """Appends axes to `values` [...] so that it broadcasts against `like` [..., *rest]."""
    return values.reshape([*values.shape, *[1] * (like.ndim - values.ndim)])


def finite_frames(tensors: Sequence[Tensor], batch_axes: int = 1) -> Tensor:
    """True for each frame in which every entry of every tensor is finite."""
    sums = []
    for x in (x.detach() for x in tensors if x.is_floating_point() or x.is_complex()):
        x = torch.view_as_real(x.resolve_conj()) if x.is_complex() else x
        sums.append(x.sum(tuple(range(batch_axes, x.ndim))) if x.ndim > batch_axes else x)
    return torch.stack(torch.broadcast_tensors(*sums)).isfinite().all(0)


def map_tensors(function: Callable[[Tensor], Tensor], tree: T) -> T:
    """Applies `function` to every tensor in nested dataclasses, tuples, dicts and whatever has `mapped`."""
    node: Any = tree
    if isinstance(node, Tensor):
        node = function(node)
    elif hasattr(node, "mapped"):
        node = node.mapped(function)
    elif isinstance(node, tuple):
        node = tuple(map_tensors(function, item) for item in node)
    elif isinstance(node, dict):
        node = {key: map_tensors(function, item) for key, item in node.items()}
    elif dataclasses.is_dataclass(node) and not isinstance(node, type):
        own = {}
        if isinstance(function, _Cast):
            own = dict.fromkeys(getattr(node, "exact_fields", ()), _Cast(torch.float64, function.device))
        names = (field.name for field in dataclasses.fields(node))
        fields = {name: map_tensors(own.get(name, function), getattr(node, name)) for name in names}
        node = dataclasses.replace(node, **fields)
    return node


def merged(combine: Callable[[Tensor | None, Tensor], Tensor], old: T, new: Any, seen: Any = ...) -> T:
    """`old`, with `combine(old, new)` for each tensor of `new`, unless it is the very one of `seen`.

    None stands for zeros, so a part that only some frames have need not exist until one does.
    """
    node: Any = new
    if new is seen or (new is None and old is None):
        return old
    if new is None:
        return map_tensors(lambda x: combine(x, x.new_zeros(())), old)
    if isinstance(new, Tensor):
        node = combine(old, new)  # type: ignore[arg-type]
    elif isinstance(new, dict):
        olds, before = (x if isinstance(x, dict) else {} for x in (old, seen))
        node = {key: merged(combine, olds.get(key), item, before.get(key, ...)) for key, item in new.items()}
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
        before = torch.zeros_like(after) if before is None else before
        kept, after = _of_one_shape(before, after, min(mask.ndim, 1))
        return torch.where(per_frame(mask, kept), after, kept)

    return merged(chosen, old, new, old)


def _of_one_shape(old: Tensor, new: Tensor, frame_axes: int = 1) -> tuple[Tensor, Tensor]:
    """Padded with zeros behind the frame axis, so that a set of paths may grow in some frames only."""
    if old.ndim != new.ndim or old.shape[frame_axes:] == new.shape[frame_axes:]:
        return old, new
    sizes = [max(pair) for pair in zip(old.shape[frame_axes:], new.shape[frame_axes:], strict=True)]
    return padded(old, sizes), padded(new, sizes)


def padded(x: Tensor, sizes: Sequence[int]) -> Tensor:
    """With zeros appended, so that its last axes have these `sizes`."""
    gaps = [(0, size - present) for size, present in zip(reversed(sizes), reversed(x.shape), strict=False)]
    return torch.nn.functional.pad(x, sum(gaps, ())) if any(gap for _, gap in gaps) else x


def chunks(count: int, size: int) -> list[range]:
    """The first `count` frames, in batches of at most `size`."""
    return [range(start, min(start + size, count)) for start in range(0, count, size)]


def take(tree: T, frames: Tensor | slice | list[int]) -> T:
    """Some frames of a dataclass whose tensors all lead with the frame axis."""
    return map_tensors(lambda x: x[frames], tree)


def _leaves(tree: Any) -> list[Tensor]:
    found: list[Tensor] = []

    def collect(x: Tensor) -> Tensor:
        found.append(x)
        return x

    map_tensors(collect, tree)
    return found


def joined(trees: Sequence[T]) -> T:
    """The frames of several trees of one kind, one after the other."""
    parts = zip(*map(_leaves, trees), strict=True)
    return map_tensors(lambda _: torch.cat(next(parts)), trees[0])


def put(tree: T, frames: Tensor, part: T, seen: Any = ...) -> T:
    """The inverse of `take`: `tree` with those `frames` replaced by `part`. What `seen` shares is not copied."""

    count = len(changed(tree)[0])

    def copied(old: Tensor | None, new: Tensor) -> Tensor:
        whole, new = _of_one_shape(new.new_zeros(count, *new.shape[1:]) if old is None else old, new)
        return whole.index_copy(0, frames, new.expand(len(frames), *whole.shape[1:]))

    return merged(copied, tree, part, seen)


@dataclasses.dataclass(frozen=True)
class _Cast:
    dtype: torch.dtype
    device: torch.device | str | None

    def __call__(self, x: Tensor) -> Tensor:
        target = self.dtype.to_complex() if x.is_complex() else self.dtype.to_real()
        return x.to(self.device or x.device, target if x.is_complex() or x.is_floating_point() else x.dtype)


def cast(tree: T, dtype: torch.dtype, device: torch.device | str | None = None) -> T:
    """Moves every tensor to `device` and the precision of `dtype`; each stays real, complex or integer.

    The fields that a dataclass lists as `exact_fields` get double precision. Large coordinates need it.
    """
    return map_tensors(_Cast(dtype, device), tree)
