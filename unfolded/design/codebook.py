"""SCMA codebooks: one that is learned through a decoder, and its classical rival, designed on the union bound."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from unfolded.solvers.component import Component
from unfolded.solvers.scma.factor_graph import Seating
from unfolded.support.errors import check_choice, check_flag, check_integer, plain, require
from unfolded.support.runtime import full_precision
from unfolded.support.tensors import abs2, constant, indices
from unfolded.system.simulate import linear
from unfolded.system.waveform.modulation import MAX_BANDS

# Of Craig's integral for Q(x). With four, it is right to about 2% down to a probability of 1e-7.
CRAIG_NODES = 4
# The most combinations of codeword pairs that the union bound holds at once.
MAX_PAIRS = 2**20
DESCENT_STEPS = 200
DESCENT_RATE = 0.08


class LearnedCodebook(Component):
    """A design for the SCMA decoders: called, it returns a codebook [K, C, S] in which every user has unit energy.

    Args:
        codebook: [K, C, S], where training starts. Its zeros, which are the factor graph, stay.
        antipodal: flipping all of a codeword's bits negates it, as in Huawei's codebook. This halves what must be
            learned. A start without that symmetry gives its first C / 2 codewords.
    """

    def __init__(self, codebook: Tensor | ArrayLike, antipodal: bool = False) -> None:
        super().__init__()
        self.antipodal = check_flag("antipodal", antipodal)
        graph = Seating(codebook)
        require(bool(graph.mask.any(2).all()), "codebook has a user who sends nothing. Leave that user out.")
        start = _at_unit_energy(torch.from_numpy(graph.codebook[:, : graph.words // 2 if antipodal else None]))
        self.shape = tuple(start.shape)
        # Only the entries on the graph are parameters.
        self.places = np.flatnonzero(np.broadcast_to(graph.mask, self.shape))
        self.entries = nn.Parameter(torch.view_as_real(start.flatten()[self.places]).float())

    def forward(self) -> Tensor:
        entries = torch.view_as_complex(self.entries)
        flat = entries.new_zeros(math.prod(self.shape)).index_copy(0, indices(self.places, entries), entries)
        words = _at_unit_energy(flat.view(self.shape))
        return torch.cat([words, -words.flip(1)], 1) if self.antipodal else words


def _at_unit_energy(codebook: Tensor) -> Tensor:
    return codebook * abs2(codebook).sum(-1, keepdim=True).mean(-2, keepdim=True).rsqrt()


def random_codebook(options: Mapping[str, Any]) -> np.ndarray:
    """[K, C, S] on a `graph`, which lists each user's bands, with that many `codewords` and from a `seed`."""
    for name in options:
        check_choice("task.codebook option", name, ("graph", "codewords", "seed"))
    graph = plain(options.get("graph"))
    require(
        isinstance(graph, list) and len(graph) > 0 and all(isinstance(bands, list) and bands for bands in graph),
        f"task.codebook.graph must list each user's bands, such as [[0,1],[0,2],[1,2]], not {graph!r}.",
    )
    graph = [[check_integer("A band of task.codebook.graph", x, 0, MAX_BANDS - 1) for x in bands] for bands in graph]
    mask = np.array([np.isin(np.arange(max(map(max, graph)) + 1), bands) for bands in graph])
    words = check_integer("task.codebook.codewords", options.get("codewords", 4), 2, 256)
    require(words & (words - 1) == 0, f"task.codebook.codewords must be a power of two, not {words}.")
    rng = np.random.default_rng(check_integer("task.codebook.seed", options.get("seed", 0), 0))
    return _random_start(mask[:, None], words, rng).numpy()


def _random_start(mask: np.ndarray, words: int, rng: np.random.Generator) -> Tensor:
    """Each bit adds or subtracts a random vector. As a rule, descent ends lower than from unrelated codewords."""
    bits = words.bit_length() - 1
    signs = 1 - 2 * (np.arange(words)[:, None] >> np.arange(bits) & 1)
    vectors = rng.standard_normal((len(mask), bits, 2 * mask.shape[2])).view(complex)
    return _at_unit_energy(torch.from_numpy(signs @ vectors * mask))


def union_bound(codebook: Tensor, noise_var: float, fading: str) -> Tensor:
    """The union bound on the BER of ML detection with one antenna, for a `codebook` [K, C, S].

    It sums, over all pairs of what may be sent and what may be decided, the wrong bits times the pair's error
    probability. In Craig's form that probability is a product over the bands, so the sum is taken band by band.
    """
    users, words, bands = codebook.shape
    is_seated = codebook.detach().any(1).numpy(force=True)  # [K, S]
    # Each user has its pairs of different codewords, and one pair that stands for all the right decisions.
    sent, decided = (np.append(0, x) for x in np.nonzero(1 - np.eye(words)))
    differences = codebook[:, sent] - codebook[:, decided]  # [K, pairs, S]
    wrong_bits = np.array([int(x).bit_count() for x in sent ^ decided])
    # With a factor exp(t wrong_bits) on every pair, the slope of the sum at t = 0 counts the wrong bits.
    tilt = 0.01
    weights = constant(np.where(wrong_bits, 1 / words, 1) * np.exp(np.outer([tilt, -tilt], wrong_bits)), codebook)
    angles = (np.arange(CRAIG_NODES) + 0.5) * math.pi / (2 * CRAIG_NODES)
    slopes = constant(1 / (4 * noise_var * np.sin(angles) ** 2), codebook)

    total, held = slopes.new_ones(2, CRAIG_NODES), list[int]()  # [2, nodes, a pair of each user that is held]
    for band in range(bands):
        present = np.flatnonzero(is_seated[:, band]).tolist()
        kept = [user for user in sorted({*held, *present}) if is_seated[user, band + 1 :].any()]
        require(
            len(sent) ** max(len(present), len(kept)) <= MAX_PAIRS,
            f"The union bound of {users} users with {words} codewords on this graph is too large to sum. "
            "Train a LearnedCodebook instead.",
        )
        distance, factor = slopes.new_zeros(()), slopes.new_ones(2, 1)
        for seat, user in enumerate(present):
            own = differences[user, :, band]
            distance = distance[..., None] + (own if fading == "none" else abs2(own))
            factor = factor[..., None] * (1 if user in held else weights.view(2, 1, *[1] * seat, -1))
        exponent = slopes.view(-1, *[1] * len(present)) * (abs2(distance) if fading == "none" else distance)
        factor = factor * ((-exponent).clamp_min(-100).exp() if fading == "none" else 1 / (1 + exponent))
        axes = {user: number for number, user in enumerate({*held, *present})}
        before, here, after = ([..., *map(axes.get, group)] for group in (held, present, kept))
        total, held = torch.einsum(total, before, factor, here, after), kept
    return (total[0] - total[1]).mean() / (4 * tilt * users * math.log2(words))


@full_precision()
def design_codebook(
    codebook: Tensor | ArrayLike, snr_db: float = 10.0, fading: str = "none", starts: int = 8, seed: int = 0
) -> np.ndarray:
    """The classical design: a codebook [K, C, S] from descent on the union bound, with every user at unit energy.

    It needs no decoder and no frames. It refuses a graph on which the bound is too large, such as 10 users on 5 bands.

    Args:
        codebook: gives the graph and the number of codewords, and is the first start.
        snr_db: the Eb/N0 to design for.
        fading: "none" or "rayleigh".
        starts: how many descents to take the best of.
        seed: of the other starts.
    """
    graph, rng = Seating(codebook), np.random.default_rng(check_integer("seed", seed, 0))
    noise_var = 1 / (graph.bits * linear("snr_db", snr_db))
    require(noise_var > 0, "snr_db must be finite.")
    check_choice("fading", fading, ("rayleigh", "none"))

    @torch.enable_grad()
    def descended(start: Any) -> Tensor:
        design = LearnedCodebook(start).double()
        optimizer = torch.optim.Adam(design.parameters())
        for step in range(DESCENT_STEPS):
            optimizer.param_groups[0]["lr"] = DESCENT_RATE * (1 - step / DESCENT_STEPS)
            optimizer.zero_grad()
            union_bound(design(), noise_var, fading).log().backward()
            optimizer.step()
        return design().detach()

    others = [_random_start(graph.mask, graph.words, rng) for _ in range(check_integer("starts", starts) - 1)]
    found = [descended(start) for start in (graph.codebook, *others)]
    return min(found, key=lambda words: float(union_bound(words, noise_var, fading))).numpy()
