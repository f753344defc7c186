"""MPA on rescaled probabilities: no exponential or logarithm inside the iterations, so several times faster.

Single precision spans 175 nats. Each of a band's three factors gets 56 of them, between FLOOR and TOP, so that no
product overflows or turns subnormal. The floor only matters where the evidence contradicts itself, which shows as a
small normaliser: such a block is reported, for the log domain to redo.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from unfolded.solvers.scma.factor_graph import CHUNK_ENTRIES, FactorGraph
from unfolded.support.shortcuts import may_look
from unfolded.support.tensors import constant, indices

MAX_DEGREE = 3
TOP, FLOOR = 27.0, -29.0  # natural logarithms
MAX_CONFLICT = 10.0  # nats
# Below this size, an LLR is that of the log domain to within rounding. A larger one keeps its sign and stays larger.
LLR_CLIP = 30.0


def suits(graph: FactorGraph, table: Tensor) -> bool:
    has_values = table.numel() > 0 and may_look(table)
    return has_values and table.dtype == torch.float32 and graph.degree <= MAX_DEGREE and graph.words <= 16


def beliefs(
    graph: FactorGraph, table: Tensor, prior: Tensor | None, iterations: int, every_layer: bool = False
) -> tuple[Tensor, Tensor]:
    """Log-beliefs [layers, K, C, n] from `table` [S, H, n] and `prior` [K, C, n], after the last or `every_layer`.

    With them comes each block's conflict [layers, n]. They hold where it is below MAX_CONFLICT.
    """
    blocks, layers = table.shape[-1], iterations if every_layer else 1
    chunks = math.ceil(blocks / max(256, CHUNK_ENTRIES // table[..., 0].numel())) if table.is_cpu else 1
    size = math.ceil(blocks / chunks)
    belief, conflict = table.new_empty(layers, graph.users, graph.words, blocks), table.new_empty(layers, blocks)
    flooding, user_edges = (
        _Flooding(graph, table.new_empty(*table.shape[:2], size), prior is not None),
        constant(graph.user_edges, table),
    )
    # The last chunk overlaps the one before, so that all are of one size.
    for part in (
        slice(start, start + size) for start in (min(number * size, blocks - size) for number in range(chunks))
    ):
        own_prior = None if prior is None else prior[..., part] - prior[..., part].amax(1, keepdim=True)
        flooding.load(table[..., part], None if own_prior is None else torch.tensordot(user_edges.T, own_prior, 1))
        for layer in range(layers - iterations, layers):
            flooding.step()
            if layer >= 0:
                found = torch.tensordot(user_edges, flooding.told.log().sub_(TOP), 1)
                found = found if own_prior is None else found + own_prior
                belief[layer, ..., part], conflict[layer, part] = (
                    found,
                    -flooding.agreement().minimum(found.amax(1).amin(0)),
                )
    return belief, conflict


class _Flooding:
    """One iteration as a list of operations on fixed buffers, which stay in the cache and cost no time to set up."""

    def __init__(self, graph: FactorGraph, table: Tensor, has_prior: bool) -> None:
        edges, blocks, seats = graph.bands * graph.degree, table.shape[-1], (-1, graph.degree)
        self.table, self.degree, self.operations = table, graph.degree, list[Callable[[], object]]()
        # The last row stays uniform, and stands in for the siblings that an edge lacks.
        self.to_users = table.new_empty(edges + 1, graph.words, blocks)
        self.told = self.to_users[:edges]
        self.prior, to_bands, heard = (torch.empty_like(self.told) for _ in range(3))
        self.peak, self.weakest_band, self.weakest_user = (table.new_empty(edges, 1, blocks) for _ in range(3))

        first, *others = indices(graph.siblings, table)
        self._then(torch.index_select, self.to_users, 0, first, out=to_bands)
        for column in others:
            self._then(torch.index_select, self.to_users, 0, column, out=heard)
            self._then(to_bands.mul_, heard)
            self._rescale(to_bands, self.weakest_user)
        if has_prior:
            self._then(to_bands.mul_, self.prior)
            self._rescale(to_bands, self.weakest_user)
        by_seat = table.unflatten(1, (graph.words,) * graph.degree)
        self._marginals(by_seat, to_bands.unflatten(0, seats).unbind(1), self.told.unflatten(0, seats).unbind(1))
        self._rescale(self.told, self.weakest_band)

    def load(self, log_table: Tensor, log_prior: Tensor | None) -> None:
        for logs, buffer in ((log_table, self.table), (log_prior, self.prior)):
            if logs is not None:
                buffer.copy_(logs).sub_(buffer.amax(1, keepdim=True)).add_(TOP).clamp_min_(FLOOR).exp_()
        self.to_users.fill_(math.exp(TOP))
        self.weakest_band.fill_(math.inf)
        self.weakest_user.fill_(math.inf)

    def step(self) -> None:
        for operation in self.operations:
            operation()

    def agreement(self) -> Tensor:
        """The logarithm of the least normaliser so far [n]."""
        of_bands, of_users = (weakest.amin((0, 1)).log() for weakest in (self.weakest_band, self.weakest_user))
        return (of_bands - self.degree * TOP).minimum(of_users - 2 * TOP)

    def _then(self, function: Callable[..., object], *arguments: object, **named: object) -> None:
        self.operations.append(partial(function, *arguments, **named))

    def _rescale(self, messages: Tensor, weakest: Tensor) -> None:
        """Brings `messages` [E, C, n] between FLOOR and TOP, and keeps in `weakest` the least normaliser seen."""
        self._then(torch.amax, messages, 1, keepdim=True, out=self.peak)
        self._then(torch.minimum, weakest, self.peak, out=weakest)
        self._then(self.peak.mul_, math.exp(-TOP))
        self._then(messages.div_, self.peak)
        self._then(messages.clamp_min_, math.exp(FLOOR))

    def _marginals(self, table: Tensor, incoming: tuple[Tensor, ...], out: tuple[Tensor, ...]) -> None:
        """Each seat's extrinsic message, from `table` [S, C, ..., C, n] and the seats' `incoming` [S, C, n]."""
        if len(incoming) == 1:
            self._then(out[0].copy_, table)
            return
        last = table
        for message in incoming[:-2]:
            last = self._sum_out(last, 1, message)
        self._sum_out(last, 1, incoming[-2], out[-1])
        if len(incoming) == 2:
            self._sum_out(table, -2, incoming[-1], out[0])
        else:
            self._marginals(self._sum_out(table, -2, incoming[-1], last), incoming[:-1], out[:-1])

    def _sum_out(self, table: Tensor, axis: int, message: Tensor, out: Tensor | None = None) -> Tensor:
        weights = message[:, :, *[None] * (table.ndim - 3)].unbind(1)
        (first, weight), *rest = zip(table.unbind(axis), weights, strict=True)
        total = first.new_empty(first.shape) if out is None else out
        self._then(torch.mul, first, weight, out=total)
        for part, weight in rest:
            self._then(total.addcmul_, part, weight)
        return total
