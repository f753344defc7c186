"""Stages that turn the pipelines into the paper's baselines."""

from dataclasses import replace
from typing import Any

import torch

from unfolded.receivers.fixed_site import state as site
from unfolded.receivers.fixed_site.grid import GridSbl, PathSearch
from unfolded.receivers.fixed_site.sensing import KroneckerSensing, dictionary
from unfolded.receivers.multi_user import state as users
from unfolded.receivers.multi_user.detect import data_model, with_best_codewords
from unfolded.receivers.stage import Stage, require_narrow
from unfolded.solvers.schedule import Schedule
from unfolded.solvers.sparse.operators import Operator
from unfolded.solvers.sparse.uamp_sbl import UampSbl
from unfolded.support.errors import check_number, check_sizes
from unfolded.support.tensors import abs2, constant, one_if_zero


class GridUamp(GridSbl):
    """UAMP-SBL on the paper's stage-1 grids, once. Its other arguments are those of `GridSbl`.

    Args:
        damping: the share of each new mean that is taken. At 1, these coherent atoms make some noisy frames diverge.
    """

    def __init__(
        self, grid: tuple[int, int, int] = (8, 8, 8), iterations: int = 50, max_paths: int = 512, damping: float = 1.0
    ) -> None:
        super().__init__(grid, rounds=1, max_paths=max_paths)
        del self.sbl
        self.uamp = UampSbl(iterations, 0.0, normalize=False)
        self.uamp.damping = Schedule(check_number("damping", damping, 0.01, 1))

    def _learn(self, state: site.State, sensing: Operator) -> Any:
        return self.uamp.solve(self.uamp.pose(sensing, state.through_ris.flatten(1))).state


class GridOmp(PathSearch):
    """Orthogonal matching pursuit from the lines of sight: each round adds the best atom and refits all gains."""

    def __init__(self, grid: tuple[int, int, int] = (8, 8, 8), max_paths: int = 32) -> None:
        super().__init__(max_paths)
        self.grid = check_sizes("grid", grid, 3, low=2)

    def start(self, state: site.State) -> site.State:
        return state.refitted(state.angles, state.active)

    def forward(self, state: site.State, layer: int) -> site.State:
        points, at_bs, over_slots = dictionary(state.problem, self.grid)
        over_slots = over_slots * state.symbols[:, None, None]
        sensing = KroneckerSensing(at_bs, over_slots)
        match = abs2(sensing.adjoint(state.residual.flatten(1))).unflatten(1, sensing.x_shape)
        score, best = (match / one_if_zero(abs2(over_slots).sum(-1, keepdim=True))).flatten(2).max(-1)
        score = score.masked_fill(state.active.all(-1), -1)
        candidate = points.take_along_dim(best[..., None, None], 2)[:, :, 0]
        state = state.with_candidates(candidate, score == score.amax(1, keepdim=True))
        return state.refitted(state.angles, state.active)


class StayOnGrid(Stage):
    """In place of `refine`, for on-grid methods: the atoms and gains stay as the search left them."""

    def forward(self, state: site.State, layer: int) -> site.State:
        state = state.with_paths(state.angles, state.gains, state.active)
        return replace(state, noise_var=state.residual_var())


class SingleUserDetect(Stage):
    """No interference suppression: each user's matched filter takes the other users' data for noise."""

    def forward(self, state: users.State, layer: int) -> users.State:
        problem, cascade = state.problem, state.cascade
        require_narrow(problem.band)
        words = constant(problem.codebook, problem.y)
        matched = torch.einsum("btsd,bktd,kcs->bktc", data_model(state)[0].conj(), cascade, words).real
        own_energy = abs2(cascade).sum(-1, keepdim=True) * abs2(words).sum(-1)[:, None]
        variance = abs2(problem.y).mean((1, 2)).sum(-1) / problem.rank + state.noise_var
        belief = (2 * matched - own_energy) / variance[:, None, None, None]
        belief = belief if problem.log_prior is None else belief + problem.log_prior
        return with_best_codewords(state, belief.log_softmax(-1))
