"""Draws the paths and the users of a scenario."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from unfolded.support.errors import notify
from unfolded.support.tensors import abs2, cast, one_if_zero
from unfolded.system.channels import Paths, centre_phasor, line_of_sight, path_angles, user_ris_channel
from unfolded.system.draws import Draws
from unfolded.system.geometry.arrays import phasor
from unfolded.system.geometry.traced import TracedScene
from unfolded.system.hardware import true_ris
from unfolded.system.scenario import Scenario
from unfolded.system.waveform.band import SPEED_OF_LIGHT

# Of an OFDM symbol: an unknown clock is off by up to this either way, which is half of 5G's cyclic prefix.
UNKNOWN_CLOCK = 0.035


def draw_ris_bs_paths(scenario: Scenario, draws: Draws) -> Paths:
    ris, bs = true_ris(scenario), scenario.bs
    to_bs = torch.tensor(ris.centre - bs.centre)
    if (scene := scenario.traced) is not None:
        angles = path_angles(torch.tensor(scene.ris_bs_dir_bs), torch.tensor(scene.ris_bs_dir_ris), bs, ris)
        gains = _traced_gains(scenario, scene, "ris_bs")[0] * centre_phasor(angles, bs, ris).conj()
        paths = Paths(angles.repeat(len(draws), 1, 1, 1), gains.repeat(len(draws), 1, 1))
        traced = None if scene.ris_bs_delay is None else torch.tensor(scene.ris_bs_delay).expand(paths.gains.shape)
        return _with_delays(paths, scenario, draws, "ris_bs", to_bs, traced)
    counts = torch.tensor(scenario.paths, dtype=torch.float64).expand(scenario.surfaces)[:, None]
    shape = (scenario.surfaces, int(counts.max()) - 1)
    scattered = draws.each("scattered angles", lambda rng: _visible_angles(rng, shape, scenario.sector))
    if bs.angle_count == 2:
        low, high = scenario.sector
        room = (1 - scattered[..., :1].square()).sqrt()
        second = room * (low + (high - low) * draws.uniform("scattered angles at a planar BS", *shape, 1))
        scattered = torch.cat([scattered[..., :1], second, scattered[..., 1:]], -1)
    angles = torch.cat([line_of_sight(bs, ris)[:, None].expand(len(draws), -1, -1, -1), scattered], 2)
    straight = phasor(2 * math.pi * draws.uniform("direct gains", scenario.surfaces, 1))
    gains = torch.cat([straight, draws.complex_normal("scattered gains", *shape)], 2) / counts.sqrt()
    exists = torch.arange(shape[1] + 1) < counts
    paths = Paths(angles * exists[..., None], gains * exists * _loss(scenario, to_bs)[:, None])
    return _with_delays(paths, scenario, draws, "ris_bs", to_bs)


def draw_users(scenario: Scenario, draws: Draws, positions: Tensor | None = None) -> tuple[Tensor, Paths]:
    """The users' positions [B, K, 3], unless they are given, and their links to each RIS."""
    traced = None
    if (scene := scenario.traced) is None:
        low, high = torch.tensor(scenario.user_region, dtype=torch.float64).unbind(-1)
        if positions is None:
            positions = low + (high - low) * draws.uniform("user positions", len(scenario.codebook), 3)
        paths = _with_scattering(scenario, draws, draw_lines_of_sight(scenario, draws, positions, "user"))
    else:
        positions, paths = _traced_users(scenario, scene, places := _places(scenario, scene, draws))
        traced = None if scene.user_ris_delay is None else torch.tensor(scene.user_ris_delay).transpose(0, 1)[places]
    paths = replace(paths, gains=_amplitudes(scenario, draws)[..., None] * paths.gains)
    ways = true_ris(scenario).toward(positions[..., None, :])
    return positions, _late_by_clock(_with_delays(paths, scenario, draws, "user_ris", ways, traced), scenario, draws)


def draw_lines_of_sight(scenario: Scenario, draws: Draws, positions: Tensor, purpose: str) -> Paths:
    """From `positions` [B, K, 3] to each RIS."""
    ris, points = true_ris(scenario), positions[..., None, :]
    gains = phasor(2 * math.pi * draws.uniform(f"{purpose} gains", positions.shape[1], scenario.surfaces))
    sources = ris.sight(points)[..., None, :]
    nearness = None if ris.wavelength is None else sources[..., 2]
    delays = None if scenario.band is None else ris.toward(points).norm(dim=-1, keepdim=True) / SPEED_OF_LIGHT
    return Paths(sources[..., :2], (gains * _loss(scenario, ris.toward(points)))[..., None], nearness, delays)


def draw_direct_paths(
    scenario: Scenario, draws: Draws, senders: Tensor, through_ris: Tensor, purpose: str
) -> Paths | None:
    """From `senders` [B, K, 3] straight to the BS [B, K, 1, Q], beside their cascades `through_ris` [B, K, T, M].

    `purpose` is "user" or "site". The result is None where the scenario has no direct path.
    """
    bs, scene, level, traced = scenario.bs, scenario.traced, scenario.direct_path_db, None
    is_traced = purpose == "user" and scene is not None and scene.user_bs_gain is not None
    if level == -math.inf or (level is None and not is_traced):
        return None
    if scene is not None and is_traced:
        places = _places(scenario, scene, draws)[..., None]
        unit = math.prod(_traced_gains(scenario, scene, link)[1] for link in ("ris_bs", "user_ris"))
        gains = torch.tensor(scene.user_bs_gain)[places] * _amplitudes(scenario, draws)[..., None] / unit
        paths = Paths(bs.angles_along(torch.tensor(scene.user_bs_dir_bs))[places], gains)
        traced = None if scene.user_bs_delay is None else torch.tensor(scene.user_bs_delay)[places]
    else:
        paths = _rician_direct_paths(scenario, draws, senders, purpose)
    paths = _with_delays(paths, scenario, draws, f"{purpose}_bs", bs.toward(senders)[:, :, None], traced)
    paths = _late_by_clock(paths, scenario, draws) if purpose == "user" else paths
    paths = cast(paths, through_ris.dtype, through_ris.device)
    gains = paths.gains
    if level is not None:
        ratio = abs2(through_ris).mean((2, 3)) / one_if_zero(abs2(direct_channel(paths, scenario)).flatten(2).mean(2))
        gains = gains * (10 ** (level / 10) * ratio).sqrt()[..., None, None]
    if purpose == "user" and scenario.direct_blockage:
        is_clear = draws.uniform("blockage", senders.shape[1], 1, 1).to(gains.device) >= scenario.direct_blockage
        gains = torch.cat([gains[..., :1] * is_clear, gains[..., 1:]], -1)
    return replace(paths, gains=gains)


def direct_channel(paths: Paths, scenario: Scenario) -> Tensor:
    """[B, K, M], or [B, K, S, M]."""
    return user_ris_channel(paths, scenario.bs.as_stack(None), scenario.band, centred=True)[:, :, 0]


def draw_clock_offsets(scenario: Scenario, draws: Draws) -> Tensor | None:
    """Of the users [B, K], in seconds, in a wide band. The fixed site is synchronised."""
    if scenario.band is None:
        return None
    if scenario.clock_error is not None:
        return scenario.clock_error * draws.normal("clock offsets", len(scenario.codebook))
    return (
        UNKNOWN_CLOCK / scenario.subcarrier_spacing * (2 * draws.uniform("clock offsets", len(scenario.codebook)) - 1)
    )


def _late_by_clock(paths: Paths, scenario: Scenario, draws: Draws) -> Paths:
    clock = draw_clock_offsets(scenario, draws)
    if clock is None or paths.delays is None:
        return paths
    return replace(paths, delays=paths.delays + clock[..., None, None])


def _with_delays(
    paths: Paths, scenario: Scenario, draws: Draws, link: str, way: Tensor, traced: Tensor | None = None
) -> Paths:
    """In a wide band: with the `traced` delays, or else with that of the straight `way` [..., 3] and later ones."""
    if scenario.band is None or traced is not None:
        return paths if scenario.band is None else replace(paths, delays=traced)
    if scenario.traced is not None and paths.gains.shape[-1] > 1:
        notify(f"The path list has no {link}_delay, so its reflections get delays that are drawn at random.")
    *links, count = paths.gains.shape[1:]
    excess = pad(scenario.max_excess_delay * draws.uniform(f"{link} delays", *links, count - 1), (1, 0))
    return replace(paths, delays=way.norm(dim=-1, keepdim=True) / SPEED_OF_LIGHT + excess)


def draw_offsets(scenario: Scenario, draws: Draws, purpose: str, *shape: int) -> Tensor | None:
    """Frequency offsets [B, *shape] in cycles per block, if the scenario has any."""
    if scenario.frequency_offset == 0:
        return None
    return scenario.frequency_offset * (2 * draws.uniform(f"{purpose} frequency offsets", *shape) - 1)


def with_doppler(
    offsets: Tensor | None, toward: Tensor, velocities: Tensor | None, scenario: Scenario
) -> Tensor | None:
    """`offsets` [B, K, ...], plus the shift at each array of users who are `toward` [B, K, ..., 3] from it."""
    if velocities is None:
        return offsets
    receding = (normalize(toward, dim=-1) * velocities.view(*toward.shape[:2], *[1] * (toward.ndim - 3), 3)).sum(-1)
    # A slot lasts the inverse of the subcarriers' spacing.
    shift = -receding / scenario.wavelength * scenario.slots / scenario.subcarrier_spacing
    return shift if offsets is None else offsets + shift


def _rician_direct_paths(scenario: Scenario, draws: Draws, senders: Tensor, purpose: str) -> Paths:
    users, count = senders.shape[1], scenario.direct_paths - 1
    straight = phasor(2 * math.pi * draws.uniform(f"{purpose} to BS gains", users, 1))
    angles = draws.each(f"{purpose} to BS angles", lambda rng: _visible_angles(rng, (users, count), (-1, 1)))[..., 1:]
    gains = draws.complex_normal(f"{purpose} to BS scattered gains", users, count)
    gains = torch.cat([straight, gains / math.sqrt(10 ** (scenario.rician_k_db / 10) * max(count, 1))], 2)
    return Paths(torch.cat([scenario.bs.sight(senders)[:, :, None], angles], 2)[:, :, None], gains[:, :, None])


def _with_scattering(scenario: Scenario, draws: Draws, straight: Paths) -> Paths:
    """Rician links of the same mean power, with scattered plane waves from anywhere in the visible range."""
    if scenario.user_paths == 1:
        return straight
    shape, ratio = (*straight.gains.shape[1:3], scenario.user_paths - 1), 10 ** (scenario.rician_k_db / 10)
    angles = draws.each("user scattered angles", lambda rng: _visible_angles(rng, shape, (-1, 1)))[..., 1:]
    gains = straight.gains * draws.complex_normal("user scattered gains", *shape) / math.sqrt(ratio * shape[-1])
    return Paths(
        torch.cat([straight.angles, angles], 3),
        torch.cat([straight.gains, gains], 3) * math.sqrt(ratio / (1 + ratio)),
        None if straight.nearness is None else pad(straight.nearness, (0, shape[-1])),
    )


def _places(scenario: Scenario, scene: TracedScene, draws: Draws) -> Tensor:
    """Which traced place each user is at [B, K]."""
    users = len(scenario.codebook)
    return draws.each("traced users", lambda rng: rng.choice(len(scene.user_positions), users, replace=False))


def _amplitudes(scenario: Scenario, draws: Draws) -> Tensor:
    """Of each user's transmitter [B, K, 1]."""
    return 10 ** (scenario.power_spread_db * (draws.uniform("user powers", len(scenario.codebook), 1) - 0.5) / 20)


def _traced_users(scenario: Scenario, scene: TracedScene, places: Tensor) -> tuple[Tensor, Paths]:
    """A path list does not say where a reflection comes from, so only the lines of sight can be spherical."""
    ris, positions = true_ris(scenario), torch.tensor(scene.user_positions)[places]
    angles = ris[:, None].angles_along(torch.tensor(scene.user_ris_dir_ris).transpose(0, 1)[places])
    gains = _traced_gains(scenario, scene, "user_ris")[0].transpose(0, 1)[places]
    nearness = None
    if ris.wavelength is not None:
        nearness = pad(ris.sight(positions[..., None, :])[..., 2:], (0, gains.shape[-1] - 1))
    return positions, Paths(angles, gains * phasor(-ris[:, None].centre_phase(angles)), nearness)


def _traced_gains(scenario: Scenario, scene: TracedScene, link: str) -> tuple[Tensor, float]:
    """The gains of the paths that meet their RIS's front, and the unit that they were divided by.

    Without path loss they have unit mean power per link, which keeps the links' differences.
    """
    gains = scene.gains_in_front(link, scenario.ris)
    unit = 1.0 if scenario.path_loss == "free_space" else float(np.sqrt(np.square(np.abs(gains)).sum(-1).mean()))
    return torch.tensor(gains / unit), unit


def _loss(scenario: Scenario, offset: Tensor) -> Tensor:
    distance = offset.norm(dim=-1)
    return scenario.wavelength / (4 * math.pi * distance) if scenario.path_loss == "free_space" else distance**0


def _visible_angles(rng: np.random.Generator, shape: tuple[int, ...], sector: tuple[float, float]) -> np.ndarray:
    angles = rng.uniform(*sector, (*shape, 3))
    while (invisible := np.square(angles[..., 1:]).sum(-1) > 1).any():
        angles[invisible, 1:] = rng.uniform(*sector, (invisible.sum(), 2))
    return angles
