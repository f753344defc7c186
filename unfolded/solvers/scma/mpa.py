"""The message-passing detector for SCMA, in the log domain."""

import functools
from collections.abc import Callable, Container, Iterator
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from unfolded.solvers.loop import Outcome
from unfolded.solvers.schedule import Schedule
from unfolded.solvers.scma import fast_path
from unfolded.solvers.scma.decoder import (
    BeliefSolver,
    MpaProblem,
    MpaState,
    ScmaDecoder,
    batch_first,
    batch_last,
    check_module,
    route,
)
from unfolded.solvers.scma.factor_graph import FactorGraph, marginals
from unfolded.solvers.scma.likelihoods import scored
from unfolded.support.errors import check_flag
from unfolded.support.tensors import blend, constant, log_sum_exp, scaled

Update = Callable[[slice, Tensor], Tensor]


class MessagePassing(BeliefSolver[MpaState]):
    """Flooding sum-product on likelihood tables. `ScmaMpa` computes them from y, and the receivers bring their own."""

    max_log = False

    def __init__(self, iterations: int = 10, tolerance: float = 0.0, **constants: Any) -> None:
        super().__init__(iterations, tolerance)
        self.likelihood_weight = Schedule(1.0)
        self.message_weight = Schedule(1.0)
        self.echo_weight = Schedule(0.0, signed=True)
        self.damping = Schedule(1.0)
        self.output_weight = Schedule(1.0)
        self.set_constants(constants)

    def init(self, problem: MpaProblem) -> MpaState:
        graph, table = problem.graph, problem.log_likelihood
        batch = table.shape[2:]
        to_users = batch_first(table.new_zeros(graph.bands * graph.degree, graph.words, batch.numel()), batch)
        belief = table.new_zeros(*batch, graph.users, graph.words)
        return MpaState(problem, to_users, belief, is_blank=True)

    def step(self, state: MpaState, layer: int) -> MpaState:
        graph, batch = state.problem.graph, state.belief.shape[:-2]
        previous = batch_last(state.to_users)  # [S d, C, n]
        prior = None if state.problem.log_prior is None else batch_last(state.problem.log_prior)
        table = scaled(state.problem.log_likelihood, self.likelihood_weight(layer, previous))
        table = table.reshape(graph.bands, *[graph.words] * graph.degree, -1)  # [S, C, ..., C, n]
        # Split once, since the gradient of a slice has the size of the whole table.
        by_band = table.split(1)
        user_edges, siblings = constant(graph.user_edges, table), constant(graph.sibling_edges, table)

        def update(bands: slice, heard: Tensor) -> Tensor:
            """What `bands`, one or all, tell their users, once those have passed on what they `heard` elsewhere."""
            edges = slice(bands.start * graph.degree, bands.stop * graph.degree)
            to_bands = scaled(route(siblings[edges], heard), self.message_weight(layer, table))
            if not self.echo_weight.is_classical:
                to_bands = to_bands + self.echo_weight(layer, table) * previous[edges]
            if prior is not None:
                to_bands = to_bands + route(user_edges.T[edges], prior)
            by_seat = to_bands.unflatten(0, (-1, graph.degree)).unbind(1)
            own = table if bands == slice(0, graph.bands) else by_band[bands.start]
            fresh = torch.stack(marginals(own, by_seat, self.combine), 1).flatten(0, 1)
            return blend(previous[edges], fresh - fresh.amax(1, keepdim=True), self.damping(layer, table))

        to_users = self._sweep(update, previous, graph.bands, layer)
        belief = scaled(route(user_edges, to_users), self.output_weight(layer, table))
        belief = belief if prior is None else belief + prior
        return MpaState(state.problem, batch_first(to_users, batch), batch_first(belief, batch))

    def _sweep(self, update: Update, previous: Tensor, bands: int, layer: int) -> Tensor:
        return update(slice(0, bands), previous)

    def combine(self, x: Tensor, axes: tuple[int, ...]) -> Tensor:
        return x.amax(axes) if self.max_log else log_sum_exp(x, axes)

    # The rest only chooses between `step` and a faster way to the same numbers.

    def iterate(self, state: MpaState, detach_before: Container[int] = ()) -> Iterator[Outcome[MpaState]]:
        if state.is_blank and self._is_plain() and fast_path.suits(state.problem):
            return fast_path.outcomes(self, state.problem)
        return super().iterate(state, detach_before)

    def beliefs(self, graph: FactorGraph, table: Tensor) -> Tensor:
        """[B, T, K, C] from `table` [S, H, B, T], for a receiver's round: it never waits for the device."""
        problem = MpaProblem(graph, table)
        if table.shape[-1] >= fast_path.MIN_SLOTS and self._is_plain() and fast_path.suits(problem):
            return fast_path.beliefs_without_waiting(self, graph, table)
        return functools.reduce(self.step, range(self.iterations), self.init(problem)).belief

    def _is_plain(self) -> bool:
        is_classical = all(part.is_classical for part in self.children() if isinstance(part, Schedule))
        return is_classical and type(self).step is MessagePassing.step and self.tolerance == 0 and not self.max_log


class ScmaMpa(ScmaDecoder[MpaState], MessagePassing):
    """SCMA detection by message passing: `ScmaMpa(codebook)(y, h, noise_var, log_prior=None)` returns an `MpaResult`.

    y is [..., S, M] and h is [..., K, S, M]; the M antennas see the same codewords. `noise_var` is the total variance
    of the complex noise, a number or [...]. `log_prior` [..., K, C] need not be normalised and may hold -inf.

    In single precision, an LLR beyond 30 in size keeps its sign but may saturate.

    Args:
        codebook: [K, C, S], used as given. Its zeros define the graph, which may be irregular. A tensor that
            requires a gradient gets one. An `nn.Parameter` is trained with the model, and the task sends it.
        iterations: the cap on flooding iterations, and the depth once unfolded.
        tolerance: stop a block when no codeword probability moves by this much; 0 runs every iteration.
        max_log: keep only the largest term of every sum of probabilities.
        likelihood: a `Likelihood`, which scores each band's hypotheses. By default the noise is Gaussian.
        design: a module such as `LearnedCodebook`, which returns a codebook on the same graph. The task sends that
            one, and the decoder assumes it.
        constants: other values for `likelihood_weight`, `message_weight`, `damping` and `output_weight`, which are
            classically 1, and for `echo_weight` and `freshness`, which are 0. `freshness=1` is the serial schedule.
    """

    def __init__(
        self,
        codebook: Tensor | ArrayLike,
        iterations: int = 10,
        tolerance: float = 0.0,
        max_log: bool = False,
        likelihood: nn.Module | None = None,
        design: nn.Module | None = None,
        **constants: Any,
    ) -> None:
        super().__init__(codebook, design, iterations, tolerance)
        self.max_log = check_flag("max_log", max_log)
        self.freshness = Schedule(0.0, signed=True)
        self.likelihood = check_module("likelihood", likelihood, "LearnedLikelihood()")
        self.set_constants(constants)

    @property
    def algorithm(self) -> str:
        return "max-log MPA" if self.max_log else "MPA"

    def pose(self, y: Tensor, h: Tensor, noise_var: Tensor | float, log_prior: Tensor | None = None) -> MpaProblem:
        return scored(self.blocks(y, h, noise_var, log_prior), self.likelihood)

    def _sweep(self, update: Update, previous: Tensor, bands: int, layer: int) -> Tensor:
        """Unfolded, a band also hears this layer's earlier bands, with a weight: 0 is flooding and 1 is serial."""
        if self.freshness.is_classical:
            return super()._sweep(update, previous, bands, layer)
        heard, told = list(previous.chunk(bands)), []
        for band in range(bands):
            told.append(update(slice(band, band + 1), torch.cat(heard)))
            heard[band] = blend(heard[band], told[-1], self.freshness(layer, previous))
        return torch.cat(told)
