"""Refine, as the paper does: least-squares gains, and a gradient step on the angles."""

from typing import Any

from torch import Tensor, nn

from unfolded.receivers.multi_user.noise import remeasure
from unfolded.receivers.multi_user.paths.refine import left_by_paths
from unfolded.receivers.multi_user.state import State
from unfolded.receivers.stage import Stage
from unfolded.receivers.steps import DecayingStep
from unfolded.solvers.linalg import diagonal, matvec
from unfolded.solvers.schedule import Schedule
from unfolded.support.tensors import abs2, one_if_zero
from unfolded.system.fitting.weights import DiagonalWeights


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

    def _has_work(self, state: State, layer: int) -> Tensor | None:
        """Its step knows one path a link, so it leaves a frame with reflections to `Reflections`."""
        return None if (is_acquired := state.is_acquired) is None else ~is_acquired

    def forward(self, state: State, layer: int) -> State:
        paths, y = state.paths.first(1), state.through_ris
        fit = DiagonalWeights.equal(y).fit(state.columns(), state.symbols, y)
        flat_gains = fit.gains()

        def moved(move: Tensor) -> State:
            return state.with_path_set(state.paths.with_first(paths.values + move, flat_gains.view_as(paths.gains)))

        def cost(move: Tensor) -> Tensor:
            return abs2(left_by_paths(moved(move))).sum((1, 2, 3))

        normal, descent = fit.normal_matrix(flat_gains), fit.descent(flat_gains)
        curvature = one_if_zero(diagonal(normal))
        direction = descent / curvature
        for weight in self.coupling:
            direction = direction + weight(layer, normal) * (descent - matvec(normal, direction)) / curvature
        direction = direction.view(*paths.gains.shape, -1)[..., 2:]
        return remeasure(moved(self.step(direction, paths.space.by_path.widths(paths.values), layer, cost)))
