"""Acquire, as the paper does: a Tikhonov start, then SBL on the grids of Remark 1."""

import math
from dataclasses import replace
from typing import Any

import torch

from unfolded.receivers.fixed_site.sensing import KroneckerSensing, dictionary
from unfolded.receivers.fixed_site.state import State
from unfolded.receivers.memory import ENTRY_BYTES, Sizes
from unfolded.receivers.stage import Stage
from unfolded.solvers.linalg import add_diagonal, diagonal, solve
from unfolded.solvers.schedule import Schedule
from unfolded.solvers.sparse.operators import Operator
from unfolded.solvers.sparse.sbl_em import SblEm
from unfolded.support.errors import check_integer, check_number, check_sizes, require
from unfolded.support.tensors import abs2, epsilon

MAX_GRID_ATOMS = 12_000


class PathSearch(Stage):
    """What every search shares: room for `max_paths` paths per RIS."""

    searches = "fixed_site"
    grid_points = 0
    # The paper's search does not ask whether u^2 + v^2 <= 1, and its results are kept as they are.
    keeps_to_visible = False

    def __init__(self, max_paths: int) -> None:
        super().__init__()
        self.max_paths = check_integer("max_paths", max_paths, 1, 1024)


class GridSbl(PathSearch):
    """Algorithm 1 while every atom is still in the solve. Each of its rounds hands the largest atoms to `refine`.

    Args:
        grid: G1, G2, G3. The first point of each is the line of sight, and the rest span the observation's sector.
        rounds: how many rounds use the grid. After them, the atoms that were pruned leave the solve for good.
        iterations: EM steps in each of those rounds.
        max_paths: the most atoms that an RIS keeps.
        tikhonov: rho of `tr2`.
        ridge: added in `w0`, as a share of the mean diagonal.
        shape, rate: a_gamma and b_gamma.
        constants: other values for those of `SblEm`, under `sbl`.
    """

    def __init__(
        self,
        grid: tuple[int, int, int] = (8, 8, 8),
        rounds: int = 2,
        iterations: int = 4,
        max_paths: int = 24,
        tikhonov: float = 1.0,
        ridge: float = 1e-3,
        shape: float = 1e-4,
        rate: float = 1e-4,
        **constants: Any,
    ) -> None:
        super().__init__(max_paths)
        self.grid = check_sizes("grid", grid, 3, low=2)
        self.grid_points = math.prod(self.grid)
        require(self.max_paths <= self.grid_points, f"max_paths must be at most the grid's {self.grid_points} atoms.")
        require(self.grid_points <= MAX_GRID_ATOMS, f"grid must have at most {MAX_GRID_ATOMS} atoms.")
        self.rounds = check_integer("rounds", rounds)
        self.tikhonov = Schedule(check_number("tikhonov", tikhonov, 0))
        self.ridge = Schedule(check_number("ridge", ridge, 0, strict=True))
        self.sbl = SblEm(iterations, 0.0, shape, rate, normalize=False)
        self.set_constants(constants)

    def memory_need(self, sizes: Sizes) -> float:
        return ENTRY_BYTES * 8 * (sizes.surfaces * self.grid_points) ** 2

    def start(self, state: State) -> State:
        problem, share = state.problem, state.problem.data_gain**2
        total = problem.line_of_sight.shape[1] * self.grid_points
        require(total <= MAX_GRID_ATOMS, f"The grids hold {total} atoms, above {MAX_GRID_ATOMS}. Use a smaller grid.")
        if not problem.data_shares.any():
            return state
        _, at_bs, over_slots = dictionary(problem, self.grid)
        # Z^H Z + rho^2 Upsilon is one Gram matrix, with the slots weighted by pilot power plus rho^2 times data power.
        weights = (abs2(problem.pilots) + self.tikhonov(0, problem.y) ** 2 * share + epsilon(at_bs) ** 2).sqrt()
        gram = KroneckerSensing(at_bs, over_slots * weights[:, None, None]).gram()
        gram = add_diagonal(gram, self.ridge(0, gram) * diagonal(gram).mean(-1, keepdim=True))
        matched = KroneckerSensing(at_bs, over_slots * problem.pilots[:, None, None]).adjoint(
            state.through_ris.flatten(1)
        )
        cascade = KroneckerSensing(at_bs, over_slots).apply(solve(gram, matched)).view_as(problem.y)

        noise_var = state.noise_var if problem.known_noise_var is None else problem.known_noise_var
        data = (cascade.conj() * (state.through_ris - problem.pilots[..., None] * cascade)).sum(-1)
        data = data / (abs2(cascade).sum(-1) + noise_var.maximum(problem.noise_floor)[:, None])
        return replace(state, cascade=cascade, symbols=problem.pilots + data * (share > 0))

    def forward(self, state: State, layer: int) -> State:
        if layer >= self.rounds:
            return state
        problem = state.problem
        points, at_bs, over_slots = dictionary(problem, self.grid)
        sensing = KroneckerSensing(at_bs, over_slots * state.symbols[:, None, None])
        learned = self._learn(state, sensing)

        mean, prior_var = (x.unflatten(1, points.shape[1:3]) for x in (learned.mean, learned.prior_var))
        kept = abs2(mean[..., 1:]).topk(self.max_paths - 1).indices + 1
        kept = torch.cat([kept.new_zeros(*kept.shape[:2], 1), kept], -1)
        return replace(
            state,
            angles=points.take_along_dim(kept[..., None], 2),
            move=torch.zeros_like(state.move),
            gains=mean.gather(2, kept),
            active=torch.ones_like(state.active),
            prior_var=prior_var.gather(2, kept),
            grid_prior_var=learned.prior_var,
            noise_var=learned.noise_var,
        )

    def _learn(self, state: State, sensing: Operator) -> Any:
        """The sparse solver's final state. EM goes on from where the round before left it."""
        start = self.sbl.init(self.sbl.pose(sensing, state.through_ris.flatten(1)))
        return self.sbl.finish(replace(start, prior_var=state.grid_prior_var, noise_var=state.noise_var)).state
