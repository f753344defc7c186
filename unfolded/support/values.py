"""The values that a user's module holds, as plain data and back. Only the kinds listed here are ever made."""

import base64
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from unfolded.support.errors import InputError, check_choice, plain
from unfolded.support.tensors import as_tensor, raw_bytes

TAG = "$"

_NAMES = ("relu", "gelu", "silu", "elu", "leaky_relu", "softplus", "mish", "tanh", "sigmoid", "softmax", "sin", "abs")
_ACTIVATIONS = {
    f"{home.__name__}.{name}": getattr(home, name)
    for home in (torch, nn.functional)
    for name in _NAMES
    if hasattr(home, name)
}
_DTYPES = {str(dtype): dtype for dtype in vars(torch).values() if isinstance(dtype, torch.dtype)}


@dataclass(frozen=True)
class Kind:
    cls: Any
    to_data: Callable[[Any], Any]  # whose result is encoded in turn
    from_data: Callable[[Any], Any]


def _tensor_data(tensor: Tensor) -> list[Any]:
    return [tensor.dtype, list(tensor.shape), base64.b64encode(raw_bytes(tensor)).decode()]


def _tensor(data: list[Any]) -> Tensor:
    dtype, shape, text = data
    content = bytearray(base64.b64decode(text))
    return (torch.frombuffer(content, dtype=dtype) if content else torch.empty(0, dtype=dtype)).reshape(shape)


# Subclasses stand before their bases. Modules and scenarios add themselves.
KINDS = {
    "complex": Kind(complex, lambda x: [x.real, x.imag], lambda parts: complex(*parts)),
    "size": Kind(torch.Size, list, torch.Size),
    "tuple": Kind(tuple, list, tuple),
    "set": Kind(set, lambda x: sorted(x, key=repr), set),
    "range": Kind(range, lambda x: [x.start, x.stop, x.step], lambda parts: range(*parts)),
    "dict": Kind(dict, lambda x: [list(item) for item in x.items()], dict),
    "path": Kind(PurePath, str, Path),
    "dtype": Kind(torch.dtype, str, _DTYPES.__getitem__),
    "device": Kind(torch.device, str, torch.device),
    "parameter": Kind(nn.Parameter, _tensor_data, lambda data: nn.Parameter(_tensor(data))),
    "tensor": Kind(Tensor, _tensor_data, _tensor),
    "array": Kind(np.ndarray, lambda x: _tensor_data(as_tensor("An array", x)), lambda data: _tensor(data).numpy()),
}


def encode(value: Any, place: str) -> Any:
    """`place` names the value, should it be of no kind that can be stored."""
    value = plain(value) if isinstance(value, np.generic) else value
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) is list:
        return [encode(item, place) for item in value]
    # A named tuple would come back without its names.
    for name, kind in KINDS.items() if not hasattr(value, "_fields") else ():
        if isinstance(value, kind.cls):
            data = kind.to_data(value)
            return data if isinstance(data, dict) and "type" in data else {TAG: name, "data": encode(data, place)}
    for name, function in _ACTIVATIONS.items():
        if value is function:
            return {TAG: "activation", "data": name}
    raise InputError(
        f"{place} is a {type(value).__name__}, which a checkpoint cannot hold. "
        "Give it numbers, text, arrays or modules, or make it a method of the class."
    )


def decode(data: Any, build: Callable[[Mapping[str, Any]], Any]) -> Any:
    """`build` makes the modules."""
    if isinstance(data, list):
        return [decode(item, build) for item in data]
    if not isinstance(data, Mapping):
        return data
    if "type" in data:
        return build(data)
    if set(data) == {"real", "imag"}:
        return torch.complex(*(torch.tensor(data[part], dtype=torch.float64) for part in ("real", "imag")))
    if TAG not in data:
        return {key: decode(item, build) for key, item in data.items()}
    if data[TAG] == "activation":
        return _ACTIVATIONS[check_choice("activation", data["data"], _ACTIVATIONS)]
    return KINDS[check_choice("kind of value", data[TAG], KINDS)].from_data(decode(data["data"], build))
