"""Refine: move each link's angles off the grid, and refit the gains."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from unfolded.receivers.multi_user.direct.fit import direct_subspace
from unfolded.receivers.multi_user.noise import fitting_weights, remeasure
from unfolded.receivers.multi_user.state import NEAR_NOISE, State
from unfolded.receivers.stage import Stage
from unfolded.solvers.linalg import diagonal
from unfolded.solvers.schedule import Schedule
from unfolded.support.errors import check_integer, check_number
from unfolded.support.tensors import abs2
from unfolded.system.channels import transmit
from unfolded.system.fitting.fitter import Fit, Fitter, Step
from unfolded.system.fitting.path_set import PathSet

# In beamwidths: a path that has moved farther than this is still on its way.
STILL = 0.1
# The variance up to which a symbol counts as known.
KNOWN_SYMBOL = 1e-3


def left_by_paths(state: State) -> Tensor:
    """The residual [B, T, S, D], were every path certain."""
    return state.through_ris - transmit(state.symbols, state.path.sum(2))


class GaussNewtonRefine(Stage):
    """Damped Gauss-Newton on the paths of all links together: their gains, angles, and any nearness and offset.

    Args:
        steps: per round.
        damping: Marquardt's share of the diagonal that is added to it.
        limit: the longest move of an angle in one step, in beamwidths.
        constants: other values for `step_size` and `path_var_scale`.
    """

    stored_as: ClassVar = {"path_var_scale": "doubt"}

    def __init__(self, steps: int = 1, damping: float = 1e-3, limit: float = 0.25, **constants: Any) -> None:
        super().__init__()
        self.steps = check_integer("steps", steps)
        self.damping = Schedule(check_number("damping", damping, 0))
        self.limit = Schedule(check_number("limit", limit, 0, strict=True))
        self.step_size = Schedule(1.0)
        self.path_var_scale = Schedule(1.0)
        self.set_constants(constants)

    def _has_work(self, state: State, layer: int) -> Tensor | None:
        """Where links need no joint fit, `Reflections` refits all their paths."""
        is_acquired, plan = state.is_acquired, state.problem.plan
        return None if is_acquired is None or plan.joint_paths else ~is_acquired | plan.is_uneven

    def forward(self, state: State, layer: int) -> State:
        ris, expected, like = state.problem.ris, state.problem.expected, state.angles
        count = state.paths.gains.shape[-1] if state.problem.plan.joint_paths else 1
        weights = fitting_weights(state)
        unknown = direct_subspace(state)
        paths = state.paths.first(count)
        beamwidths = paths.space.by_path.widths(paths.values).expand_as(paths.values[0])
        limit = self.limit(layer, like) * beamwidths.flatten(0, 2)
        fitter = Fitter(limit, self.damping(layer, like), self.step_size(layer, like), prior=1.0)

        for _ in range(self.steps):
            paths = state.paths.first(count)
            equations = weights.fit(state.columns(count), state.symbols, left_by_paths(state), unknown)
            fit = fitter.solved(paths.values.flatten(1, 3), paths.gains.flatten(1), equations)
            step = fitter.step(fit, pull=None if expected is None else expected.pull(paths.values, ris))
            move = step.move.view_as(paths.values)
            gains = step.gains.view_as(paths.gains)
            state = state.with_path_set(state.paths.with_first(paths.values + move, gains))

        path_var = self.path_var_scale(layer, like) * _path_var(state, paths, fitter, fit, step)
        state = remeasure(state.with_uncertainty(path_var=path_var))
        is_moving = ((move / beamwidths)[:, :, :, 0].abs().amax(-1) > STILL) & state.is_found
        return state.with_progress(is_done=_is_nearly_done(state), is_unsettled=is_moving.any((1, 2)))


def _path_var(state: State, paths: PathSet, fitter: Fitter, fit: Fit, step: Step) -> Tensor:
    """The power of each link's error [B, K, R]: its statistical part, and a part for the move that it has just made."""
    variance = step.variance.view(*paths.gains.shape, -1)
    if paths.gains.shape[-1] > 1:
        # Close paths have large errors that cancel in their sum, so each of several counts as if the others were known.
        alone = 1 / (2 * diagonal(fitter.normal_matrix(fit.equations, fit.gains))).view_as(variance)
        variance = torch.where(paths.has_reflections[..., None, None], alone, variance)
    squares = (variance[..., 2:] + step.move.view_as(paths.values).square() / 4) * paths.is_free
    of_shape = (paths.space.by_path.slope_powers(paths.values) * squares).sum(-1).clamp_max(1)
    return ((variance[..., :2].sum(-1) + abs2(step.gains).view_as(of_shape) * of_shape) * paths.active).sum(-1)


@torch.no_grad()
def _is_nearly_done(state: State) -> Tensor:
    """[B]: symbols and paths are known, and little but noise is left. Gauss-Newton then converges quadratically."""
    is_known = (state.symbol_var.amax((1, 2, 3)) < KNOWN_SYMBOL) & state.is_found.all((1, 2))
    # In a short block, one wrong symbol can hide in so much.
    most = 1.0 if state.problem.plan.leave_one_out else NEAR_NOISE
    return is_known & (state.residual_power < most * state.noise_var) & ~state.paths.any_reflections
