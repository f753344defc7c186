"""`design_phases`: every design behind one door."""

import functools
import inspect
import math
from typing import Any

import torch
from torch import Tensor, nn

from unfolded.data.checkpoint_files import read_checkpoint_file
from unfolded.design.classical import beams, optimised
from unfolded.design.region import at_carrier, modes_of
from unfolded.solvers.component import build
from unfolded.support.errors import check_choice, check_number, require
from unfolded.support.files import shipped
from unfolded.support.runtime import full_precision
from unfolded.support.tensors import as_tensor, constant
from unfolded.system.channels import line_of_sight, ris_bs_channel
from unfolded.system.draws import Draws
from unfolded.system.frames import Paths
from unfolded.system.geometry.arrays import phasor
from unfolded.system.phases import DESIGNERS, draw_phases
from unfolded.system.scenario import DESIGNS_FOR_H, PHASE_DESIGNS, Scenario

# At equal transmit energy, how many times the variance of an angle from stage 1 exceeds one from designed phases.
# It and the least weight that still pays were chosen on validation frames of `wide`.
ERROR_RATIO, LEAST_TRUST = 40.0, 0.35


@full_precision()
def design_phases(
    scenario: Scenario,
    H: Any,
    method: str | None = None,
    *,
    network: Any = None,
    trust: float = 1.0,
    seed: int = 0,
    **options: Any,
) -> Tensor:
    """Phases [B, R, T, N] of modulus one, for the scenario's block length, `user_region` and `phase_bits`.

    Args:
        H: [B, R, M, N] or [B, R, S, M, N], as the receiver has it, at any scale. Without the frame axis, the
            result has none.
        method: "random", "dft", "steered", "beams", "optimised" or "learned"; by default the scenario's `phase_design`.
        network: for "learned", a `PhaseNetwork` or a receiver that has one, in place of the shipped one.
        trust: from 0 to 1, the weight of H's scattered paths beside its lines of sight. In an estimated H their angles
            have errors that pass into the positions, while the geometry gives those of a line of sight exactly.
        seed: of "random" and "steered". The other designs are functions of H alone.
        options: `preference`, `points` and `reach` of "beams", or `steps` and `learning_rate` of "optimised".
    """
    method = check_choice("phase design", method or scenario.phase_design, PHASE_DESIGNS)
    given = as_tensor("H", H)
    channel = given.to(torch.promote_types(given.dtype, torch.complex64))
    is_one_frame = channel.ndim == 3 or (channel.ndim == 4 and _is_by_subcarrier(channel[None], scenario))
    channel = channel[None] if is_one_frame else channel
    channel = at_carrier(channel) if _is_by_subcarrier(channel, scenario) else channel
    require(
        channel.ndim == 4 and channel.numel() > 0 and channel.shape[1::2] == (scenario.surfaces, scenario.elements),
        f"H must have shape [B, R={scenario.surfaces}, M, N={scenario.elements}], not {list(given.shape)}.",
    )
    require(channel.is_meta or bool(channel.isfinite().all()), "H holds NaN or Inf. Every entry must be finite.")
    require(network is None or method == "learned", f"network has no effect on {method} phases. Leave it out.")
    design: Any = {"beams": beams, "optimised": optimised}.get(method)
    for name in options:
        check_choice(
            f"option of {method} phases", name, list(inspect.signature(design).parameters)[2:] if design else []
        )
    if check_number("trust", trust, 0, 1) < 1:
        require(method in DESIGNS_FOR_H, f"trust has no effect on {method} phases. Leave it out.")
        channel = trust * channel + (1 - trust) * _along_line_of_sight(channel, scenario)
    if method in DESIGNS_FOR_H:
        design = design or _network(network)
        phases = _as_the_elements_allow(design(scenario, modes_of(channel), **options), scenario)
    else:
        phases = draw_phases(scenario.replace(phase_design=method), Draws(seed, "test", len(channel)), "user")
    phases = phases.to(channel.device, channel.dtype)
    return phases[0] if is_one_frame else phases


def _is_by_subcarrier(channel: Tensor, scenario: Scenario) -> bool:
    return channel.ndim == 5 and channel.shape[1:3] == (scenario.surfaces, scenario.subcarriers)


def trust_in_estimate(slots: int, energy_ratio: float) -> float:
    """The `trust` for a block of `slots` that has `energy_ratio` times the transmit energy of stage 1."""
    # Short blocks need every path to tell the users apart.
    return max(LEAST_TRUST, (1 + ERROR_RATIO * energy_ratio) ** -0.5) if slots >= 32 else 1.0


def _along_line_of_sight(channel: Tensor, scenario: Scenario) -> Tensor:
    angles = line_of_sight(scenario.bs, scenario.ris)[None, :, None]
    straight = Paths(angles, torch.ones_like(angles[..., 0], dtype=torch.complex128))
    response = constant(ris_bs_channel(straight, scenario.bs, scenario.ris), channel).to(channel.dtype)
    return response * (response.conj() * channel).mean((2, 3), keepdim=True)


def _network(given: Any) -> nn.Module:
    network = _shipped_network() if given is None else getattr(given, "design", given)
    require(isinstance(network, nn.Module), "network must be a PhaseNetwork, or a receiver that has one as `design`.")
    return network


@functools.cache
@torch.inference_mode(False)
def _shipped_network() -> nn.Module:
    content = read_checkpoint_file(shipped("checkpoints") / "phase_design.pt")
    network = build(content["model"]["design"])
    own = {name.removeprefix("design."): x for name, x in content["weights"].items() if name.startswith("design.")}
    network.load_state_dict(own)
    return network.requires_grad_(False)


def _as_the_elements_allow(phases: Tensor, scenario: Scenario) -> Tensor:
    phases = phases[:, :, :1].expand_as(phases) if scenario.hold_phases else phases
    if not scenario.phase_bits:
        return phases
    step = 2 * math.pi / 2**scenario.phase_bits
    rounded = phasor((phases.detach().angle() / step).round() * step)
    # Rounding has no gradient, so training takes it for the identity.
    return rounded + (phases - phases.detach())


DESIGNERS.update(dict.fromkeys(DESIGNS_FOR_H, design_phases))
