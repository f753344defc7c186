"""Imperfect hardware: the RISs' fixed errors, and what a receiver's front end and its neighbours do to y."""

import math
from typing import Any

import torch
from torch import Tensor

from unfolded.support.tensors import abs2, one_if_zero, per_frame
from unfolded.system.draws import Draws
from unfolded.system.geometry.arrays import Array, phasor
from unfolded.system.geometry.poses import moved, survey_spread
from unfolded.system.scenario import Scenario
from unfolded.system.waveform.response import responded_to, through_own

# The share of a block that an interferer's burst covers.
BURST = 0.05


def element_gains(scenario: Scenario) -> Tensor:
    """What each element multiplies its commanded phase by [R, N]."""
    errors = _fixed(scenario).normal("element errors", 2, scenario.surfaces, scenario.elements)[0]
    return _gains(errors, scenario.gain_error_db, scenario.phase_error_deg)


def antenna_gains(scenario: Scenario) -> Tensor:
    """What each antenna's receiver chain multiplies its signal and its noise by [M]."""
    errors = _fixed(scenario).normal("antenna errors", 2, scenario.antennas)[0]
    return _gains(errors, scenario.antenna_gain_error_db, scenario.antenna_phase_error_deg)


def _gains(errors: Tensor, decibels: float, degrees: float) -> Tensor:
    return 10 ** (decibels * errors[0] / 20) * phasor(math.radians(degrees) * errors[1])


def applied_phases(phases: Tensor, scenario: Scenario, own_response: Any) -> dict[str, Any]:
    """The truth's fields on what the RISs make of the commanded `phases` [B, R, T, N]."""
    responded = responded_to(phases, scenario.element_response)
    responded = responded if own_response is None else through_own("ris_response", own_response, responded)
    gains = element_gains(scenario).to(phases.device).expand(len(phases), -1, -1)
    return {
        "ris_phases": responded * gains[:, :, None],
        "element_gains": gains,
        "element_response": None if responded is phases else responded / one_if_zero(phases),
    }


def true_ris(scenario: Scenario) -> Array:
    """The RISs where they are, as opposed to where the receiver is told that they are."""
    if not (spread := survey_spread(scenario)).any():
        return scenario.ris
    errors = [_fixed(scenario).normal(f"RIS {name} errors", scenario.surfaces, 3)[0] for name in ("position", "angle")]
    return moved(scenario.ris, spread * torch.cat(errors, 1).numpy())


def _fixed(scenario: Scenario) -> Draws:
    """Drawn once from `hardware_seed`: the same in every frame and split."""
    return Draws(scenario.hardware_seed, "train", 1)


def distort(y: Tensor, scenario: Scenario, draws: Draws, purpose: str) -> Tensor:
    """y [B, T, ..., M] with an interferer, and then through the chains, oscillator, mixer and converters."""
    level, slots = per_frame(abs2(y).flatten(1).mean(1).sqrt(), y), y.shape[1]
    if scenario.interferer_db is not None:
        length = math.ceil(BURST * slots)
        since_start = torch.arange(slots) - draws.integers(f"{purpose} burst", slots - length + 1, 1)
        sent = draws.complex_normal(f"{purpose} interferer", *y.shape[1:-1], 1)
        sent = sent * per_frame((since_start >= 0) & (since_start < length), y)
        channel = draws.complex_normal(f"{purpose} interferer's channel", *[1] * (y.ndim - 2), y.shape[-1])
        y = y + 10 ** (scenario.interferer_db / 20) * level * (sent * channel).to(y.device)
    if scenario.antenna_phase_error_deg or scenario.antenna_gain_error_db:
        y = y * antenna_gains(scenario).to(y.device)
    if scenario.phase_noise_deg:
        jitter = math.radians(scenario.phase_noise_deg) * draws.normal(f"{purpose} phase noise", slots)
        y = y * per_frame(phasor(jitter).to(y.device), y)
    if scenario.iq_image_db is not None:
        y = y + 10 ** (scenario.iq_image_db / 20) * y.conj()
    if scenario.clip_level is not None:
        limit = scenario.clip_level * level / math.sqrt(2)
        y = torch.complex(y.real.clamp(-limit, limit), y.imag.clamp(-limit, limit))
    return y
