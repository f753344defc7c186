"""What the SCMA decoders share: their codebook, their arguments and their result."""

from dataclasses import dataclass, field
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.nn.utils.parametrize import is_parametrized

from unfolded.solvers.component import Description, to_plain
from unfolded.solvers.loop import Outcome, Solver, State
from unfolded.solvers.scma.factor_graph import FactorGraph, Seating
from unfolded.solvers.sparse.problem import broadcast_batch, check_noise_var, common_dtype
from unfolded.support.errors import notify, require
from unfolded.support.shortcuts import may_look
from unfolded.support.tensors import as_tensor, constant, epsilon, log_sum_exp, one_if_zero

# Stands for ln 0: it outweighs any likelihood, and sums of it stay finite in single precision.
IMPOSSIBLE = -1e30


@dataclass(frozen=True)
class Blocks:
    """The checked arguments of a call. Each block is scaled to a size near 1, so that no square leaves the range."""

    graph: Any  # the decoder's
    codebook: Tensor | None  # [K, C, S], or None for the graph's own
    y: Tensor  # [S, M, ...]
    h: Tensor  # by seat [S, d, M, ...]
    noise_var: Tensor  # [...]
    scale: Tensor  # what y and h were multiplied by [...]
    log_prior: Tensor | None  # [..., K, C]


@dataclass(frozen=True)
class MpaProblem:
    graph: FactorGraph
    log_likelihood: Tensor  # [S, H, ...]
    log_prior: Tensor | None = None  # [..., K, C]


@dataclass(frozen=True)
class MpaState:
    problem: MpaProblem
    to_users: Tensor  # I_{f -> x} [..., S d, C]; the fast path keeps none
    belief: Tensor  # unnormalised log-posterior [..., K, C]
    is_blank: bool = False  # no message has been passed yet


@dataclass(frozen=True)
class MpaResult:
    """The result of `ScmaMpa`, `ScmaEpa` and `ScmaMl`."""

    llr: Tensor  # ln P(0) / P(1) [..., K, log2 C]
    log_posterior: Tensor  # [..., K, C]
    status: Tensor  # [...], values of Status
    iterations: Tensor  # [...]
    codebook: Any = field(default=None, repr=False)  # the one that the decoder assumed [K, C, S]

    @property
    def bits(self) -> Tensor:
        """Bit by bit decisions [..., K, log2 C]."""
        return (self.llr <= 0).long()

    @property
    def codewords(self) -> Tensor:
        """The most probable codeword of each user [..., K]."""
        return self.log_posterior.argmax(-1)


torch.export.register_dataclass(MpaResult, serialized_type_name="unfolded.MpaResult")


class BeliefSolver(Solver[State]):
    """Its state has a `belief` [..., K, C], the unnormalised log-posterior of each user's codewords."""

    def combine(self, x: Tensor, axes: tuple[int, ...]) -> Tensor:
        """The log-probability of any of the alternatives along `axes`."""
        return log_sum_exp(x, axes)

    def change(self, previous: Any, state: Any) -> Tensor:
        if self.tolerance == 0:
            return state.belief.new_zeros(state.belief.shape[:-2])
        return (state.belief.softmax(-1) - previous.belief.softmax(-1)).abs().amax((-2, -1))

    def result(self, outcome: Outcome[Any]) -> MpaResult:
        belief = outcome.state.belief
        llr = outcome.state.problem.graph.bit_llr(belief, self.combine)
        log_posterior = belief - log_sum_exp(belief, (-1,))[..., None]
        codebook = None if torch.compiler.is_exporting() else self.assumed_codebook()  # an array is no output
        return MpaResult(llr, log_posterior, outcome.status, outcome.iterations, codebook)

    def assumed_codebook(self) -> Any:
        return None


class ScmaDecoder(BeliefSolver[State]):
    """Is called with (y, h, noise_var, log_prior=None), as `ScmaMpa` describes."""

    solves = "scma"
    graph_type: type[Seating] = FactorGraph

    def __init__(
        self, codebook: Tensor | ArrayLike, design: nn.Module | None, iterations: int, tolerance: float
    ) -> None:
        super().__init__(iterations, tolerance)
        self.graph: Any = self.graph_type(codebook)
        self.codebook = codebook if isinstance(codebook, Tensor) and codebook.requires_grad else None
        self.design = check_module("design", design, "LearnedCodebook(codebook)")

    def describe(self) -> Description:
        require(
            not is_parametrized(self),
            "A decoder with a parametrization cannot be saved. Give it a `design`, a module that returns the codebook.",
        )
        description = super().describe()
        # A model may lend its decoder a codebook for each call, and take it back.
        is_taken_back = description.get("codebook", "") is None
        return description | {"codebook": to_plain(self.graph.codebook)} if is_taken_back else description

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        if self.codebook is None and f"{prefix}codebook" in state_dict:
            self.codebook = nn.Parameter(state_dict[f"{prefix}codebook"].clone())
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def assumed_codebook(self) -> Any:
        """[K, C, S]: a tensor where it can be learned, and otherwise an array."""
        graph = self.graph
        if self.design is None:
            return graph.codebook if self.codebook is None else self.codebook * constant(graph.mask, self.codebook)
        words, shape = self.design(), list(graph.codebook.shape)
        require(isinstance(words, Tensor) and list(words.shape) == shape, f"design() must return a tensor {shape}.")
        require(
            not (may_look(words) and (words * constant(1 - graph.mask, words)).any()),
            "design() sends on a band where the decoder's codebook is zero. Keep those entries at zero.",
        )
        return words

    def blocks(self, y: Tensor, h: Tensor, noise_var: Tensor | float, log_prior: Tensor | None) -> Blocks:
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
        return Blocks(graph, self._learned_codebook(y), y * scale, h * scale, noise, scale, log_prior)

    def _learned_codebook(self, y: Tensor) -> Tensor | None:
        if not isinstance(words := self.assumed_codebook(), Tensor):
            return None
        is_computed = self.design is None and self.codebook is not None and not self.codebook.is_leaf
        if is_computed and torch.is_grad_enabled() and not y.requires_grad:
            notify(
                "The decoder's codebook has a gradient and y has none, so the transmitter does not learn with it. "
                "Give your model an attribute `design`, a module that returns the codebook, and the task sends that."
            )
        return constant(words, y).to(y.dtype)


def check_module(name: str, value: Any, example: str) -> nn.Module | None:
    require(value is None or isinstance(value, nn.Module), f"{name} must be a module such as {example}, not {value!r}.")
    return value


def batch_last(x: Tensor) -> Tensor:
    """[..., a, b] as [a, b, n]. A state leads with the batch, but the arithmetic vectorises only along a long axis."""
    return x.reshape(-1, *x.shape[-2:]).permute(1, 2, 0)


def batch_first(x: Tensor, batch: torch.Size) -> Tensor:
    return x.permute(2, 0, 1).reshape(*batch, *x.shape[:2])


def route(edges: Tensor, messages: Tensor) -> Tensor:
    """Sums `messages` [E, ...] as the matrix `edges` [F, E] of zeros and ones says."""
    return (edges.to(messages.dtype) @ messages.flatten(1)).unflatten(1, messages.shape[1:])


def _peak(x: Tensor, axes: int) -> Tensor:
    """The largest real or imaginary part in size, over the first `axes` axes."""
    parts = torch.view_as_real(x.detach().resolve_conj()).abs().amax(tuple(range(axes)))
    return parts[..., 0].maximum(parts[..., 1])
