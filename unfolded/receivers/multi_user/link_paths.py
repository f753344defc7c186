"""Fitting several paths to one link, with the other links cancelled. All of it happens on the RIS's N elements."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded.receivers.path_fit import PathFit
from unfolded.solvers.linalg import add_diagonal, diagonal, inverse, matvec, solve
from unfolded.system.arrays import Array
from unfolded.tensors import abs2

# In beamwidths: the longest move of a path in one step.
STEP_LIMIT = 0.3


@dataclass(frozen=True)
class Guess:
    """H guesses at the paths of each of L links, with room for P paths in each."""

    sources: Tensor  # [L, H, P, J]
    gains: Tensor  # [L, H, P]
    active: Tensor  # [L, H, P]

    def field(self, ris: Array) -> Tensor:
        """[L, H, N]."""
        return ((self.gains * self.active)[..., None] * ris.response(self.sources)).sum(-2)


@dataclass(frozen=True)
class LinkCost:
    """A link's squared error as a function of its field, less that of the present `field`, in noise variances.

    Measuring from the present field keeps single precision accurate at any SNR.
    """

    gram: Tensor  # V^H V [L, N, N]
    match: Tensor  # V^H residual [L, N]
    field: Tensor  # [L, N]
    ris: Array  # each link's [L, 1, 1]

    def __call__(self, guess: Guess) -> Tensor:
        """[L, H], with a prior of unit power on the gains, which keeps two paths from growing to cancel each other."""
        change = guess.field(self.ris) - self.field[:, None]
        error = (change.conj() * (change @ self.gram.mT - 2 * self.match[:, None])).sum(-1).real
        return error + (abs2(guess.gains) * guess.active).sum(-1)

    def fit(self, guess: Guess, slopes: bool) -> PathFit:
        """The normal equations of every guess [L H, ...], whose `matched` is of the guess's residual."""
        columns = self.ris.sloped_response(guess.sources) if slopes else self.ris.response(guess.sources)[..., None, :]
        columns = columns * guess.active[..., None, None]
        size, columns = columns.shape[2:4], columns.flatten(2, 3)
        through = (columns.flatten(1, 2) @ self.gram.mT).view_as(columns)
        residual = self.match[:, None] - (guess.field(self.ris) - self.field[:, None]) @ self.gram.mT
        return PathFit(
            (columns.conj() @ through.mT).view(-1, *size, *size), matvec(columns.conj(), residual).view(-1, *size)
        )

    def refitted(self, guess: Guess) -> Guess:
        fit, gains = self.fit(guess, slopes=False), (guess.gains * guess.active).flatten(0, 1)
        change = solve(add_diagonal(fit.response_gram, 1.0), fit.matched[..., 0] - gains)
        return replace(guess, gains=(gains + change).view_as(guess.gains))

    def minimised(self, guess: Guess, steps: int) -> tuple[Guess, Tensor]:
        """Levenberg-Marquardt on the angles with the gains refitted, and the cost [L, H] that it reaches."""
        guess = self.refitted(guess)
        cost, limit = self(guess), STEP_LIMIT * self.ris.tensor("beamwidth", guess.sources)
        damping = torch.full_like(cost, 1e-4)
        for _ in range(steps):
            fit, gains = self.fit(guess, slopes=True), guess.gains.flatten(0, 1)
            normal = add_diagonal(fit.normal_matrix(gains), 1.0)
            move = solve(add_diagonal(normal, damping.view(-1, 1) * diagonal(normal)), fit.matched_by_parameter(gains))
            move = move.view(*guess.gains.shape, -1)[..., 2:]
            trial = self.refitted(replace(guess, sources=guess.sources + move.clamp(-limit, limit)))
            trial_cost = self(trial)
            better = trial_cost < cost
            sources = torch.where(better[..., None, None], trial.sources, guess.sources)
            guess = replace(guess, sources=sources, gains=torch.where(better[..., None], trial.gains, guess.gains))
            cost, damping = cost.minimum(trial_cost), torch.where(better, damping / 8, damping * 20)
        return guess, cost

    def covariances(self, guess: Guess) -> tuple[Tensor, Tensor]:
        """Of each path of a single guess [L, P, J, J]: with the other paths unknown, and with them known."""
        paths, width = guess.gains.shape[-1], 2 + guess.sources.shape[-1]
        normal = 2 * add_diagonal(self.fit(guess, slopes=True).normal_matrix(guess.gains[:, 0]), 1.0)

        def blocks(matrix: Tensor) -> Tensor:
            return matrix.view(-1, paths, width, paths, width).diagonal(dim1=1, dim2=3).movedim(-1, 1)

        return blocks(inverse(normal))[..., 2:, 2:], inverse(blocks(normal))[..., 2:, 2:]
