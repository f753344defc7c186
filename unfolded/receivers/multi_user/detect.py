"""Detect: from the channel estimates to the users' symbols."""

from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from unfolded.receivers.multi_user.noise import LinkPowers, interference_weights
from unfolded.receivers.multi_user.state import Direct, State
from unfolded.receivers.stage import Stage
from unfolded.solvers.schedule import Schedule
from unfolded.solvers.scma.mpa import MessagePassing, MpaProblem
from unfolded.support.errors import check_choice
from unfolded.support.tensors import abs2, constant, log_sum_exp
from unfolded.system.waveform.modulation import encode

# Single precision knows a sample to about this share of its power, which beside a direct path can exceed the noise.
SAMPLE_ROUNDING = 1e-7
# The variance below which a symbol is beyond question.
SURE = 1e-9


def data_model(state: State) -> tuple[Tensor, Tensor]:
    """`Ydns`: y without the pilots [B, T, S, D], and the channel of each user's data [B, K, T, D]."""
    problem, cascade = state.problem, state.cascade
    if state.direct is not None:
        cascade = cascade + problem.inside(state.direct.for_data)
    return problem.without_pilots(problem.y, cascade)


def _outside_log_likelihood(state: State, direct: Direct) -> Tensor:
    """[S, H, B, T], from the dimensions that only the direct paths reach."""
    problem, channel = state.problem, direct.for_data
    variance = direct.residual_var.maximum(state.noise_var[:, None]) + direct.error_var + _rounding(direct)[:, None]
    variance = variance[:, None] if direct.bent_var is None else variance[:, None] + direct.bent_var[..., None]
    scale = problem.is_outside[:, None] * variance.rsqrt()
    y, h = problem.without_pilots(problem.whole_y, channel)
    return problem.graph.log_likelihood(*problem.by_band(y * scale[:, :, None], h * scale[:, None]))


def _rounding(direct: Direct) -> Tensor:
    return SAMPLE_ROUNDING * abs2(direct.channel[:, :, 0].detach()).sum(2).amax(1)


def _log_posterior(belief: Tensor) -> Tensor:
    """[B, T, K, C], unnormalised, to [B, K, T, C]."""
    by_word = belief.permute(2, 3, 0, 1)
    return (by_word - log_sum_exp(by_word, (1,))[:, None]).permute(2, 0, 3, 1).contiguous()


def with_best_codewords(state: State, log_posterior: Tensor) -> State:
    problem = state.problem
    words = encode(log_posterior.argmax(-1), constant(problem.codebook, problem.y))
    symbols = problem.pilots + problem.words.by_row(words)
    return replace(state, symbols=symbols, symbol_var=torch.zeros_like(symbols.real), log_posterior=log_posterior)


class HardMpa(Stage):
    """The paper's detector: MPA as if the channel estimates were exact, then the best codeword (`Ck`).

    Args:
        iterations: of MPA.
        error_variance: "noise" takes N0, as the paper does; "residual" takes the measured misfit.
        constants: other values for `temperature`, and under `mpa` for those of `ScmaMpa`.
    """

    def __init__(self, iterations: int = 10, error_variance: str = "noise", **constants: Any) -> None:
        super().__init__()
        self.mpa = MessagePassing(iterations)
        self.error_variance = check_choice("error_variance", error_variance, ("noise", "residual"))
        self.temperature = Schedule(1.0)
        self.set_constants(constants)

    def forward(self, state: State, layer: int) -> State:
        problem, variance = state.problem, state.noise_var
        if self.error_variance == "residual":
            variance = (abs2(state.residual).mean((1, 2)).sum(-1) / problem.rank).maximum(variance)
        variance = variance * self.temperature(layer, variance)
        y, h = data_model(state)
        # In a short block the pilots' fit explains y exactly. What is left is rounding, which must not pick the words.
        has_data = abs2(y).sum((1, 2, 3)) > 1e-5 * abs2(problem.y).sum((1, 2, 3))
        table = problem.graph.log_likelihood(*problem.by_band(y, h)) * (has_data / variance)[:, None]
        belief = self.mpa.solve(MpaProblem(problem.graph, problem.with_prior(table))).state.belief
        return with_best_codewords(state, _log_posterior(belief))


class SoftMpa(Stage):
    """MPA on antennas whitened against the channels' errors, giving each symbol's mean and variance.

    An error in a channel scales with what its user sends, so each hypothesis has a variance of its own. That alone
    reveals something of the data before any channel is known.

    Args:
        iterations: of MPA.
        constants: other values for `temperature` and `link_var_scale`, and under `mpa` for those of `ScmaMpa`.
    """

    stored_as: ClassVar = {"link_var_scale": "doubt"}

    def __init__(self, iterations: int = 3, **constants: Any) -> None:
        super().__init__()
        self.mpa = MessagePassing(iterations)
        self.temperature = Schedule(1.0)
        self.link_var_scale = Schedule(1.0)
        self.set_constants(constants)

    def _has_work(self, state: State, layer: int) -> Tensor | None:
        """Strong pilots find the links by themselves, and a long block's weak reflections change no known symbol."""
        plan = state.problem.plan
        if layer == 0 and not plan.joint_paths:
            return plan.needs_data if state.direct is None else plan.needs_data | (state.direct.terms > 0)
        if (is_acquired := state.is_acquired) is None or plan.joint_paths:
            return None
        is_sure = (state.symbol_var.amax((1, 2, 3)) < SURE) & (state.uncertainty.excess.amax((1, 2, 3)) == 0)
        return ~(is_acquired & is_sure)

    def forward(self, state: State, layer: int) -> State:
        problem, graph = state.problem, state.problem.graph
        variance = self.link_var_scale(layer, problem.y) * LinkPowers.of(state).variance
        words = constant(problem.codebook, problem.y)
        # [K, S, C, B, T]: with the slots last, every step below runs along long rows.
        by_word, samples_by_word = problem.words.by_word, problem.words.samples_by_word
        pilots = samples_by_word(problem.pilots, 2).permute(1, 3, 0, 2).contiguous()
        variance = by_word(variance, 3).mT
        sent_power = abs2(pilots[:, :, None] + words.mT[..., None, None])
        usual_power = sent_power.mean(2)
        power = (variance * usual_power.permute(2, 0, 1, 3)[:, :, None]).sum(1).mT
        direct = state.direct
        clutter = None
        if direct is not None:
            clutter = (problem.inside(direct.error_var) + _rounding(direct)[:, None])[:, None, None]
            clutter = clutter if direct.bent_var is None else clutter + by_word(direct.bent_var, 1)[..., None]
        power = power + samples_by_word(state.uncertainty.excess, 2)
        weights = interference_weights(problem, state.noise_var, power, clutter)
        y, h = weights.whiten_seats(*problem.by_band(*data_model(state)))
        misfit = abs2(y).sum(1, keepdim=True) - graph.log_likelihood(y, h)

        # The share of the whitened variance that is due to each user, per unit of power sent.
        rank = problem.rank[:, None].to(misfit.dtype)
        reach = weights.reach(problem.channel_gram).mT.contiguous()
        user_share = (variance * reach[:, None]).sum(2).permute(1, 2, 0, 3) / rank
        surplus = graph.seat((sent_power - usual_power[:, :, None]) * user_share[:, :, None]).flatten(3).flatten(1, 2)
        scale = (1 + constant(graph.choice_matrix.T, y) @ surplus).clamp_min(1e-2).view_as(misfit)
        cost = (misfit / scale).addcmul(rank, scale.log())
        if direct is not None:
            outside = _outside_log_likelihood(state, direct)
            cost = cost - (outside - outside.detach().amax(1, keepdim=True))

        table = problem.with_prior(cost / -self.temperature(layer, y))
        return state.with_posterior(_log_posterior(self.mpa.beliefs(graph, table)))
