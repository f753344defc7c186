"""MPA on rescaled probabilities: no exponential or logarithm inside the iterations, so several times faster.

Single precision spans 175 nats. Each of a band's three factors gets 56 of them, between FLOOR and TOP, so that no
product overflows or turns subnormal. The floor only matters where the evidence contradicts itself, which shows as a
small normaliser: such a block is reported, for the log domain to redo.
"""

import math

import torch
from torch import Tensor

from unfolded.solvers.factor_graph import FactorGraph

MAX_DEGREE = 3
TOP, FLOOR = 27.0, -29.0  # natural logarithms
MAX_CONFLICT = 10.0  # nats
# Below this size, an LLR is that of the log domain to within rounding. A larger one keeps its sign and stays larger.
LLR_CLIP = 30.0
# Table entries that stay in a core's cache while the iterations pass over them.
CHUNK_ENTRIES = 2**19


def suits(graph: FactorGraph, table: Tensor) -> bool:
    has_values = table.numel() > 0 and not table.is_meta
    return has_values and table.dtype == torch.float32 and graph.degree <= MAX_DEGREE and graph.words <= 16


def rescaled_beliefs(graph: FactorGraph, table: Tensor, prior: Tensor | None, iterations: int) -> tuple[Tensor, Tensor]:
    """Log-beliefs [K, C, n] and which blocks they hold for [n], from `table` [S, H, n] and `prior` [K, C, n]."""
    size = max(256, CHUNK_ENTRIES // table[..., 0].numel()) if table.is_cpu else table.shape[-1]
    chunks = [slice(start, start + size) for start in range(0, table.shape[-1], size)]
    parts = [_run(graph, table[..., c], None if prior is None else prior[..., c], iterations) for c in chunks]
    return torch.cat([belief for belief, _ in parts], -1), torch.cat([trusted for _, trusted in parts])


def _run(graph: FactorGraph, table: Tensor, prior: Tensor | None, iterations: int) -> tuple[Tensor, Tensor]:
    edges, blocks = graph.bands * graph.degree, table.shape[-1]
    user_edges = torch.tensor(graph.user_edges).to(table)
    siblings = torch.tensor(graph.siblings, device=table.device)
    table = _from_logs(table).unflatten(1, (graph.words,) * graph.degree)
    edge_prior = None if prior is None else _from_logs(torch.tensordot(user_edges.T, prior, 1))
    # The last row stays uniform, and stands in for the siblings that an edge lacks.
    to_users = table.new_full((edges + 1, graph.words, blocks), math.exp(TOP))
    weakest_band, weakest_user = (table.new_full((edges, 1, blocks), math.inf) for _ in range(2))
    for _ in range(iterations):
        to_bands, *others = [to_users[column] for column in siblings] + ([] if edge_prior is None else [edge_prior])
        for other in others:
            _rescale(to_bands * other, weakest_user, out=to_bands)
        marginals = _marginals(table, to_bands.unflatten(0, (-1, graph.degree)).unbind(1))
        _rescale(torch.stack(marginals, 1).flatten(0, 1), weakest_band, out=to_users[:edges])

    belief = torch.tensordot(user_edges, to_users[:edges].log() - TOP, 1)
    belief = belief if prior is None else belief + (prior - prior.amax(1, keepdim=True))
    agreements = (
        weakest_band.amin((0, 1)).log() - graph.degree * TOP,
        weakest_user.amin((0, 1)).log() - 2 * TOP,
        belief.amax(1).amin(0),
    )
    return belief, torch.stack(agreements).amin(0) > -MAX_CONFLICT


def _from_logs(values: Tensor) -> Tensor:
    return (values - values.amax(1, keepdim=True)).add_(TOP).clamp_min_(FLOOR).exp_()


def _rescale(messages: Tensor, weakest: Tensor, out: Tensor) -> None:
    """Writes `messages` [E, C, n] between FLOOR and TOP, and keeps in `weakest` the least normaliser seen."""
    peak = messages.amax(1, keepdim=True)
    torch.minimum(weakest, peak, out=weakest)
    torch.div(messages, peak.mul_(math.exp(-TOP)), out=out).clamp_min_(math.exp(FLOOR))


def _marginals(table: Tensor, incoming: tuple[Tensor, ...]) -> list[Tensor]:
    """Each seat's extrinsic message from `table` [S, C, ..., C, n] and the seats' `incoming` [S, C, n]."""
    if len(incoming) == 1:
        return [table]
    last = table
    for message in incoming[:-1]:
        last = _sum_out(last, 1, message)
    return [*_marginals(_sum_out(table, -2, incoming[-1]), incoming[:-1]), last]


def _sum_out(table: Tensor, axis: int, message: Tensor) -> Tensor:
    weights = message[:, :, *[None] * (table.ndim - 3)].unbind(1)
    (first, weight), *rest = zip(table.unbind(axis), weights, strict=True)
    total = first * weight
    for part, weight in rest:
        total.addcmul_(part, weight)
    return total
