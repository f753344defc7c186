"""The message-passing detector for SCMA, in the log domain with exact sums."""

import functools
import itertools
import math
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from unfolded.errors import require
from unfolded.solvers.loop import DeferredOutcome, Outcome, Solver, Status
from unfolded.solvers.schedule import Schedule
from unfolded.solvers.scma import rescaled
from unfolded.solvers.scma.factor_graph import FactorGraph
from unfolded.solvers.sparse.problem import broadcast_batch, check_noise_var, common_dtype
from unfolded.tensors import as_tensor, blend, constant, epsilon, log_sum_exp, one_if_zero, scaled

# Stands for ln 0 in a prior: it outweighs any likelihood, and sums of it stay finite in single precision.
IMPOSSIBLE = -1e30
# Clean frames have conflicts in up to one slot in 25.
REDONE_ONE_IN = 10

Update = Callable[[slice, Tensor], Tensor]


@dataclass(frozen=True)
class MpaProblem:
    graph: FactorGraph
    log_likelihood: Tensor  # [S, H, ...]
    log_prior: Tensor | None = None  # [..., K, C]


@dataclass(frozen=True)
class MpaState:
    problem: MpaProblem
    to_users: Tensor  # I_{f -> x} [..., S d, C]; the faster path keeps none
    belief: Tensor  # unnormalised log-posterior [..., K, C]
    is_blank: bool = False  # no message has been passed yet


@dataclass(frozen=True)
class MpaResult:
    """The result of `ScmaMpa`."""

    llr: Tensor  # ln P(0) / P(1) [..., K, log2 C]
    log_posterior: Tensor  # [..., K, C]
    status: Tensor  # [...], values of Status
    iterations: Tensor  # [...]

    @property
    def bits(self) -> Tensor:
        """Bit by bit decisions [..., K, log2 C]."""
        return (self.llr <= 0).long()

    @property
    def codewords(self) -> Tensor:
        """The most probable codeword of each user [..., K]."""
        return self.log_posterior.argmax(-1)


class MessagePassing(Solver[MpaState]):
    """Flooding sum-product on likelihood tables. Inside, the batch is the last axis, where it vectorises."""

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
        to_users = _batch_first(table.new_zeros(graph.bands * graph.degree, graph.words, batch.numel()), batch)
        belief = table.new_zeros(*batch, graph.users, graph.words)
        return MpaState(problem, to_users, belief, is_blank=True)

    def iterate(self, state: MpaState, detach_before: Container[int] = ()) -> Iterator[Outcome[MpaState]]:
        """Classical flooding in single precision takes the faster path of `rescaled`, unless gradients are wanted."""
        problem, table, last = state.problem, state.problem.log_likelihood, self.iterations - 1
        if not (state.is_blank and self._may_rescale(problem)):
            return super().iterate(state, detach_before)
        prior = None if problem.log_prior is None else _batch_last(problem.log_prior)
        run = functools.cache(
            partial(rescaled.beliefs, problem.graph, table.reshape(*table.shape[:2], -1), prior, last + 1)
        )

        def outcome(layer: int) -> Outcome[MpaState]:
            # The layers before the last are kept only once one of them is asked for.
            belief, conflict = run(layer < last or run.cache_info().currsize > 0)
            kept = min(layer, len(belief) - 1)
            return self._redone(problem, prior, belief[kept], conflict[kept] < rescaled.MAX_CONFLICT, layer)

        return (DeferredOutcome(partial(outcome, layer)) for layer in range(self.iterations))

    def _may_rescale(self, problem: MpaProblem) -> bool:
        table, prior = problem.log_likelihood, problem.log_prior
        needs_gradient = table.requires_grad or (prior is not None and prior.requires_grad)
        is_plain = type(self).step is MessagePassing.step and self.tolerance == 0
        is_plain = is_plain and all(part.is_classical for part in self.children() if isinstance(part, Schedule))
        return is_plain and not needs_gradient and rescaled.suits(problem.graph, table)

    def _redone(
        self, problem: MpaProblem, prior: Tensor | None, belief: Tensor, trusted: Tensor, layer: int
    ) -> Outcome[MpaState]:
        """From the rescaled `belief` [K, C, n] after `layer`, with the blocks that are not `trusted` in logarithms."""
        graph, batch = problem.graph, problem.log_likelihood.shape[2:]
        status = torch.full_like(trusted, Status.HIT_CAP, dtype=torch.int64)
        iterations = torch.full_like(status, layer + 1)
        if len(rows := (~trusted).nonzero()[:, 0]):
            table = problem.log_likelihood.reshape(graph.bands, -1, len(trusted))[..., rows]
            doubtful = self.init(MpaProblem(graph, table, None if prior is None else prior[..., rows].movedim(-1, 0)))
            exact = next(itertools.islice(super().iterate(doubtful), layer, None))
            belief[..., rows] = _batch_last(exact.state.belief)
            status[rows], iterations[rows] = exact.status, exact.iterations
        state = MpaState(problem, belief.new_empty(*batch, 0, graph.words), _batch_first(belief, batch))
        return Outcome(state, status.view(batch), iterations.view(batch))

    def beliefs(self, graph: FactorGraph, table: Tensor) -> Tensor:
        """[B, T, K, C] from `table` [S, H, B, T], for a receiver's round: it never waits for the device.

        So a long block redoes in logarithms a fixed share of its slots, those in most conflict. The others' beliefs
        stay right up to a conflict of some 50 nats.
        """
        problem, (frames, slots) = MpaProblem(graph, table), table.shape[2:]
        if slots < 4 * REDONE_ONE_IN or not self._may_rescale(problem):
            return functools.reduce(self.step, range(self.iterations), self.init(problem)).belief
        (belief,), (conflict,) = rescaled.beliefs(graph, table.flatten(2), None, self.iterations)
        worst = conflict.view(frames, slots).nan_to_num(math.inf).topk(slots // REDONE_ONE_IN, sorted=False).indices
        rows = (worst + slots * torch.arange(frames, device=worst.device)[:, None]).flatten()
        exact = self.beliefs(graph, table.flatten(2).index_select(2, rows)[..., None])[:, 0]
        return _batch_first(belief.index_copy_(2, rows, exact.movedim(0, -1)), table.shape[2:])

    def step(self, state: MpaState, layer: int) -> MpaState:
        graph, batch = state.problem.graph, state.belief.shape[:-2]
        previous, table = _batch_last(state.to_users), state.problem.log_likelihood
        prior = None if state.problem.log_prior is None else _batch_last(state.problem.log_prior)
        table = scaled(table, self.likelihood_weight(layer, table)).reshape(
            graph.bands, *[graph.words] * graph.degree, -1
        )
        user_edges, siblings = constant(graph.user_edges, table), constant(graph.sibling_edges, table)

        def update(bands: slice, heard: Tensor) -> Tensor:
            """What `bands` tell their users, once the users have passed on what they `heard` elsewhere."""
            edges = slice(bands.start * graph.degree, bands.stop * graph.degree)
            to_bands = scaled(_route(siblings[edges], heard), self.message_weight(layer, table))
            if not self.echo_weight.is_classical:
                to_bands = to_bands + self.echo_weight(layer, table) * previous[edges]
            if prior is not None:
                to_bands = to_bands + _route(user_edges.T[edges], prior)
            marginals = _marginals(table[bands], list(to_bands.unflatten(0, (-1, graph.degree)).unbind(1)))
            fresh = torch.stack(marginals, 1).flatten(0, 1)
            return blend(previous[edges], fresh - fresh.amax(1, keepdim=True), self.damping(layer, table))

        to_users = self._sweep(update, previous, graph.bands, layer)
        belief = scaled(_route(user_edges, to_users), self.output_weight(layer, table))
        belief = belief if prior is None else belief + prior
        return MpaState(state.problem, _batch_first(to_users, batch), _batch_first(belief, batch))

    def _sweep(self, update: Update, previous: Tensor, bands: int, layer: int) -> Tensor:
        return update(slice(0, bands), previous)

    def change(self, previous: MpaState, state: MpaState) -> Tensor:
        if self.tolerance == 0:
            return state.belief.new_zeros(state.belief.shape[:-2])
        return (state.belief.softmax(-1) - previous.belief.softmax(-1)).abs().amax((-2, -1))

    def result(self, outcome: Outcome[MpaState]) -> MpaResult:
        belief = outcome.state.belief
        llr = outcome.state.problem.graph.bit_llr(belief)
        return MpaResult(llr, belief - log_sum_exp(belief, (-1,))[..., None], outcome.status, outcome.iterations)


class ScmaMpa(MessagePassing):
    """SCMA detection: `ScmaMpa(codebook)(y, h, noise_var, log_prior=None)` returns an `MpaResult`.

    y is [..., S, M] and h is [..., K, S, M]; the M antennas see the same codewords. `noise_var` is the total variance
    of the complex noise, a number or [...]. `log_prior` [..., K, C] need not be normalised and may hold -inf.

    In single precision, an LLR beyond 30 in size keeps its sign but may saturate.

    Args:
        codebook: [K, C, S], used as given. Its zeros define the graph, which may be irregular. A tensor that
            requires a gradient gets one, and an `nn.Parameter` is trained with the model.
        iterations: the cap on flooding iterations, and the depth once unfolded.
        tolerance: stop a block when no codeword probability moves by this much; 0 runs every iteration.
        constants: other values for `likelihood_weight`, `message_weight`, `damping` and `output_weight`, which are
            classically 1, and for `echo_weight` and `freshness`, which are 0. `freshness=1` is the serial schedule.
    """

    solves = "scma"

    def __init__(
        self, codebook: Tensor | ArrayLike, iterations: int = 10, tolerance: float = 0.0, **constants: Any
    ) -> None:
        super().__init__(iterations, tolerance)
        self.graph = FactorGraph(codebook)
        self.codebook = codebook if isinstance(codebook, Tensor) and codebook.requires_grad else None
        self.freshness = Schedule(0.0, signed=True)
        self.set_constants(constants)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        if self.codebook is None and f"{prefix}codebook" in state_dict:
            self.codebook = nn.Parameter(state_dict[f"{prefix}codebook"].clone())
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def _sweep(self, update: Update, previous: Tensor, bands: int, layer: int) -> Tensor:
        """Unfolded, a band also hears this layer's earlier bands, with a weight: 0 is flooding and 1 is serial."""
        if self.freshness.is_classical:
            return super()._sweep(update, previous, bands, layer)
        heard, told = list(previous.chunk(bands)), []
        for band in range(bands):
            told.append(update(slice(band, band + 1), torch.cat(heard)))
            heard[band] = blend(heard[band], told[-1], self.freshness(layer, previous))
        return torch.cat(told)

    def pose(self, y: Tensor, h: Tensor, noise_var: Tensor | float, log_prior: Tensor | None = None) -> MpaProblem:
        graph, y, h = self.graph, as_tensor("y", y), as_tensor("h", h)
        require(y.ndim >= 2 and y.shape[-2] == graph.bands, f"y must be [..., {graph.bands}, M], not {list(y.shape)}.")
        expected = [graph.users, *y.shape[-2:]]
        require(list(h.shape[-3:]) == expected, f"h must be [..., K, S, M] ending in {expected}, not {list(h.shape)}.")
        dtype = common_dtype(y=y.dtype, h=h.dtype).to_complex()
        y, h = y.to(dtype), h.to(dtype)
        # In double precision, since the variance of a signal of 1e-23 is below the range of single.
        noise = check_noise_var(noise_var, y.new_empty(0, dtype=torch.complex128))
        shapes = {"y": y.shape[:-2], "h": h.shape[:-3], "noise_var": noise.shape}
        if log_prior is not None:
            expected, log_prior = [graph.users, graph.words], as_tensor("log_prior", log_prior)
            require(list(log_prior.shape[-2:]) == expected, f"log_prior must be [..., K, C] ending in {expected}.")
            shapes["log_prior"] = log_prior.shape[:-2]
        batch = broadcast_batch(**shapes)
        if log_prior is not None:
            log_prior = constant(log_prior, y).clamp_min(IMPOSSIBLE).expand(*batch, -1, -1)

        y = y.expand(*batch, -1, -1).movedim((-2, -1), (0, 1)).contiguous()
        h = graph.seat(h.expand(*batch, -1, -1, -1).movedim((-3, -2, -1), (0, 1, 2)))
        # The scale cancels, so it needs no gradient. However small y is, the square of the scaled h must stay finite.
        limits = torch.finfo(y.real.dtype)
        peak = _peak(y, 2).maximum(epsilon(y) * _peak(h, 3))
        scale = 1 / one_if_zero(peak).clamp_min(limits.tiny)
        # The floor keeps a noiseless block finite.
        noise = (noise * scale.double().square()).clamp(epsilon(y) ** 2, limits.max).to(scale.dtype)
        return MpaProblem(graph, graph.log_likelihood(y * scale, h * scale, noise, self.codebook), log_prior)


def _peak(x: Tensor, axes: int) -> Tensor:
    """The largest real or imaginary part in size, over the first `axes` axes."""
    parts = torch.view_as_real(x.detach().resolve_conj()).abs().amax(tuple(range(axes)))
    return parts[..., 0].maximum(parts[..., 1])


def _batch_last(x: Tensor) -> Tensor:
    return x.reshape(-1, *x.shape[-2:]).permute(1, 2, 0)


def _batch_first(x: Tensor, batch: torch.Size) -> Tensor:
    return x.permute(2, 0, 1).reshape(*batch, *x.shape[:2])


def _route(edges: Tensor, messages: Tensor) -> Tensor:
    return (edges @ messages.flatten(1)).unflatten(1, messages.shape[1:])


def _marginals(table: Tensor, incoming: list[Tensor]) -> list[Tensor]:
    """Each seat's extrinsic message from `table` [S, C, ..., C, batch] and the seats' `incoming` [S, C, batch].

    Halving the seats takes two passes over the full table, whatever their number, and never subtracts a message.
    """
    if len(incoming) == 1:
        return [table]
    seats = range(len(incoming))
    halves = seats[: len(seats) // 2], seats[len(seats) // 2 :]
    outgoing = []
    for kept, summed in (halves, halves[::-1]):
        others = sum(incoming[seat][:, *[None] * seat, :, *[None] * (len(seats) - 1 - seat)] for seat in summed)
        reduced = log_sum_exp(table + others, tuple(1 + seat for seat in summed))
        outgoing += _marginals(reduced, [incoming[seat] for seat in kept])
    return outgoing
