"""Modules that can be described as plain data and rebuilt from it, without importing anything the data names."""

import inspect
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import nn

from unfolded.errors import InputError, check_choice, require

Description = dict[str, Any]

_REGISTRY: dict[str, type["Component"]] = {}


class Component(nn.Module):
    """A solver or a receiver stage. Subclasses register under their class name and remember their arguments."""

    _arguments: dict[str, Any]

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        owner = _REGISTRY.get(cls.__name__)
        # A user's class never displaces a shipped one, or shipped checkpoints would change their meaning.
        if owner is None or not owner.__module__.startswith("unfolded."):
            _REGISTRY[cls.__name__] = cls

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        component = super().__new__(cls)
        bound = _signature(cls).bind_partial(*args, **kwargs)
        bound.apply_defaults()
        component.__dict__["_arguments"] = dict(bound.arguments)
        return component

    def __init__(self) -> None:
        super().__init__()

    def describe(self) -> Description:
        """The class name and every constructor argument, as plain data. Learned weights are not part of it."""
        name = type(self).__name__
        require(_REGISTRY[name] is type(self), f"Another class is called {name}. Rename yours to save it.")
        description: Description = {"type": name}
        for key, given in self._arguments.items():
            current = getattr(self, key, None)
            description[key] = to_plain(current if isinstance(current, Component | int | float | str) else given)
        return description


def _signature(cls: type[Component]) -> inspect.Signature:
    return inspect.Signature(list(inspect.signature(cls.__init__).parameters.values())[1:])


def to_plain(value: Any) -> Any:
    if isinstance(value, Component):
        return value.describe()
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    if getattr(value, "ndim", 0) > 0:
        array = torch.as_tensor(value).to("cpu", torch.complex128)
        return {"real": array.real.tolist(), "imag": array.imag.tolist()}
    return value.item() if hasattr(value, "item") else value


def from_plain(value: Any) -> Any:
    if isinstance(value, Mapping) and set(value) == {"real", "imag"}:
        return torch.complex(*(torch.tensor(value[part], dtype=torch.float64) for part in ("real", "imag")))
    return build(value) if isinstance(value, Mapping) else value


def as_described_by(earlier: Any, now: Any) -> Any:
    """The description `now` without the options that its classes have gained since `earlier` was stored."""
    if not (isinstance(earlier, dict) and isinstance(now, dict)):
        return now
    is_same_class = "type" in now and now["type"] == earlier.get("type")
    return {key: as_described_by(earlier.get(key), x) for key, x in now.items() if key in earlier or not is_same_class}


def build(description: Mapping[str, Any]) -> Any:
    """The component that `description` names under `type`, with its other entries as arguments."""
    require(isinstance(description, Mapping), f"A model is described by `type` and options, not by {description!r}.")
    options = dict(description)
    name = options.pop("type", None)
    usable = [key for key, cls in _REGISTRY.items() if not inspect.isabstract(cls) and not key.startswith("_")]
    try:
        cls = _REGISTRY[check_choice("model type", name, usable)]
    except InputError as error:
        hint = str(error).partition("Choose from")[0]
        raise InputError(f"{hint}See docs/receivers.md, or import your own class of that name first.") from None
    parameters = _signature(cls).parameters
    for key in options:
        check_choice(f"{name} option", key, parameters)
    for key, parameter in parameters.items():
        require(key in options or parameter.default is not parameter.empty, f"{name} needs the option {key!r}.")
    return cls(**{key: from_plain(value) for key, value in options.items()})
