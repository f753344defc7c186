"""Runs plain MPA on rescaled probabilities, and redoes in logarithms the blocks for which those are not exact."""

import functools
import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from unfolded.solvers.loop import DeferredOutcome, Outcome, Solver, Status
from unfolded.solvers.scma import rescaled
from unfolded.solvers.scma.decoder import MpaProblem, MpaState, batch_first, batch_last
from unfolded.solvers.scma.factor_graph import FactorGraph

if TYPE_CHECKING:
    from unfolded.solvers.scma.mpa import MessagePassing

# Clean frames have conflicts in up to one slot in 25.
REDONE_ONE_IN = 10
MIN_SLOTS = 4 * REDONE_ONE_IN


def suits(problem: MpaProblem) -> bool:
    table, prior = problem.log_likelihood, problem.log_prior
    needs_gradient = table.requires_grad or (prior is not None and prior.requires_grad)
    return not needs_gradient and rescaled.suits(problem.graph, table)


def outcomes(mpa: "MessagePassing", problem: MpaProblem) -> Iterator[Outcome[MpaState]]:
    """What `mpa.iterate` gives."""
    table, last = problem.log_likelihood, mpa.iterations - 1
    prior = None if problem.log_prior is None else batch_last(problem.log_prior)
    run = functools.cache(
        partial(rescaled.beliefs, problem.graph, table.reshape(*table.shape[:2], -1), prior, last + 1)
    )

    def outcome(layer: int) -> Outcome[MpaState]:
        # The layers before the last are kept only once one of them is asked for.
        belief, conflict = run(layer < last or run.cache_info().currsize > 0)
        kept = min(layer, len(belief) - 1)
        return _redone(mpa, problem, prior, belief[kept], conflict[kept] < rescaled.MAX_CONFLICT, layer)

    return (DeferredOutcome(partial(outcome, layer)) for layer in range(mpa.iterations))


def _redone(
    mpa: "MessagePassing", problem: MpaProblem, prior: Tensor | None, belief: Tensor, trusted: Tensor, layer: int
) -> Outcome[MpaState]:
    """From the rescaled `belief` [K, C, n] after `layer`, with the blocks that are not `trusted` in logarithms."""
    graph, batch = problem.graph, problem.log_likelihood.shape[2:]
    status = torch.full_like(trusted, Status.HIT_CAP, dtype=torch.int64)
    iterations = torch.full_like(status, layer + 1)
    if len(rows := (~trusted).nonzero()[:, 0]):
        table = problem.log_likelihood.reshape(graph.bands, -1, len(trusted))[..., rows]
        doubtful = mpa.init(MpaProblem(graph, table, None if prior is None else prior[..., rows].movedim(-1, 0)))
        exact = next(itertools.islice(Solver.iterate(mpa, doubtful), layer, None))
        belief[..., rows] = batch_last(exact.state.belief)
        status[rows], iterations[rows] = exact.status, exact.iterations
    state = MpaState(problem, belief.new_empty(*batch, 0, graph.words), batch_first(belief, batch))
    return Outcome(state, status.view(batch), iterations.view(batch))


def beliefs_without_waiting(mpa: "MessagePassing", graph: FactorGraph, table: Tensor) -> Tensor:
    """[B, T, K, C] from `table` [S, H, B, T]. It redoes a fixed share of a frame's slots, those in most conflict.

    The others' beliefs stay right up to a conflict of some 50 nats.
    """
    frames, slots = table.shape[2:]
    (belief,), (conflict,) = rescaled.beliefs(graph, table.flatten(2), None, mpa.iterations)
    worst = conflict.view(frames, slots).nan_to_num(math.inf).topk(slots // REDONE_ONE_IN, sorted=False).indices
    rows = (worst + slots * torch.arange(frames, device=worst.device)[:, None]).flatten()
    exact = mpa.beliefs(graph, table.flatten(2).index_select(2, rows)[..., None])[:, 0]
    return batch_first(belief.index_copy_(2, rows, exact.movedim(0, -1)), table.shape[2:])
