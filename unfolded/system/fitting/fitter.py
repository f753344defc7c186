"""The one fitter: damped Gauss-Newton on paths' parameters, with their complex gains solved linearly.

It knows nothing of arrays or slots. A *model* gives it the normal equations at any parameters. A parameter is fixed
where the model's column for it is zero, and otherwise free, under any Gaussian prior.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded.solvers.linalg import add_diagonal, cholesky, diagonal, inverse, invert_factor, matvec, solve_factored
from unfolded.support.tensors import abs2, constant, per_frame, where
from unfolded.system.fitting.path_fit import PathFit, path_blocks

# From parameters [B, P, J] and gains [B, P] to the equations of the residual that they leave, and its energy [B].
Model = Callable[[Tensor, Tensor], tuple[PathFit, Tensor]]

# Half the precisions of a gain of unit power, and of a parameter that lies anywhere in [-1, 1].
UNIT_GAIN, UNIT_RANGE = 1.0, 1.5
# After a step that raised the error, the next is this much shorter and this much more damped.
SHORTER, MORE_DAMPED = 0.3, 20.0
# Damping from here on keeps the equations definite in single precision.
SAFE_DAMPING = 1e-4


@dataclass(frozen=True)
class Fit:
    """Paths at their best gains."""

    parameters: Tensor  # [B, P, J]
    gains: Tensor  # [B, P]
    equations: PathFit  # of the residual that they leave
    cost: Tensor  # [B], its energy plus the prior's cost for the gains


@dataclass(frozen=True)
class Pull:
    """A Gaussian prior on some parameters, as seen from where a step starts."""

    weight: Tensor  # half its precision [B, P, J]; zero where there is none
    way: Tensor  # to its mean [B, P, J]


@dataclass(frozen=True)
class Step:
    gains: Tensor  # [B, P], after the step
    move: Tensor  # [B, P, J]
    factor: Tensor  # of the damped normal matrix

    @property
    def variance(self) -> Tensor:
        """Of each path's real parameters [B, P, 2 + J]."""
        return invert_factor(self.factor).square().sum(1).view(*self.gains.shape, -1) / 2


@dataclass(frozen=True)
class Fitter:
    """The settings of a fit.

    Args:
        limit: the longest move of each parameter in one step. It broadcasts to [B, P, J].
        damping: Marquardt's share of the diagonal that is added to it.
        step_size: the share of each move that is taken.
        prior: the weight of the weak priors `UNIT_GAIN` and `UNIT_RANGE`, which keep a silent path finite. It is the
            noise variance: 1 where the model has whitened the samples. 0 is plain least squares.
    """

    limit: Tensor | None = None
    damping: Tensor | float = 0.0
    step_size: Tensor | float = 1.0
    prior: Tensor | float = 0.0

    def normal_matrix(self, equations: PathFit, gains: Tensor) -> Tensor:
        """Half the Fisher information of the real parameters [B, n, n], priors included."""
        paths, columns = equations.matched.shape[1:]
        priors = constant(([UNIT_GAIN] * 2 + [UNIT_RANGE] * (columns - 1)) * paths, gains)
        return add_diagonal(equations.normal_matrix(gains), self.prior * priors)

    def covariance(self, equations: PathFit, gains: Tensor) -> Tensor:
        """Of the real parameters in unit noise [B, n, n]. At the truth, it is the Cramér-Rao bound."""
        return inverse(2 * self.normal_matrix(equations, gains))

    def solved(self, parameters: Tensor, gains: Tensor, equations: PathFit, error: Tensor | float = 0.0) -> Fit:
        """With the best gains, from what a model gives at `gains`. The nearer those are, the more accurate the cost."""
        ridge = self.prior * UNIT_GAIN
        gradient = equations.matched[..., 0] - ridge * gains
        change = solve_factored(cholesky(add_diagonal(equations.response_gram, ridge)), gradient[..., None])[..., 0]
        cost = error + (ridge * abs2(gains) - (change.conj() * gradient).real).sum(-1)
        return Fit(parameters, gains + change, PathFit(equations.gram, equations.residual_match(change)), cost)

    def factor(self, fit: Fit, more_damped: Tensor | float = 1.0, pull: Pull | None = None) -> Tensor:
        """The Cholesky factor of the damped normal matrix [B, n, n]."""
        normal = self.normal_matrix(fit.equations, fit.gains)
        normal = normal if pull is None else add_diagonal(normal, pad(pull.weight, (2, 0)).flatten(1))
        is_safe = isinstance(self.damping, Tensor) or self.damping >= SAFE_DAMPING
        return cholesky(add_diagonal(normal, self.damping * more_damped * diagonal(normal)), is_safe)

    def step(self, fit: Fit, more_damped: Tensor | float = 1.0, pull: Pull | None = None) -> Step:
        factor, gradient = self.factor(fit, more_damped, pull), fit.equations.matched_by_parameter(fit.gains)
        if pull is not None:
            gradient = gradient + pad(pull.weight * pull.way, (2, 0)).flatten(1)
        move = solve_factored(factor, gradient[..., None]).view(*fit.gains.shape, -1)
        gains = fit.gains + torch.complex(move[..., 0], move[..., 1])
        return Step(gains, self.limited(self.step_size * move[..., 2:]), factor)

    def limited(self, move: Tensor) -> Tensor:
        return move if self.limit is None else move.clamp(-self.limit, self.limit)

    def descend(self, model: Model, parameters: Tensor, gains: Tensor, steps: int) -> Fit:
        """Levenberg-Marquardt. A step that would raise a frame's cost is not taken."""
        best = self.solved(parameters, gains, *model(parameters, gains))
        failures = torch.zeros_like(best.cost)
        for _ in range(steps):
            step, length = self.step(best, MORE_DAMPED ** failures[:, None]), per_frame(SHORTER**failures, parameters)
            gains = best.gains + length[..., 0] * (step.gains - best.gains)
            parameters = best.parameters + length * step.move
            trial = self.solved(parameters, gains, *model(parameters, gains))
            is_better = trial.cost <= best.cost
            best, failures = where(is_better, trial, best), torch.where(is_better, failures - 1, failures + 1)
            failures = failures.clamp_min(0)
        return best

    def worth(self, fit: Fit) -> Tensor:
        """[B, P]: how much the cost would rise without each path, once the others had moved to make up for it."""
        own = path_blocks(2 * self.covariance(fit.equations, fit.gains), fit.gains.shape[1])
        parts = torch.view_as_real(fit.gains)
        return (parts * matvec(inverse(own)[..., :2, :2], parts)).sum(-1)
