"""Estimates of x from r = x + Gaussian noise, entry by entry. Snapshots share one decision on each entry."""

import functools
import math
from dataclasses import dataclass

import torch
from scipy import optimize, special
from torch import Tensor

from unfolded.solvers.sparse.problem import SparseProblem
from unfolded.support.tensors import abs2, epsilon

# Before y is seen, x is taken to have one entry that is not zero for every five measurements.
ENTRIES_PER_ROW = 0.2


@dataclass(frozen=True)
class Denoised:
    mean: Tensor  # [..., n]
    slope: Tensor  # [..., n], of each entry of the mean in its own r


def expected_density(problem: SparseProblem) -> float:
    rows, columns = problem.operator.shape[-2:]
    return ENTRIES_PER_ROW * min(rows / columns, 2)


def soft_threshold(problem: SparseProblem, pseudo: Tensor, threshold: Tensor) -> Denoised:
    """Lowers each entry's size, its RMS over the snapshots, by `threshold`, and keeps its sign or phase."""
    least = threshold.square() + problem.variance_floor[..., None]
    removed = (least / problem.shared(abs2(pseudo)).maximum(least)).sqrt()  # exactly 1 below the threshold
    return Denoised(pseudo * (1 - removed), (1 - removed).sign() * (1 - (1 - 1 / problem.entry_size) * removed))


def minimax_threshold(problem: SparseProblem) -> float:
    """Over the noise's standard deviation: the soft threshold that errs least on the worst x of the expected density.

    For real data and m = n / 2 it is 1.14 (Donoho, Maleki and Montanari, 2009).
    """
    return _minimax_threshold(expected_density(problem), problem.entry_size)


@functools.cache
def _minimax_threshold(density: float, size: int) -> float:
    mean_norm = math.sqrt(2) * special.poch(size / 2, 0.5)  # of `size` standard Gaussians

    def slope_of_the_risk(threshold: float) -> float:
        tails = special.gammaincc([(size + 1) / 2, size / 2], threshold**2 / 2)
        return density * threshold - (1 - density) * (mean_norm * tails[0] - threshold * tails[1])

    return optimize.brentq(slope_of_the_risk, 0, mean_norm + 10) / math.sqrt(size)


@dataclass(frozen=True)
class BernoulliGaussian:
    """The prior of an entry that is Gaussian with probability `density`, and otherwise zero."""

    density: Tensor  # rho [..., 1]
    variance: Tensor  # phi [..., 1], of an entry that is not zero

    @classmethod
    def guessed(cls, problem: SparseProblem) -> "BernoulliGaussian":
        """Of unit power, which x has in the solver's units."""
        density = expected_density(problem) * torch.ones_like(problem.x_unit)[..., None]
        return cls(density, 1 / density)

    def denoise(self, problem: SparseProblem, pseudo: Tensor, noise: Tensor) -> tuple[Denoised, "BernoulliGaussian"]:
        """The posterior mean under noise of this variance, and the prior after a step of EM."""
        gain, power = self.variance / (self.variance + noise), problem.shared(abs2(pseudo))
        evidence = problem.entry_size / 2 * (gain * power / noise - (self.variance / noise).log1p())
        # Far out the probability would be subnormal, which slows every later product.
        active = (self.density.logit() + evidence).clamp(-40, 40).sigmoid()
        slope = active * gain * (1 + (1 - active) * gain * power / noise)

        count, columns = active.sum(-1, keepdim=True), pseudo.shape[-1]
        variance = (active * gain * (gain * power + noise)).sum(-1, keepdim=True) / count
        density = (count / columns).clamp(0.5 / columns, 1 - epsilon(count) ** 0.5)
        prior = BernoulliGaussian(density, variance + problem.variance_floor[..., None])
        return Denoised(active * gain * pseudo, slope), prior
