"""The channels of the paper's equations `Hr` and `hb`, and their cascade through the RISs."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from unfolded.system.arrays import Shape, line_response, phasor, plane_response
from unfolded.system.draws import Draws
from unfolded.system.geometry import arrival_angles, travel_angles
from unfolded.system.scenario import Scenario


@dataclass(frozen=True)
class Paths:
    """Path 0 of each link is its line of sight. Gains hold every scale factor and refer to element 0."""

    angles: Tensor  # [B, R, L, 3] (u at the BS, u and v at the RIS), or [B, K, R, L, 2] for users
    gains: Tensor  # [B, R, L] or [B, K, R, L]


def ris_bs_channel(paths: Paths, antennas: int, shape: Shape, centred: bool = False) -> Tensor:
    """H_r [B, R, M, N]."""
    at_bs = line_response(paths.angles[..., 0], antennas, centred) * paths.gains[..., None]
    return at_bs.mT @ plane_response(paths.angles[..., 1:], shape, centred).conj()


def user_ris_channel(paths: Paths, shape: Shape) -> Tensor:
    """h_b [B, K, R, N]."""
    return (paths.gains[..., None] * plane_response(paths.angles, shape)).sum(-2)


def link_cascades(channel: Tensor, phases: Tensor, incident: Tensor) -> Tensor:
    """H_r diag(theta_t) h for `channel` [B, R, M, N], `phases` [B, R, T, N] and `incident` [B, K, R, N].

    The result is [B, K, R, T, M]. K may stand for any set of incident fields.
    """
    weighted = (incident.transpose(1, 2)[:, :, :, None] * channel[:, :, None]).flatten(2, 3)
    return (phases @ weighted.mT).unflatten(-1, (incident.shape[1], -1)).permute(0, 3, 1, 2, 4)


def transmit(symbols: Tensor, cascade: Tensor) -> Tensor:
    """The noiseless y [B, T, S, M] of `symbols` [B, K, T, S] through `cascade` [B, K, T, M]."""
    return symbols.permute(0, 2, 3, 1) @ cascade.transpose(1, 2)


def line_of_sight(ris_positions: Tensor, bs_position: Tensor) -> Tensor:
    """The angles [R, 3] of the direct path from each RIS to the BS."""
    return travel_angles(ris_positions, bs_position)[..., [0, 0, 1]]


def draw_ris_bs_paths(scenario: Scenario, draws: Draws) -> Paths:
    ris, bs = _points(scenario.ris_positions), _points(scenario.bs_position)
    shape = (scenario.surfaces, scenario.paths - 1)
    scattered = draws.each("scattered angles", lambda rng: _visible_angles(rng, shape, scenario.sector))
    angles = torch.cat([line_of_sight(ris, bs)[:, None].expand(len(draws), -1, -1, -1), scattered], 2)
    direct = phasor(2 * math.pi * draws.uniform("direct gains", scenario.surfaces, 1))
    gains = torch.cat([direct, draws.complex_normal("scattered gains", *shape)], 2) / math.sqrt(scenario.paths)
    return Paths(angles, gains * _loss(scenario, ris - bs)[:, None])


def draw_user_positions(scenario: Scenario, draws: Draws) -> Tensor:
    low, high = _points(scenario.user_region).unbind(-1)
    return low + (high - low) * draws.uniform("user positions", len(scenario.codebook), 3)


def draw_user_paths(scenario: Scenario, draws: Draws, positions: Tensor, purpose: str) -> Paths:
    """The links from `positions` [B, K, 3] to each RIS."""
    ris = _points(scenario.ris_positions)
    gains = phasor(2 * math.pi * draws.uniform(f"{purpose} gains", positions.shape[1], scenario.surfaces))
    gains = gains * _loss(scenario, ris - positions[..., None, :])
    return Paths(arrival_angles(positions, ris)[..., None, :], gains[..., None])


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
