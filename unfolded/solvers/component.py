"""Modules that can be described as plain data and rebuilt from it, without importing anything the data names."""

import inspect
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import torch
from torch import nn

from unfolded.solvers.schedule import Schedule
from unfolded.support.errors import InputError, UnknownName, check_choice, check_number, plain, require
from unfolded.support.plain_modules import CONTENTS, build_plain, check_offered, describe_plain, module_class
from unfolded.support.resting import Resting
from unfolded.support.runtime import uncompiled
from unfolded.support.tensors import as_tensor
from unfolded.support.values import KINDS, Kind, decode, encode

Description = dict[str, Any]

# Of a solver that was unfolded before it became part of another module.
UNFOLDING = "_unfolding"

_REGISTRY: dict[str, type["Component"]] = {}


class Component(Resting):
    """A solver or a receiver stage. Subclasses register under their class name and remember their arguments."""

    _arguments: dict[str, Any]
    __signature__: ClassVar[inspect.Signature]
    # For a constant that has been renamed: the name under which checkpoints store it. Both names work as options.
    stored_as: ClassVar[Mapping[str, str]] = {}
    # Arguments that are large arrays. They are stored as their bytes, which also keeps real ones real.
    large_arrays: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # Otherwise `help` and the API reference would show the arguments of `__new__`.
        cls.__signature__ = _signature(cls)
        owner = _REGISTRY.get(cls.__name__)
        # A user's class never displaces a shipped one, or shipped checkpoints would change their meaning.
        if owner is None or not is_shipped(owner):
            _REGISTRY[cls.__name__] = cls

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        component = super().__new__(cls)
        bound = _signature(cls).bind_partial(*args, **kwargs)
        bound.apply_defaults()
        options = bound.arguments.pop(_variadic(cls, "VAR_KEYWORD"), {})
        component.__dict__["_arguments"] = {**bound.arguments, **options}
        return component

    def __init__(self) -> None:
        super().__init__()

    def __setattr__(self, name: str, value: Any) -> None:
        """Replacing what an argument set counts as having given that argument."""
        if name in self._arguments and hasattr(self, name) and not isinstance(value, Schedule):
            self._arguments[name] = value
        super().__setattr__(self.stored_as.get(name, name), value)

    def __getattr__(self, name: str) -> Any:
        return super().__getattr__(self.stored_as.get(name, name))

    def set_constants(self, constants: Mapping[str, Any]) -> None:
        """Gives schedules other classical values, by name. A mapping reaches those of a part."""
        _set_constants(self, constants, [name for name in _signature(type(self)).parameters if name != "constants"])

    def describe(self) -> Description:
        """The class name and every constructor argument, as plain data. Learned weights are not part of it."""
        cls, name = type(self), type(self).__name__
        is_known = _REGISTRY[name].__qualname__ == cls.__qualname__ and _REGISTRY[name].__module__ == cls.__module__
        require(is_known, f"Another class is called {name}. Rename yours to save it.")
        description: Description = {"type": name}
        for key, given in self._arguments.items():
            if key in self.large_arrays and given is not None:
                description[key] = encode(as_tensor(key, given), key)
                continue
            if not is_shipped(cls):
                description[key] = encode(given, f"{name}'s argument {key}")
                continue
            checked = getattr(self, key, None)
            is_checked = isinstance(checked, Component | int | float | str) and key in _signature(cls).parameters
            description[key] = to_plain(checked if is_checked else given)
        return description


def is_shipped(cls: type) -> bool:
    return cls.__module__.startswith("unfolded.")


def is_all_shipped(model: Any) -> bool:
    """Whether a call runs no code of the user's."""
    return isinstance(model, nn.Module) and all(
        (is_shipped(type(part)) or isinstance(part, nn.ModuleList | nn.ParameterList))
        and not (part._forward_hooks or part._forward_pre_hooks)
        for part in model.modules()
    )


def _set_constants(module: nn.Module, constants: Mapping[str, Any], others: list[str]) -> None:
    parts = {
        name: part for name, part in module.named_children() if any(isinstance(m, Schedule) for m in part.modules())
    }
    parts |= {name: parts[stored] for name, stored in getattr(module, "stored_as", {}).items()}
    for key, value in plain(constants).items():
        part = parts[check_choice(f"{type(module).__name__} option", str(key), dict.fromkeys([*others, *parts]))]
        if isinstance(part, Schedule):
            part.value = check_number(key, value) if part.signed else check_number(key, value, 0)
        else:
            require(isinstance(value, Mapping), f"{key} has constants of its own. Give them by name, not {value!r}.")
            _set_constants(part, value, [])


def _signature(cls: type[nn.Module]) -> inspect.Signature:
    return inspect.Signature(list(inspect.signature(cls.__init__).parameters.values())[1:])


def _variadic(cls: type[nn.Module], kind: str) -> str:
    """The name of the constructor's *arguments or **options, or ""."""
    return next((name for name, p in _signature(cls).parameters.items() if p.kind.name == kind), "")


def describe(module: nn.Module) -> Description:
    """Any module as plain data, from which `build` makes it again."""
    module = uncompiled(module)
    return module.describe() if isinstance(module, Component) else describe_plain(module)


def _describe_part(module: nn.Module) -> Description:
    unfolding = getattr(module, "unfolding", None) if isinstance(uncompiled(module), Component) else None
    return describe(module) | ({UNFOLDING: dict(unfolding)} if unfolding else {})


KINDS["module"] = Kind(nn.Module, _describe_part, lambda data: data)


def to_plain(value: Any) -> Any:
    """An argument of a shipped class. Its arrays become complex."""
    if isinstance(value, nn.Module):
        return _describe_part(value)
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    if getattr(value, "ndim", 0) > 0:
        array = as_tensor("An array", value).detach().to("cpu", torch.complex128)
        return {"real": array.real.tolist(), "imag": array.imag.tolist()}
    return encode(value, "An argument") if isinstance(value, complex) else plain(value)


def from_plain(value: Any) -> Any:
    return decode(value, build)


def as_described_by(earlier: Any, now: Any) -> Any:
    """The description `now` without the options that its classes have gained since `earlier` was stored."""
    if not (isinstance(earlier, dict) and isinstance(now, dict)):
        return now
    cls = _REGISTRY.get(now["type"]) if "type" in now and now["type"] == earlier.get("type") else None
    # A constant that the user has set since is a change, unlike an argument that a release has added.
    gained = set() if cls is None else set(_signature(cls).parameters) - set(earlier)
    return {key: as_described_by(earlier.get(key), x) for key, x in now.items() if key not in gained}


def build(description: Mapping[str, Any]) -> Any:
    """The module that `description` names under `type`, with its other entries as arguments."""
    require(isinstance(description, Mapping), f"A model is described by `type` and options, not by {description!r}.")
    options = dict(description)
    name, contents, unfolding = (options.pop(key, None) for key in ("type", CONTENTS, UNFOLDING))
    cls = _class_named(name, contents and contents["home"])
    if contents is not None:
        return build_plain(cls, contents, from_plain)
    if not issubclass(cls, Component):
        check_offered(cls)
    parameters, starred = _signature(cls).parameters, _variadic(cls, "VAR_POSITIONAL")
    for key in () if _variadic(cls, "VAR_KEYWORD") else options:
        check_choice(f"{name} option", key, parameters)
    for key, parameter in parameters.items():
        is_optional = parameter.default is not parameter.empty or parameter.kind.name.startswith("VAR_")
        require(key in options or is_optional, f"{name} needs the option {key!r}.")
    named = {key: from_plain(value) for key, value in options.items()}
    leading = []
    if extra := named.pop(starred, ()):
        leading = [named.pop(key) for key in list(parameters)[: list(parameters).index(starred)]]
    module: Any = cls(*leading, *extra, **named)
    return module.unfold(**unfolding) if unfolding and not module.unfolding else module


def check_stored(data: Any) -> None:
    """`describe` gives arguments only for a `Component`, so a stored description that gives others some is not ours."""
    if isinstance(data, Mapping) and "type" in data and data.get(CONTENTS) is None:
        cls = _class_named(data["type"], None)
        require(
            issubclass(cls, Component),
            f"it asks to construct a {cls.__name__}, which no checkpoint of ours does. Save the model again.",
        )
    for part in data.values() if isinstance(data, Mapping) else data if isinstance(data, list | tuple) else ():
        if not isinstance(part, float | int | str):
            check_stored(part)


def _class_named(name: Any, home: str | None) -> type[nn.Module]:
    usable = {key: cls for key, cls in _REGISTRY.items() if not inspect.isabstract(cls)}
    cls: Any = None if home else usable.get(str(name))
    if (cls := cls or module_class(str(name), home)) is not None:
        return cls
    try:
        return usable[check_choice("model type", name, [key for key in usable if not key.startswith("_")])]
    except UnknownName as error:
        hint = str(error).partition("Choose from")[0]
        raise InputError(
            f"{hint}If the class is your own, import it first, or pass imports=[its_module] to the command."
        ) from None
