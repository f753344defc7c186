"""Acquire path by path: each round adds the strongest one left in each RIS's residual, if it is significant."""

import math

import torch
from torch import Tensor

from unfolded.receivers.fixed_site.grid import PathSearch
from unfolded.receivers.fixed_site.state import State
from unfolded.receivers.illumination import direction_energy
from unfolded.receivers.memory import ENTRY_BYTES, Sizes
from unfolded.solvers.linalg import add_diagonal, cholesky, diagonal, eigen, solve_factored
from unfolded.solvers.schedule import Schedule
from unfolded.support.errors import check_number
from unfolded.support.tensors import abs2, constant, one_if_zero
from unfolded.system.geometry.arrays import at_points
from unfolded.system.waveform.band import EARLIEST, parts, wrapped

# Beyond this many slots, every atom has about the same energy.
EVEN_ENERGY_SLOTS = 64
# In a wide band, each beam is searched at so many delays.
TRIED_DELAYS = 3


def spectrum(residual: Tensor) -> Tensor:
    """The squared singular values [B, min(T, M)] of `residual` [B, T, M], smallest first."""
    return eigen(residual.mT @ residual.conj())[0][:, -min(residual.shape[1:]) :]


def noise_level(residual: Tensor) -> Tensor:
    """A rough noise variance [B] that the paths left in `residual` do not raise, unless they fill the antennas."""
    values = spectrum(residual)
    rounding = 1e-5 * values[:, -1]
    return values[:, values.shape[1] // 3].maximum(rounding) / max(residual.shape[1:])


def nulling_beams(residual: Tensor, steering: Tensor, loading: Tensor | float) -> Tensor:
    """Beams [B, G, M] toward `steering` that suppress what is in `residual` [B, T, M].

    `loading`, a share of the residual's power, keeps a beam from nulling a path that it only just misses.
    """
    covariance = residual.mT @ residual.conj()
    power = one_if_zero(diagonal(covariance).sum(-1))[:, None, None]
    return solve_factored(cholesky(add_diagonal(covariance / power, loading)), steering.mT).mT


class GreedySearch(PathSearch):
    """Searches the whole visible range. It needs no noise level.

    Args:
        max_paths: the most paths per RIS.
        oversampling: search points per element along each axis.
        false_alarm: about how often a round adds a path to pure noise.
        loading: of the beams that suppress the other paths.
    """

    keeps_to_visible = True

    def __init__(
        self, max_paths: int = 8, oversampling: float = 3.0, false_alarm: float = 1e-3, loading: float = 0.1
    ) -> None:
        super().__init__(max_paths)
        self.oversampling = check_number("oversampling", oversampling, 1, 8)
        self.false_alarm = check_number("false_alarm", false_alarm, 0, 1, strict=True)
        self.loading = Schedule(check_number("loading", loading, 0, strict=True))

    def memory_need(self, sizes: Sizes) -> float:
        on_grid = sizes.surfaces * self.oversampling**2 * sizes.elements
        by_delay = min(TRIED_DELAYS, max(sizes.subcarriers, 1))
        return ENTRY_BYTES * on_grid * (4 * self.oversampling**2 * sizes.antennas * by_delay + sizes.slots)

    def start(self, state: State) -> State:
        return state.refitted(state.angles, state.active)

    def forward(self, state: State, layer: int) -> State:
        with torch.no_grad():
            candidate, found = self._strongest(state, layer)
        return state.with_candidates(candidate, found & (state.residual_var() > state.problem.noise_floor)[:, None])

    def _strongest(self, state: State, layer: int) -> tuple[Tensor, Tensor]:
        """The best new path of each RIS [B, R, J], and whether it is significant [B, R]."""
        atoms, residual, is_uneven = state.problem.atoms, state.residual, state.problem.is_uneven
        (_, surfaces, slots, elements), reflected, count = atoms.reflected.shape, atoms.at_carrier, atoms.subcarriers
        bs, ris, grid = atoms.bs, atoms.ris[:, None], atoms.ris.grid(self.oversampling)
        ris_points = atoms.ris.grid_angles(grid, residual)
        bs_points = bs.grid_angles(bs.grid(self.oversampling), residual)
        is_direction = bs.is_visible(bs_points, 0.5)[:, None] & ris.is_visible(ris_points, 0.5)[:, None]
        steering = bs.response(bs_points[:, : bs.angle_count]).expand(len(residual), -1, -1)
        beams = nulling_beams(residual, steering, self.loading(layer, residual))
        beams = beams / (beams * steering.conj()).sum(-1, keepdim=True)
        outputs = beams @ residual.mH * state.symbols[:, None]

        fields, delays = _back_at_the_elements(state, outputs)
        power = abs2(ris.analyse(fields.flatten(2, 3), grid))
        power = power.unflatten(2, fields.shape[2:4])  # [B, R, beams, delays, G]
        power, by_delay = power.max(3)
        energy = count * abs2(reflected).sum((2, 3))[..., None]
        if slots <= EVEN_ENERGY_SLOTS or state.problem.any_uneven:
            weight = torch.where(is_uneven[:, None], abs2(state.symbols), 1).unflatten(1, (slots, -1)).sum(2)
            # An atom holds the conjugate of the RIS's response.
            by_slot = direction_energy(reflected[:, :, :, None].conj(), atoms.ris, grid)
            exact = (weight[:, None, None] @ by_slot)[:, :, 0]
            energy = torch.where(is_uneven[:, None, None] | (slots <= EVEN_ENERGY_SLOTS), exact, energy)
        explained = power / one_if_zero(energy[:, :, None]) * is_direction

        # In noise, a squared correlation exceeds r with probability (1 - r)^(T - 1), in each of about 10 M N R cells.
        chance = self.false_alarm / (10 * bs.elements * elements * surfaces * count)
        needed = (1 - chance ** (1 / max(slots * count - 1, 1))) * abs2(outputs).sum(-1)
        # Several paths in one beam of a short block hide each other from that test, but not from this one.
        beam_noise = noise_level(residual)[:, None] * abs2(beams).sum(-1) * abs2(state.symbols).mean(1, keepdim=True)
        needed = needed.minimum(-10 * math.log(chance) * beam_noise)
        # Well above the noise a side lobe correlates as well as its path, so the strongest significant point wins.
        best = (explained * (explained > needed[:, None, :, None])).flatten(2).max(-1)
        beam, point = best.indices // ris_points.shape[1], best.indices % ris_points.shape[1]
        angles = torch.cat([bs_points[beam, : bs.angle_count], at_points(ris_points, point)], -1)
        if delays is not None:
            delays = delays.gather(3, by_delay).flatten(2).gather(2, best.indices[..., None])[..., 0]
        return atoms.parameters_of(angles, delays), best.values > 0


def _back_at_the_elements(state: State, outputs: Tensor) -> tuple[Tensor, Tensor | None]:
    """The beams' `outputs` [B, beams, T] at each RIS [B, R, beams, delays, N], and any delays that were tried."""
    atoms = state.problem.atoms
    if (band := atoms.band) is None or atoms.incident is None:
        return (outputs[:, None] @ atoms.reflected)[:, :, :, None], None
    period, by_subcarrier = constant(band.period, outputs), outputs.unflatten(2, (-1, len(band))).mT
    # No path comes before the line of sight, which settles the period that its delay lies in.
    middle = atoms.delays(state.problem.line_of_sight)[..., None, None] + (0.5 - EARLIEST) * period
    fields, delays = [], []
    for part in parts(outputs.shape[1], atoms.incident.numel() // 8):
        some = by_subcarrier[:, part]
        back = (some.flatten(1, 2)[:, None] @ atoms.reflected).unflatten(2, some.shape[1:3])
        back = back * atoms.incident[:, :, None]
        delays.append(middle + wrapped(band.loudest(back.mH, TRIED_DELAYS, period) - middle, period))
        fields.append(band.factor(delays[-1]) @ back)
    return torch.cat(fields, 2), torch.cat(delays, 2)
