"""Runs a model on the meta device, which stands in for a GPU."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from unfolded.support.tensors import map_tensors

_layouts = {}


def _signature(x):
    if isinstance(x, torch.Tensor):
        return x.shape, x.stride(), x.dtype, x.device
    return tuple(map(_signature, x)) if isinstance(x, list | tuple) else (type(x), x)


class _RememberedShapes(TorchDispatchMode):
    """Torch checks a meta operation in slow Python. Arguments that have passed once need not be checked again."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if operation.is_view or operation._schema.is_mutable:
            return operation(*args, **kwargs)
        key = operation, _signature(args), _signature(list(kwargs.items()))
        if key in _layouts:
            shape, stride, dtype, device = _layouts[key]
            return torch.empty_strided(shape, stride, dtype=dtype, device=device)
        result = operation(*args, **kwargs)
        if isinstance(result, torch.Tensor) and result.is_meta:
            _layouts[key] = _signature(result)
        return result


def on_meta(model, *inputs):
    with _RememberedShapes():
        return model(*map_tensors(lambda x: x.to("meta"), inputs))
