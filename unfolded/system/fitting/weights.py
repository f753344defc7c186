"""Least squares over all the links, with each sample weighted against the noise and whatever else is unexplained."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded.solvers.linalg import diagonal, solve_factored, whiten
from unfolded.system.channels import signal_columns
from unfolded.system.fitting.path_fit import PathFit
from unfolded.system.fitting.subspace import Subspace


class SampleWeights(ABC):
    """The inverse covariance P of each slot and band's antennas. Values are [B, T, S, D, n]."""

    @abstractmethod
    def whiten_seats(self, y: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        """Whitens y [S, D, B, T] and h [S, d, D, B, T]."""

    @abstractmethod
    def whiten(self, values: Tensor) -> Tensor:
        """P^(1/2) values."""

    @abstractmethod
    def weigh(self, values: Tensor) -> Tensor:
        """P values."""

    @abstractmethod
    def reach(self, channel_gram: Tensor) -> Tensor:
        """tr(P H_r H_r^H) [B, R, T, S]."""

    @abstractmethod
    def gram(self, cascades: Tensor, symbols: Tensor) -> Tensor:
        """The inner products [B, K n, K n] of what `cascades` [B, K, n, T, D] add to y."""

    def matches(self, cascades: Tensor, symbols: Tensor, values: Tensor) -> Tensor:
        """Their inner products [B, K n, m] with `values` [B, T, S, D, m]."""
        per_user = symbols.transpose(1, 2) @ self.weigh(values).flatten(3).conj()
        per_user = per_user.unflatten(3, values.shape[3:]).permute(0, 2, 3, 1, 4).flatten(2, 3)  # [B, K, D T, m]
        return (cascades.mT.flatten(3) @ per_user).flatten(1, 2).conj()

    def fit(self, cascades: Tensor, symbols: Tensor, y: Tensor, unknown: Subspace | None = None) -> PathFit:
        """The normal equations of `yu_re`, from `PathSet.columns`. Whatever lies in `unknown` is fitted as well."""
        shape, cascades = (cascades.shape[1] * cascades.shape[2], cascades.shape[3]), cascades.mT.flatten(2, 3).mT
        if unknown is None:
            matched = self.matches(cascades, symbols, y[..., None]).reshape(-1, *shape)
            return PathFit(self.gram(cascades, symbols).reshape(-1, *shape, *shape), matched)
        both = torch.cat([signal_columns(symbols, cascades), y[..., None]], -1)
        both = self.whiten(unknown.remove(both.flatten(3).flatten(1, 2)).view_as(both)).flatten(1, 3)
        return PathFit.of(both[..., :-1].unflatten(2, shape), both[..., -1])


@dataclass(frozen=True)
class FullWeights(SampleWeights):
    factor: Tensor  # of the covariance [B, T, S, D, D]

    def whiten_seats(self, y: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        white = whiten(self.factor, torch.cat([y[:, None], h], 1).permute(3, 4, 0, 2, 1)).permute(2, 4, 3, 0, 1)
        return white[:, 0], white[:, 1:]

    def whiten(self, values: Tensor) -> Tensor:
        return whiten(self.factor, values)

    def weigh(self, values: Tensor) -> Tensor:
        return solve_factored(self.factor, values)

    def reach(self, channel_gram: Tensor) -> Tensor:
        return torch.einsum("btsde,bred->brts", torch.cholesky_inverse(self.factor), channel_gram).real

    def gram(self, cascades: Tensor, symbols: Tensor) -> Tensor:
        columns = self.whiten(signal_columns(symbols, cascades)).flatten(1, 3)
        return columns.mH @ columns


@dataclass(frozen=True)
class DiagonalWeights(SampleWeights):
    """The bands then sum into one weight per pair of users, and the sensing matrix is never formed."""

    precision: Tensor  # [B, T, S, D]

    @classmethod
    def equal(cls, y: Tensor) -> "DiagonalWeights":
        return cls(torch.ones_like(y.real))

    def whiten_seats(self, y: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        scale = self.precision.sqrt().permute(2, 3, 0, 1).contiguous().to(y.dtype)
        return y * scale, h * scale[:, None]

    def whiten(self, values: Tensor) -> Tensor:
        return values * self.precision.sqrt()[..., None]

    def weigh(self, values: Tensor) -> Tensor:
        return values * self.precision[..., None]

    def reach(self, channel_gram: Tensor) -> Tensor:
        return torch.einsum("btsd,brd->brts", self.precision, diagonal(channel_gram))

    def gram(self, cascades: Tensor, symbols: Tensor) -> Tensor:
        # Real weights meet the real and the imaginary parts side by side, which spares making them complex.
        precision = self.precision.permute(2, 0, 3, 1).repeat_interleave(2, -1)[:, :, None]  # [S, B, 1, D, 2 T]
        sent = symbols.permute(3, 0, 1, 2).contiguous()  # [S, B, K, T]
        cascades = cascades.mT.flatten(3)  # [B, K, n, D T]
        rows = []
        # One user's rows at a time: only the upper triangle is needed, and the products stay in the cache.
        for user in range(cascades.shape[1]):
            pairs = torch.view_as_real(sent[:, :, user, None].conj() * sent[:, :, user:]).flatten(3)
            weights = torch.view_as_complex((pairs[:, :, :, None] * precision).sum(0).unflatten(-1, (-1, 2)))
            later = (weights.flatten(2)[:, :, None] * cascades[:, user:]).flatten(1, 2)
            rows.append(cascades[:, user].conj().resolve_conj() @ later.mT)
        upper = torch.cat([torch.nn.functional.pad(row, (rows[0].shape[-1] - row.shape[-1], 0)) for row in rows], 1)
        return upper.triu() + upper.triu(1).mH
