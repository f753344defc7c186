"""Describes an ordinary `nn.Module` by what it holds, since nothing recorded how it was constructed.

Rebuilding one from what it holds calls no constructor, and finds its class only among those that the program has
defined already. A constructor is called only if the user has offered its class.
"""

import inspect
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor, nn

from unfolded.support.errors import InputError, require
from unfolded.support.values import encode

CONTENTS = "_contents"
# Besides torch's own bookkeeping: ours, and the views of a recurrent layer's weights.
_NOT_CONTENTS = {*vars(nn.Module()), "_resting", "_is_loaded", "_trained_on", "_flat_weights", "_flat_weight_refs"}
_offered: WeakSet[type] = WeakSet()


def offer(classes: Iterable[type]) -> None:
    _offered.update(classes)


def check_offered(cls: type) -> None:
    """Importing one's own file offers its classes. An installed package brings along many that nobody asked for."""
    folders = Path(getattr(sys.modules.get(cls.__module__), "__file__", None) or "").parts
    is_installed = bool({"site-packages", "dist-packages"} & set(folders))
    require(
        cls in _offered or not is_installed or cls.__module__.startswith(("unfolded.", "torch.nn.modules.")),
        f"{cls.__name__} is of an installed package, so a file cannot have it constructed. If you trust the file, pass "
        f"imports=[{cls.__module__}] to the command, or classes=[{cls.__name__}] to load_model.",
    )


def module_class(name: str, home: str | None = None) -> type[nn.Module] | None:
    """Of several of one name, that of the module `home`, and then the latest, as when a notebook's cell is rerun."""
    found = [cls for cls in subclasses(nn.Module) if cls.__name__ == name and _is_rebuildable(cls)]
    return max(reversed(found), key=lambda cls: (_home(cls) == home, not _home(cls).startswith("torch.")), default=None)


def describe_plain(module: nn.Module) -> dict[str, Any]:
    cls = type(module)
    require(_is_rebuildable(cls), f"A {cls.__name__} cannot be saved. Use the plain module that it was made from.")
    try:
        contents = _contents(module)
    except InputError:
        # A constructor without arguments says all there is to say.
        if not _takes_no_arguments(cls):
            raise
        offer([cls])
        contents = {}
    return {"type": cls.__name__, CONTENTS: {"home": _home(cls), **contents}}


def build_plain(cls: type[nn.Module], contents: Mapping[str, Any], decoded: Callable[[Any], Any]) -> nn.Module:
    """Its weights are zero until they are loaded."""
    if "attributes" not in contents:
        require(_takes_no_arguments(cls), f"{cls.__name__} was not saved with what it holds. Save the model again.")
        check_offered(cls)
        return cls()
    module = object.__new__(cls)
    nn.Module.__init__(module)
    vars(module).update({name: decoded(x) for name, x in contents["attributes"].items() if name not in _NOT_CONTENTS})
    module._modules.update({name: decoded(child) for name, child in contents["children"].items()})
    for name, layout in contents["parameters"].items():
        module._parameters[name] = layout and nn.Parameter(_zeros(decoded(layout)), layout[2])
    for name, layout in contents["buffers"].items():
        module._buffers[name] = layout and _zeros(decoded(layout))
    for name, value in contents["unsaved_buffers"].items():
        module.register_buffer(name, decoded(value), persistent=False)
    if isinstance(module, nn.RNNBase):
        module._init_flat_weights()
    return module


def _contents(module: nn.Module) -> dict[str, Any]:
    name, unsaved = type(module).__name__, module._non_persistent_buffers_set
    require(
        not (module._forward_hooks or module._forward_pre_hooks),
        f"{name} has a forward hook, which a checkpoint cannot hold. Move what it does into `forward`.",
    )

    def encoded(values: Mapping[str, Any]) -> dict[str, Any]:
        return {key: encode(value, f"{name}.{key}") for key, value in values.items()}

    def layout(x: Tensor | None) -> list[Any] | None:
        return None if x is None else [x.dtype, list(x.shape), x.requires_grad]

    parameters = {key: layout(x) for key, x in module._parameters.items()}
    for key in vars(module).get("_resting", ()):
        parameters[key][2] = True  # type: ignore[index]
    return {
        "attributes": encoded({key: x for key, x in vars(module).items() if key not in _NOT_CONTENTS}),
        "children": encoded(module._modules),
        "parameters": encoded(parameters),
        "buffers": encoded({key: layout(x) for key, x in module._buffers.items() if key not in unsaved}),
        "unsaved_buffers": encoded({key: x for key, x in module._buffers.items() if key in unsaved}),
    }


def _takes_no_arguments(cls: type[nn.Module]) -> bool:
    return len(inspect.signature(cls.__init__).parameters) == 1 and not cls.__module__.startswith("torch.")


def _zeros(layout: list[Any]) -> Tensor:
    # One number, so that a file cannot claim more memory than its weights fill.
    return torch.zeros((), dtype=layout[0]).expand(layout[1])


def _home(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"


def _is_rebuildable(cls: type) -> bool:
    """Torch's layers are. Its other modules, and Lightning's, hold code or processes."""
    home = cls.__module__
    return home.startswith("torch.nn.modules.") or home.partition(".")[0] not in ("torch", "lightning", "torchmetrics")


def subclasses(cls: type) -> Iterator[Any]:
    subclass: type
    for subclass in cls.__subclasses__():
        yield subclass
        yield from subclasses(subclass)
