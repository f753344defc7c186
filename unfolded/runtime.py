"""Where and at what precision a run computes."""

import copy
import platform
from importlib.metadata import PackageNotFoundError, version
from typing import TypeVar

import torch

from unfolded.errors import InputError, check_choice, require

Model = TypeVar("Model", bound=torch.nn.Module)

PRECISIONS = {"single": torch.complex64, "double": torch.complex128}


def check_precision(precision: str) -> torch.dtype:
    return PRECISIONS[check_choice("precision", precision, PRECISIONS)]


def check_device(name: str) -> torch.device:
    try:
        device = torch.device(str(name))
    except RuntimeError:
        raise InputError(f"Unknown device {name!r}. Use device=cpu or device=cuda.") from None
    check_choice("device", device.type, ("cpu", "cuda"))
    present = device.type == "cpu" or (device.index or 0) < torch.cuda.device_count()
    require(present, f"device={name} is not available to this build of torch on this machine. Use device=cpu.")
    return device


def on_device(model: Model, device: torch.device) -> Model:
    """`model` itself if its weights are there already, and otherwise a copy, so that the caller's stays where it is."""
    target = torch.empty(0, device=device).device
    if all(tensor.device == target for tensor in model.state_dict().values()):
        return model
    return copy.deepcopy(model).to(target)


def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in ("unfolded", "torch", "numpy", "scipy"):
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            found[package] = "not installed"
    return found
