"""Refine: move each link's angles off the grid, and refit the gains."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from unfolded.errors import check_integer, check_number
from unfolded.receivers.multi_user.direct import direct_subspace
from unfolded.receivers.multi_user.offsets import is_moving
from unfolded.receivers.multi_user.state import State
from unfolded.receivers.multi_user.uncertainty import (
    LinkPowers,
    Whitened,
    direct_clutter,
    interference_weights,
    remeasure,
)
from unfolded.receivers.nuisance import MAX_OFFSET
from unfolded.receivers.stage import Stage
from unfolded.receivers.steps import DecayingStep
from unfolded.solvers.linalg import add_diagonal, diagonal, inverse, matvec
from unfolded.solvers.schedule import Schedule
from unfolded.system.channels import sloped_cascades, transmit
from unfolded.system.fitting.weights import DiagonalWeights, SampleWeights
from unfolded.tensors import abs2, constant, one_if_zero


def linearised(state: State) -> Tensor:
    """`sloped_cascades` at the state's paths. A frame without offsets has zeros for the derivative in them."""
    problem = state.problem
    cascades = sloped_cascades(problem.channel, problem.phases, problem.ris, state.sources, state.offsets)
    return cascades if state.offsets is None else cascades * _is_free(state, cascades.shape[3])[..., None, None]


def _is_free(state: State, count: int) -> Tensor:
    """[B, 1, 1, count]: every parameter but the last, the offset, which is free only in a frame that has some."""
    return ((torch.arange(count, device=state.angles.device) < count - 1) | is_moving(state)[:, None])[:, None, None]


def moved(state: State, move: Tensor, gains: Tensor) -> State:
    """With `move` [B, K, R, J] added to the parameters of `linearised`. `path` is not yet brought up to date."""
    count = state.problem.ris.coordinates
    offsets = None if state.offsets is None else (state.offsets + move[..., count]).clamp(-MAX_OFFSET, MAX_OFFSET)
    return replace(state.placed(state.sources + move[..., :count], gains), offsets=offsets)


def _per_parameter(state: State, name: str, for_offset: float) -> Tensor:
    """[R, J]: the RISs' attribute `name` for each coordinate, and then a value for any offset."""
    values = state.problem.ris.tensor(name, state.angles)
    return values if state.offsets is None else torch.nn.functional.pad(values, (0, 1), value=for_offset)


def _updated(state: State) -> State:
    return state.with_paths(state.sources, state.gains)


class GradientRefine(Stage):
    """Steps 2 and 3 of Algorithm 3: least-squares gains, then one gradient step on `eta`.

    The step treats each path as if it were alone. Unfolded, it adds weighted Jacobi corrections for the paths'
    coupling, which reuse the same inner products and start at weight zero.

    Args:
        constants: other values for the two weights under `coupling`, such as `coupling={"0": 0.5}`.
    """

    def __init__(self, step: DecayingStep | None = None, **constants: Any) -> None:
        super().__init__()
        self.step = step or DecayingStep()
        self.coupling = nn.ModuleList(Schedule(0.0, signed=True) for _ in range(2))
        self.set_constants(constants)

    def forward(self, state: State, layer: int) -> State:
        y = state.through_ris
        fit = DiagonalWeights.equal(y).fit(linearised(state), state.symbols, y)
        flat_gains = fit.gains()
        gains = flat_gains.view_as(state.gains)

        def cost(move: Tensor) -> Tensor:
            cascade = _updated(moved(state, move, gains)).path.sum(2)
            return abs2(y - transmit(state.symbols, cascade)).sum((1, 2, 3))

        normal, descent = fit.normal_matrix(flat_gains), fit.descent(flat_gains)
        curvature = one_if_zero(diagonal(normal))
        direction = descent / curvature
        for weight in self.coupling:
            direction = direction + weight(layer, normal) * (descent - matvec(normal, direction)) / curvature
        move = self.step(
            direction.view(*gains.shape, -1)[..., 2:], _per_parameter(state, "beamwidth", 1.0), layer, cost
        )
        return remeasure(_updated(moved(state, move, gains)))


def fitting_weights(state: State) -> SampleWeights:
    """Against all that a better fit of the present paths would not explain."""
    powers = LinkPowers.of(state, Whitened.of(state))
    power = powers.interference(state, powers.missed)
    return interference_weights(state.problem, state.noise_var, power, direct_clutter(state))


def with_priors(normal: Tensor, links: int) -> Tensor:
    """Adds unit-power gains and other parameters anywhere in [-1, 1], which keeps a silent user's variances finite."""
    return add_diagonal(normal, constant([1.0, 1.0] + [1.5] * (normal.shape[-1] // links - 2), normal).repeat(links))


class GaussNewtonRefine(Stage):
    """Damped Gauss-Newton on all links together: their gains and angles, and any nearness and frequency offset.

    Args:
        steps: per round.
        damping: Marquardt's share of the diagonal that is added to it.
        limit: the longest move of an angle in one step, in beamwidths.
        constants: other values for `step_size` and `doubt`.
    """

    def __init__(self, steps: int = 1, damping: float = 1e-3, limit: float = 0.25, **constants: Any) -> None:
        super().__init__()
        self.steps = check_integer("steps", steps)
        self.damping = Schedule(check_number("damping", damping, 0))
        self.limit = Schedule(check_number("limit", limit, 0, strict=True))
        self.step_size = Schedule(1.0)
        self.doubt = Schedule(1.0)
        self.set_constants(constants)

    def forward(self, state: State, layer: int) -> State:
        weights, like, y, unknown = fitting_weights(state), state.angles, state.through_ris, direct_subspace(state)
        limit = self.limit(layer, like) * _per_parameter(state, "beamwidth", 1.0)
        for _ in range(self.steps):
            fit = weights.fit(linearised(state), state.symbols, y, unknown)
            gains = fit.gains(ridge=1.0)
            normal = with_priors(fit.normal_matrix(gains), gains.shape[1])
            spread = inverse(
                add_diagonal(normal, self.damping(layer, like) * diagonal(normal)), self.damping.value >= 1e-4
            )
            move = matvec(spread, fit.descent(gains)).view(*state.gains.shape, -1)
            taken = (self.step_size(layer, like) * move[..., 2:]).clamp(-limit, limit)
            state = moved(state, taken, gains.view_as(state.gains) + torch.complex(move[..., 0], move[..., 1]))

        # A path's error has its statistical part, and a part of the size of the move that it has just made.
        variance = diagonal(spread).view_as(move) / 2
        slope_power = _per_parameter(state, "slope_power", torch.pi**2 / 3)
        if state.offsets is not None:
            slope_power = slope_power * _is_free(state, slope_power.shape[-1])
        shape_part = (slope_power * (variance[..., 2:] + taken.square() / 4)).sum(-1).clamp_max(1)
        path_var = self.doubt(layer, like) * (variance[..., :2].sum(-1) + abs2(state.gains) * shape_part)
        return remeasure(_updated(state).doubting(path_var=path_var))
