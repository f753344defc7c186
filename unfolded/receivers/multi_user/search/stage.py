"""Acquire in every round, from a posterior over the grid in which each link has one path."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from unfolded.receivers.illumination import direction_energy, interpolated
from unfolded.receivers.memory import ENTRY_BYTES, Sizes
from unfolded.receivers.multi_user.noise import LinkPowers, Whitened, direct_clutter
from unfolded.receivers.multi_user.paper.acquire import GridSearch
from unfolded.receivers.multi_user.plan import search_entries
from unfolded.receivers.multi_user.problem import Problem
from unfolded.receivers.multi_user.search.activity import SILENT, activity_odds
from unfolded.receivers.multi_user.search.belief import SAME_PATH, Belief, Evidence, Scores, belief_from, is_same_path
from unfolded.receivers.multi_user.search.focus import Focus, best_focus
from unfolded.receivers.multi_user.search.modes import Narrow
from unfolded.receivers.multi_user.search.priors import EXCLUDED, agreement, region_mask
from unfolded.receivers.multi_user.search.scores import score_cells
from unfolded.receivers.multi_user.state import State
from unfolded.solvers.linalg import diagonal
from unfolded.solvers.schedule import Correction, Schedule, log_feature
from unfolded.support.errors import check_flag, check_integer, check_number, require
from unfolded.support.tensors import abs2, at_least, blend, flushed_exp, scaled, where
from unfolded.system.channels import coordinates, rotated
from unfolded.system.geometry.arrays import Shape


@dataclass(frozen=True)
class _Scratch:
    evidence: Tensor  # [B, K, R, T, D], each link's weighted observation, kept for damping
    weight: Tensor  # [B, K, R, T]
    energy: Tensor | None  # [B, R, T, G], of each direction in each slot, in units of gain; None where all are alike
    cascades: Tensor | None  # [B, R, G, D, T], of each direction, in a block so short that a table is faster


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
        level_spread: in a sounding, a user is taken to be as likely to stand about level with the RIS as anywhere at
            all. This is that half's standard deviation, in the sine of the elevation. None prefers no elevation.
        cell_slots: in blocks of up to so many slots, each cell of the grid is scored at its own peak, as it always is
            under uneven phases. That is slower, and more accurate in the shortest blocks.
        constants: other values for `disagreement`, `agreement_weight`, `sharpness`, `slot_sharpness`,
            `gain_precision`, `symbol_var_scale`, `own_var_share` and `prior_memory`.
    """

    keeps_to_visible = True
    stored_as: ClassVar = {"symbol_var_scale": "symbol_doubt", "own_var_share": "own_doubt", "prior_memory": "loyalty"}

    def __init__(
        self,
        oversampling: float = 4.0,
        damping: float = 0.7,
        use_region: bool = False,
        use_agreement: bool = True,
        outside_penalty: float = -EXCLUDED,
        level_spread: float | None = 0.15,
        cell_slots: int = 0,
        **constants: Any,
    ) -> None:
        super().__init__(oversampling)
        self.use_region = check_flag("use_region", use_region)
        self.use_agreement = check_flag("use_agreement", use_agreement)
        self.outside_penalty = check_number("outside_penalty", outside_penalty, 0)
        self.level_spread = None if level_spread is None else check_number("level_spread", level_spread, 0, strict=True)
        self.cell_slots = check_integer("cell_slots", cell_slots, 0, 32)
        self.disagreement = Schedule(0.05)
        self.agreement_weight = Schedule(1.0)
        self.damping = Schedule(check_number("damping", damping, 0.01, 1))
        self.sharpness = Schedule(1.0)
        self.slot_sharpness = Schedule(1.0)
        self.gain_precision = Schedule(1.0)
        self.symbol_var_scale = Schedule(1.0)
        self.own_var_share = Schedule(0.0, signed=True)
        self.prior_memory = Schedule(0.0, signed=True)
        self.correction = Correction(features=4)
        self.set_constants(constants)

    def memory_need(self, sizes: Sizes) -> float:
        return ENTRY_BYTES * sizes.links * search_entries(sizes, self.oversampling)

    def grid(self, problem: Problem) -> Shape:
        return problem.ris.grid(min(self.oversampling, problem.plan.max_oversampling))

    def start(self, state: State) -> State:
        problem = state.problem
        white = Whitened.of(state)
        energy = None
        cascades = None
        if problem.plan.slot_energies:
            rows = problem.phases[:, :, :, None] * problem.narrowed(white.scale).channel[:, :, None]
            energy = direction_energy(rows, problem.ris, self._table(problem)) / white.energy[..., None, None]
            if problem.plan.tabulates:
                by_element = rows.permute(0, 1, 4, 3, 2).flatten(3)  # [B, R, N, D T]
                cascades = problem.ris.tabulate(by_element, self.grid(problem)).unflatten(3, (rows.shape[3], -1))
        return state.keeping(self, _Scratch(state.path, torch.zeros_like(state.uncertainty.share), energy, cascades))

    def _table(self, problem: Problem) -> Shape:
        """The grid of the directions' energies. It is fine enough to give them between its points too."""
        return problem.ris.grid(max(min(self.oversampling, problem.plan.max_oversampling), 2))

    def _has_work(self, state: State, layer: int) -> Tensor | None:
        return None if (is_acquired := state.is_acquired) is None else ~is_acquired

    def forward(self, state: State, layer: int) -> State:
        problem = state.problem
        plan = problem.plan
        white = Whitened.of(state)
        scratch = self._gather_evidence(state, white, layer)
        ris = problem.ris
        grid = self.grid(problem)
        narrow = problem.narrowed(white.scale)
        precision = self.gain_precision(layer, state.angles)
        slot_weight = scratch.weight.unflatten(-1, (plan.slots, -1)).sum(-1)
        weight = slot_weight * white.energy[:, None, :, None]
        energy = table = weight.sum(-1, keepdim=True)
        if scratch.energy is not None:
            table = (weight.transpose(1, 2) @ scratch.energy).transpose(1, 2)
            energy = interpolated(table, self._table(problem), grid) if plan.grid_energies else energy
        focus = best_focus(state, narrow.channel, narrow.gathered(scratch.evidence), energy, grid)
        evidence = Evidence(narrow.channel, focus, slot_weight, precision, grid, scratch.energy, scratch.cascades)

        beliefs = []
        if "grid" in plan.candidates:
            variance = 1 / (energy + precision)
            scores = Scores(ris.grid_angles(grid, energy), abs2(ris.analyse(focus.field, grid)) * variance, variance)
            beliefs.append(self._belief(state, evidence, scores, layer))
        if "cells" in plan.candidates:
            scores = score_cells(state, evidence, table, self._table(problem), self.level_spread)
            beliefs.append(self._belief(state, evidence, scores, layer))
        belief = beliefs[0] if len(beliefs) == 1 else where(plan.scores_cells, beliefs[1], beliefs[0])
        belief = _in_rows(belief, narrow, focus, problem)
        return _placed(state.keeping(self, scratch), belief, evidence, scratch, layer)

    def _belief(self, state: State, evidence: Evidence, scores: Scores, layer: int) -> Belief:
        """With a Gaussian gain, a direction's likelihood is variance * exp(score)."""
        log_evidence = scaled(scores.score + scores.variance.log(), self.sharpness(layer, scores.points))
        log_prior = self._log_prior(state, scores, log_evidence, layer)
        return belief_from(state, evidence, scores, log_evidence, log_prior, self.slot_sharpness(layer, log_prior))

    def _gather_evidence(self, state: State, white: Whitened, layer: int) -> _Scratch:
        """Each link's matched-filter output per slot, with every other link's mean cancelled."""
        powers = LinkPowers.of(state)
        sent = abs2(state.symbols)
        symbol_var = self.symbol_var_scale(layer, sent) * state.symbol_var
        unexplained = state.uncertainty.excess + powers.interference(state.symbols, symbol_var, powers.variance)
        seen = white.seen(unexplained, direct_clutter(state.problem, state.direct, symbol_var))[:, None]
        own = diagonal(white.overlap)[:, None, :, None, None] * powers.variance[..., None] * sent[:, :, None]
        floor = white.noise[:, None, :, None, None].maximum(1e-3 * seen)
        weight = 1 / (seen - (1 - self.own_var_share(layer, sent)) * own).maximum(floor)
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

    def _log_prior(self, state: State, scores: Scores, log_evidence: Tensor, layer: int) -> Tensor:
        problem, points, score, variance = state.problem, scores.points, scores.score, scores.variance
        ris = problem.ris
        grid = self.grid(problem)
        log_prior = EXCLUDED * (~ris[:, None].is_visible(points, margin=0.5)).to(score.dtype)
        if self.use_region:
            require(problem.user_region is not None, "use_region needs the observation's user_region.")
            assert problem.user_region is not None
            is_outside = ~region_mask(problem.user_region, ris, grid, points.device)
            log_prior = log_prior.minimum(-self.outside_penalty * is_outside.to(score.dtype))
        log_prior = log_prior if scores.log_prior is None else log_prior + scores.log_prior
        if problem.expected is not None:
            log_prior = log_prior + problem.expected.log_prior(points, score, ris)
        if not self.prior_memory.is_classical:
            log_prior = log_prior + self.prior_memory(layer, points) * at_least(state.grid_log_prob, -20.0)

        def features() -> list[Tensor]:
            earlier = at_least(state.grid_log_prob, -20.0) / 10
            return [log_feature(score * variance) * 4, log_feature(variance), log_feature(score), earlier]

        if correction := self.correction(layer, features):
            log_prior = log_prior + correction[0]
        if self.use_agreement and len(ris) > 1 and not ris.is_ambiguous:
            logits = log_evidence + log_prior
            alone = flushed_exp(logits - logits.detach().amax(-1, keepdim=True))
            support = agreement(alone / alone.sum(-1, keepdim=True), ris, grid, self.disagreement(layer, points))
            log_prior = log_prior + scaled(support, self.agreement_weight(layer, points))
        return log_prior


def _in_rows(belief: Belief, narrow: Narrow, focus: Focus, problem: Problem) -> Belief:
    """With what each slot has on each of its rows."""
    share, power = (problem.words.on_each_row(x) for x in (belief.share, belief.power))
    diffuse = None if belief.diffuse is None else narrow.spread(belief.diffuse, focus.delays)
    return replace(belief, share=share, power=power, diffuse=diffuse)


def _placed(state: State, belief: Belief, evidence: Evidence, scratch: _Scratch, layer: int) -> State:
    """With each link's first path at its best direction, and at the gain that its evidence gives."""
    problem = state.problem
    white = Whitened.of(state)
    focus = evidence.focus
    # A path that has been refined beats the grid point beside it. A link with reflections is known already.
    is_known = state.paths.has_reflections
    is_same = problem.space.is_same(state.arrivals, problem.space.arrival(belief.best, focus.delays), SAME_PATH)
    best = coordinates(belief.best, focus.nearness)
    if (expected := problem.expected) is not None:
        best = expected.nearer(best, is_same_path(expected.sources, belief.best, problem.ris), problem.ris)
    activity = activity_odds(state, belief.evidence)
    is_silent = ((activity < SILENT) & (layer > 0))[..., None].expand_as(is_known)
    keep = is_known | is_silent | (is_same & (state.gains != 0))
    arrivals = torch.where(keep[..., None], state.arrivals, problem.space.arrival(best, focus.delays))
    paths = state.paths.with_first(arrivals[:, :, :, None], state.gains[..., None])
    if focus.offsets is not None:
        offsets = torch.where(keep, paths.shared("offset"), focus.offsets)
        paths = paths.with_shared("offset", offsets, frames=paths.has("offset"))
    paths = replace(paths, active=torch.cat([~is_silent[..., None], paths.active[..., 1:]], -1))
    # The fit that follows needs the same columns.
    response = replace(state, paths=paths).columns()[:, :, :, 0].contiguous()
    energy = (scratch.weight * white.gain_power(response)).sum(-1) * white.energy[:, None] + evidence.gain_precision
    match = ((response.conj() * scratch.evidence).sum(-2) * white.scale[:, None, None]).sum(-1)
    gains = torch.where(keep, state.gains, match / energy) * ~is_silent
    paths = replace(paths, gains=torch.cat([gains[..., None], paths.gains[..., 1:]], -1))
    path = gains[..., None, None] * response

    diffuse = belief.diffuse
    power = belief.power / white.energy[:, None, :, None]
    if diffuse is not None:
        diffuse = rotated(diffuse / white.scale[:, None, None, None], focus.offsets, per_slot=problem.words.per_slot)
    state = state.with_uncertainty(spread=belief.spread, confidence=belief.confidence, share=belief.share)
    state = state.with_uncertainty(diffuse=diffuse, diffuse_power=power, activity=activity)
    state = state.taken_as_found(is_known | is_silent)
    if paths.gains.shape[-1] > 1:
        path = torch.where(is_known[..., None, None], state.path, path)
    state = state.with_progress(is_unsettled=(~keep & state.is_found).any((1, 2)))
    return replace(state, paths=paths, path=path, grid_log_prob=belief.log_prob)
