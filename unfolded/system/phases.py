"""The phases that the RISs apply in each slot."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from unfolded.system.channels import line_of_sight
from unfolded.system.draws import Draws
from unfolded.system.geometry.arrays import phasor
from unfolded.system.scenario import DESIGNS_FOR_H, Scenario

# `unfolded.design`, which stands on this package, enters the designs that look at H here.
DESIGNERS: dict[str, Callable[[Scenario, Tensor], Tensor]] = {}


def draw_phases(scenario: Scenario, draws: Draws, purpose: str) -> Tensor:
    """theta [B, R, T, N]. Slots are drawn in order, so a short block is the start of a long one."""
    size = (scenario.slots, scenario.surfaces, scenario.elements)
    if scenario.phase_design in ("random", *DESIGNS_FOR_H):
        turns = draws.uniform(f"{purpose} phases", *size)
    else:
        turns = _dft(scenario) if scenario.phase_design == "dft" else _steered(scenario, draws, purpose)
        # Half a step makes the truncation below a rounding.
        turns = (turns + (0.5 ** (scenario.phase_bits + 1) if scenario.phase_bits else 0)).expand(len(draws), *size) % 1
    if scenario.hold_phases:
        turns = turns[:, :1].expand_as(turns)
    if scenario.phase_bits:
        turns = (turns * 2**scenario.phase_bits).floor() / 2**scenario.phase_bits
    return phasor(2 * math.pi * turns.transpose(1, 2).contiguous())


def _dft(scenario: Scenario) -> Tensor:
    """In turns [T, R, N]: a DFT of T points, or N if that is more, whose columns the RISs take one after the other.

    RISs that shared their columns could not be told apart in stage 1.
    """
    slots = torch.arange(scenario.slots, dtype=torch.float64)[:, None, None]
    columns = torch.arange(scenario.surfaces * scenario.elements).view(scenario.surfaces, -1)
    return -slots * columns / max(scenario.slots, scenario.elements)


def _steered(scenario: Scenario, draws: Draws, purpose: str) -> Tensor:
    """In turns [B, T, R, N]: in each slot, every RIS reflects a random point of the users' region to the BS."""
    ris, (low, high) = scenario.ris, torch.tensor(scenario.user_region, dtype=torch.float64).unbind(-1)
    points = low + (high - low) * draws.uniform(f"{purpose} beams", scenario.slots, scenario.surfaces, 3)
    leaving = ris.response(line_of_sight(scenario.bs, ris)[:, -2:])
    return (leaving * ris.response(ris.sight(points)).conj()).angle() / (2 * math.pi)


def active_elements(scenario: Scenario) -> Tensor:
    """What stands for H [R, R A, N] when A elements in a corner of each RIS are the antennas."""
    rows, columns = scenario.active_shape
    every = torch.eye(scenario.elements, dtype=torch.complex128)
    picks = [every[: n1 * n2].unflatten(0, (n1, n2))[:rows, :columns].flatten(0, 1) for n1, n2 in scenario.ris.shape]
    return torch.block_diag(*picks).unflatten(1, (scenario.surfaces, -1)).transpose(0, 1)
