"""Acquire, as the paper does: least squares on the pilots, then UAMP-SBL on the grid."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from unfolded.receivers.memory import ENTRY_BYTES, Sizes
from unfolded.receivers.multi_user.paper.sensing import (
    ElementSensing,
    GridSensing,
    LinkSensing,
    link_grams,
    link_grams_need,
)
from unfolded.receivers.multi_user.problem import Problem
from unfolded.receivers.multi_user.state import State
from unfolded.receivers.stage import Stage, require_narrow
from unfolded.solvers.linalg import add_diagonal, cholesky, diagonal, solve_factored
from unfolded.solvers.schedule import Schedule
from unfolded.solvers.sparse.uamp_sbl import UampSbl
from unfolded.support.errors import check_choice, check_number
from unfolded.support.tensors import abs2, one_if_zero
from unfolded.system.channels import link_cascades
from unfolded.system.geometry.arrays import Shape, at_points

CONJUGATE_STEPS = 4


class GridSearch(Stage):
    """What every search shares: a grid of angles with `oversampling` points per element along each axis."""

    searches = "multi_user"
    use_region = False
    # The paper's search does not ask whether u^2 + v^2 <= 1, and its results are kept as they are.
    keeps_to_visible = False

    def __init__(self, oversampling: float) -> None:
        super().__init__()
        self.oversampling = check_number("oversampling", oversampling, 1, 8)

    def grid(self, problem: Problem) -> Shape:
        return problem.ris.grid(self.oversampling)


class UampSearch(GridSearch):
    """Lines 1 and 3 of Algorithm 3, and Remark 6: each link keeps its largest coefficient. It searches once.

    Args:
        oversampling: 4/3 gives the paper's G4 = G5 = 16 for a 12 x 12 RIS.
        iterations, tolerance, shape, rate: u_max, delta_psi, a and b of Algorithm 2.
        factorisation: "exact" solves for all links at once. "links" factorises each alone, which is far cheaper
            and leaves more to the later rounds.
        constants: other values for `cancellation`, and under `uamp` for those of `UampSbl`.
    """

    def __init__(
        self,
        oversampling: float = 4 / 3,
        iterations: int = 50,
        tolerance: float = 1e-3,
        shape: float = 1e-3,
        rate: float = 1e-3,
        factorisation: str = "exact",
        **constants: Any,
    ) -> None:
        super().__init__(oversampling)
        self.uamp = UampSbl(iterations, tolerance, shape, rate, normalize=False)
        self.factorisation = check_choice("factorisation", factorisation, ("exact", "links"))
        self.cancellation = Schedule(0.5 if factorisation == "links" else 0.0)
        self.set_constants(constants)

    def memory_need(self, sizes: Sizes) -> float:
        if self.factorisation == "links":
            return link_grams_need(sizes)
        return ENTRY_BYTES * 5 * min(sizes.links * sizes.elements, sizes.slots * sizes.bands * sizes.antennas) ** 2

    def start(self, state: State) -> State:
        problem = state.problem
        require_narrow(problem.band)
        sensing = ElementSensing(problem, problem.pilots)
        solve = sensing.least_squares if self.factorisation == "exact" else partial(_by_links, problem, sensing)
        field = solve(state.through_ris.flatten(1)).unflatten(1, sensing.x_shape)
        return state.with_uncertainty(diffuse=link_cascades(problem.channel, problem.phases, field))

    def forward(self, state: State, layer: int) -> State:
        if layer > 0:
            return state
        problem, grid = state.problem, self.grid(state.problem)
        if self.factorisation == "exact":
            sensing = GridSensing(problem, state.symbols, grid)
            result = self.uamp(sensing, sensing.padded(state.through_ris))
        else:
            links = LinkSensing(problem, state.symbols, grid)
            result = self.uamp(
                links, links.rotate(state.through_ris, self.cancellation(layer, problem.y) * state.links)
            )
        log_prob = (abs2(result.mean) + result.variance).log().view_as(state.grid_log_prob).log_softmax(-1)
        points = problem.ris.grid_angles(grid, problem.y)
        best = (abs2(result.mean).view_as(log_prob) * (points.abs() <= 1).all(-1)).argmax(-1)
        state = state.with_paths(at_points(points, best), torch.zeros_like(state.gains))
        return replace(state.taken_as_certain(), grid_log_prob=log_prob)


def _by_links(problem: Problem, sensing: ElementSensing, y: Tensor) -> Tensor:
    """Close to the pilots' least squares: conjugate gradients, preconditioned by each link's own Gram matrix."""
    grams = link_grams(problem, problem.pilots)
    factor = cholesky(add_diagonal(grams, 1e-4 * diagonal(grams)))
    residual = sensing.adjoint(y)
    field, direction, previous = 0 * residual, 0 * residual, torch.ones_like(residual.real[:, :1])
    for _ in range(CONJUGATE_STEPS):
        alone = solve_factored(factor, residual.view(*factor.shape[:-1], 1)).flatten(1)
        size = (residual.conj() * alone).real.sum(1, keepdim=True)
        direction, previous = alone + size / one_if_zero(previous) * direction, size
        image = sensing.apply(direction)
        step = size / one_if_zero(abs2(image).sum(1, keepdim=True))
        field, residual = field + step * direction, residual - step * sensing.adjoint(image)
    return field
