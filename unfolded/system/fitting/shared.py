"""Parameters that frames share. Each frame's own are eliminated by a Schur complement, and the rest is summed.

The shared ones come in groups, each under a Gaussian prior around its nominal value. As in sparse Bayesian learning,
the data choose each group's variance, and a group that they do not call for stays nominal.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded.solvers.linalg import add_diagonal, cholesky, diagonal, inverse, solve, whiten

# Twice the logarithm of the evidence that a group must gain to be fitted. Chance gives it under once in 100.
EVIDENCE = 7.0
# Of the groups' variances, before each choice of a group to drop.
UPDATES = 2


@dataclass(frozen=True)
class SharedFit:
    """The log-likelihood of n shared real parameters, to second order about their present values."""

    information: Tensor  # [n, n]
    gradient: Tensor  # [n]

    @classmethod
    def of(cls, information: Tensor, gradient: Tensor, shared: int) -> "SharedFit":
        """From each frame's own [B, n + l, n + l] and [B, n + l], over the `shared` n and then its own l."""
        factor = cholesky(information[:, shared:, shared:])
        coupling = whiten(factor, information[:, shared:, :shared]).flatten(0, 1)
        pull = whiten(factor, gradient[:, shared:, None]).flatten()
        return cls(
            information[:, :shared, :shared].sum(0) - coupling.mT @ coupling,
            gradient[:, :shared].sum(0) - pull @ coupling,
        )

    def posterior(self, present: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the covariance, under a prior of standard deviations `spread` [n] around zero."""
        mean, covariance = self._in_spreads(present, spread)
        return spread * mean, covariance * spread * spread[:, None]

    def supported(self, present: Tensor, spread: Tensor, groups: Tensor) -> Tensor:
        """`spread` [n], scaled in each of the numbered `groups` [n] to what the data show, which may be zero."""
        while len(left := groups[spread > 0].unique()):
            members = (groups == left[:, None]) & (spread > 0)  # [G, n]
            for _ in range(UPDATES):
                mean, covariance = self._in_spreads(present, spread)
                # MacKay's rule: the mean square of those parameters that the data determine.
                squares, determined = (members.to(mean.dtype) @ x for x in (mean.square(), 1 - diagonal(covariance)))
                scale = (squares / determined.clamp_min(1e-3)).clamp_min(1e-8).sqrt()
                spread = spread * (scale @ members.to(mean.dtype))
            mean, covariance = self._in_spreads(present, spread)
            evidence = torch.stack([_evidence(mean[own], covariance[own][:, own]) for own in members])
            if evidence.min() > EVIDENCE:
                break
            # One at a time, since two groups may each make up for the other.
            spread = spread * ~members[evidence.argmin()]
        return spread

    def _in_spreads(self, present: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior in units of `spread`, in which a parameter that is fixed needs no special case."""
        covariance = inverse(add_diagonal(self.information * spread * spread[:, None], 1.0))
        return covariance @ (spread * (self.gradient + self.information @ present)), covariance


def _evidence(mean: Tensor, covariance: Tensor) -> Tensor:
    """Twice the logarithm of the prior's density at zero over the posterior's (Savage and Dickey)."""
    return mean @ solve(covariance, mean) + 2 * diagonal(cholesky(covariance)).log().sum()
