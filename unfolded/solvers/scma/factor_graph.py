"""The factor graph of an SCMA codebook, and each band's likelihood for every choice of its users' codewords."""

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from unfolded.support.errors import require
from unfolded.support.runtime import full_precision
from unfolded.support.tensors import as_tensor, constant, indices, log_sum_exp

MAX_HYPOTHESES = 2**16
# Entries of a table that stay in a core's cache while it is worked on.
CHUNK_ENTRIES = 2**19

# Combines log-probabilities over some axes: `log_sum_exp`, or the largest.
Combine = Callable[[Tensor, tuple[int, ...]], Tensor]


class Seating:
    """Which users share each band. A band has `degree` seats; those that it does not fill hold a silent user.

    A seat is an edge of the factor graph, so there are S d edges, numbered band by band.
    """

    def __init__(self, codebook: Tensor | ArrayLike) -> None:
        words = as_tensor("codebook", codebook).numpy(force=True).astype(np.complex128)
        require(words.ndim == 3 and words.size > 0, f"codebook must have shape [K, C, S], not {list(words.shape)}.")
        require(bool(np.isfinite(words).all() and words.any()), "codebook must be finite and not all zero.")
        self.codebook = words
        self.users, self.words, self.bands = words.shape
        self.bits = self.words.bit_length() - 1
        require(
            self.words == 2**self.bits >= 2,
            f"codebook must be [K, C, S] with C a power of two, at least 2, but its shape is {list(words.shape)}.",
        )
        self.mask = words.any(1, keepdims=True).astype(float)  # 1 where a user sends [K, 1, S]
        occupied = words.any(1).T
        self.degree = int(occupied.sum(1).max())
        self.seated = np.argsort(~occupied, axis=1, kind="stable")[:, : self.degree]  # user in each seat [S, d]
        self.filled = np.take_along_axis(occupied, self.seated, 1)  # [S, d]
        owner = np.where(self.filled, self.seated, -1).ravel()
        self.user_edges = (np.arange(self.users)[:, None] == owner).astype(float)  # [K, S d]

    def seat(self, values: Tensor) -> Tensor:
        """[K, S or 1, ...] to [S, d, ...]."""
        bands = np.arange(self.bands)[:, None] if values.shape[1] > 1 else 0
        index = indices((self.seated * values.shape[1] + bands).ravel(), values)
        return values.flatten(0, 1).contiguous().index_select(0, index).unflatten(0, self.seated.shape)

    def bit_llr(self, log_posterior: Tensor, combine: Combine = log_sum_exp) -> Tensor:
        """ln P(0) / P(1) [..., log2 C], most significant bit first, from codeword log-probabilities [..., C]."""
        llr, by_word = [], log_posterior.movedim(-1, 0).contiguous()
        for bit in range(self.bits):
            zero, one = combine(by_word.unflatten(0, (2**bit, 2, -1)), (0, 2))
            llr.append(zero - one)
        return torch.stack(llr, -1)


class FactorGraph(Seating):
    """With each band's H = C^d hypotheses: the choices of a codeword for every seat."""

    @full_precision()
    def __init__(self, codebook: Tensor | ArrayLike) -> None:
        super().__init__(codebook)
        require(
            self.words**self.degree <= MAX_HYPOTHESES,
            f"codebook puts {self.degree} users of {self.words} codewords on one band, which is more than "
            f"{MAX_HYPOTHESES} combinations. Use a sparser codebook. Only ScmaEpa, called directly, takes this one.",
        )
        choices = np.array(list(itertools.product(range(self.words), repeat=self.degree)))
        # Which entry of the codebook each seat sends under each hypothesis [S, H, d].
        self._places = (self.seated[:, None] * self.words + choices) * self.bands + np.arange(self.bands)[:, None, None]
        # Sums a value per seat and codeword into a value per hypothesis [d C, H].
        self.choice_matrix = np.eye(self.words)[choices].reshape(len(choices), -1).T

        edges = self.seated.size
        self.sibling_edges = self.user_edges.T @ self.user_edges * (1 - np.eye(edges))  # of one user [S d, S d]
        # The same as numbers [most siblings, S d], with S d where an edge has fewer.
        numbers = np.sort(np.where(self.sibling_edges, np.arange(edges), edges), 1)
        self.siblings = numbers[:, : max(int(self.sibling_edges.sum(1).max()), 1)].T

        # The squared error is a sum over pairs of seats, with y as one more seat that sends -1.
        self._pairs = list(itertools.combinations_with_replacement(range(self.degree + 1), 2))[:-1]
        self._pair_weights = self.pair_weights(torch.from_numpy(self.codebook)).numpy()

    def hypotheses(self, codebook: Tensor) -> Tensor:
        """What each seat sends under each hypothesis [S, H, d], for any `codebook` with this graph."""
        return codebook.flatten()[indices(self._places, codebook)] * constant(self.filled[:, None], codebook)

    def pair_weights(self, codebook: Tensor) -> Tensor:
        """Of each pair's inner product in each hypothesis [S, H, 2 pairs]."""
        first, second = (indices(x, codebook) for x in np.transpose(self._pairs))
        sent = torch.nn.functional.pad(self.hypotheses(codebook), (0, 1), value=-1)
        products = -sent[..., first] * sent[..., second].conj() * (2 - (first == second).long())
        return torch.cat([products.real, -products.imag], -1)

    def log_likelihood(
        self, y: Tensor, h: Tensor, noise_var: Tensor | float = 1.0, codebook: Tensor | None = None
    ) -> Tensor:
        """(||y||^2 - ||y - sum_k h_k x_k||^2) / noise_var [S, H, ...] for y [S, M, ...] and seated h [S, d, M, ...].

        It goes through the matched filters and the Gram matrix, so the cost per hypothesis does not depend on M.
        A `codebook` stands in for the graph's own, and gets a gradient.
        """
        conjugates = (*h.conj().resolve_conj().unbind(1), y.conj().contiguous())
        products = (h[:, first] * conjugates[second] for first, second in self._pairs)
        inner = [product[:, 0] if y.shape[1] == 1 else product.sum(1) for product in products]
        statistics = torch.stack([x.real for x in inner] + [x.imag for x in inner], 1) / noise_var
        weights = self._pair_weights if codebook is None else self.pair_weights(codebook)
        table = constant(weights, y) @ statistics.reshape(*statistics.shape[:2], -1)
        return table.view(*table.shape[:2], *y.shape[2:])

    def check_enumerable(self, decoder: str, instead: str) -> None:
        require(
            self.words**self.users <= MAX_HYPOTHESES,
            f"{decoder} tries at most {MAX_HYPOTHESES} combinations, and {self.users} users of {self.words} codewords "
            f"have {self.words}^{self.users}. Use {instead}.",
        )

    def joint(self, table: Tensor) -> Tensor:
        """The log-likelihood of every combination of all users' codewords [C^K, ...], from `table` [S, H, ...]."""
        words = np.indices((self.words,) * self.users).reshape(self.users, -1)
        # Which of each band's own hypotheses a combination stands for [S, C^K].
        on_band = self.words ** np.arange(self.degree)[::-1] @ words[self.seated]
        return table[indices(np.arange(self.bands)[:, None], table), indices(on_band, table)].sum(0)


def marginals(table: Tensor, incoming: Sequence[Tensor], combine: Combine) -> list[Tensor]:
    """Each seat's extrinsic message from `table` [S, C, ..., C, n] and the seats' `incoming` [S, C, n].

    Halving the seats takes two passes over the full table, whatever their number, and never subtracts a message.
    """
    if len(incoming) == 1:
        return [table]
    seats = range(len(incoming))
    halves = seats[: len(seats) // 2], seats[len(seats) // 2 :]
    outgoing = []
    for kept, summed in (halves, halves[::-1]):
        others = sum(incoming[seat][:, *[None] * seat, :, *[None] * (len(seats) - 1 - seat)] for seat in summed)
        reduced = combine(table + others, tuple(1 + seat for seat in summed))
        outgoing += marginals(reduced, [incoming[seat] for seat in kept], combine)
    return outgoing


def in_chunks(function: Callable[..., Tensor], entries: int, *tensors: Tensor) -> Tensor:
    """`function(*tensors)`, for some blocks at a time. They are the last axis, and each takes `entries` numbers."""
    size = max(CHUNK_ENTRIES * (1 if tensors[0].is_cpu else 256) // entries, 16)
    return torch.cat([function(*parts) for parts in zip(*(x.split(size, -1) for x in tensors), strict=True)], -1)


def shared_graph(codebook: np.ndarray) -> FactorGraph:
    """For receivers, which need the graph of the same codebook in every call."""
    return _graph_of(np.asarray(codebook, np.complex128).tobytes(), codebook.shape)


@functools.lru_cache(maxsize=16)
def _graph_of(entries: bytes, shape: tuple[int, ...]) -> FactorGraph:
    return FactorGraph(np.frombuffer(entries, np.complex128).reshape(shape))
