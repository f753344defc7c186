"""What a user gives the simulator in place of its own draws, as arrays or functions."""

import inspect
from typing import Any

import torch
from torch import Tensor

from unfolded.support.errors import require
from unfolded.support.tensors import as_tensor
from unfolded.system.draws import Draws
from unfolded.system.frames import check_phases
from unfolded.system.scenario import Scenario


def channel(value: Any, scenario: Scenario, draws: Draws) -> Tensor:
    """H [B, R, M, N], or [B, R, S, M, N] in a wide band."""
    wide = {"S": scenario.subcarriers} if scenario.band else {}
    sizes = {"R": scenario.surfaces, **wide, "M": scenario.antennas, "N": scenario.elements}
    return _for_frames("ris_bs_channel", _drawn("ris_bs_channel", value, draws), sizes, draws).to(torch.complex128)


def positions(value: Any, scenario: Scenario, draws: Draws) -> Tensor | None:
    """[B, K, 3] on the CPU, where the geometry is worked out."""
    if value is None:
        return None
    require(scenario.traced is None, "scenario.traced sets where the users are, so leave positions out.")
    found = _for_frames("positions", _drawn("positions", value, draws), {"K": len(scenario.codebook), "": 3}, draws)
    require(not found.is_complex(), "positions must be real, in metres.")
    found, ris = found.to("cpu", torch.float64), scenario.ris
    require(
        bool(ris.faces(ris.toward(found.detach()[..., None, :])).all()),
        "positions must lie in front of every RIS. Move them, or turn the RIS with scenario.ris_axes.",
    )
    return found


def phases(value: Any, scenario: Scenario, draws: Draws, channel: Tensor) -> Tensor:
    """theta [B, R, T, N], on the device of the `channel` H that a function sees."""
    if callable(value) and _required_arguments(value) == 2:
        frames = zip(channel, draws.generators("own ris_phases"), strict=True)
        value = torch.stack([as_tensor("ris_phases", value(*frame)) for frame in frames])
    elif callable(value):
        value = value(channel)
    sizes = {"R": scenario.surfaces, "T": scenario.slots, "N": scenario.elements}
    found = _for_frames("ris_phases", value, sizes, draws)
    check_phases(found)
    return found.to(channel.device, torch.complex128)


def flags(name: str, value: Any, sizes: dict[str, int], draws: Draws) -> Tensor:
    """Bits, or who sends: whole numbers on the CPU."""
    found = _for_frames(name, _drawn(name, value, draws), sizes, draws).cpu()
    require(bool(((found == 0) | (found == 1)).all()), f"{name} must hold only 0 and 1.")
    return (found == 1).long()


def velocities(value: Any, scenario: Scenario, draws: Draws) -> Tensor | None:
    """[B, K, 3] on the CPU."""
    if value is None:
        return None
    found = _for_frames("velocities", _drawn("velocities", value, draws), {"K": len(scenario.codebook), "": 3}, draws)
    require(not found.is_complex(), "velocities must be real, in m/s.")
    return found.to("cpu", torch.float64)


def _required_arguments(function: Any) -> int:
    parameters = inspect.signature(function.forward if isinstance(function, torch.nn.Module) else function).parameters
    return sum(p.default is p.empty and p.kind.name.startswith("POSITIONAL") for p in parameters.values())


def _drawn(name: str, value: Any, draws: Draws) -> Any:
    if not callable(value):
        return value
    require(_required_arguments(value) <= 1, f"As a function, {name} takes one argument: a NumPy generator.")
    return torch.stack([as_tensor(name, value(rng)) for rng in draws.generators(f"own {name}")])


def _for_frames(name: str, value: Any, sizes: dict[str, int], draws: Draws) -> Tensor:
    array, shape = as_tensor(name, value), tuple(sizes.values())
    axes = ", ".join(f"{axis}={size}".lstrip("=") for axis, size in sizes.items())
    require(
        array.shape in (shape, (1, *shape), (len(draws), *shape)),
        f"{name} must have shape [{axes}] or [B={len(draws)}, {axes}], not {list(array.shape)}. "
        "Change it, or else the scenario or the number of frames.",
    )
    require(array.is_meta or bool(array.isfinite().all()), f"{name} holds NaN or Inf. Every entry must be finite.")
    return array.expand(len(draws), *shape)
