"""Imperfect hardware. Its errors are drawn once from `hardware_seed`: they are the same in every frame and split."""

import math

import torch
from torch import Tensor

from unfolded.system.arrays import phasor
from unfolded.system.draws import Draws
from unfolded.system.scenario import Scenario


def element_gains(scenario: Scenario) -> Tensor:
    """What each element multiplies its commanded phase by [R, N]."""
    gain, phase = _draws(scenario).normal("element errors", 2, scenario.surfaces, scenario.elements)[0]
    return 10 ** (scenario.gain_error_db * gain / 20) * phasor(math.radians(scenario.phase_error_deg) * phase)


def true_ris_positions(scenario: Scenario) -> Tensor:
    """Where the RISs are [R, 3], as opposed to where the receiver is told that they are."""
    error = scenario.ris_position_error * _draws(scenario).normal("RIS position errors", scenario.surfaces, 3)[0]
    return torch.tensor(scenario.ris_positions, dtype=torch.float64) + error


def _draws(scenario: Scenario) -> Draws:
    return Draws(scenario.hardware_seed, "train", 1)
