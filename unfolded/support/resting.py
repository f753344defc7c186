"""A loaded model keeps no graph for gradients until someone shows that they mean to train it."""

from collections.abc import Iterator
from typing import Any, Self

from torch import nn


def rest(model: nn.Module) -> None:
    """Switches the gradients of `model` off, until `wake`."""
    for module in model.modules():
        learning = [name for name, p in module._parameters.items() if p is not None and p.requires_grad]
        for name in learning:
            module.get_parameter(name).requires_grad_(False)
        vars(module)["_resting"] = learning
    vars(model)["_is_loaded"] = True


def wake(model: nn.Module) -> None:
    vars(model).pop("_is_loaded", None)
    for module in model.modules():
        for name in vars(module).pop("_resting", ()):
            module.get_parameter(name).requires_grad_(True)


class Resting(nn.Module):
    """Wakes when asked for its parameters, when put in training mode, and when another module takes it in."""

    def named_parameters(self, *arguments: Any, **named: Any) -> Iterator[tuple[str, nn.Parameter]]:
        if "_resting" in vars(self):
            wake(self)
        return super().named_parameters(*arguments, **named)

    def named_modules(self, memo: Any = None, *arguments: Any, **named: Any) -> Any:
        if memo is not None and "_is_loaded" in vars(self):
            wake(self)
        return super().named_modules(memo, *arguments, **named)

    def train(self, mode: bool = True) -> Self:
        if mode and "_resting" in vars(self):
            wake(self)
        return super().train(mode)
