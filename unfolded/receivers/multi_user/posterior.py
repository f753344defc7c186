"""Acquire in every round, from a posterior over the grid in which each link has one path."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded.errors import check_flag, check_number, require
from unfolded.receivers.memory import ENTRY_BYTES, Sizes
from unfolded.receivers.multi_user.acquire import GridSearch
from unfolded.receivers.multi_user.focus import Focus, best_focus
from unfolded.receivers.multi_user.priors import EXCLUDED, agreement, region_mask
from unfolded.receivers.multi_user.problem import SHORT_BLOCK, Problem
from unfolded.receivers.multi_user.short_blocks import Atoms, OnGrid
from unfolded.receivers.multi_user.state import State
from unfolded.receivers.multi_user.uncertainty import LinkPowers, Whitened, direct_clutter
from unfolded.receivers.multi_user.uneven import (
    CANDIDATES,
    SHORT_CANDIDATES,
    Cells,
    leave_slots_out,
    score_cells,
    slot_energies,
)
from unfolded.solvers.linalg import diagonal
from unfolded.solvers.schedule import Correction, Schedule, log_feature
from unfolded.system.arrays import Array, Shape, at_points
from unfolded.system.channels import coordinates, rotated
from unfolded.tensors import abs2, at_least, blend, constant, flushed_exp, log_sum_exp, scaled, where

# In beamwidths: grid points this close to the best one stand for the same path.
SAME_PATH = 0.6
# The confidence from which a search's doubt no longer widens the covariance.
CERTAIN = 0.98


@dataclass(frozen=True)
class _Scratch:
    evidence: Tensor  # [B, K, R, T, D], each link's weighted observation, kept for damping
    weight: Tensor  # [B, K, R, T]
    atoms: Atoms | None = None  # in short blocks
    energies: Tensor | None = None  # the `slot_energies` of uneven frames, in units of gain


@dataclass(frozen=True)
class _Belief:
    """A round's posterior over each link's direction. The last three are as in `Doubt`, on whitened antennas."""

    log_prob: Tensor  # [B, K, R, G]
    best: Tensor  # [B, K, R, 2]
    confidence: Tensor
    share: Tensor
    diffuse: Tensor | None
    power: Tensor


class PosteriorSearch(GridSearch):
    """Searches for each link with the others cancelled, on whitened antennas, weighting each sample by its variance.

    In a short block, the channel handed to slot t comes from the other slots alone. Otherwise a wrong path and wrong
    symbols would confirm each other.

    Args:
        oversampling: grid points per element along each axis. Long blocks have evidence to spare, and use at most 2.
        damping: the weight of a round's evidence against that of the rounds before.
        use_region: search only the directions of the observation's `user_region`.
        use_agreement: favour directions that meet a likely direction at the other RISs.
        outside_penalty: with `use_region`, how many nats less likely any other direction is. The default rules it out.
        constants: other values for `disagreement`, `agreement_weight`, `sharpness`, `slot_sharpness`,
            `gain_precision`, `symbol_doubt`, `own_doubt` and `loyalty`.
    """

    keeps_to_visible = True

    def __init__(
        self,
        oversampling: float = 4.0,
        damping: float = 0.7,
        use_region: bool = False,
        use_agreement: bool = True,
        outside_penalty: float = -EXCLUDED,
        **constants: Any,
    ) -> None:
        super().__init__(oversampling)
        self.use_region = check_flag("use_region", use_region)
        self.use_agreement = check_flag("use_agreement", use_agreement)
        self.outside_penalty = check_number("outside_penalty", outside_penalty, 0)
        self.disagreement = Schedule(0.05)
        self.agreement_weight = Schedule(1.0)
        self.damping = Schedule(check_number("damping", damping, 0.01, 1))
        self.sharpness = Schedule(1.0)
        self.slot_sharpness = Schedule(1.0)
        self.gain_precision = Schedule(1.0)
        self.symbol_doubt = Schedule(1.0)
        self.own_doubt = Schedule(0.0, signed=True)
        self.loyalty = Schedule(0.0, signed=True)
        self.correction = Correction(features=4)
        self.set_constants(constants)

    def memory_need(self, sizes: Sizes) -> float:
        is_short = sizes.slots <= SHORT_BLOCK
        on_grid = (12 + is_short * sizes.slots * sizes.antennas / sizes.users) * self.oversampling**2 * sizes.elements
        # Only the frames tell whether their phases are uneven, and so need cascades for a few candidates each.
        off_grid = 2 * (SHORT_CANDIDATES if is_short else CANDIDATES) * sizes.slots * sizes.antennas
        return ENTRY_BYTES * sizes.links * max(on_grid, off_grid)

    def grid(self, problem: Problem) -> Shape:
        return problem.ris.grid(
            self.oversampling if problem.is_short or problem.is_sounding else min(self.oversampling, 2)
        )

    def start(self, state: State) -> State:
        problem, white = state.problem, Whitened.of(state)
        scratch = _Scratch(state.path, torch.zeros_like(state.doubt.share))
        channel = problem.channel * white.scale[:, None, :, None]
        if problem.any_uneven:
            scratch = replace(scratch, energies=slot_energies(problem, channel) / white.energy[..., None, None])
        if problem.is_short and not problem.all_uneven:
            scratch = replace(scratch, atoms=Atoms.of(problem, channel, self.grid(problem)))
        return state.keeping(self, scratch)

    def forward(self, state: State, layer: int) -> State:
        problem, white = state.problem, Whitened.of(state)
        scratch, ris, grid = self._gather_evidence(state, white, layer), problem.ris, self.grid(problem)
        channel, precision = problem.channel * white.scale[:, None, :, None], self.gain_precision(layer, state.angles)
        if scratch.atoms is None:
            energy = (scratch.weight.sum(-1) * white.energy[:, None])[..., None]
        else:
            energy = (scratch.weight.transpose(1, 2) @ scratch.atoms.energy.mT).transpose(1, 2)
        focus = best_focus(state, channel, scratch.evidence, energy, grid)

        belief = None
        if not problem.all_uneven:
            belief = self._on_grid(state, white, scratch, focus, energy + precision, layer)
        if scratch.energies is not None:
            energies = scratch.energies * white.energy[..., None, None]
            cells = score_cells(state, channel, focus, scratch.weight, energies, precision, grid)
            uneven = self._off_grid(state, cells, layer)
            belief = uneven if belief is None else where(problem.is_uneven, uneven, belief)
        assert belief is not None
        best, power = belief.best, belief.power / white.energy[:, None, :, None]
        diffuse = None
        if belief.diffuse is not None:
            diffuse = rotated(belief.diffuse / white.scale[:, None, None, None], focus.offsets)

        # A path that has been refined beats the grid point beside it.
        keep = _within(state.angles, best, ris) & (state.gains != 0)
        sources = torch.where(keep[..., None], state.sources, coordinates(best, focus.nearness))
        offsets = focus.offsets
        if state.offsets is not None and offsets is not None:
            offsets = torch.where(keep, state.offsets, offsets)
        response = problem.cascades(ris.response(sources), offsets)
        energy = (scratch.weight * white.gain_power(response)).sum(-1) * white.energy[:, None] + precision
        matched = ((response.conj() * scratch.evidence).sum(-2) * white.scale[:, None, None]).sum(-1)
        gains = torch.where(keep, state.gains, matched / energy)
        state = state.placed(sources, gains).keeping(self, scratch)
        state = state.doubting(confidence=belief.confidence, share=belief.share, diffuse=diffuse, diffuse_power=power)
        return replace(state, offsets=offsets, path=gains[..., None, None] * response, grid_log_prob=belief.log_prob)

    def _on_grid(
        self, state: State, white: Whitened, scratch: _Scratch, focus: Focus, precision: Tensor, layer: int
    ) -> _Belief:
        ris, grid = state.problem.ris, self.grid(state.problem)
        points, match = ris.grid_angles(grid, precision), ris.analyse(focus.field, grid)
        variance = 1 / precision
        surprise = abs2(match) * variance
        log_prob, log_prior = self._posterior(state, points, surprise, variance, layer)
        chosen = log_prob.argmax(-1)
        best, far = at_points(points, chosen), _far_from(chosen, ris, grid, log_prob)
        far_prob = flushed_exp(log_prob) * far
        confidence = 1 - far_prob.sum(-1)
        if scratch.atoms is not None:
            on_grid = OnGrid(match, precision, surprise, log_prior, log_prob, far, far_prob)
            by_slot = scratch.atoms.leave_slots_out(
                on_grid, focus.evidence, scratch.weight, self.slot_sharpness(layer, far)
            )
            return _Belief(log_prob, best, confidence, *by_slot)
        power = (far_prob * (surprise + 1) * variance).sum(-1) * white.energy[:, None]
        share, power = (x[..., None].expand_as(scratch.weight) for x in (confidence, power))
        return _Belief(log_prob, best, confidence, share, None, power)

    def _off_grid(self, state: State, cells: Cells, layer: int) -> _Belief:
        log_prob, log_prior = self._posterior(
            state, cells.points, cells.surprise, cells.variance, layer, cells.log_prior
        )
        best = cells.points.take_along_dim(log_prob.argmax(-1)[..., None, None], 3)
        far = ~_within(cells.points, best, state.problem.ris[:, None])
        confidence, each_slot = 1 - (flushed_exp(log_prob) * far).sum(-1), torch.ones_like(state.doubt.share)
        if state.problem.is_sounding:
            return _Belief(log_prob, best[..., 0, :], confidence, each_slot, None, 0 * each_slot)
        by_slot = leave_slots_out(cells, log_prob, log_prior, far, self.slot_sharpness(layer, best))
        return _Belief(log_prob, best[..., 0, :], confidence, *by_slot)

    def _posterior(
        self, state: State, points: Tensor, surprise: Tensor, variance: Tensor, layer: int, favour: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Its logarithm, and the prior's. With a Gaussian gain, a point's likelihood is variance * exp(surprise)."""
        log_evidence = scaled(surprise + variance.log(), self.sharpness(layer, points))
        log_prior = self._log_prior(state, points, log_evidence, surprise, variance, layer, favour)
        logits = log_evidence + log_prior
        return logits - log_sum_exp(logits, (-1,))[..., None], log_prior

    def _gather_evidence(self, state: State, white: Whitened, layer: int) -> _Scratch:
        """Each link's matched-filter output per slot, with every other link's mean cancelled."""
        powers, sent = LinkPowers.of(state, white), abs2(state.symbols)
        doubting = replace(state, symbol_var=self.symbol_doubt(layer, sent) * state.symbol_var)
        seen = white.seen(powers.interference(doubting, powers.variance), direct_clutter(doubting))[:, None]
        own = diagonal(white.overlap)[:, None, :, None, None] * powers.variance[..., None] * sent[:, :, None]
        floor = white.noise[:, None, :, None, None].maximum(1e-3 * seen)
        weight = 1 / (seen - (1 - self.own_doubt(layer, sent)) * own).maximum(floor)
        slot_weight = (weight * sent[:, :, None]).sum(-1)
        links, residual = state.links, state.residual
        matched = torch.einsum("bkrts,btsd->bkrtd", weight * state.symbols.conj()[:, :, None], residual)
        evidence = (slot_weight[..., None] * links + matched) * white.scale[:, None, None, None]
        before: _Scratch = state.kept_by(self)
        if layer > 0:
            step = self.damping(layer, sent)
            evidence = blend(before.evidence, evidence, step)
            slot_weight = blend(before.weight, slot_weight, step).maximum(0.1 * slot_weight)
        return replace(before, evidence=evidence, weight=slot_weight)

    def _log_prior(
        self,
        state: State,
        points: Tensor,
        log_evidence: Tensor,
        surprise: Tensor,
        variance: Tensor,
        layer: int,
        favour: Tensor | None,
    ) -> Tensor:
        problem = state.problem
        ris, grid = problem.ris, self.grid(problem)
        log_prior = EXCLUDED * (~ris[:, None].is_visible(points, margin=0.5)).to(surprise.dtype)
        if self.use_region:
            require(problem.user_region is not None, "use_region needs the observation's user_region.")
            assert problem.user_region is not None
            is_outside = ~region_mask(problem.user_region, ris, grid, points.device)
            log_prior = log_prior.minimum(-self.outside_penalty * is_outside.to(surprise.dtype))
        log_prior = log_prior if favour is None else log_prior + favour
        if not self.loyalty.is_classical:
            log_prior = log_prior + self.loyalty(layer, points) * at_least(state.grid_log_prob, -20.0)

        def features() -> list[Tensor]:
            earlier = at_least(state.grid_log_prob, -20.0) / 10
            return [log_feature(surprise * variance) * 4, log_feature(variance), log_feature(surprise), earlier]

        if correction := self.correction(layer, features):
            log_prior = log_prior + correction[0]
        if self.use_agreement and len(ris) > 1 and not ris.is_ambiguous:
            logits = log_evidence + log_prior
            alone = flushed_exp(logits - logits.detach().amax(-1, keepdim=True))
            support = agreement(alone / alone.sum(-1, keepdim=True), ris, grid, self.disagreement(layer, points))
            log_prior = log_prior + scaled(support, self.agreement_weight(layer, points))
        return log_prior


def rival_spread(state: State, grid: Shape) -> Tensor:
    """[B, K, R, J, J]: what distant directions add to the covariance of a link whose search is in doubt."""
    ris = state.problem.ris
    points, angles = ris.grid_angles(grid, state.angles), ris.wrap(state.angles)[..., None, :]
    prob = flushed_exp(state.grid_log_prob) * ~_within(points, angles, ris[:, None])
    gaps = torch.nn.functional.pad(points - angles, (0, ris.coordinates - 2))
    return (gaps.mT * (prob * (state.doubt.confidence < CERTAIN)[..., None])[..., None, :]) @ gaps


def _far_from(chosen: Tensor, ris: Array, grid: Shape, like: Tensor) -> Tensor:
    """[B, K, R, G]: 1 for each grid point that stands for another path than the point `chosen` [B, K, R], else 0."""
    near = []
    for axis, place in enumerate((chosen // grid[1], chosen % grid[1])):
        turns = np.subtract.outer(*[np.arange(grid[axis])] * 2) / grid[axis]
        table = np.abs(turns - turns.round()) < SAME_PATH / ris.shape[:, axis, None, None]  # [R, points, points]
        near.append(at_points(constant(table, like), place))
    return 1 - (near[0][..., :, None] * near[1][..., None, :]).flatten(-2)


def _within(angles: Tensor, centre: Tensor, ris: Array) -> Tensor:
    period, reach = ris.tensor("period", angles), SAME_PATH * ris.tensor("beamwidth", angles)
    gaps = ((angles[..., i] - centre[..., i]) / period[..., i] for i in (0, 1))
    near_u, near_v = ((gap - gap.round()).abs() < reach[..., i] / period[..., i] for i, gap in enumerate(gaps))
    return near_u & near_v
