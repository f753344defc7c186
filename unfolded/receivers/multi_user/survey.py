"""The residual as each RIS's elements see it, and a cheap look for reflections in it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded.receivers.multi_user.sensing import link_matches
from unfolded.receivers.multi_user.state import State
from unfolded.receivers.multi_user.uncertainty import sample_variance
from unfolded.tensors import abs2, one_if_zero

# Of the grid on which reflections are sought: points per element along each axis.
OVERSAMPLING = 2
# The grid's best point may hold only this share of a path's energy.
OFF_GRID = 0.8
# A path this far below its link's strongest is rounding error.
ROUNDING = 1e-7
# Of the first paths' remaining errors, another direction holds at most this share over the number of slots.
LEAK = 12.0
# A short block's residual is beyond chance at this many times the noise.
LOUD = 1.5
# A residual is still falling if a round leaves less than this share of its power.
FALLING = 0.85
# The share of the price at which a path enters while other links' unfitted paths are most of the noise. One that enters
# by chance is dropped again once those are fitted.
TENTATIVE = 0.6


@dataclass(frozen=True)
class Survey:
    """Samples and antennas are weighted so that the residual has unit variance."""

    match: Tensor  # V^H residual [B, K, R, N]
    sample_weight: Tensor  # [B, T, S]
    antenna_weight: Tensor  # [B, D]
    energy: Tensor  # of a direction, on average [B, K, R]
    least_level: Tensor  # [B, K, R]
    most_level: Tensor  # [B, 1, 1]

    @classmethod
    def of(cls, state: State) -> "Survey":
        return state.problem.latest("survey", (state.residual, state.uncertainty), lambda: cls._computed(state))

    @classmethod
    def _computed(cls, state: State) -> "Survey":
        problem, weight = state.problem, 1 / sample_variance(state)
        weight = weight / weight.mean((1, 2), keepdim=True)
        power = (weight.flatten(1)[:, None] @ abs2(state.residual).flatten(1, 2))[:, 0] / problem.samples
        by_antenna = 1 / power.maximum(state.noise_var[:, None])
        weighted = state.residual * by_antenna[:, None, None]
        match = link_matches(problem, state.symbols * weight[:, None], weighted, state.paths.offsets)
        through = (abs2(problem.channel).sum(-1) * by_antenna[:, None]).sum(-1)  # [B, R]
        sent = (abs2(state.symbols) * weight[:, None]).sum((2, 3))  # [B, K]
        energy = one_if_zero(sent[..., None] * through[:, None])
        unresolved = torch.full_like(energy, ROUNDING)
        if problem.channel_error is not None:
            # An error in H's angles leaves a residual that looks like a path beside the true one.
            error = abs2(problem.channel_error).sum((1, 3, 4)) / one_if_zero(abs2(problem.channel).sum((2, 3)))
            unresolved = unresolved + error[:, None] / 4
        # Were the whole residual spread evenly over the links' elements, a direction would hold about this much.
        most = 1.5 * problem.samples * problem.rank[:, None, None] / match[0].numel()
        return cls(match, weight, by_antenna, energy, (unresolved * energy * abs2(state.gains)).clamp_min(1), most)

    def noise_level(self, score: Tensor) -> Tensor:
        """What a new path must stand out from [B, K, R], given the `score` of every direction [B, K, R, G]."""
        return typical(score).minimum(self.most_level).maximum(self.least_level)


def typical(score: Tensor) -> Tensor:
    """The mean of `score` [..., G] but for its peaks. Errors that are not paths, such as an element's, raise it."""
    return score[..., :: 1 + score.shape[-1] // 96].median(-1).values / math.log(2)


def price_share(state: State, otherwise: float = 1.0) -> Tensor:
    """[B, K, R]: `TENTATIVE` where an RIS's residual is well above what the state predicts."""
    has_excess = state.uncertainty.excess.amax((2, 3))[:, None] > 0
    return torch.where(has_excess, TENTATIVE, torch.full_like(state.gains.real, otherwise))


def shows_reflection(state: State, price: float) -> Tensor:
    """[B]: the residual holds more than chance or a mistake explains."""
    problem, care, progress = state.problem, state.problem.care, state.progress
    # Wrong symbols look like paths where the pilots are weak, so there let the residual stop falling.
    power, received = state.residual_power, abs2(state.through_ris).mean((1, 2)).sum(-1) / problem.rank
    is_steady = (power > FALLING * progress.power_before) | progress.is_done | ~care.needs_data
    is_trusted = is_steady & ~progress.is_unsettled & (power < care.most_unexplained * received) & ~care.is_sweep
    # Among few samples, paths show in their power even where they hide each other's peaks.
    is_loud = care.is_short & (power > LOUD * state.noise_var)
    return is_trusted & (is_loud if care.is_tiny else is_loud | _has_peak(state, price))


def _has_peak(state: State, price: float) -> Tensor:
    """[B]: in the residual of some link that is found, one direction stands out."""
    problem, survey = state.problem, Survey.of(state)
    # The first path's next step would take up what lies along its response and its slopes, which are orthogonal.
    first = problem.ris.sloped_response(state.sources)  # [B, K, R, 1 + J, N]
    along = (first.conj() * survey.match[..., None, :]).sum(-1) / one_if_zero(abs2(first).sum(-1))
    left = survey.match - (along[..., None] * first).sum(-2)
    score = abs2(problem.ris.analyse(left, problem.ris.grid(OVERSAMPLING))) / survey.energy[..., None]
    if problem.illumination is not None:
        score = score / (1 + problem.illumination[:, None]).clamp_min(1e-2)
    # In few slots a direction's energy strays from the mean.
    by_chance = OFF_GRID * price * price_share(state, 1 + 4 / problem.care.slots**0.5) * survey.noise_level(score)
    # A first path that is on its way leaves a peak too. Before a frame's last step, that step's size is known.
    step = (abs2(survey.match).sum(-1) - abs2(left).sum(-1)) * first.shape[-1] / survey.energy
    leak = LEAK / problem.care.slots * step.sum((1, 2), keepdim=True)
    by_first_path = torch.where(state.progress.is_done[:, None, None], leak, survey.energy * state.uncertainty.path_var)
    return ((score.amax(-1) > by_chance + by_first_path) & state.is_found).any((1, 2))
