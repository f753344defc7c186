"""What the fixed-site stages read and write."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from unfolded.receivers.fixed_site.atoms import Atoms
from unfolded.receivers.scaling import NOISE_FLOOR, finite_or_zero
from unfolded.system.channels import line_of_sight
from unfolded.system.frames import FixedSiteObservation
from unfolded.tensors import abs2, constant, per_frame, rms


@dataclass(frozen=True)
class Problem:
    """An observation scaled so that the entries of h_b0 and of H have unit power."""

    y: Tensor  # [B, T, M]
    pilots: Tensor  # sqrt(1 - xi) x_p [B, T]
    atoms: Atoms
    line_of_sight: Tensor  # [B, R, 3]
    known_noise_var: Tensor | None  # [B]
    noise_floor: Tensor  # [B]
    y_unit: Tensor  # [B]
    gain_unit: Tensor  # [B]
    finite: Tensor  # [B]; other frames have been zeroed
    data_shares: np.ndarray  # xi [T]
    sector: tuple[float, float]

    @property
    def data_gain(self) -> Tensor:
        """sqrt(xi) [T]."""
        return constant(np.sqrt(self.data_shares), self.y)


@dataclass(frozen=True)
class State:
    """Each RIS has room for P paths, of which the `active` ones count."""

    problem: Problem
    angles: Tensor  # nu [B, R, P, 3]
    gains: Tensor  # omega [B, R, P], referred to the arrays' centres
    move: Tensor  # the angles' latest step [B, R, P, 3]
    active: Tensor  # [B, R, P]
    prior_var: Tensor  # 1 / gamma [B, R, P]
    grid_prior_var: Tensor  # 1 / gamma on the grid [B, R G]
    cascade: Tensor  # mean of H_eff [B, T, M]
    cascade_var: Tensor  # diag(Sigma_Heff) [B, T]
    symbols: Tensor  # x, pilots included [B, T]
    llr: Tensor  # [B, T, 2]
    noise_var: Tensor  # 1 / beta [B]
    objective: Tensor  # L(chi) [B]

    @property
    def residual(self) -> Tensor:
        return self.problem.y - self.symbols[..., None] * self.cascade

    def with_paths(self, angles: Tensor, gains: Tensor, active: Tensor) -> "State":
        gains = gains.view(active.shape) * active
        return replace(
            self, angles=angles, gains=gains, active=active, cascade=self.problem.atoms.cascade(angles, gains)
        )

    def refitted(self, angles: Tensor, active: Tensor) -> "State":
        """With these paths, at their least-squares gains."""
        fit = self.problem.atoms.fit(angles, active, self.symbols, self.problem.y, slopes=False)
        return self.with_paths(angles, fit.gains(), active)

    def with_candidates(self, angles: Tensor, found: Tensor) -> "State":
        """With one more path at `angles` [B, R, 3] for each RIS that has `found` [B, R] one and has room."""
        vacancy = ~self.active & ((~self.active).cumsum(-1) == 1) & found[..., None]
        placed = torch.where(vacancy[..., None], angles[:, :, None], self.angles)
        return replace(self, angles=placed, active=self.active | vacancy)

    def residual_var(self) -> Tensor:
        """The residual's power per sample [B], allowing for the parameters that were fitted."""
        samples = self.problem.y.shape[1] * self.problem.y.shape[2]
        fitted = 2.5 * self.active.sum((1, 2)) - 1.5 * self.active.shape[1]
        return (abs2(self.residual).sum((1, 2)) / (samples - fitted).clamp_min(1)).maximum(self.problem.noise_floor)


def pose(observation: FixedSiteObservation) -> Problem:
    observation.check()
    finite, (y, pilots, incident, phases) = finite_or_zero(observation, observation.site_ris_channel)
    frames, surfaces, elements = incident.shape
    incident_unit, y_unit = rms(incident.detach(), 2), rms(y.detach(), 2) / math.sqrt(surfaces * elements)
    lit = (incident / per_frame(incident_unit, incident))[:, :, None] * phases
    points = (torch.tensor(x, dtype=torch.float64) for x in (observation.ris_positions, observation.bs_position))
    noise = observation.noise_var
    return Problem(
        y=y / per_frame(y_unit, y),
        pilots=pilots * constant(np.sqrt(1 - observation.data_shares), y),
        atoms=Atoms(lit, y.shape[-1], observation.ris_shape),
        line_of_sight=constant(line_of_sight(*points), y).expand(frames, -1, -1),
        known_noise_var=None if noise is None else constant(noise, y) / y_unit / y_unit,
        noise_floor=torch.full_like(y_unit, NOISE_FLOOR * surfaces * elements),
        y_unit=y_unit,
        gain_unit=y_unit / incident_unit,
        finite=finite,
        data_shares=observation.data_shares,
        sector=observation.sector,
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
