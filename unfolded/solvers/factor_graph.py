"""The factor graph of an SCMA codebook, and each band's likelihood for every choice of its users' codewords."""

import itertools

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from unfolded.errors import require
from unfolded.tensors import constant

MAX_HYPOTHESES = 2**16


class FactorGraph:
    """Which users share each band. A band has `degree` seats; those that it does not fill hold a silent user."""

    def __init__(self, codebook: ArrayLike) -> None:
        words = np.asarray(codebook).astype(np.complex128)
        require(words.ndim == 3 and words.size > 0, f"codebook must have shape [K, C, S], not {list(words.shape)}.")
        require(bool(np.isfinite(words).all() and words.any()), "codebook must be finite and not all zero.")
        self.codebook = words
        self.users, self.words, self.bands = words.shape
        self.bits = self.words.bit_length() - 1
        require(
            self.words == 2**self.bits >= 2,
            f"codebook must be [K, C, S] with C a power of two, at least 2, but its shape is {list(words.shape)}.",
        )
        occupied = words.any(1).T
        self.degree = int(occupied.sum(1).max())
        require(
            self.words**self.degree <= MAX_HYPOTHESES,
            f"codebook puts {self.degree} users of {self.words} codewords on one band, which is more than "
            f"{MAX_HYPOTHESES} combinations. Use a sparser codebook.",
        )
        self.seated = np.argsort(~occupied, axis=1, kind="stable")[:, : self.degree]  # user in each seat [S, d]
        self.filled = np.take_along_axis(occupied, self.seated, 1)  # [S, d]
        choices = np.array(list(itertools.product(range(self.words), repeat=self.degree)))
        # What each seat sends under each hypothesis [S, H, d]; an unfilled seat's user is zero on that band anyway.
        self.symbols = words[self.seated[:, None, :], choices[None], np.arange(self.bands)[:, None, None]]
        # Sums a value per seat and codeword into a value per hypothesis [d C, H].
        self.choice_matrix = np.eye(self.words)[choices].reshape(len(choices), -1).T

        owner = np.where(self.filled, self.seated, -1).ravel()
        self.user_edges = (np.arange(self.users)[:, None] == owner).astype(float)  # [K, S d]
        self.sibling_edges = self.user_edges.T @ self.user_edges * (1 - np.eye(owner.size))  # [S d, S d]

    def seat(self, values: Tensor) -> Tensor:
        """[..., K, S, M] to [..., S, d, M]."""
        index = torch.as_tensor((self.seated * self.bands + np.arange(self.bands)[:, None]).ravel())
        return values.flatten(-3, -2).index_select(-2, index.to(values.device)).unflatten(-2, self.seated.shape)

    def log_likelihood(self, y: Tensor, h: Tensor) -> Tensor:
        """||y||^2 - ||y - sum_k h_k x_k||^2 [..., S, H] for y [..., S, M] and seated h [..., S, d, M].

        It goes through the matched filters and the Gram matrix, so the cost per hypothesis does not depend on M.
        """
        pairs = list(itertools.combinations_with_replacement(range(self.degree), 2))
        first, second = ([pair[side] for pair in pairs] for side in (0, 1))
        matched = (h * y.conj().unsqueeze(-2)).sum(-1)
        gram = (h[..., first, :] * h[..., second, :].conj()).sum(-1)
        products = self.symbols[..., first] * self.symbols[..., second].conj() * np.where(np.equal(first, second), 1, 2)
        weights = np.concatenate([2 * self.symbols, -products], -1)
        statistics = torch.view_as_real(torch.cat([matched, gram], -1)).flatten(-2)
        real_weights = np.stack([weights.real, -weights.imag], -1).reshape(*weights.shape[:2], -1)
        return torch.einsum("...sf,shf->...sh", statistics, constant(real_weights, y))

    def bit_llr(self, log_posterior: Tensor) -> Tensor:
        """ln P(0) / P(1) [..., log2 C], most significant bit first, from codeword log-probabilities [..., C]."""
        llr = []
        for bit in range(self.bits):
            by_value = log_posterior.unflatten(-1, (2**bit, 2, -1)).logsumexp((-3, -1))
            llr.append(by_value[..., 0] - by_value[..., 1])
        return torch.stack(llr, -1)
