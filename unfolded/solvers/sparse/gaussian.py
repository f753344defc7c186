"""Gaussian priors of a channel h: their estimates from y = W h + w, and their fit to frames, with or without h."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded.solvers.linalg import add_diagonal, cholesky, diagonal, identity, matvec, solve, whiten
from unfolded.support.tensors import abs2, constant, epsilon, one_if_zero

# A frame's signal is taken to have at least this share of its noise's power.
LEAST_SNR = 0.1
# Steps of a fit. Each does about as much as five of EM's.
STEPS = 16
# An unknown noise variance starts at this share of y's power, and is what a covariance of this share of the full rank
# leaves. At full rank, the covariance could take up the noise as well.
FIRST_NOISE, SIGNAL_RANK = 0.03, 0.75
# At a shrinkage of 0.4, entries that lie half the size apart keep 1 / e of what the diagonal keeps.
TAPER = 10.0
# Frames are taken so many at a time, which keeps what is computed from them in the cache.
CHUNK = 512
# A component of a mixture is not fitted to frames that it explains with less probability.
LEAST_SHARE = 1e-3


def hermitian_power(matrix: Tensor, exponent: float) -> Tensor:
    """Of a positive semi-definite matrix. Directions that are lost in rounding stay zero."""
    values, vectors = torch.linalg.eigh(matrix)
    is_kept = values > len(values) * epsilon(matrix) * values[-1]
    return (vectors * torch.where(is_kept, values**exponent, 0)) @ vectors.mH


def lmmse(covariance: Tensor, matrix: Tensor, y: Tensor, noise_var: Tensor) -> Tensor:
    """h [..., N], from its covariance [..., N, N], W [..., m, N], y [..., m] and the noise variance [...]."""
    cross = (matrix @ covariance).mH  # E[h y^H] [..., N, m]
    seen = (matrix @ cross).expand(*y.shape, y.shape[-1])
    return matvec(cross, solve(add_diagonal(seen, noise_var[..., None]), y))


def frame_power(expected: Tensor, y: Tensor, noise_var: Tensor) -> Tensor:
    """How many times the `expected` |W h|^2 each frame has [...]. A prior is scaled by it, so it has no unit."""
    noise = y.shape[-1] * noise_var
    return one_if_zero((abs2(y).sum(-1) - noise).maximum(LEAST_SNR * noise)) / one_if_zero(expected)


def received_energy(covariance: Tensor, matrix: Tensor) -> Tensor:
    """E |W h|^2 [...]."""
    return ((matrix @ covariance) * matrix.conj()).real.sum((-2, -1))


def shrunk(covariance: Tensor, weight: float) -> Tensor:
    """Toward the Toeplitz matrix with the same mean profile over delays or angles, which has far fewer unknowns.

    The diagonal moves by `weight`. Entries far from it move further, since they are mostly noise.
    """
    size = len(covariance)
    lag = torch.arange(size)[:, None] - torch.arange(size)
    sums = covariance.new_zeros(2 * size - 1).index_add(0, (lag + size - 1).flatten(), covariance.flatten())
    toeplitz = sums[lag + size - 1] / size
    kept = (1 - weight) * (-TAPER * weight * (lag / size).square()).exp()
    return hermitian_power(toeplitz + kept * (covariance - toeplitz), 1.0)


@dataclass(frozen=True)
class Examples:
    """Frames to fit a prior to. Known channels are frames in which W is the identity, and that have no noise."""

    matrix: Tensor  # W [B or 1, m, N]
    y: Tensor  # [B, m]
    noise_var: Tensor  # [B or 1]
    are_channels: bool = False

    @classmethod
    def of_channels(cls, channels: Tensor) -> "Examples":
        at_unit_power = channels / abs2(channels).mean(1, keepdim=True).sqrt()
        return cls(identity(channels)[None], at_unit_power, channels.real.new_zeros(1), are_channels=True)

    def __getitem__(self, frames: Tensor | slice) -> "Examples":
        if self.are_channels:
            return replace(self, y=self.y[frames])
        matrix = self.matrix if len(self.matrix) == 1 else self.matrix[frames]
        return Examples(matrix, self.y[frames], self.noise_var[frames])

    def normalised(self, covariance: Tensor) -> "Examples":
        """With every frame at the power that `covariance` has, so that strong frames do not rule a fit."""
        if self.are_channels:
            return self
        expected = torch.cat([received_energy(covariance, part) for part in self.matrix.split(CHUNK)])
        power = frame_power(expected, self.y, self.noise_var)
        return Examples(self.matrix, self.y / power.sqrt()[:, None], self.noise_var / power)

    def whitener(self, covariance: Tensor) -> Tensor:
        """The inverse of the Cholesky factor of y's covariance [B or 1, m, m]."""
        seen = torch.cat([part @ covariance @ part.mH for part in self.matrix.split(CHUNK)])
        seen = seen.expand(len(self.noise_var), -1, -1)
        factor = cholesky(add_diagonal(seen, self.noise_var[:, None]))
        return whiten(factor, identity(factor))

    def log_likelihood(self, covariance: Tensor) -> Tensor:
        """Of each frame [B], up to a constant."""
        whitener = self.whitener(covariance)
        found = 2 * diagonal(whitener).log().sum(-1) - abs2(matvec(whitener, self.y)).sum(-1)
        return found if self.y.is_complex() else found / 2

    def improved(self, covariance: Tensor, weights: Tensor) -> Tensor:
        """A covariance under which the frames, counted with `weights` [B], are more likely.

        It is the step of majorisation-minimisation: the C' for which C' E C' = C F C. F is the second moment of
        W^H cov(y)^-1 y that is found, and E the one that C expects.
        """
        weights = weights / weights.sum()
        if self.are_channels:
            return (self.y.mT * weights) @ self.y.conj()
        found, expected = torch.zeros_like(covariance), torch.zeros_like(covariance)
        for start in range(0, len(self.y), CHUNK):
            rows = slice(start, start + CHUNK)
            part = self[rows]
            whitener = part.whitener(covariance)
            white = (whitener * weights[rows].sqrt()[:, None, None]) @ part.matrix  # [B, m, N]
            matched = matvec(white.mH, matvec(whitener, part.y))  # [B, N]
            found += matched.mT @ matched.conj()
            expected += white.flatten(0, 1).mH @ white.flatten(0, 1)
        precise = torch.promote_types(covariance.dtype, torch.float64)
        before, found, expected = (x.to(precise) for x in (covariance, found, expected))
        root, inverse_root = hermitian_power(expected, 0.5), hermitian_power(expected, -0.5)
        middle = hermitian_power(root @ before @ found @ before @ root, 0.5)
        return (inverse_root @ middle @ inverse_root).to(covariance.dtype)


def fit_covariance(examples: Examples, start: Tensor | None = None) -> Tensor:
    """The most likely covariance [N, N], of unit mean power. It is zero in directions that no row of W sees."""
    covariance = identity(examples.matrix) if start is None else start
    weights = torch.ones_like(examples.y[:, 0].real)
    for _ in range(1 if examples.are_channels else STEPS if start is None else STEPS // 4):
        covariance = examples.normalised(covariance).improved(covariance, weights)
        covariance = covariance / diagonal(covariance).mean()
    return covariance


def fit_noise_var(matrix: Tensor, y: Tensor) -> float:
    """One variance for all frames. What the weakest directions hold counts as noise, so it errs on the high side."""
    noise_var = FIRST_NOISE * float(abs2(y).mean(1).median())
    examples = Examples(matrix, y, torch.full_like(y[:, 0].real, noise_var))
    values, vectors = torch.linalg.eigh(fit_covariance(examples))
    seen = int(torch.linalg.matrix_rank(matrix.flatten(0, 1).mH @ matrix.flatten(0, 1), hermitian=True))
    rank = max(math.floor(SIGNAL_RANK * seen), 1)
    covariance = (vectors[:, -rank:] * values[-rank:]) @ vectors[:, -rank:].mH
    for _ in range(STEPS):
        frames = examples.normalised(covariance)
        whitener = frames.whitener(covariance)
        found = abs2(matvec(whitener.mH, matvec(whitener, frames.y))).sum(1)
        expected = abs2(whitener).sum((1, 2))
        factor = (frames.noise_var * found).sum() / (frames.noise_var * expected).sum()
        covariance = frames.improved(covariance, torch.ones_like(found))
        examples = replace(examples, noise_var=examples.noise_var * factor.clamp(0.25, 4))
    return float(examples.noise_var[0])


@dataclass(frozen=True, eq=False)
class Mixture:
    """Zero-mean Gaussians. Called with (W, y, noise_var), it gives the posterior mean. Of one, that is LMMSE."""

    covariances: Tensor  # [K, N, N]
    shares: Tensor  # [K], with a sum of 1

    @classmethod
    def of_one(cls, covariance: Tensor) -> "Mixture":
        return cls(covariance[None], covariance.real.new_ones(1))

    def __call__(self, matrix: Tensor, y: Tensor, noise_var: Tensor | float) -> Tensor:
        covariances, noise_var = constant(self.covariances, y).to(y.dtype), constant(noise_var, y)
        overall = (covariances * constant(self.shares, y)[:, None, None]).sum(0)
        matrix = matrix.reshape(-1, *matrix.shape[-2:])
        power = frame_power(received_energy(overall, matrix), y, noise_var)
        frames = Examples(matrix, y / power.sqrt()[:, None], noise_var / power)
        means = torch.stack([lmmse(each, matrix, y, frames.noise_var) for each in covariances])
        return (self._posterior(frames)[..., None] * means).sum(0)

    def _posterior(self, frames: Examples) -> Tensor:
        """Of the components, in each frame [K, B]."""
        covariances = constant(self.covariances, frames.y).to(frames.y.dtype)
        likelihoods = torch.stack([frames.log_likelihood(each) for each in covariances])
        return (likelihoods.nan_to_num(-1e30) + constant(self.shares, frames.y).log()[:, None]).softmax(0)

    def split(self, generator: torch.Generator) -> "Mixture":
        """With each component in two, which lean toward two of its own random draws."""
        roots = torch.stack([hermitian_power(each, 0.5) for each in self.covariances]).repeat(2, 1, 1)
        draws = roots @ torch.randn(*roots.shape[:2], 1, generator=generator, dtype=roots.dtype)
        return Mixture(0.7 * self.covariances.repeat(2, 1, 1) + 0.3 * draws @ draws.mH, self.shares.repeat(2) / 2)

    def refitted(self, frames: Examples, overall: Tensor, pulls: Sequence[float]) -> list["Mixture"]:
        """After a step of EM. Each covariance is drawn toward the `overall` one, as if by each of `pulls` frames."""
        posterior, covariances = self._posterior(frames), []
        for covariance, weights in zip(self.covariances, posterior, strict=True):
            own = weights > LEAST_SHARE
            covariances.append(frames[own].improved(covariance, weights[own]) if own.sum() > 1 else overall)
        found, counts = torch.stack(covariances), posterior.sum(1)[:, None, None]
        shares = posterior.mean(1).clamp_min(1e-9)
        return [Mixture(found + (overall - found) * pull / (pull + counts), shares) for pull in pulls]
