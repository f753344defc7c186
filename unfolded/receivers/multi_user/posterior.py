"""Acquire in every round, from a posterior over the grid in which each link has one path."""

import functools
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from unfolded.errors import check_flag, check_number, require
from unfolded.receivers.multi_user.acquire import GridSearch
from unfolded.receivers.multi_user.sensing import back_project
from unfolded.receivers.multi_user.state import Problem, State
from unfolded.receivers.multi_user.uncertainty import LinkPowers, Whitened
from unfolded.solvers.linalg import diagonal
from unfolded.solvers.schedule import Correction, Schedule, log_feature
from unfolded.system.arrays import Shape, analyse, grid_angles, wrap
from unfolded.system.geometry import arrival_angles
from unfolded.tensors import abs2, blend, constant

# Beyond this, a slot is too small a part of the evidence to need leaving out, and every atom has about the same energy.
SHORT_BLOCK = 32
# In beamwidths: grid points this close to the best one stand for the same path.
SAME_PATH = 0.6
EXCLUDED = -1e9


class PosteriorSearch(GridSearch):
    """Searches for each link with the others cancelled, on whitened antennas, weighting each sample by its variance.

    In a short block, the channel handed to slot t comes from the other slots alone. Otherwise a wrong path and wrong
    symbols would confirm each other.

    Args:
        oversampling: grid points per element along each axis.
        damping: the weight of a round's evidence against that of the rounds before.
        use_region: search only the directions of the observation's `user_region`.
    """

    def __init__(self, oversampling: float = 2.0, damping: float = 0.7, use_region: bool = False) -> None:
        super().__init__(oversampling)
        self.use_region = check_flag("use_region", use_region)
        self.damping = Schedule(check_number("damping", damping, 0.01, 1))
        self.sharpness = Schedule(1.0)
        self.slot_sharpness = Schedule(1.0)
        self.gain_precision = Schedule(1.0)
        self.symbol_doubt = Schedule(1.0)
        self.own_doubt = Schedule(0.0, signed=True)
        self.loyalty = Schedule(0.0, signed=True)
        self.correction = Correction(features=4)

    def forward(self, state: State, layer: int) -> State:
        problem, white = state.problem, Whitened.of(state)
        state = self._gather_evidence(state, white, layer)
        grid = self.grid(problem)
        points = grid_angles(grid, problem.y)
        channel = problem.channel * white.scale[:, None, :, None]
        is_short = problem.y.shape[1] <= SHORT_BLOCK
        if is_short:
            atoms = analyse((problem.phases[:, :, :, None] * channel[:, :, None]).conj(), problem.ris_shape, grid)
            atom_energy = abs2(atoms).sum(-2)[:, None]
            slot_match = (state.evidence.permute(0, 2, 3, 1, 4) @ atoms).permute(0, 3, 1, 2, 4)
            slot_energy = state.evidence_weight[..., None] * atom_energy
            match, energy = slot_match.sum(3), slot_energy.sum(3)
        else:
            match = analyse(back_project(channel, problem.phases, state.evidence), problem.ris_shape, grid)
            energy = (state.evidence_weight.sum(-1) * white.energy[:, None])[..., None]

        precision = self.gain_precision(layer, energy)
        log_prior = self._log_prior(state, points, match, energy, layer)
        sharpness = self.sharpness(layer, energy)
        log_prob = (sharpness * _log_evidence(match, energy, precision) + log_prior).log_softmax(-1)
        best = points[log_prob.argmax(-1)]
        near = _within(points, best[..., None, :], problem)
        far_prob = log_prob.exp() * ~near
        confidence = 1 - far_prob.sum(-1)

        if is_short:
            match, energy = match[:, :, :, None] - slot_match, (energy[:, :, :, None] - slot_energy).clamp_min(0)
            logits = self.slot_sharpness(layer, energy) * _log_evidence(match, energy, precision)
            far_prob = (logits + log_prior[:, :, :, None]).softmax(-1) * ~near[:, :, :, None]
            gain = match / (energy + precision)
            diffuse = ((far_prob * gain).permute(0, 2, 3, 1, 4) @ atoms.mH).permute(0, 3, 1, 2, 4)
            diffuse = diffuse / white.scale[:, None, None, None]
            power = (far_prob * (abs2(gain) + 1 / (energy + precision)) * atom_energy).sum(-1)
            share, power = 1 - far_prob.sum(-1), power / white.energy[:, None, :, None]
        else:
            power = (far_prob * (abs2(match) / (energy + precision) + 1) / (energy + precision)).sum(-1)
            share, power = (x[..., None].expand_as(state.share) for x in (confidence, power))
            diffuse = torch.zeros_like(state.diffuse)

        # A path that has been refined beats the grid point beside it.
        keep = _within(state.angles, best, problem) & (state.gains != 0)
        angles = torch.where(keep[..., None], state.angles, best)
        response = problem.responses(angles)
        whitened = response * white.scale[:, None, None, None]
        energy = (state.evidence_weight * abs2(whitened).sum(-1)).sum(-1) + precision
        gains = torch.where(keep, state.gains, (whitened.conj() * state.evidence).sum((-2, -1)) / energy)
        return replace(
            state,
            angles=angles,
            gains=gains,
            path=gains[..., None, None] * response,
            confidence=confidence,
            share=share,
            diffuse=diffuse,
            diffuse_power=power,
            grid_log_prob=log_prob,
        )

    def _gather_evidence(self, state: State, white: Whitened, layer: int) -> State:
        """Each link's matched-filter output per slot, with every other link's mean cancelled."""
        powers, sent = LinkPowers.of(state, white), abs2(state.symbols)
        doubting = replace(state, symbol_var=self.symbol_doubt(layer, sent) * state.symbol_var)
        seen = white.seen(powers.interference(doubting, powers.variance))[:, None]
        own = diagonal(white.overlap)[:, None, :, None, None] * powers.variance[..., None] * sent[:, :, None]
        floor = white.noise[:, None, :, None, None].maximum(1e-3 * seen)
        weight = 1 / (seen - (1 - self.own_doubt(layer, sent)) * own).maximum(floor)
        slot_weight = (weight * sent[:, :, None]).sum(-1)
        matched = torch.einsum("bkrts,btsd->bkrtd", weight * state.symbols.conj()[:, :, None], state.residual)
        evidence = (matched + slot_weight[..., None] * state.links) * white.scale[:, None, None, None]
        if layer > 0:
            step = self.damping(layer, sent)
            evidence = blend(state.evidence, evidence, step)
            slot_weight = blend(state.evidence_weight, slot_weight, step).maximum(0.1 * slot_weight)
        return replace(state, evidence=evidence, evidence_weight=slot_weight)

    def _log_prior(self, state: State, points: Tensor, match: Tensor, energy: Tensor, layer: int) -> Tensor:
        problem = state.problem
        margin = 1 + problem.beamwidth.amax() / 2
        log_prior = torch.zeros_like(state.grid_log_prob).masked_fill(points.norm(dim=-1) > margin, EXCLUDED)
        if self.use_region:
            require(problem.user_region is not None, "use_region needs the observation's user_region.")
            geometry = (tuple(map(tuple, np.asarray(x))) for x in (problem.user_region, problem.ris_positions))
            allowed = _region_mask(*geometry, self.grid(problem))
            log_prior = log_prior.masked_fill(~allowed.to(points.device), EXCLUDED)
        earlier = state.grid_log_prob.clamp_min(-20)
        log_prior = log_prior + self.loyalty(layer, points) * earlier

        def features() -> list[Tensor]:
            gain_power = abs2(match) / (energy + 1) ** 2
            return [log_feature(gain_power) * 4, log_feature(energy), log_feature(gain_power * energy), earlier / 10]

        if correction := self.correction(layer, features):
            log_prior = log_prior + correction[0]
        return log_prior


def _log_evidence(match: Tensor, energy: Tensor, precision: Tensor | float) -> Tensor:
    """ln p(y | a path here), with its gain drawn from CN(0, 1 / precision)."""
    return abs2(match) / (energy + precision) - (energy + precision).log()


def _within(angles: Tensor, centre: Tensor, problem: Problem) -> Tensor:
    return (wrap(angles - centre).abs() < SAME_PATH * problem.beamwidth).all(-1)


@functools.lru_cache(maxsize=8)
def _region_mask(region: tuple, ris_positions: tuple, grid: Shape) -> Tensor:
    """[R, G]: the grid points within a step of some direction of the region."""
    axes = [torch.linspace(low, high, 17, dtype=torch.float64) for low, high in region]
    angles = arrival_angles(torch.cartesian_prod(*axes), torch.tensor(ris_positions))
    steps = wrap(grid_angles(grid, angles) - angles[:, :, None]).abs() * constant(grid, angles) / 2
    return (steps <= 0.75).all(-1).any(0)
