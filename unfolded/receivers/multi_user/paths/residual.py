"""The residual as each RIS's elements see it, and a cheap look for reflections in it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded.receivers.misfit import UNRESOLVED
from unfolded.receivers.multi_user.noise import sample_variance
from unfolded.receivers.multi_user.paper.sensing import link_grams
from unfolded.receivers.multi_user.paths.link import REFLECTION_DELAYS, TRIAL_OVERSAMPLING, LinkModel, noise_level
from unfolded.receivers.multi_user.state import State
from unfolded.solvers.linalg import identity
from unfolded.support.shortcuts import reused
from unfolded.support.tensors import abs2, one_if_zero, where
from unfolded.system.channels import back_project, despread
from unfolded.system.waveform.band import by_chance

# Where the identity stands in for a link's Gram matrix, steps would overshoot unless it counted this much more.
CAUTION = 1.25
# The grid's best point may hold only this share of a path's energy.
OFF_GRID = 0.8
# Of the first paths' remaining errors, another direction holds at most this share over the number of slots.
LEAK = 12.0
# A short block's residual is beyond chance at this many times the noise.
LOUD = 1.5
# A round that leaves this share of the residual has achieved nothing.
STUCK = 0.97
# The share of the price at which a path enters while other links' unfitted paths are most of the noise. One that enters
# by chance is dropped again once those are fitted.
TENTATIVE = 0.6


@dataclass(frozen=True)
class LinkResidual:
    """Samples and antennas are weighted so that the residual has unit variance."""

    match: Tensor  # V^H residual [B, K, R, S, N], with S = 1 in a narrow band
    share: Tensor  # of each subcarrier in a link's energy [B, K, R, S]
    sample_weight: Tensor  # [B, T, S]
    antenna_weight: Tensor  # [B, D]
    energy: Tensor  # of a direction, on average [B, K, R]
    least_level: Tensor  # [B, K, R]
    most_level: Tensor  # [B, 1, 1]

    @staticmethod
    @reused
    def of(state: State) -> "LinkResidual":
        problem = state.problem
        weight = 1 / sample_variance(state)
        weight = weight / weight.mean((1, 2), keepdim=True)
        power = (weight.flatten(1)[:, None] @ abs2(state.residual).flatten(1, 2))[:, 0] / problem.samples
        by_antenna = 1 / power.maximum(state.noise_var[:, None])
        weighted = state.residual * by_antenna[:, None, None]
        by_link = state.paths.turned(despread(state.symbols * weight[:, None], weighted)[:, :, None], undo=True)
        match = back_project(problem.channel, problem.phases, by_link)
        weight = weight * state.kept_share[:, None, None]
        match = match.reshape(*match.shape[:3], -1, match.shape[-1])
        through = (problem.channel_power * by_antenna[:, None, None]).sum(-1)  # [B, R, S]
        sent = (abs2(state.symbols) * weight[:, None]).sum(3)
        sent = sent.unflatten(2, (-1, problem.words.per_slot)).sum(2)  # [B, K, S]
        by_subcarrier = sent[:, :, None] * through[:, None]
        energy = one_if_zero(by_subcarrier.sum(-1))
        unresolved = torch.full_like(energy, UNRESOLVED)
        if problem.channel_error is not None:
            # An error in H's angles leaves a residual that looks like a path beside the true one.
            error = abs2(problem.channel_error).flatten(3).sum((1, 3)) / one_if_zero(problem.channel_power.sum((2, 3)))
            unresolved = unresolved + error[:, None] / 4
        # Were the whole residual spread evenly over the links' elements, a direction would hold about this much.
        most = 1.5 * problem.samples * problem.rank[:, None, None] / match[0, :, :, 0].numel()
        least = (unresolved * energy * abs2(state.gains)).clamp_min(1)
        return LinkResidual(match, by_subcarrier / energy[..., None], weight, by_antenna, energy, least, most)

    def link_model(self, state: State) -> LinkModel:
        problem = state.problem
        plan = problem.plan
        gram = None
        multiple = CAUTION * self.energy / problem.ris.tensor("present", self.energy).sum(-1)
        if plan.exact_grams or plan.any_uneven:
            gram = link_grams(problem, state.symbols * self.sample_weight.sqrt()[:, None], self.antenna_weight)
            if not plan.exact_grams:
                gram = where(plan.is_uneven, gram, multiple[..., None, None] * identity(gram))
            gram = gram.flatten(0, 2)
        return LinkModel(
            gram=gram,
            multiple=multiple.reshape(-1, 1),
            share=self.share.flatten(0, 2),
            match=self.match.flatten(0, 2),
            present=state.paths,
            level_limits=(self.least_level.flatten(), self.most_level.expand_as(self.energy).flatten()),
            is_open=(state.is_found & ~state.is_silent[..., None]).view(-1, 1),
        )


def price_share(state: State, otherwise: float = 1.0) -> Tensor:
    """[B, K, R]: `TENTATIVE` where an RIS's residual is well above what the state predicts."""
    has_excess = state.uncertainty.excess.amax((2, 3))[:, None] > 0
    return torch.where(has_excess, TENTATIVE, torch.full_like(state.gains.real, otherwise))


def shows_reflection(state: State, price: float) -> Tensor:
    """[B]: the residual holds more than chance or a mistake explains."""
    plan, progress = state.problem.plan, state.progress
    power = state.residual_power
    received = abs2(state.through_ris).mean((1, 2)).sum(-1) / state.problem.rank
    # Unfitted paths pull the offsets to and fro, so that a frame with both would never count as settled.
    is_stuck = state.paths.has("offset") & state.is_found.all((1, 2)) & (power > STUCK * progress.power_before)
    # Wrong symbols look like paths where the pilots are weak, so there let the residual stop falling.
    is_steady = state.is_steady | is_stuck | (~plan.needs_data & ~progress.is_unsettled)
    is_trusted = is_steady & (power < plan.max_unexplained * received) & ~plan.is_sweep
    # Among few samples, paths show in their power even where they hide each other's peaks.
    is_loud = plan.leave_one_out & (power > LOUD * state.noise_var)
    return is_trusted & (is_loud | _has_peak(state, price) if plan.seeks_peaks else is_loud)


def _has_peak(state: State, price: float) -> Tensor:
    """[B]: in the residual of some link that is found, one direction stands out."""
    problem = state.problem
    seen = LinkResidual.of(state)
    # The first path's next step would take up what lies along its response and its slopes, which are orthogonal.
    over_band, first = problem.space.factors(state.arrivals, slopes=True, share=seen.share)  # [B, K, R, 1 + J, S or N]
    shared = over_band * seen.share[..., None, :]
    size = one_if_zero((over_band.conj() * shared).real.sum(-1) * abs2(first).sum(-1))
    along = ((over_band.conj() @ seen.match) * first.conj()).sum(-1) / size
    left = seen.match - (along[..., None] * shared).mT @ first
    left = problem.space.by_path.loudest(left, REFLECTION_DELAYS)[1].conj() @ left
    score = abs2(problem.ris[:, None].analyse(left, problem.ris.grid(TRIAL_OVERSAMPLING)))
    score = score / seen.energy[..., None, None]
    if problem.illumination is not None:
        score = score / (1 + problem.illumination[:, None, :, None]).clamp_min(1e-2)
    # In few slots a direction's energy strays from the mean.
    share = price_share(state, 1 + 4 / problem.plan.slots**0.5)
    score = score.flatten(3)
    by_noise = OFF_GRID * by_chance(price, problem.band) * share * noise_level(score, seen.least_level, seen.most_level)
    # A first path that is on its way leaves a peak too. Before a frame's last step, that step's size is known.
    step = (abs2(along) * size).sum(-1) * first.shape[-1] / seen.energy
    leak = LEAK / problem.plan.slots * step.sum((1, 2), keepdim=True)
    by_first_path = torch.where(state.progress.is_done[:, None, None], leak, seen.energy * state.uncertainty.path_var)
    return ((score.amax(-1) > by_noise + by_first_path) & state.is_found & ~state.is_silent[..., None]).any((1, 2))
