"""Expectation propagation for SCMA: messages are Gaussian, so a band's cost does not grow as C^d."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor, nn

from unfolded.solvers.schedule import Schedule
from unfolded.solvers.scma.decoder import Blocks, ScmaDecoder, batch_first, batch_last, route
from unfolded.solvers.scma.factor_graph import Seating
from unfolded.support.tensors import abs2, blend, constant, scaled

# Dividing a band's message out of a posterior may enlarge its variance at most by the inverse of this.
MIN_REMAINDER = 0.05


@dataclass(frozen=True)
class EpaState:
    problem: Blocks
    symbols: Tensor  # what each edge's user sends on its band [S d, C, 1]
    mean: Tensor  # of each user's message to each antenna of a band [..., S d, M]
    variance: Tensor  # [..., S d, M]
    belief: Tensor  # unnormalised log-posterior [..., K, C]


class ScmaEpa(ScmaDecoder[EpaState]):
    """SCMA detection by expectation propagation: `ScmaEpa(codebook)` is called as `ScmaMpa` is.

    It takes any number of users on a band. It comes near MPA with several antennas, and is far behind with one.

    Args:
        codebook: [K, C, S], as for `ScmaMpa`.
        iterations: the cap on iterations, and the depth once unfolded.
        tolerance: stop a block when no codeword probability moves by this much; 0 runs every iteration.
        design: as for `ScmaMpa`.
        constants: other values for `damping` (0.5), and for `noise_scale`, `interference_scale`, `message_weight` and
            `output_weight`, which are classically 1.
    """

    algorithm = "EPA"
    graph_type = Seating

    def __init__(
        self,
        codebook: Tensor | ArrayLike,
        iterations: int = 20,
        tolerance: float = 0.0,
        design: nn.Module | None = None,
        **constants: Any,
    ) -> None:
        super().__init__(codebook, design, iterations, tolerance)
        self.noise_scale = Schedule(1.0)
        self.interference_scale = Schedule(1.0)
        self.message_weight = Schedule(1.0)
        self.damping = Schedule(0.5)
        self.output_weight = Schedule(1.0)
        self.set_constants(constants)

    def pose(self, y: Tensor, h: Tensor, noise_var: Tensor | float, log_prior: Tensor | None = None) -> Blocks:
        return self.blocks(y, h, noise_var, log_prior)

    def init(self, problem: Blocks) -> EpaState:
        graph, y = problem.graph, problem.y
        codebook = constant(graph.codebook, y) if problem.codebook is None else problem.codebook
        symbols = graph.seat(codebook.mT).flatten(0, 1)[..., None]
        belief = y.real.new_zeros(*y.shape[2:], graph.users, graph.words)
        belief = belief if problem.log_prior is None else problem.log_prior
        mean, variance = (
            batch_first(moment.expand(-1, y.shape[1], -1), y.shape[2:])
            for moment in _moments(graph, symbols, batch_last(belief))
        )
        return EpaState(problem, symbols, mean, variance, belief)

    def step(self, state: EpaState, layer: int) -> EpaState:
        problem, graph, batch = state.problem, state.problem.graph, state.belief.shape[:-2]
        mean, variance = batch_last(state.mean), batch_last(state.variance)  # [S d, M, n]
        h = problem.h.reshape(mean.shape)
        y = problem.y.repeat_interleave(graph.degree, 0).reshape(mean.shape)
        prior = 0.0 if problem.log_prior is None else batch_last(problem.log_prior)

        # Each band cancels the other users' means, and counts their variances as noise.
        others = constant(np.kron(np.eye(graph.bands), 1 - np.eye(graph.degree)), h)
        residual = y - route(others, h * mean)
        interference = scaled(route(others, abs2(h) * variance), self.interference_scale(layer, h))
        spread = scaled(problem.noise_var.flatten(), self.noise_scale(layer, h)) + interference
        precision = abs2(h) / spread
        matched = h.conj() * residual / spread

        # Each user scores its codewords by all that it has heard.
        correlation = (state.symbols.conj() * matched.sum(1, keepdim=True)).real  # [S d, C, n]
        energy = abs2(state.symbols) * precision.sum(1, keepdim=True)
        evidence = route(constant(graph.user_edges, h), 2 * correlation - energy)  # [K, C, n]
        posterior = scaled(evidence, self.message_weight(layer, h)) + prior
        posterior_mean, posterior_var = _moments(graph, state.symbols, posterior)

        # It tells a band its posterior, divided by that band's own message. If that is no density, the old one stays.
        remainder = 1 - posterior_var * precision
        step = self.damping(layer, h) * (remainder > MIN_REMAINDER).to(remainder.dtype)
        step, remainder = step.clamp_max(1), remainder.clamp_min(MIN_REMAINDER)
        mean = blend(mean, (posterior_mean - posterior_var * matched) / remainder, step)
        variance = blend(variance, posterior_var / remainder, step)

        belief = scaled(evidence, self.output_weight(layer, h)) + prior
        return EpaState(problem, state.symbols, *(batch_first(x, batch) for x in (mean, variance, belief)))


def _moments(graph: Seating, symbols: Tensor, belief: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance [S d, 1, n] of each edge's symbol, under its user's `belief` [K, C, n]."""
    probability = route(constant(graph.user_edges.T, belief), belief.softmax(1))
    mean = (probability * symbols).sum(1, keepdim=True)
    return mean, (probability * abs2(symbols - mean)).sum(1, keepdim=True)
