"""What the fixed-site stages read and write."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from unfolded.receivers.frontend import (
    NOISE_FLOOR,
    Missing,
    finite_or_zero,
    finite_prior,
    in_units_of,
    pilots_vary,
    unusual_size,
)
from unfolded.receivers.illumination import is_uneven, phases_vary
from unfolded.support.shortcuts import possibly_any
from unfolded.support.tensors import abs2, constant, one_if_zero, per_frame, rms
from unfolded.system.channels import line_of_sight, rotated, straight_delays
from unfolded.system.fitting.atoms import Atoms
from unfolded.system.fitting.path_fit import PathFit
from unfolded.system.frames import FixedSiteObservation
from unfolded.system.waveform.band import Band
from unfolded.system.waveform.words import Words


@dataclass(frozen=True)
class Problem:
    """An observation scaled so that the entries of h_b0 and of H have unit power.

    In a wide band, T counts the rows of `words`.
    """

    y: Tensor  # [B, T, M]
    pilots: Tensor  # sqrt(1 - xi) x_p [B, T]
    atoms: Atoms
    line_of_sight: Tensor  # [B, R, J]
    known_noise_var: Tensor | None  # [B]
    noise_floor: Tensor  # [B]
    y_unit: Tensor  # [B]
    gain_unit: Tensor  # [B]
    is_uneven: Tensor  # [B]: the phases favour some directions, or repeat
    may_have_direct: Tensor  # [B]: the phases change enough to tell a direct path from the RISs' signal
    finite: Tensor  # [B]; other frames have been zeroed
    any_uneven: bool  # of the frames that were posed together
    data_shares: np.ndarray  # xi [T]
    sector: tuple[float, float]
    words: Words
    whole_band: Band | None
    prior_llr: Tensor  # [B, T, 2]; zero if there is none
    missing: Missing | None
    pilots_vary: Tensor  # [B]: enough to tell a DC offset from a direct path
    dc_offset: Tensor | None = None  # [B, T, M], which has been taken out of y

    def minus(self, signal: Tensor) -> "Problem":
        return replace(self, y=self.y - signal)

    def in_rows(self, direct: Tensor) -> Tensor:
        """A direct channel in each row [B, T or 1, M]."""
        return self.words.in_every_slot(direct, self.atoms.reflected.shape[2])

    def over_slots(self, values: Tensor) -> Tensor:
        """The sum of `values` [B, T, ...] on each subcarrier [B, S, ...], or in a narrow band [B, ...]."""
        return self.words.by_subcarrier(values, 1).sum(1)

    @property
    def data_gain(self) -> Tensor:
        """sqrt(xi) [T]."""
        return constant(np.sqrt(self.data_shares), self.y)

    def scaled_to(self, signal: Tensor) -> "Problem":
        """With gains of unit power if `signal` [B, T, M], and not all of y, is what came through the RISs."""
        unit = rms(signal.detach(), 2) / math.sqrt(len(self.atoms.ris) * self.atoms.ris.elements)
        return replace(in_units_of(self, unit), gain_unit=self.gain_unit * unit)


@dataclass(frozen=True)
class FixedSiteState:
    """What a stage of a `FixedSiteReceiver` reads and returns. Of each RIS's P paths, the `active` ones count."""

    problem: Problem
    angles: Tensor  # nu [B, R, P, J], and last any delay, as `Atoms` takes it
    gains: Tensor  # omega [B, R, P], referred to the arrays' centres
    move: Tensor  # the angles' latest step [B, R, P, J]
    active: Tensor  # [B, R, P]
    prior_var: Tensor  # 1 / gamma [B, R, P]
    grid_prior_var: Tensor  # 1 / gamma on the grid [B, R G]
    cascade: Tensor  # mean of H_eff [B, T, M]
    cascade_var: Tensor  # diag(Sigma_Heff) [B, T]
    symbols: Tensor  # x, pilots included [B, T]
    llr: Tensor  # [B, T, 2]
    noise_var: Tensor  # 1 / beta [B]
    objective: Tensor  # L(chi) [B]
    direct: Tensor | None = None  # [B, M] or [B, S, M], straight to the BS; None if it is zero in all frames
    offset: Tensor | None = None  # [B], of the carrier, in cycles per block; likewise

    @property
    def dc_offset(self) -> Tensor | None:
        return self.problem.dc_offset

    @property
    def has_direct(self) -> Tensor:
        return torch.zeros_like(self.problem.finite) if self.direct is None else (self.direct != 0).flatten(1).any(1)

    @property
    def y(self) -> Tensor:
        """With the carrier's offset undone. What is missing is as the model has it."""
        problem = self.problem
        y = rotated(problem.y, None if self.offset is None else -self.offset, per_slot=problem.words.per_slot)
        if (missing := problem.missing) is None:
            return y
        is_missing = missing.rows[..., None] | missing.antennas[:, None]
        return torch.where(is_missing, self.symbols[..., None] * self.whole_cascade, y)

    @property
    def through_ris(self) -> Tensor:
        """y without the direct path."""
        return self.y if self.direct is None else self.y - self.symbols[..., None] * self.problem.in_rows(self.direct)

    @property
    def whole_cascade(self) -> Tensor:
        return self.cascade if self.direct is None else self.cascade + self.problem.in_rows(self.direct)

    @property
    def residual(self) -> Tensor:
        return self.through_ris - self.symbols[..., None] * self.cascade

    @property
    def filled_residual(self) -> Tensor:
        """With copies of other samples where some are missing, for whatever judges its level."""
        missing = self.problem.missing
        return self.residual if missing is None else missing.filled(self.residual, missing.antennas)

    def fit(self, angles: Tensor, active: Tensor, slopes: bool = True, y: Tensor | None = None) -> PathFit:
        """The normal equations of these paths for `y`, which by default is all that came through the RISs."""
        direct = None if self.direct is None else self.has_direct
        y = self.through_ris if y is None else y
        return self.problem.atoms.fit(angles, active, self.symbols, y, slopes, direct)

    def with_paths(self, angles: Tensor, gains: Tensor, active: Tensor | None = None) -> Self:
        """With paths at `angles` [B, R, P, J] and `gains` [B, R, P], of which the `active` ones count."""
        active = self.active if active is None else active
        gains = gains.view(active.shape) * active
        cascade = self.problem.atoms.cascade(angles, gains)
        state = replace(self, angles=angles, gains=gains, active=active, cascade=cascade)
        return state if self.direct is None else state.with_direct(self.has_direct)

    def with_direct(self, present: Tensor) -> Self:
        """With the least-squares direct path in the frames that `present` [B] marks."""
        sent, over_slots = self.symbols[..., None], self.problem.over_slots
        step = over_slots(sent.conj() * self.residual) / one_if_zero(over_slots(abs2(sent)))
        return replace(self, direct=(step if self.direct is None else self.direct + step) * per_frame(present, step))

    def turned(self, turn: Tensor) -> Self:
        """With every channel times `turn` [B]."""
        direct = None if self.direct is None else self.direct * per_frame(turn, self.direct)
        turn = turn[:, None, None]
        return replace(self, gains=self.gains * turn, cascade=self.cascade * turn, direct=direct)

    def refitted(self, angles: Tensor, active: Tensor) -> Self:
        """With these paths, at their least-squares gains."""
        return self.with_paths(angles, self.fit(angles, active, slopes=False).gains(), active)

    @property
    def fitted(self) -> Tensor:
        """How many complex numbers have been fitted [B]."""
        parameters = self.problem.atoms.parameters
        paths = parameters * self.active.sum((1, 2)) - (parameters - 2) * self.active.shape[1]
        of_direct = self.has_direct * self.problem.y.shape[2] * self.problem.words.per_slot
        return paths.to(self.noise_var.dtype) / 2 + of_direct

    def with_candidates(self, angles: Tensor, found: Tensor) -> Self:
        """With one more path at `angles` [B, R, J] for each RIS that has `found` [B, R] one and has room."""
        vacancy = ~self.active & ((~self.active).cumsum(-1) == 1) & found[..., None]
        placed = torch.where(vacancy[..., None], angles[:, :, None], self.angles)
        return replace(self, angles=placed, active=self.active | vacancy)

    def residual_var(self) -> Tensor:
        """The residual's power per sample [B], allowing for the parameters that were fitted."""
        samples = self.problem.y.shape[1] * self.problem.y.shape[2]
        variance = abs2(self.filled_residual).sum((1, 2)) / (samples - self.fitted).clamp_min(1)
        return variance.maximum(self.problem.noise_floor)


State = FixedSiteState


def pose(observation: FixedSiteObservation) -> Problem:
    observation.check()
    finite, (y, pilots, incident, phases), is_odd = finite_or_zero(observation, observation.site_ris_channel)
    words, (frames, surfaces, slots, elements) = observation.words, phases.shape
    band = words.band_in_use(observation.band)
    shares = observation.data_shares.repeat(words.per_slot)
    prior = y.real.new_zeros(*pilots.shape, 2) if (llr := finite_prior(observation)) is None else llr
    y, pilots, incident, prior = (words.in_use(x, 2) for x in (y, pilots, incident, prior.reshape(*pilots.shape, 2)))
    missing = Missing.of(y, words.per_slot) if is_odd else None
    y, pilots = y.flatten(1, -2), pilots.flatten(1)  # in rows
    incident_unit = rms(incident.detach(), incident.ndim - 1)
    y_unit = rms(y.detach(), 2) / math.sqrt(surfaces * elements)
    phase_unit = unusual_size(rms(phases.detach(), 3))
    # Pilots stand beside data of unit power, whatever scale they were given at.
    pilots = pilots / unusual_size(rms(pilots.detach(), 1))[:, None] * constant(np.sqrt(1 - shares), y)
    bs, ris, noise = observation.bs, observation.ris.for_plane_waves(), observation.noise_var
    atoms = Atoms.of(incident / per_frame(incident_unit * phase_unit, incident), phases, bs, ris, band)
    straight = atoms.parameters_of(line_of_sight(bs, ris), torch.tensor(straight_delays(bs, ris)))
    reflected = atoms.at_carrier
    uneven = is_uneven(torch.ones_like(reflected[:, :, :1]), reflected, ris)
    return Problem(
        y=y / per_frame(y_unit, y),
        pilots=pilots,
        atoms=atoms,
        line_of_sight=constant(straight, y).expand(frames, -1, -1),
        known_noise_var=None if noise is None else constant(noise, y) / y_unit / y_unit,
        noise_floor=torch.full_like(y_unit, NOISE_FLOOR * surfaces * elements),
        y_unit=y_unit,
        gain_unit=y_unit / incident_unit / phase_unit,
        is_uneven=uneven,
        may_have_direct=phases_vary(reflected) & (slots > 2),
        any_uneven=possibly_any(uneven),
        finite=finite,
        data_shares=shares,
        sector=observation.sector,
        words=words,
        whole_band=observation.band,
        missing=missing,
        pilots_vary=pilots_vary(pilots[:, None], slots),
        prior_llr=prior.reshape(frames, -1, 2),
    )


def blank_state(problem: Problem, room: int, grid_points: int) -> State:
    """The lines of sight, at no gain yet, and the pilots."""
    angles = problem.line_of_sight[:, :, None].expand(-1, -1, room, -1)
    ones = torch.ones_like(angles[..., 0])
    return State(
        problem=problem,
        angles=angles,
        move=torch.zeros_like(angles),
        gains=problem.y.new_zeros(ones.shape),
        active=(torch.arange(room, device=ones.device) == 0).expand(ones.shape),
        prior_var=ones,
        grid_prior_var=ones.new_ones(len(ones), ones.shape[1] * grid_points),
        cascade=torch.zeros_like(problem.y),
        cascade_var=torch.zeros_like(problem.pilots.real),
        symbols=problem.pilots,
        llr=ones.new_zeros(*problem.pilots.shape, 2),
        noise_var=ones[:, 0, 0],
        objective=0 * ones[:, 0, 0],
    )
