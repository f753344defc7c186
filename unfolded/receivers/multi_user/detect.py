"""Detect: from the channel estimates to the users' symbols."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from unfolded.errors import check_choice
from unfolded.receivers.multi_user.state import State
from unfolded.receivers.multi_user.uncertainty import LinkPowers, Whitened, interference_factor
from unfolded.solvers.component import Component
from unfolded.solvers.linalg import whiten
from unfolded.solvers.mpa import MessagePassing, MpaProblem
from unfolded.solvers.schedule import Schedule
from unfolded.system.channels import transmit
from unfolded.system.modulation import codeword_moment, encode
from unfolded.tensors import abs2, constant


def data_model(state: State) -> tuple[Tensor, Tensor]:
    """`Ydns`: y without the pilots [B, T, S, D], and the channel of each seat's data [B, T, S, d, D]."""
    problem, cascade = state.problem, state.links.sum(2)
    per_band = cascade.transpose(1, 2)[:, :, :, None].expand(-1, -1, -1, problem.graph.bands, -1)
    return problem.y - transmit(problem.pilots, cascade), math.sqrt(problem.data_power) * problem.graph.seat(per_band)


def _pass_messages(mpa: MessagePassing, state: State, table: Tensor) -> Tensor:
    belief = mpa.solve(MpaProblem(state.problem.graph, table)).state.belief
    return belief.transpose(1, 2).log_softmax(-1)


class HardMpa(Component):
    """The paper's detector: MPA as if the channel estimates were exact, then the best codeword (`Ck`).

    Args:
        iterations: of MPA.
        error_variance: "noise" takes N0, as the paper does; "residual" takes the measured misfit.
    """

    def __init__(self, iterations: int = 10, error_variance: str = "noise") -> None:
        super().__init__()
        self.mpa = MessagePassing(iterations)
        self.error_variance = check_choice("error_variance", error_variance, ("noise", "residual"))
        self.temperature = Schedule(1.0)

    def forward(self, state: State, layer: int) -> State:
        problem, variance = state.problem, state.noise_var
        if self.error_variance == "residual":
            variance = (abs2(state.residual).mean((1, 2)).sum(-1) / problem.rank).maximum(variance)
        variance = variance * self.temperature(layer, variance)
        y, h = data_model(state)
        # In a short block the pilots' fit explains y exactly. What is left is rounding, which must not pick the words.
        has_data = abs2(y).sum((1, 2, 3)) > 1e-5 * abs2(problem.y).sum((1, 2, 3))
        table = problem.graph.log_likelihood(y, h) * (has_data / variance)[:, None, None, None]
        log_posterior = _pass_messages(self.mpa, state, table)
        symbols = problem.pilots + encode(log_posterior.argmax(-1), constant(problem.codebook, problem.y))
        return replace(state, symbols=symbols, symbol_var=torch.zeros_like(symbols.real), log_posterior=log_posterior)


class SoftMpa(Component):
    """MPA on antennas whitened against the channels' errors, giving each symbol's mean and variance.

    An error in a channel scales with what its user sends, so each hypothesis has a variance of its own. That alone
    reveals something of the data before any channel is known.

    Args:
        iterations: of MPA.
    """

    def __init__(self, iterations: int = 3) -> None:
        super().__init__()
        self.mpa = MessagePassing(iterations)
        self.temperature = Schedule(1.0)
        self.doubt = Schedule(1.0)

    def forward(self, state: State, layer: int) -> State:
        problem, graph = state.problem, state.problem.graph
        variance = self.doubt(layer, problem.y) * LinkPowers.of(state, Whitened.of(state)).variance
        words = constant(problem.codebook, problem.y)
        sent_power = abs2(problem.pilots[:, :, :, None] + words[:, None])
        usual_power = sent_power.mean(3)
        power = torch.einsum("bkrt,bkts->brts", variance, usual_power) + state.excess[:, :, None]
        factor = interference_factor(problem, state.noise_var, power)

        y, h = data_model(state)
        white = whiten(factor, torch.cat([y[..., None], h.mT], -1))
        y, h = white[..., 0], white[..., 1:].mT
        misfit = abs2(y).sum(-1, keepdim=True) - graph.log_likelihood(y, h)

        # The share of the whitened variance that is due to each user, per unit of power sent.
        precision = torch.cholesky_inverse(factor)
        reach = torch.einsum("btsde,bred->brts", precision, problem.channel_gram).real
        rank = problem.rank[:, None, None, None]
        blame = torch.einsum("bkrt,brts->bkts", variance, reach) / rank
        surplus = graph.seat(((sent_power - usual_power[:, :, :, None]) * blame[:, :, :, None]).permute(0, 2, 1, 4, 3))
        scale = (1 + surplus.flatten(-2) @ constant(graph.choice_matrix, y)).clamp_min(1e-2)
        table = -(misfit / scale + rank * scale.log()) / self.temperature(layer, y)

        log_posterior = _pass_messages(self.mpa, state, table)
        probabilities = log_posterior.exp()
        mean = codeword_moment(probabilities, words)
        spread = (probabilities[..., None] * abs2(words[:, None] - mean[:, :, :, None])).sum(3)
        return replace(state, symbols=problem.pilots + mean, symbol_var=spread, log_posterior=log_posterior)
