"""A wide band made narrow for the search: once a path's delay is undone, its subcarriers add up.

H has few paths, so on every subcarrier it is a mix of the same few *modes* over the elements. They take the place of
antennas, and the search for the angles runs as in a narrow band. The fits use H itself.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded.solvers.linalg import add_diagonal, cholesky, diagonal, left_singular, whiten
from unfolded.support.tensors import one_if_zero
from unfolded.system.waveform.band import Band

# So many modes are taken, from so many of the subcarriers. One below this share of the first's amplitude is left out.
MODES, SAMPLED_SUBCARRIERS, WEAKEST = 8, 8, 1e-3


@dataclass(frozen=True)
class Narrow:
    """H as the search takes it. A narrow band needs no change, so these methods do nothing."""

    channel: Tensor  # [B, R, Q, N]

    def gathered(self, rows: Tensor) -> Tensor:
        return rows

    def spread(self, cascades: Tensor, delays: Tensor) -> Tensor:
        return cascades


@dataclass(frozen=True)
class Narrowed(Narrow):
    """H on subcarrier s is `mixing`[s] `channel`. On average over them, the mixing keeps a vector's power."""

    mixing: Tensor  # [B, R, S, D, Q]
    band: Band

    def gathered(self, rows: Tensor) -> Tensor:
        """Each link's `rows` [B, K, R, T S, D], along the modes [B, K, R, T, Q, S]."""
        by_subcarrier = rows.unflatten(3, (-1, self.mixing.shape[2])).permute(0, 2, 4, 1, 3, 5)  # [B, R, S, K, T, D]
        gathered = by_subcarrier.flatten(3, 4) @ self.mixing.conj()
        return gathered.unflatten(3, (rows.shape[1], -1)).permute(0, 3, 1, 4, 5, 2)

    def spread(self, cascades: Tensor, delays: Tensor) -> Tensor:
        """`cascades` [B, K, R, T, Q] in each row [B, K, R, T S, D], at each link's `delays` [B, K, R]."""
        rows = torch.einsum("brsdq,bkrtq->bkrtsd", self.mixing, cascades)
        return (rows * self.band.factor(delays)[:, :, :, None, :, None]).flatten(3, 4)


@dataclass(frozen=True)
class Modes:
    patterns: Tensor  # orthonormal over the elements [B, R, Q, N]
    weights: Tensor  # of each in H [B, R, S, D, Q]
    band: Band

    @classmethod
    def of(cls, channel: Tensor, band: Band) -> "Modes":
        """Of H [B, R, S, D, N]."""
        some = channel[:, :, :: math.ceil(channel.shape[2] / SAMPLED_SUBCARRIERS)].flatten(2, 3).detach()
        vectors, values = (x[..., :MODES] for x in left_singular(some))
        patterns = vectors.mH @ some * ((values > WEAKEST * values[..., :1]) / one_if_zero(values))[..., None]
        return cls(patterns, (channel.flatten(2, 3) @ patterns.mH).unflatten(2, channel.shape[2:4]), band)

    def narrowed(self, scale: Tensor | None = None) -> Narrowed:
        """With the antennas weighted by any `scale` [B, D]."""
        weights = (self.weights if scale is None else self.weights * scale[:, None, None, :, None]).flatten(2, 3)
        gram = weights.mH @ weights / self.weights.shape[2]
        factor = cholesky(add_diagonal(gram, WEAKEST**2 * diagonal(gram).amax(-1, keepdim=True)))
        mixing = whiten(factor, weights.mH).mH.unflatten(2, self.weights.shape[2:4])
        return Narrowed(factor.mH @ self.patterns, mixing, self.band)
