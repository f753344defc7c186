"""Draws the paths, the users and the RIS phases of a scenario."""

import math

import numpy as np
import torch
from torch import Tensor

from unfolded.system.arrays import phasor, plane_response
from unfolded.system.channels import Paths, centre_phasor, line_of_sight
from unfolded.system.draws import Draws
from unfolded.system.geometry import arrival_angles
from unfolded.system.hardware import true_ris_positions
from unfolded.system.scenario import Scenario


def draw_ris_bs_paths(scenario: Scenario, draws: Draws) -> Paths:
    if scenario.traced is not None:
        angles, gains = torch.tensor(scenario.traced.ris_bs_angles), _scaled(scenario, scenario.traced.ris_bs_gains)
        gains = gains * centre_phasor(angles, scenario.antennas, scenario.ris_shape).conj()
        return Paths(angles.repeat(len(draws), 1, 1, 1), gains.repeat(len(draws), 1, 1))
    ris, bs = true_ris_positions(scenario), _points(scenario.bs_position)
    shape = (scenario.surfaces, scenario.paths - 1)
    scattered = draws.each("scattered angles", lambda rng: _visible_angles(rng, shape, scenario.sector))
    angles = torch.cat([line_of_sight(ris, bs)[:, None].expand(len(draws), -1, -1, -1), scattered], 2)
    direct = phasor(2 * math.pi * draws.uniform("direct gains", scenario.surfaces, 1))
    gains = torch.cat([direct, draws.complex_normal("scattered gains", *shape)], 2) / math.sqrt(scenario.paths)
    return Paths(angles, gains * _loss(scenario, ris - bs)[:, None])


def draw_users(scenario: Scenario, draws: Draws) -> tuple[Tensor, Paths]:
    """The users' positions [B, K, 3] and their links to each RIS."""
    users, scene = len(scenario.codebook), scenario.traced
    if scene is None:
        low, high = _points(scenario.user_region).unbind(-1)
        positions = low + (high - low) * draws.uniform("user positions", users, 3)
        paths = _with_scattering(scenario, draws, draw_direct_paths(scenario, draws, positions, "user"))
    else:
        chosen = draws.each("traced users", lambda rng: rng.choice(len(scene.user_positions), users, replace=False))
        positions, angles = torch.tensor(scene.user_positions)[chosen], torch.tensor(scene.user_angles)[chosen]
        at_element_0 = plane_response(angles, scenario.ris_shape, centred=True)[..., 0]
        paths = Paths(angles, _scaled(scenario, scene.user_gains)[chosen] * at_element_0)
    amplitude = 10 ** (scenario.power_spread_db * (draws.uniform("user powers", users, 1, 1) - 0.5) / 20)
    return positions, Paths(paths.angles, amplitude * paths.gains)


def draw_direct_paths(scenario: Scenario, draws: Draws, positions: Tensor, purpose: str) -> Paths:
    """The lines of sight from `positions` [B, K, 3] to each RIS."""
    ris = true_ris_positions(scenario)
    gains = phasor(2 * math.pi * draws.uniform(f"{purpose} gains", positions.shape[1], scenario.surfaces))
    gains = gains * _loss(scenario, ris - positions[..., None, :])
    return Paths(arrival_angles(positions, ris)[..., None, :], gains[..., None])


def _with_scattering(scenario: Scenario, draws: Draws, direct: Paths) -> Paths:
    """Rician links of the same mean power, with scattered paths from anywhere in the visible range."""
    if scenario.user_paths == 1:
        return direct
    shape, ratio = (*direct.gains.shape[1:3], scenario.user_paths - 1), 10 ** (scenario.rician_k_db / 10)
    angles = draws.each("user scattered angles", lambda rng: _visible_angles(rng, shape, (-1, 1)))[..., 1:]
    gains = direct.gains * draws.complex_normal("user scattered gains", *shape) / math.sqrt(ratio * shape[-1])
    return Paths(
        torch.cat([direct.angles, angles], 3), torch.cat([direct.gains, gains], 3) * math.sqrt(ratio / (1 + ratio))
    )


def _scaled(scenario: Scenario, gains: np.ndarray) -> Tensor:
    """Traced gains as they are, or without path loss at unit mean power per link, which keeps their differences."""
    unit = 1 if scenario.path_loss == "free_space" else np.sqrt(np.square(np.abs(gains)).sum(-1).mean())
    return torch.tensor(gains / unit)


def draw_phases(scenario: Scenario, draws: Draws, purpose: str) -> Tensor:
    """theta [B, R, T, N]. Slots are drawn in order, so a short block is the start of a long one."""
    turns = draws.uniform(f"{purpose} phases", scenario.slots, scenario.surfaces, scenario.elements)
    if scenario.hold_phases:
        turns = turns[:, :1].expand_as(turns)
    if scenario.phase_bits:
        turns = (turns * 2**scenario.phase_bits).floor() / 2**scenario.phase_bits
    return phasor(2 * math.pi * turns.transpose(1, 2).contiguous())


def active_elements(scenario: Scenario) -> Tensor:
    """What stands for H [R, R A, N] when A elements in a corner of each RIS are the antennas."""
    rows, columns = scenario.active_shape
    corner = torch.arange(scenario.elements).view(scenario.ris_shape)[:rows, :columns].flatten()
    picks = torch.eye(scenario.elements, dtype=torch.complex128)[corner]
    return torch.block_diag(*[picks] * scenario.surfaces).unflatten(1, (scenario.surfaces, -1)).transpose(0, 1)


def _points(values: tuple) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)


def _loss(scenario: Scenario, offset: Tensor) -> Tensor:
    distance = offset.norm(dim=-1)
    return scenario.wavelength / (4 * math.pi * distance) if scenario.path_loss == "free_space" else distance**0


def _visible_angles(rng: np.random.Generator, shape: tuple[int, ...], sector: tuple[float, float]) -> np.ndarray:
    angles = rng.uniform(*sector, (*shape, 3))
    while (invisible := np.square(angles[..., 1:]).sum(-1) > 1).any():
        angles[invisible, 1:] = rng.uniform(*sector, (invisible.sum(), 2))
    return angles
