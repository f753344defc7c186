"""Seeded frames of both stages. They are computed in double precision, so the precision asked for only rounds them."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded.support.errors import check_number, plain, require
from unfolded.support.runtime import full_precision
from unfolded.support.tensors import abs2, cast
from unfolded.system import channels, given, propagation
from unfolded.system.draws import Draws
from unfolded.system.frames import FixedSiteObservation, MultiUserObservation, MultiUserTruth, Truth
from unfolded.system.geometry.layout import ARRAY_FIELDS
from unfolded.system.hardware import applied_phases, distort, true_ris
from unfolded.system.phases import DESIGNERS, active_elements, draw_phases
from unfolded.system.scenario import DESIGNS_FOR_H, Scenario
from unfolded.system.waveform.modulation import data_shares, encode, qpsk, superimpose, word_bits, word_numbers

DOUBLE = torch.complex128


@full_precision()
def simulate_fixed_site(
    scenario: Scenario,
    snr_db: float,
    frames: int | Iterable[int] = 1,
    *,
    seed: int = 0,
    split: str = "test",
    noise_known: bool = False,
    dtype: torch.dtype = torch.complex64,
    device: torch.device | str = "cpu",
    ris_phases: Any = None,
    ris_bs_channel: Any = None,
    ris_response: Any = None,
    bits: Any = None,
) -> tuple[FixedSiteObservation, Truth]:
    """Stage 1 (`Y0`) at the transmit SNR 1 / N0. `bits` is [B, T, 2], or [B, T, 2 S] in a wide band.

    The other arguments are as for `simulate_multi_user`.
    """
    scenario.check_in_front("site_position", [scenario.site_position])
    scenario = (
        scenario if np.ndim(scenario.data_power) == 0 else scenario.replace(data_power=np.mean(scenario.data_power))
    )
    draws = Draws(seed, split, frames)
    paths, channel = ris_bs_channel_of(scenario, draws, ris_bs_channel, device)
    site = torch.tensor(scenario.site_position, dtype=torch.float64).expand(len(draws), 1, 3)
    lines_of_sight = cast(propagation.draw_lines_of_sight(scenario, draws, site, "site"), DOUBLE, device)
    incident = channels.user_ris_channel(lines_of_sight, scenario.ris, scenario.band)
    is_drawn = ris_phases is None
    phases = draw_phases(scenario, draws, "site") if is_drawn else given.phases(ris_phases, scenario, draws, channel)
    applied = applied_phases(phases.to(device), scenario, ris_response)
    cascade = channels.link_cascades(channel, applied["ris_phases"], incident).sum(2)
    direct_paths = propagation.draw_direct_paths(scenario, draws, site, cascade, "site")
    direct = None if direct_paths is None else propagation.direct_channel(direct_paths, scenario)
    # The site does not move, so all its paths share its carrier's offset.
    offset = cast(propagation.draw_offsets(scenario, draws, "site"), DOUBLE, device)
    cascade = cascade if direct is None else cascade + _in_every_slot(direct, scenario)
    cascade = _rotated(cascade[:, 0], offset, scenario)

    shape = (scenario.slots, scenario.subcarriers) if scenario.band else (scenario.slots,)
    drawn, pilot_bits = (draws.integers(purpose, 2, *shape, 2) for purpose in ("site data", "site pilots"))
    by_slot = {"T": scenario.slots, "Q": drawn[0, 0].numel()}
    bits = drawn if bits is None else given.flags("bits", bits, by_slot, draws).reshape(drawn.shape)
    pilots, shares = qpsk(1 - 2 * pilot_bits.double()), _shares(scenario)
    symbols = superimpose(qpsk(1 - 2 * bits.double()), pilots, shares[:, None] if scenario.band else shares).to(device)
    cascade = cascade.unflatten(1, shape)
    y, noise_var, power = _add_noise(symbols[..., None] * cascade, linear("snr_db", snr_db), draws, "site noise")
    observation = FixedSiteObservation(
        **_told(scenario, needs_bs=True),
        y=distort(y, scenario, draws, "site"),
        pilots=pilots,
        ris_phases=phases,
        noise_var=noise_var if noise_known else None,
        site_ris_channel=incident[:, 0],
        sector=scenario.sector,
    )
    truth = Truth(
        ris_bs_channel=channel,
        ris_bs_paths=paths,
        **applied,
        bits=bits.flatten(2),
        symbols=symbols,
        cascade=cascade,
        noise_var=noise_var,
        received_power=power,
        direct_channel=None if direct is None else direct[:, 0],
        frequency_offset=offset,
    )
    return cast((observation, truth), dtype, device)


@full_precision()
def simulate_multi_user(
    scenario: Scenario,
    ebn0_db: float,
    frames: int | Iterable[int] = 1,
    *,
    seed: int = 0,
    split: str = "test",
    noise_known: bool = False,
    dtype: torch.dtype = torch.complex64,
    device: torch.device | str = "cpu",
    ris_phases: Any = None,
    positions: Any = None,
    ris_bs_channel: Any = None,
    ris_response: Any = None,
    bits: Any = None,
    active: Any = None,
    velocities: Any = None,
) -> tuple[MultiUserObservation, MultiUserTruth]:
    """Stage 2 (`YU`) at the transmit Eb/N0. A frame has the H of the fixed-site frame of the same index.

    `ris_phases`, `positions` and `ris_bs_channel` replace what the scenario would draw. Each is an array, with or
    without the frame axis, or a function. They are used as given, and gradients flow back to them.

    Args:
        frames: a count, or the frames' indices.
        seed, split: with its index, these fix a frame. The splits are "train", "validation" and "test".
        noise_known: whether the observation holds the noise variance.
        ris_phases: the complex factors [B, R, T, N]. `f(H)` is called for the batch, and `f(H, rng)` for each frame.
        positions: [B, K, 3]. `f(rng)` is called for each frame, with that frame's own NumPy generator.
        ris_bs_channel: H [B, R, M, N], with subcarriers [B, R, S, M, N], or likewise `f(rng)`.
        ris_response: a function or a module from the commanded factors [B, R, T, N] to those that the RISs apply. The
            observation holds the commanded ones.
        bits: the data [B, K, T, log2 C], or [B, K, T, G log2 C] in a wide band, as from an outer encoder.
        active: who sends [B, K], in place of draws at the scenario's `activity`.
        velocities: [B, K, 3] in m/s. Their Doppler shifts add to the frequency offsets.
    """
    draws = Draws(seed, split, frames)
    paths, channel = ris_bs_channel_of(scenario, draws, ris_bs_channel, device)
    positions, user_paths = propagation.draw_users(scenario, draws, given.positions(positions, scenario, draws))
    if ris_phases is not None:
        phases = given.phases(ris_phases, scenario, draws, channel)
    elif scenario.phase_design in DESIGNS_FOR_H:
        phases = DESIGNERS[scenario.phase_design](scenario, channel)
    else:
        phases = draw_phases(scenario, draws, "user").to(device)
    if any(scenario.active_shape):
        require(
            ris_phases is ris_bs_channel is None, "With scenario.active_shape there are no phases and no H to give."
        )
        channel, phases = active_elements(scenario).to(device).expand(len(draws), -1, -1, -1), torch.ones_like(phases)
    applied = applied_phases(phases, scenario, ris_response)
    incident = channels.user_ris_channel(cast(user_paths, DOUBLE, device), scenario.ris, scenario.band)
    links = channels.link_cascades(channel, applied["ris_phases"], incident)
    velocities = given.velocities(velocities, scenario, draws)

    def frequency_offsets(purpose: str, toward: Tensor) -> Tensor | None:
        drawn = propagation.draw_offsets(scenario, draws, purpose, *toward.shape[1:-1])
        return cast(propagation.with_doppler(drawn, toward, velocities, scenario), DOUBLE, device)

    offsets = frequency_offsets("link", true_ris(scenario).toward(positions[..., None, :]))
    cascade, direct, direct_offset = _rotated(links, offsets, scenario).sum(2), None, None
    if (direct_paths := propagation.draw_direct_paths(scenario, draws, positions, cascade, "user")) is not None:
        direct = propagation.direct_channel(direct_paths, scenario)
        direct_offset = frequency_offsets("direct path", scenario.bs.toward(positions))
        cascade = cascade + _rotated(_in_every_slot(direct, scenario), direct_offset, scenario)

    codebook = torch.from_numpy(scenario.codebook)
    users, count, bands = codebook.shape
    bits_per_word, by_slot = count.bit_length() - 1, (len(draws), users, scenario.slots, -1)
    sent = scenario.slots * max(scenario.subcarriers // bands, 1)
    words, pilot_words = (draws.integers(name, count, sent, users).mT for name in ("data", "pilots"))
    if bits is not None:
        sizes = {"K": users, "T": scenario.slots, "Q": sent // scenario.slots * bits_per_word}
        words = word_numbers(given.flags("bits", bits, sizes, draws).reshape(*words.shape, -1))
    data, pilots = (encode(numbers, codebook).reshape(by_slot) for numbers in (words, pilot_words))
    symbols = superimpose(data, pilots, _shares(scenario)[..., None]).to(device)
    if (active := _senders(scenario, draws, active)) is not None:
        symbols = symbols * active.to(device)[..., None, None]
    clean = channels.transmit(symbols.reshape(*cascade.shape[:3], -1), cascade).view(len(draws), *symbols.shape[2:], -1)
    y, noise_var, power = _add_noise(clean, bits_per_word * linear("snr_db", ebn0_db), draws, "user noise")
    observation = MultiUserObservation(
        **_told(scenario, needs_bs=scenario.bs_anchor),
        y=distort(y, scenario, draws, "user"),
        pilots=pilots,
        ris_phases=phases,
        noise_var=noise_var if noise_known else None,
        ris_bs_channel=channel,
        codebook=scenario.codebook,
        user_region=np.array(scenario.user_region),
        clock_error=scenario.clock_error,
        bs_anchor=scenario.bs_anchor,
        ris_position_error=scenario.ris_position_error or None,
        ris_angle_error_deg=scenario.ris_angle_error_deg or None,
    )
    truth = MultiUserTruth(
        ris_bs_channel=channel,
        ris_bs_paths=paths,
        **applied,
        bits=word_bits(words, bits_per_word).reshape(by_slot),
        symbols=symbols,
        cascade=cascade.unflatten(2, symbols.shape[2:]) if scenario.band else cascade,
        noise_var=noise_var,
        received_power=power,
        positions=positions,
        user_paths=user_paths,
        ris=scenario.ris,
        direct_channel=direct,
        frequency_offset=offsets,
        direct_offset=direct_offset,
        direct_paths=direct_paths,
        clock_offset=propagation.draw_clock_offsets(scenario, draws),
        true_ris=None if (ris := true_ris(scenario)) is scenario.ris else ris,
        active=active,
        velocities=velocities,
    )
    return cast((observation, truth), dtype, device)


def linear(name: str, decibels: float) -> float:
    """A ratio from decibels, of which infinity means no noise."""
    return math.inf if plain(decibels) == math.inf else 10 ** (check_number(name, decibels, -100, 300) / 10)


def ris_bs_channel_of(scenario: Scenario, draws: Draws, own: Any, device: torch.device | str) -> tuple[Any, Tensor]:
    """The paths of H, unless it is the user's `own`, and H."""
    if own is not None:
        return None, given.channel(own, scenario, draws).to(device)
    paths = cast(propagation.draw_ris_bs_paths(scenario, draws), DOUBLE, device)
    return paths, channels.ris_bs_channel(paths, scenario.bs, scenario.ris, band=scenario.band)


def _senders(scenario: Scenario, draws: Draws, own: Any) -> Tensor | None:
    """[B, K], unless everybody sends."""
    users = len(scenario.codebook)
    if own is not None:
        return given.flags("active", own, {"K": users}, draws).bool()
    return None if scenario.activity == 1 else draws.uniform("activity", users) < scenario.activity


def _in_every_slot(direct: Tensor, scenario: Scenario) -> Tensor:
    """A channel [B, K, M] or [B, K, S, M] in each row [B, K, T, M]."""
    return direct.view(*direct.shape[:2], -1, direct.shape[-1]).repeat(1, 1, scenario.slots, 1)


def _rotated(cascades: Tensor, offsets: Tensor | None, scenario: Scenario) -> Tensor:
    return channels.rotated(cascades, offsets, centred=False, per_slot=max(scenario.subcarriers, 1))


def _told(scenario: Scenario, needs_bs: bool) -> dict[str, Any]:
    """What both stages' receivers know of the scenario."""
    band = scenario.band
    return {
        "bs_position": np.array(scenario.bs_position) if band or needs_bs else None,
        **({"frequencies": band.frequencies, "carrier": band.carrier} if band else {}),
        "ris_positions": np.array(scenario.ris_positions),
        "ris_shape": scenario.ris_shape,
        "data_power": scenario.data_power,
        "pilot_slots": scenario.leading_pilots,
        "wavelength": scenario.ris.wavelength,
        **{name: value for name, value in scenario.described().items() if name in ARRAY_FIELDS},
    }


def _shares(scenario: Scenario) -> np.ndarray:
    return data_shares(scenario.slots, scenario.data_power, scenario.leading_pilots)


def _add_noise(clean: Tensor, snr: float, draws: Draws, purpose: str) -> tuple[Tensor, Tensor, Tensor]:
    y = clean + draws.complex_normal(purpose, *clean.shape[1:]).to(clean.device) / math.sqrt(snr)
    power = abs2(clean).flatten(1).mean(1)
    return y, torch.full_like(power, 1 / snr), power
