"""Acquire, as the paper does: a Tikhonov start, then SBL on the grids of Remark 1."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from unfolded.errors import check_integer, check_number, check_sizes, require
from unfolded.receivers.fixed_site.state import Problem, State
from unfolded.solvers.component import Component
from unfolded.solvers.linalg import add_diagonal, diagonal, solve
from unfolded.solvers.operators import Operator
from unfolded.solvers.sbl_em import SblEm
from unfolded.solvers.schedule import Schedule
from unfolded.tensors import abs2, constant, epsilon

MAX_GRID_ATOMS = 12_000


class PathSearch(Component):
    """What every search shares: room for `max_paths` paths per RIS."""

    grid_points = 0

    def __init__(self, max_paths: int) -> None:
        super().__init__()
        self.max_paths = check_integer("max_paths", max_paths, 1, 256)

    def start(self, state: State) -> State:
        """The symbols that the first round has to go on."""
        return state


class KroneckerSensing(Operator):
    """Z(X, nu): from omega [B, R G23 G1] to y [B, T M], given the BS grids [B, R, G1, M] and slot vectors [B, R, G23, T]."""

    def __init__(self, at_bs: Tensor, over_slots: Tensor) -> None:
        frames, surfaces, bs_points, antennas = at_bs.shape
        self.at_bs, self.over_slots = at_bs, over_slots
        self.x_shape, self.y_shape = (surfaces, over_slots.shape[2], bs_points), (over_slots.shape[3], antennas)
        super().__init__((frames, math.prod(self.y_shape), math.prod(self.x_shape)), at_bs.dtype, at_bs.device)

    def apply(self, x: Tensor) -> Tensor:
        return (self.over_slots.mT @ (x.unflatten(-1, self.x_shape) @ self.at_bs)).sum(-3).flatten(-2)

    def adjoint(self, y: Tensor) -> Tensor:
        return (self.over_slots.conj() @ y.unflatten(-1, self.y_shape).unsqueeze(-3) @ self.at_bs.mH).flatten(-3)

    def gram(self) -> Tensor:
        slots, antennas = (torch.einsum("brpx,bsqx->brpsq", x.conj(), x) for x in (self.over_slots, self.at_bs))
        return (slots[:, :, :, None, :, :, None] * antennas[:, :, None, :, :, None, :]).flatten(4).flatten(1, 3)

    def row_norm(self) -> Tensor:
        energy = (abs2(self.at_bs).sum((2, 3)) * abs2(self.over_slots).sum((2, 3))).sum(1)
        return (energy.detach() / self.shape[1]).clamp_min(epsilon(energy)).sqrt()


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

    def start(self, state: State) -> State:
        problem, share = state.problem, state.problem.data_power
        total = problem.line_of_sight.shape[1] * self.grid_points
        require(total <= MAX_GRID_ATOMS, f"The grids hold {total} atoms, above {MAX_GRID_ATOMS}. Use a smaller grid.")
        _, at_bs, over_slots = self._dictionary(problem)
        # Z^H Z + rho^2 Upsilon is one Gram matrix, with the slots weighted by pilot power plus rho^2 times data power.
        weights = (abs2(problem.pilots) + self.tikhonov(0, problem.y) ** 2 * share + epsilon(at_bs) ** 2).sqrt()
        gram = KroneckerSensing(at_bs, over_slots * weights[:, None, None]).gram()
        gram = add_diagonal(gram, self.ridge(0, gram) * diagonal(gram).mean(-1, keepdim=True))
        matched = KroneckerSensing(at_bs, over_slots * problem.pilots[:, None, None]).adjoint(problem.y.flatten(1))
        cascade = KroneckerSensing(at_bs, over_slots).apply(solve(gram, matched)).view_as(problem.y)

        noise_var = state.noise_var if problem.known_noise_var is None else problem.known_noise_var
        data = (cascade.conj() * (problem.y - problem.pilots[..., None] * cascade)).sum(-1)
        data = data / (abs2(cascade).sum(-1) + noise_var.maximum(problem.noise_floor)[:, None])
        return replace(state, cascade=cascade, symbols=problem.pilots + data * (share > 0))

    def forward(self, state: State, layer: int) -> State:
        if layer >= self.rounds:
            return state
        problem = state.problem
        points, at_bs, over_slots = self._dictionary(problem)
        sensing = KroneckerSensing(at_bs, over_slots * state.symbols[:, None, None])
        start = self.sbl.init(self.sbl.pose(sensing, problem.y.flatten(1)))
        learned = self.sbl.finish(replace(start, prior_var=state.grid_prior_var, noise_var=state.noise_var)).state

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

    def _dictionary(self, problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
        """Every atom's angles [B, R, G, 3], and the two Kronecker factors."""
        (low, high), direct = problem.sector, problem.line_of_sight
        lines = []
        for axis, size in enumerate(self.grid):
            # The ends are on the grid, or a path near one is fitted by large atoms that cancel. -1 and 1 are one angle.
            span = constant(np.linspace(low, high, size - 1, endpoint=high - low < 2), direct)
            lines.append(torch.cat([direct[..., axis, None], span.expand(*direct.shape[:2], -1)], -1))
        bs, along_y, along_z = lines
        axes = bs[..., None, None, :], along_y[..., :, None, None], along_z[..., None, :, None]
        points = torch.stack(torch.broadcast_tensors(*axes), -1).flatten(2, 3)
        return points.flatten(2, 3), problem.atoms.at_bs(bs), problem.atoms.over_slots(points[:, :, :, 0, 1:])
