"""Imperfect hardware: the RISs' fixed errors, and what a receiver's front end and its neighbours do to y."""

import math

import torch
from torch import Tensor

from unfolded.system.arrays import Array, phasor
from unfolded.system.draws import Draws
from unfolded.system.scenario import Scenario
from unfolded.tensors import abs2, per_frame

# The share of a block that an interferer's burst covers.
BURST = 0.05


def element_gains(scenario: Scenario) -> Tensor:
    """What each element multiplies its commanded phase by [R, N]."""
    gain, phase = _fixed(scenario).normal("element errors", 2, scenario.surfaces, scenario.elements)[0]
    return 10 ** (scenario.gain_error_db * gain / 20) * phasor(math.radians(scenario.phase_error_deg) * phase)


def true_ris(scenario: Scenario) -> Array:
    """The RISs where they are, as opposed to where the receiver is told that they are."""
    ris = scenario.ris
    error = scenario.ris_position_error * _fixed(scenario).normal("RIS position errors", scenario.surfaces, 3)[0]
    return Array(ris.centre + error.numpy(), ris.shape, ris.axes, ris.spacing, ris.wavelength)


def _fixed(scenario: Scenario) -> Draws:
    """Drawn once from `hardware_seed`: the same in every frame and split."""
    return Draws(scenario.hardware_seed, "train", 1)


def distort(y: Tensor, scenario: Scenario, draws: Draws, purpose: str) -> Tensor:
    """y [B, T, ..., M] with an interferer, and then through the oscillator, the mixer and the converters."""
    level, slots = per_frame(abs2(y).flatten(1).mean(1).sqrt(), y), y.shape[1]
    if scenario.interferer_db is not None:
        length = math.ceil(BURST * slots)
        since_start = torch.arange(slots) - draws.integers(f"{purpose} burst", slots - length + 1, 1)
        sent = draws.complex_normal(f"{purpose} interferer", *y.shape[1:-1], 1)
        sent = sent * per_frame((since_start >= 0) & (since_start < length), y)
        channel = draws.complex_normal(f"{purpose} interferer's channel", *[1] * (y.ndim - 2), y.shape[-1])
        y = y + 10 ** (scenario.interferer_db / 20) * level * (sent * channel).to(y.device)
    if scenario.phase_noise_deg:
        jitter = math.radians(scenario.phase_noise_deg) * draws.normal(f"{purpose} phase noise", slots)
        y = y * per_frame(phasor(jitter).to(y.device), y)
    if scenario.iq_image_db is not None:
        y = y + 10 ** (scenario.iq_image_db / 20) * y.conj()
    if scenario.clip_level is not None:
        limit = scenario.clip_level * level / math.sqrt(2)
        y = torch.complex(y.real.clamp(-limit, limit), y.imag.clamp(-limit, limit))
    return y
