"""Fitting several paths to one link, with the other links cancelled. All of it happens on the RIS's N elements."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded.solvers.linalg import add_diagonal, diagonal, inverse, solve
from unfolded.system.arrays import Array
from unfolded.system.fitting.path_fit import PathFit
from unfolded.tensors import abs2, map_tensors, where

# In beamwidths: the longest move of a path in one step.
STEP_LIMIT = 0.3
# Of the diagonal. It keeps the equations definite in single precision.
LEAST_DAMPING = 1e-5


@dataclass(frozen=True)
class Guess:
    """H guesses at the paths of each of L links, with room for P paths in each."""

    sources: Tensor  # [L, H, P, J]
    gains: Tensor  # [L, H, P]
    active: Tensor  # [L, H, P]

    def picked(self, numbers: Tensor) -> "Guess":
        """Each link's guesses `numbers` [L, H']."""
        links = torch.arange(len(numbers), device=numbers.device)[:, None]
        return map_tensors(lambda x: x[links, numbers], self)

    def padded(self, room: int) -> "Guess":
        return map_tensors(
            lambda x: torch.cat([x, x.new_zeros(*x.shape[:2], room - x.shape[2], *x.shape[3:])], 2), self
        )

    def field(self, ris: Array) -> Tensor:
        """[L, H, N]."""
        return ((self.gains * self.active)[..., None] * ris.response(self.sources)).sum(-2)


@dataclass(frozen=True)
class _Settled:
    """Guesses [L H, ...] at their best gains."""

    sources: Tensor
    gains: Tensor
    cost: Tensor
    fit: PathFit


@dataclass(frozen=True)
class LinkCost:
    """A link's squared error as a function of its field, less that of the present `field`, in noise variances.

    Measuring from the present field keeps single precision accurate at any SNR.
    """

    gram: Tensor  # V^H V [L, N, N]
    match: Tensor  # V^H residual [L, N]
    field: Tensor  # [L, N]
    noise: Tensor  # [L], the variance
    ris: Array  # each link's [L, 1, 1]

    def __call__(self, guess: Guess) -> Tensor:
        """[L, H], with a prior of unit power on the gains, which keeps two paths from growing to cancel each other."""
        change = guess.field(self.ris) - self.field[:, None]
        error = (change.conj() * (change @ self.gram.mT - 2 * self.match[:, None])).sum(-1).real
        return error / self.noise[:, None] + (abs2(guess.gains) * guess.active).sum(-1)

    def _fit(self, guess: Guess, slopes: bool) -> tuple[PathFit, Tensor]:
        """The normal equations of every guess [L H, ...], whose `matched` is of its residual, and its error [L, H]."""
        columns = self.ris.sloped_response(guess.sources) if slopes else self.ris.response(guess.sources)[..., None, :]
        change = ((guess.gains * guess.active)[..., None, :] @ columns[..., 0, :]) - self.field[:, None, None]
        size, rows = columns.shape[2:4], torch.cat([columns.flatten(2, 3), change], 2)  # [L, H, P (1 + J) + 1, N]
        through = (rows.flatten(1, 2) @ self.gram.mT).view_as(rows)
        own = (change.conj() * self.match[:, None, None]).sum((2, 3)).real / self.noise[:, None]
        through[:, :, -1] = self.match[:, None] - through[:, :, -1]
        products = (through @ rows.mH).mT * self.noise.reciprocal()[:, None, None, None]
        active = guess.active.repeat_interleave(size[1], -1)
        gram = (products[..., :-1, :-1] * (active[..., None] & active[..., None, :])).view(-1, *size, *size)
        return PathFit(gram, (products[..., :-1, -1] * active).view(-1, *size)), -own - products[..., -1, -1].real

    def minimised(self, guess: Guess, steps: int) -> tuple[Guess, Tensor]:
        """Levenberg-Marquardt on the angles with the gains refitted, and the cost [L, H] that it reaches."""
        limit, best = STEP_LIMIT * self.ris.tensor("beamwidth", guess.sources), self._settled(guess, slopes=True)
        damping = torch.full_like(best.cost, 1e-4)
        for step in range(steps):
            fit, gains = best.fit, best.gains
            normal = add_diagonal(fit.normal_matrix(gains), 1.0)
            normal = add_diagonal(normal, damping[:, None] * diagonal(normal))
            move = solve(normal, fit.matched_by_parameter(gains), is_damped=True).view(*guess.gains.shape, -1)[..., 2:]
            sources = best.sources.view_as(guess.sources) + move.clamp(-limit, limit)
            is_last = step == steps - 1
            trial = self._settled(Guess(sources, gains.view_as(guess.gains), guess.active), slopes=not is_last)
            better = trial.cost < best.cost
            best = where(better, replace(trial, fit=best.fit) if is_last else trial, best)
            damping = torch.where(better, (damping / 8).clamp_min(LEAST_DAMPING), damping * 20)
        found = Guess(best.sources.view_as(guess.sources), best.gains.view_as(guess.gains), guess.active)
        return found, best.cost.view(guess.gains.shape[:2])

    def _settled(self, guess: Guess, slopes: bool) -> "_Settled":
        """One pass over the elements gives the gains, the cost that they reach, and the next step's equations."""
        (fit, error), gains = self._fit(guess, slopes), (guess.gains * guess.active).flatten(0, 1)
        gradient = fit.matched[..., 0] - gains
        change = solve(add_diagonal(fit.response_gram, 1.0), gradient)
        cost = error.flatten() + (abs2(gains) - (change.conj() * gradient).real).sum(-1)
        return _Settled(
            guess.sources.flatten(0, 1), gains + change, cost, PathFit(fit.gram, fit.residual_match(change))
        )

    def covariances(self, guess: Guess) -> tuple[Tensor, Tensor]:
        """Of each path of a single guess [L, P, J, J]: with the other paths unknown, and with them known."""
        paths, width = guess.gains.shape[-1], 2 + guess.sources.shape[-1]
        normal = 2 * add_diagonal(self._fit(guess, slopes=True)[0].normal_matrix(guess.gains[:, 0]), 1.0)

        def blocks(matrix: Tensor) -> Tensor:
            return matrix.view(-1, paths, width, paths, width).diagonal(dim1=1, dim2=3).movedim(-1, 1)

        return blocks(inverse(normal))[..., 2:, 2:], inverse(blocks(normal))[..., 2:, 2:]
