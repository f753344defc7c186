"""Reads the fields of any model's result, and the scores and losses that several tasks share.

Losses are logarithmic in the error, so that no failed frame rules a batch.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from unfolded.support.errors import require
from unfolded.support.tensors import abs2, as_tensor, finite_frames, per_frame
from unfolded.tasks.base import Samples

# An NMSE below this earns nothing more.
NMSE_FLOOR = 1e-9


def fields_of(result: Any, names: Collection[str]) -> dict[str, Tensor]:
    """Those of the `names` that a mapping or an object has. A bare array is the first of them."""
    if isinstance(result, Tensor | np.ndarray):
        result = {next(iter(names)): result}
    values = {name: result.get(name) if isinstance(result, Mapping) else getattr(result, name, None) for name in names}
    found = {name: as_tensor(name, x) for name, x in values.items() if x is not None and not callable(x)}
    held = f"the keys {list(result)}" if isinstance(result, Mapping) else f"a {type(result).__name__}"
    require(len(found) > 0, f"The model returned {held}. Return a dict or an object with some of: {', '.join(names)}.")
    return found


def read_estimate(
    result: Any, shapes: Mapping[str, Sequence[int]], like: Tensor, nowhere: Tensor | None = None
) -> tuple[dict[str, Tensor], Samples]:
    """The fields of `shapes` in double precision beside `like`, and the sample "failed" if some frame is not finite.

    A failed frame must count. It becomes zeros, and its positions `nowhere`, as a receiver's do that knows nothing.
    """
    fields, failed = {}, torch.zeros(len(like), dtype=torch.bool, device=like.device)
    for name, x in fields_of(result, shapes).items():
        require(
            list(x.shape) == list(shapes[name]),
            f"The model's {name} must have shape {list(shapes[name])}, not {list(x.shape)}.",
        )
        x = x.detach().to(like.device, torch.complex128 if x.is_complex() else torch.float64)
        x = x.nan_to_num(math.nan) if name == "llr" else x
        is_finite = finite_frames([x.clamp(-1, 1) if name == "llr" else x])
        blank = nowhere if name == "positions" and nowhere is not None else x.new_zeros(())
        fields[name], failed = torch.where(per_frame(is_finite, x), x, blank), failed | ~is_finite
    if "llr" in fields and "bits" not in fields:
        fields["bits"] = (fields["llr"] <= 0).double()
    if "reliable" in fields:
        fields["reliable"] = fields["reliable"] != 0
    return fields, {"failed": failed} if failed.is_meta or failed.any() else {}


def nmse(estimate: Tensor, truth: Tensor) -> Tensor:
    """Per frame [B]."""
    scale = truth.flatten(1).abs().amax(1, keepdim=True)
    return abs2((estimate - truth).flatten(1) / scale).sum(1) / abs2(truth.flatten(1) / scale).sum(1)


def bit_samples(bits: Tensor, truth: Tensor) -> Samples:
    errors = (bits != truth).flatten(1).sum(1)
    return {"ber": errors.double() / truth[0].numel(), "bit_errors": errors}


def nmse_loss(estimate: Tensor, truth: Tensor, floor: float = NMSE_FLOOR) -> Tensor:
    require(
        estimate.shape == truth.shape, f"The model must give the shape {list(truth.shape)}, not {list(estimate.shape)}."
    )
    return (nmse(estimate, truth) + floor).log()


def bit_loss(llr: Tensor, bits: Tensor) -> Tensor:
    require(llr.shape == bits.shape, f"The model's llr must have shape {list(bits.shape)}, not {list(llr.shape)}.")
    return softplus(torch.where(bits == 1, llr, -llr)).log1p().flatten(1).mean(1)


def summed(terms: list[Tensor]) -> Tensor:
    require(len(terms) > 0, "The truth holds nothing to compare the model's result with. Pass a loss of your own.")
    return sum(terms[1:], terms[0])
