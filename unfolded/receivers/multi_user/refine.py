"""Refine: move each link's angles off the grid, and refit the gains."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from unfolded.errors import check_integer, check_number
from unfolded.receivers.multi_user.state import State
from unfolded.receivers.multi_user.uncertainty import LinkPowers, Whitened, remeasure
from unfolded.receivers.multi_user.weights import DiagonalWeights, SampleWeights, interference_weights
from unfolded.receivers.steps import DecayingStep
from unfolded.solvers.component import Component
from unfolded.solvers.linalg import add_diagonal, diagonal, inverse, matvec
from unfolded.solvers.schedule import Schedule
from unfolded.system.channels import transmit
from unfolded.tensors import abs2, constant, one_if_zero


class GradientRefine(Component):
    """Steps 2 and 3 of Algorithm 3: least-squares gains, then one gradient step on `eta`.

    The step treats each path as if it were alone. Unfolded, it adds weighted Jacobi corrections for the paths'
    coupling, which reuse the same inner products and start at weight zero.
    """

    def __init__(self, step: DecayingStep | None = None) -> None:
        super().__init__()
        self.step = step or DecayingStep()
        self.coupling = nn.ModuleList(Schedule(0.0, signed=True) for _ in range(2))

    def forward(self, state: State, layer: int) -> State:
        problem = state.problem
        fit = DiagonalWeights.equal(problem.y).fit(problem.sloped_cascades(state.angles), state.symbols, problem.y)
        flat_gains = fit.gains()
        gains = flat_gains.view_as(state.gains)

        def cost(move: Tensor) -> Tensor:
            cascade = state.with_paths(state.angles + move, gains).path.sum(2)
            return abs2(problem.y - transmit(state.symbols, cascade)).sum((1, 2, 3))

        normal, descent = fit.normal_matrix(flat_gains), fit.descent(flat_gains)
        curvature = one_if_zero(diagonal(normal))
        direction = descent / curvature
        for weight in self.coupling:
            direction = direction + weight(layer, normal) * (descent - matvec(normal, direction)) / curvature
        move = self.step(direction.view(*gains.shape, 4)[..., 2:], problem.beamwidth, layer, cost)
        return remeasure(state.with_paths(state.angles + move, gains))


def fitting_weights(state: State) -> SampleWeights:
    """Against all that a better fit of the present paths would not explain."""
    powers = LinkPowers.of(state, Whitened.of(state))
    return interference_weights(state.problem, state.noise_var, powers.interference(state, powers.missed))


def with_priors(normal: Tensor) -> Tensor:
    """Adds unit-power gains and angles anywhere in [-1, 1], which keeps a silent user's variances finite."""
    return add_diagonal(normal, constant([1.0, 1.0, 1.5, 1.5], normal).repeat(normal.shape[-1] // 4))


class GaussNewtonRefine(Component):
    """Damped Gauss-Newton on all angles and gains together.

    Args:
        steps: per round.
        damping: Marquardt's share of the diagonal that is added to it.
        limit: the longest move of an angle in one step, in beamwidths.
    """

    def __init__(self, steps: int = 1, damping: float = 1e-3, limit: float = 0.25) -> None:
        super().__init__()
        self.steps = check_integer("steps", steps)
        self.damping = Schedule(check_number("damping", damping, 0))
        self.limit = Schedule(check_number("limit", limit, 0, strict=True))
        self.step_size = Schedule(1.0)
        self.doubt = Schedule(1.0)

    def forward(self, state: State, layer: int) -> State:
        problem, weights, like = state.problem, fitting_weights(state), state.angles
        limit = self.limit(layer, like) * problem.beamwidth
        for _ in range(self.steps):
            fit = weights.fit(problem.sloped_cascades(state.angles), state.symbols, problem.y)
            gains = fit.gains(ridge=1.0)
            normal = with_priors(fit.normal_matrix(gains))
            spread = inverse(add_diagonal(normal, self.damping(layer, like) * diagonal(normal)))
            move = matvec(spread, fit.descent(gains)).view(*state.gains.shape, 4)
            angle_move = (self.step_size(layer, like) * move[..., 2:]).clamp(-limit, limit)
            gains = gains.view_as(state.gains) + torch.complex(move[..., 0], move[..., 1])
            state = replace(state, angles=state.angles + angle_move, gains=gains)

        # A path's error has its statistical part, and a part of the size of the move that it has just made.
        variance = diagonal(spread).view_as(move) / 2
        slope_power = constant([torch.pi**2 * (size**2 - 1) / 12 for size in problem.ris_shape], like)
        angle_part = (slope_power * (variance[..., 2:] + angle_move.square() / 4)).sum(-1).clamp_max(1)
        path_var = self.doubt(layer, like) * (variance[..., :2].sum(-1) + abs2(state.gains) * angle_part)
        return remeasure(replace(state.with_paths(state.angles, state.gains), path_var=path_var))
