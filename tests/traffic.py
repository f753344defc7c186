"""Counts what would make a GPU wait: operations, uploads from the host, and reads of a tensor's value."""

import traceback
from collections import Counter

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten
READS = {
    aten._local_scalar_dense.default,
    aten.nonzero.default,
    aten.is_nonzero.default,
    aten.equal.default,
    aten.masked_select.default,
    aten.repeat_interleave.Tensor,
    aten._unique2.default,
    aten._linalg_check_errors.default,
    aten._linalg_eigh.default,
    aten._linalg_svd.default,
}
INDEXING = {aten.index.Tensor, aten.index_put.default, aten.index_put_.default}


def _place():
    ours = [frame for frame in traceback.extract_stack() if "/unfolded/" in frame.filename]
    return " < ".join(f"{frame.name}:{frame.lineno}" for frame in ours[:-4:-1])


class _Lists(TorchFunctionMode):
    """On a CPU these two read a tensor without reaching the dispatcher."""

    def __init__(self, reads):
        super().__init__()
        self.reads = reads

    def __torch_function__(self, function, types, arguments=(), named=None):
        if function in (torch.Tensor.tolist, torch.Tensor.numpy):
            self.reads[_place()] += 1
        return function(*arguments, **named or {})


class Traffic(TorchDispatchMode):
    """`uploads` and `reads` are counted by the place that asked for them."""

    def __init__(self):
        super().__init__()
        self.operations, self.uploads, self.reads = 0, Counter(), Counter()
        self.lists = _Lists(self.reads)

    def __enter__(self):
        self.lists.__enter__()
        return super().__enter__()

    def __exit__(self, *error):
        super().__exit__(*error)
        self.lists.__exit__(*error)

    def __torch_dispatch__(self, function, types, arguments=(), named=None):
        self.operations += 1
        is_masked = function in INDEXING and any(x is not None and x.dtype == torch.bool for x in arguments[1])
        if function in READS or is_masked:
            self.reads[_place()] += 1
        if function is aten.lift_fresh.default:
            self.uploads[_place()] += 1
        return function(*arguments, **named or {})
