"""What is tried before the first step, so that no run is spent on a model that cannot learn or cannot be kept."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from unfolded.solvers.component import is_all_shipped
from unfolded.support.errors import notify, require
from unfolded.support.runtime import own_random_state
from unfolded.support.tensors import changed
from unfolded.tasks.base import Batch
from unfolded.training.checkpoints import Checkpoint, weights_of
from unfolded.training.objective import Objective

MAX_NAMED = 8


def is_all_ours(model: nn.Module, objective: Objective) -> bool:
    """Our own models have constants that a given task never reads, of which no user needs to hear."""
    return is_all_shipped(model) and objective.loss is None and type(objective.task).__module__.startswith("unfolded.")


def check_gradients(model: nn.Module, objective: Objective, batch: Batch) -> list[str]:
    """Names the parameters that the loss does not depend on, and returns them."""
    loss = objective(model.eval(), batch, 0)
    learning = {name: p for name, p in model.named_parameters() if p.requires_grad}
    require(
        loss.requires_grad,
        f"No gradient reaches {_listed(learning)}. The loss must depend on them, with no detach or NumPy between.",
    )
    gradients = torch.autograd.grad(loss, list(learning.values()), allow_unused=True)
    unreached = [name for name, gradient in zip(learning, gradients, strict=True) if gradient is None]
    require(len(unreached) < len(learning), f"No gradient reaches {_listed(learning)}. The loss must depend on them.")
    if unreached:
        notify(f"No gradient reaches {_listed(unreached)}, so training leaves them as they are.")
    return unreached


def name_unmoved(model: nn.Module, before: dict[str, Tensor]) -> None:
    """A rounding or an argmax passes a gradient that is always zero."""
    if unmoved := [
        name for name, p in model.named_parameters() if name in before and torch.equal(p.cpu(), before[name])
    ]:
        notify(f"The gradient of {_listed(unmoved)} was zero or not finite in every step, so they learned nothing.")


@torch.no_grad()
def check_round_trip(model: nn.Module, checkpoint: Checkpoint, batch: Batch) -> None:
    """The model that a checkpoint gives back must compute what this one does."""
    twin = replace(checkpoint, weights=weights_of(model)).learned()

    def outputs(module: nn.Module) -> list[Tensor]:
        with own_random_state():
            torch.manual_seed(0)
            result = module.eval()(*batch.inputs)
        return changed(dict(enumerate(result)) if isinstance(result, tuple | list) else _as_tree(result))

    first = outputs(model)
    if _are_close(first, outputs(model)):
        require(
            _are_close(first, outputs(twin)),
            "The model cannot be saved: rebuilt from its constructor's arguments and its state_dict, it computes "
            "something else. Register its other tensors as buffers, and set nothing on it after constructing it.",
        )


def _as_tree(result: Any) -> Any:
    return vars(result) if type(result).__name__ == "SimpleNamespace" else result


def _are_close(first: list[Tensor], second: list[Tensor]) -> bool:
    return len(first) == len(second) and all(
        a.shape == b.shape and torch.allclose(a, b.to(a.dtype), 1e-4, 1e-6, equal_nan=True)
        for a, b in zip(first, second, strict=True)
    )


def _listed(names: Iterable[str]) -> str:
    names = [name.replace("_orig_mod.", "") for name in names]
    # The user's own layers come before our constants.
    names.sort(key=lambda name: name.endswith(".offset"))
    return ", ".join(names[:MAX_NAMED]) + (f" and {len(names) - MAX_NAMED} more" if len(names) > MAX_NAMED else "")
