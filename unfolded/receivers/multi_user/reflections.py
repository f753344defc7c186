"""After the rounds: find out how many paths each link has, and keep its line of sight for locating."""

import itertools
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded.errors import check_integer, check_number
from unfolded.receivers.multi_user.detect import SoftMpa
from unfolded.receivers.multi_user.link_paths import Guess, LinkCost
from unfolded.receivers.multi_user.locate import WeightedLocate
from unfolded.receivers.multi_user.sensing import link_grams, link_matches
from unfolded.receivers.multi_user.state import State
from unfolded.receivers.multi_user.uncertainty import remeasure
from unfolded.solvers.linalg import identity
from unfolded.solvers.loop import Solver
from unfolded.system.arrays import analyse, grid_angles, oversampled, wrap
from unfolded.system.channels import link_cascades, transmit
from unfolded.system.geometry import arrival_angles
from unfolded.tensors import abs2, constant, map_tensors, one_if_zero, put, take

LM_STEPS = 5
# Rays that miss each other by this angle still count as meeting, and a miss costs at most MAX_PENALTY in ln(power).
RAY_TOLERANCE, MAX_PENALTY = 3e-3, 3.0


@dataclass(frozen=True)
class Resolved:
    state: State  # with one path per link, the line of sight, and the others taken out of y
    other_field: Tensor  # [B, K, R, N], of those others
    extra_covariance: Tensor  # [B, K, R, 2, 2], what not knowing them adds to that of the angles
    path_count: Tensor  # [B, K, R]

    @classmethod
    def single(cls, state: State) -> "Resolved":
        field = state.gains.new_zeros(*state.gains.shape, state.problem.phases.shape[-1])
        return cls(
            state, field, state.angles.new_zeros(*state.angles.shape, 2), torch.ones_like(state.gains.real).long()
        )


@dataclass(frozen=True)
class _Search:
    base: State
    angles: Tensor  # [B, K, R, P, 2]
    gains: Tensor  # [B, K, R, P]
    active: Tensor  # [B, K, R, P]
    symbols: Tensor
    symbol_var: Tensor
    log_posterior: Tensor
    progress: Tensor  # [B], the most that a link's cost fell in the latest round

    @property
    def guess(self) -> Guess:
        return Guess(*(x.flatten(0, 2)[:, None] for x in (self.angles, self.gains, self.active)))

    @property
    def field(self) -> Tensor:
        return self.guess.field(self.base.problem.ris_shape).view(*self.gains.shape[:3], -1)

    def as_state(self) -> State:
        """With all of a link's paths in the place of its one path."""
        path = link_cascades(self.base.problem.channel, self.base.problem.phases, self.field)
        return replace(
            self.base, path=path, symbols=self.symbols, symbol_var=self.symbol_var, log_posterior=self.log_posterior
        )


class Reflections(Solver[_Search]):
    """In each round, a link tries adding, moving and dropping a path, and keeps the best fit at a price per path.

    A frame in which no link's residual shows a path is left exactly as it was, and so is a block of 32 slots or fewer.

    Args:
        max_paths: per link; a block of T slots gets at most T / 8.
        price: in noise variances, by which a path must lower the squared error.
        iterations: the cap on rounds.
        tolerance: stop when no link's cost falls by this many noise variances.
    """

    skips_finished_frames = True

    def __init__(self, max_paths: int = 8, price: float = 20.0, iterations: int = 16, tolerance: float = 1.0) -> None:
        super().__init__(iterations, tolerance)
        self.max_paths = check_integer("max_paths", max_paths, 2, 32)
        self.price = check_number("price", price, 0, strict=True)
        self.detect, self.locate = SoftMpa(), WeightedLocate()

    def resolve(self, state: State) -> Resolved:
        single = Resolved.single(state)
        if state.problem.is_short:
            return single
        with torch.no_grad():
            match = link_matches(state.problem, state.symbols, state.residual)
            suspect = (self._survey(state, match)[1] > self.price).flatten(1).any(1)
        rows = torch.arange(len(suspect), device=suspect.device) if suspect.is_meta else suspect.nonzero()[:, 0]
        if len(rows) == 0:
            return single
        found = self._line_of_sight(self.solve(take(state, rows)).state)
        return put(single, rows, found)

    def init(self, state: State) -> _Search:
        room = min(self.max_paths, state.problem.y.shape[1] // 8)
        active = (torch.arange(room, device=state.gains.device) == 0).expand(*state.gains.shape, room)
        angles, gains = state.angles[..., None, :].expand(*active.shape, 2), state.gains[..., None] * active
        decided = (state.symbols, state.symbol_var, state.log_posterior)
        return _Search(state.taken_as_certain(), angles, gains, active, *decided, torch.zeros_like(state.noise_var))

    def step(self, search: _Search, layer: int) -> _Search:
        cost, candidate = self._link_cost(search)
        present = search.guess
        guesses, errors = cost.minimised(_alternatives(present, candidate), LM_STEPS)
        best = (errors + self.price * guesses.active.sum(-1)).min(1, keepdim=True)
        progress = cost(present) + self.price * present.active.sum(-1) - best.values
        links = torch.arange(len(errors), device=errors.device)
        chosen = map_tensors(lambda x: x[links, best.indices[:, 0]].unflatten(0, search.gains.shape[:3]), guesses)
        search = replace(search, angles=chosen.angles, gains=chosen.gains, active=chosen.active)
        decided = self.detect(remeasure(search.as_state()), layer)
        return replace(
            search,
            symbols=decided.symbols,
            symbol_var=decided.symbol_var,
            log_posterior=decided.log_posterior,
            progress=progress.view(len(search.gains), -1).amax(1),
        )

    def change(self, previous: _Search, search: _Search) -> Tensor:
        return search.progress.abs()

    def _survey(self, state: State, match: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each link's best new direction, its worth in noise variances, and that noise variance.

        The noise is the median over directions, so that errors which are not paths, such as an element's, count as it.
        """
        problem, grid = state.problem, oversampled(state.problem.ris_shape, 3)
        per_slot = (abs2(problem.phases) @ abs2(problem.channel).sum(2)[..., None])[..., 0]
        energy = torch.einsum("bkt,brt->bkr", abs2(state.symbols).sum(-1), per_slot)
        worth = abs2(analyse(match.detach(), problem.ris_shape, grid)) / one_if_zero(energy.detach())[..., None]
        noise = (worth.median(-1).values / math.log(2)).maximum(state.noise_var[:, None, None])
        if problem.channel_error is not None:
            # An error in H's angles leaves a residual that looks like a path beside the true one.
            relative = abs2(problem.channel_error).sum((1, 3, 4)) / one_if_zero(abs2(problem.channel).sum((2, 3)))
            noise = noise.maximum(relative[:, None] * energy * abs2(state.gains) / 4)
        peak, best = worth.max(-1)
        return grid_angles(grid, worth)[best], peak / noise, noise.detach()

    def _link_cost(self, search: _Search) -> tuple[LinkCost, Tensor]:
        state = search.as_state()
        match = link_matches(state.problem, state.symbols, state.residual)
        candidate, _, noise = self._survey(state, match)
        gram = link_grams(state.problem, state.symbols) / noise[..., None, None]
        gram, match, field = (x.flatten(0, 2) for x in (gram, match / noise[..., None], search.field))
        return LinkCost(gram, match, field, state.problem.ris_shape), candidate.flatten(0, 2)

    def _line_of_sight(self, search: _Search) -> Resolved:
        problem, direct = search.base.problem, self._direct_paths(search)
        angles = search.angles.take_along_dim(direct[..., None, None], 3)[..., 0, :]
        is_direct = torch.arange(search.gains.shape[-1], device=direct.device) == direct[..., None]
        others = replace(search, active=search.active & ~is_direct)
        cleaned = problem.y - transmit(search.symbols, others.as_state().path.sum(2))
        state = replace(search.as_state(), problem=replace(problem, y=cleaned))
        state = remeasure(state.with_paths(angles, (search.gains * is_direct).sum(-1)))
        unknown, known = self._link_cost(search)[0].angle_covariances(search.guess)
        extra = ((unknown - known).view(*is_direct.shape, 2, 2) * is_direct[..., None, None]).sum(3)
        return Resolved(state, others.field, extra, search.active.sum(-1))

    @torch.no_grad()
    def _direct_paths(self, search: _Search) -> Tensor:
        """[B, K, R]: strong paths whose rays meet. A wall's reflections meet too, but at the user's farther image."""
        ris = constant(search.base.problem.ris_positions, search.angles)
        power, ranked = (abs2(search.gains) * search.active).topk(2 if 1 < len(ris) <= 8 else 1)
        if ranked.shape[-1] == 1:
            return ranked[..., 0]
        choices = torch.tensor(list(itertools.product((0, 1), repeat=len(ris))), device=ranked.device)
        surfaces = torch.arange(len(ris), device=ranked.device)
        paths = ranked[:, :, surfaces, choices]
        angles = wrap(search.angles[:, :, None].take_along_dim(paths[..., None, None], 4)[..., 0, :])
        covariance = RAY_TOLERANCE**2 * identity(angles.flatten(-2)).expand(*angles.shape[:3], -1, -1)
        positions, _ = self.locate(angles, covariance, ris)
        miss = (angles - arrival_angles(positions, ris)).square().sum((-2, -1)) / (2 * RAY_TOLERANCE**2)
        distance = (positions - ris[0]).norm(dim=-1).log()
        nearest = torch.where(miss < 2, distance, math.inf).amin(-1, keepdim=True)
        penalty = torch.where(miss < 2, miss + distance - nearest, miss).clamp_max(MAX_PENALTY)
        score = power[:, :, surfaces, choices].log().sum(-1) - penalty
        return paths.take_along_dim(score.argmax(-1)[..., None, None], 2)[:, :, 0]


def _alternatives(present: Guess, candidate: Tensor) -> Guess:
    """Five guesses per link: as it is, with `candidate` [L, 2] or its mirror image, with a path mirrored or dropped.

    A path inside another's beam leaves the same residual from either side, which is why mirror images are tried.
    """
    angles, gains, active = present.angles[:, 0], present.gains[:, 0], present.active[:, 0]

    def mirrored(point: Tensor, among: Tensor) -> Tensor:
        offsets = wrap(angles - point[:, None])
        nearest = offsets.norm(dim=-1).masked_fill(~among, math.inf).argmin(1)
        return point + 2 * offsets.take_along_dim(nearest[:, None, None], 1)[:, 0]

    def placed(where: Tensor, point: Tensor) -> Tensor:
        return torch.where(where[..., None], point[:, None], angles)

    vacancy = ~active & ((~active).cumsum(-1) == 1)
    # The path that matters least: weak, or close to a stronger one.
    power = abs2(gains) * active
    gaps = wrap(angles[:, :, None] - angles[:, None]).square().sum(-1).clamp_max(0.02)
    gap = gaps.masked_fill(power[:, None] <= power[:, :, None], math.inf).amin(-1)
    least = (power * gap**2).masked_fill(~active | gap.isinf(), math.inf).min(1, keepdim=True)
    doubtful = (torch.arange(active.shape[1], device=active.device) == least.indices) & least.values.isfinite()
    moved = placed(doubtful, mirrored((angles * doubtful[..., None]).sum(1), active & ~doubtful))
    return Guess(
        torch.stack(
            [angles, placed(vacancy, candidate), placed(vacancy, mirrored(candidate, active)), moved, angles], 1
        ),
        (gains * active)[:, None].expand(-1, 5, -1),
        torch.stack([active, active | vacancy, active | vacancy, active, active & ~doubtful], 1),
    )
