"""Where and at what precision a run computes."""

import copy
import platform
import random
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.metadata import PackageNotFoundError, version
from typing import Any, TypeVar

import numpy as np
import torch

from unfolded import __version__
from unfolded.support.errors import InputError, check_choice, require

Model = TypeVar("Model")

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
    if not isinstance(model, torch.nn.Module):
        return model
    target = torch.empty(0, device=device).device
    if all(tensor.device == target for tensor in model.state_dict().values() if torch.is_tensor(tensor)):
        return model
    return copy.deepcopy(model).to(target)


def uncompiled(model: Any) -> Any:
    """What a `torch.compile` wrapper holds, or else `model`."""
    return vars(model).get("_modules", {}).get("_orig_mod", model) if isinstance(model, torch.nn.Module) else model


@contextmanager
def full_precision() -> Iterator[None]:
    """Suspends autocast, coarse matrix products and a default device: the inputs alone say how and where to compute."""
    with ExitStack() as stack:
        if not torch.compiler.is_compiling():
            for kind in ("cpu", "cuda"):
                if torch.is_autocast_enabled(kind):
                    stack.enter_context(torch.autocast(kind, enabled=False))
            if torch.get_default_device().type != "cpu":
                stack.enter_context(torch.device("cpu"))
            _use_exact_products(stack)
        yield


def _use_exact_products(stack: ExitStack) -> None:
    # Each backend has a setting of its own, and the common one raises if they disagree.
    backends: list[Any] = [getattr(torch.backends.mkldnn, "matmul"), torch.backends.cuda.matmul]  # noqa: B009
    for backend in backends:
        if backend.fp32_precision not in ("ieee", "none"):
            stack.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
            backend.fp32_precision = "ieee"


def own_random_state() -> Any:
    """A context that leaves torch's generators as it found them."""
    return torch.random.fork_rng(range(torch.cuda.device_count()) if torch.cuda.is_initialized() else [])


@contextmanager
def seeded_globally(seed: int, device: torch.device) -> Iterator[None]:
    """Seeds the global generators of torch, NumPy and Python, and leaves them as it found them."""
    of_numpy, of_python = np.random.get_state(legacy=False), random.getstate()
    with torch.random.fork_rng([device] if device.type == "cuda" else [], device_type="cuda"):
        try:
            # Torch's and NumPy's generators are of one kind, so they must not get the same seed.
            torch.default_generator.manual_seed(seed)
            np.random.seed([seed % 2**32, seed >> 32, 1])
            random.seed(seed)
            if device.type == "cuda":
                torch.cuda.default_generators[device.index or torch.cuda.current_device()].manual_seed(seed)
            yield
        finally:
            np.random.set_state(of_numpy)
            random.setstate(of_python)


def versions() -> dict[str, str]:
    found = {"python": platform.python_version(), "unfolded": __version__}
    for package in ("torch", "numpy", "scipy"):
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            found[package] = "not installed"
    return found
