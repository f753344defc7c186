"""After the rounds: find out how many paths each link has, and keep its line of sight for locating."""

import itertools
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded.errors import check_integer, check_number
from unfolded.receivers.memory import Sizes
from unfolded.receivers.multi_user.detect import SoftMpa
from unfolded.receivers.multi_user.disturbances import Disturbances
from unfolded.receivers.multi_user.link_paths import Guess, LinkCost
from unfolded.receivers.multi_user.locate import WeightedLocate
from unfolded.receivers.multi_user.problem import SHORT_BLOCK, Problem
from unfolded.receivers.multi_user.sensing import link_grams, link_grams_need, link_matches
from unfolded.receivers.multi_user.state import State
from unfolded.receivers.multi_user.uncertainty import remeasure
from unfolded.shortcuts import rows_where
from unfolded.solvers.linalg import identity
from unfolded.solvers.loop import Solver
from unfolded.system.arrays import Array, at_points
from unfolded.system.channels import transmit
from unfolded.tensors import abs2, map_tensors, one_if_zero, put, take

# The guesses race in heats: so many steps of Levenberg-Marquardt, after which so many go on.
LM_HEATS = ((1, 2), (3, 1))
# In beamwidths: unexplained paths alone make an angle dither by this much from round to round.
STILL = 0.02
# Rays that miss each other by this angle still count as meeting, and a miss costs at most MAX_PENALTY in ln(power).
RAY_TOLERANCE, MAX_PENALTY = 3e-3, 3.0
# The share of a path left in the residual that a side lobe typically couples into the line of sight's angles.
SIDE_LOBE = 0.03
# Under uneven phases, dark directions hold mostly what leaks from the lit ones, and so count as if lit this much more.
LEAST_LIGHT = 0.3
SURVEY_OVERSAMPLING = 3


@dataclass(frozen=True)
class Resolved:
    state: State  # with one path per link, the line of sight, and the others taken out of y
    other_field: Tensor  # [B, K, R, N], of those others
    extra_covariance: Tensor  # [B, K, R, J, J], what not knowing them adds to that of the coordinates
    path_count: Tensor  # [B, K, R]

    @classmethod
    def single(cls, state: State) -> "Resolved":
        field = state.gains.new_zeros(*state.gains.shape, state.problem.phases.shape[-1])
        none = state.angles.new_zeros(*state.sources.shape, state.problem.ris.coordinates)
        return cls(state, field, none, torch.ones_like(state.gains.real).long())


@dataclass(frozen=True)
class _Search:
    state: State  # with all of a link's paths in its `path`
    sources: Tensor  # [B, K, R, P, J]
    gains: Tensor  # [B, K, R, P]
    active: Tensor  # [B, K, R, P]
    gram: Tensor  # [B, K, R, N, N], at the first symbols: it sets the length of a step, but not where steps end
    lighting: Tensor | None  # of `_lighting`, which no round changes
    progress: Tensor  # [B], the most that a link's cost fell in the latest round

    @property
    def guess(self) -> Guess:
        return Guess(*(x.flatten(0, 2)[:, None] for x in (self.sources, self.gains, self.active)))

    @property
    def field(self) -> Tensor:
        return Guess(self.sources, self.gains, self.active).field(self.state.problem.ris[:, None])

    @property
    def cascades(self) -> Tensor:
        return self.state.problem.cascades(self.field, self.state.offsets)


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
        self.detect, self.locate, self.track = SoftMpa(), WeightedLocate(), Disturbances()

    def memory_need(self, sizes: Sizes) -> float:
        return link_grams_need(sizes) if sizes.slots > SHORT_BLOCK else 0

    def can_take_over(self, previous: State, state: State) -> Tensor:
        """[B]: every link is found, and what still moves its angles is a residual that one path cannot explain."""
        if state.problem.is_short:
            return torch.zeros_like(state.problem.finite)
        move = (state.sources - previous.sources).abs() / state.problem.ris.tensor("beamwidth", state.angles)
        is_still = ((move.amax(-1) < STILL) & (state.doubt.confidence > 0.99)).flatten(1).all(1)
        before, now = (each.doubt.excess[:, :, 0].mean((1, 2)) for each in (previous, state))
        return is_still & (before > 0) & (now > before / 2) & ~state.problem.is_uneven

    def resolve(self, state: State) -> Resolved:
        single = Resolved.single(state)
        if state.problem.is_short:
            return single
        with torch.no_grad():
            match = link_matches(state.problem, state.symbols, state.residual, state.offsets)
            suspect = (self._survey(state, match, _lighting(state.problem))[1] > self.price).flatten(1).any(1)
            # Repeats of a dozen configurations are a short block too.
            problem = state.problem
            suspect = suspect & (problem.samples * problem.rank > SHORT_BLOCK * problem.repeats)
        if len(rows := rows_where(suspect)) == 0:
            return single
        found = self._line_of_sight(self.solve(take(state, rows)).state)
        return put(single, rows, found)

    def init(self, state: State) -> _Search:
        room = min(self.max_paths, state.problem.y.shape[1] // 8)
        active = (torch.arange(room, device=state.gains.device) == 0).expand(*state.gains.shape, room)
        sources, gains = state.sources[..., None, :].expand(*active.shape, -1), state.gains[..., None] * active
        gram, lighting = link_grams(state.problem, state.symbols), _lighting(state.problem)
        progress = torch.zeros_like(state.noise_var)
        return _Search(state.taken_as_certain(), sources, gains, active, gram, lighting, progress)

    def step(self, search: _Search, layer: int) -> _Search:
        cost, candidate, _ = self._link_cost(search)
        present = search.guess
        # A round adds at most one path to a link, so the room beyond that is still empty.
        room = present.active.shape[-1]
        used = map_tensors(lambda x: x[:, :, : layer + 2], present)
        guesses = _alternatives(used, candidate, cost.ris[:, 0])
        for steps, kept in LM_HEATS:
            guesses, errors = cost.minimised(guesses, steps)
            best = (errors + self.price * guesses.active.sum(-1)).topk(kept, largest=False)
            guesses = guesses.picked(best.indices)
        progress = cost(present) + self.price * present.active.sum(-1) - best.values
        chosen = map_tensors(lambda x: x[:, 0].unflatten(0, search.gains.shape[:3]), guesses.padded(room))
        search = replace(search, sources=chosen.sources, gains=chosen.gains, active=chosen.active)
        state = replace(search.state, path=search.cascades, gains=torch.ones_like(search.state.gains))
        if state.is_tracked_by(self.track):
            # Tracking turns a link's gain as it changes its offset, and all its paths turn alike.
            state = self.track(state, layer)
        gains, state = search.gains * state.gains[..., None], replace(state, gains=search.state.gains)
        progress = progress.view(len(gains), -1).amax(1)
        return replace(search, state=self.detect(remeasure(state), layer), gains=gains, progress=progress)

    def change(self, previous: _Search, search: _Search) -> Tensor:
        return search.progress.abs()

    def _survey(self, state: State, match: Tensor, lighting: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """Each link's best new direction, its worth in noise variances, and that noise variance.

        The noise is the median over directions, so that errors which are not paths, such as an element's, count as it.
        """
        problem, grid = state.problem, state.problem.ris.grid(SURVEY_OVERSAMPLING)
        per_slot = (abs2(problem.phases) @ abs2(problem.channel).sum(2)[..., None])[..., 0]
        energy = torch.einsum("bkt,brt->bkr", abs2(state.symbols).sum(-1), per_slot)
        worth = abs2(problem.ris.analyse(match.detach(), grid)) / one_if_zero(energy.detach())[..., None]
        if lighting is not None:
            worth = torch.where(problem.is_uneven[:, None, None, None], worth / lighting, worth)
        noise = (worth.median(-1).values / math.log(2)).maximum(state.noise_var[:, None, None])
        if problem.channel_error is not None:
            # An error in H's angles leaves a residual that looks like a path beside the true one.
            relative = abs2(problem.channel_error).sum((1, 3, 4)) / one_if_zero(abs2(problem.channel).sum((2, 3)))
            noise = noise.maximum(relative[:, None] * energy * abs2(state.gains) / 4)
        points = problem.ris.grid_angles(grid, worth)
        peak, best = (worth * problem.ris[:, None].is_visible(points, margin=1.0)).max(-1)
        plane_wave = torch.nn.functional.pad(at_points(points, best), (0, problem.ris.coordinates - 2))
        return plane_wave, peak / noise, noise.detach()

    def _link_cost(self, search: _Search) -> tuple[LinkCost, Tensor, Tensor]:
        """With each link's best new direction [L, J], and its worth [L]."""
        state = search.state
        match = link_matches(state.problem, state.symbols, state.residual, state.offsets)
        candidate, worth, noise = self._survey(state, match, search.lighting)
        gram, match, field, noise = (x.flatten(0, 2) for x in (search.gram, match, search.field, noise))
        ris = state.problem.ris.repeated(len(gram) // len(state.problem.ris))[:, None, None]
        return LinkCost(gram, match, field, noise, ris), candidate.flatten(0, 2), worth.flatten()

    def _line_of_sight(self, search: _Search) -> Resolved:
        problem, straight = search.state.problem, self._straight_paths(search)
        sources = search.sources.take_along_dim(straight[..., None, None], 3)[..., 0, :]
        is_straight = torch.arange(search.gains.shape[-1], device=straight.device) == straight[..., None]
        others = replace(search, active=search.active & ~is_straight)
        cleaned = problem.y - transmit(search.state.symbols, others.cascades.sum(2))
        state = replace(search.state, problem=replace(problem, y=cleaned))
        state = remeasure(state.with_paths(sources, (search.gains * is_straight).sum(-1)))
        cost, _, left = self._link_cost(search)
        unknown, known = cost.covariances(search.guess)
        # Where there are reflections, some are too weak or too many to be fitted.
        extra = (
            (unknown * (1 + SIDE_LOBE * left)[:, None, None, None] - known).unflatten(0, straight.shape)
            * is_straight[..., None, None]
        ).sum(3)
        return Resolved(state, others.field, extra, search.active.sum(-1))

    @torch.no_grad()
    def _straight_paths(self, search: _Search) -> Tensor:
        """[B, K, R]: strong paths whose rays meet. A wall's reflections meet too, but at the user's farther image."""
        ris = search.state.problem.ris.for_plane_waves()
        centres = ris.tensor("centre", search.sources)
        power, ranked = (abs2(search.gains) * search.active).topk(
            2 if 1 < len(ris) <= 8 and not ris.is_ambiguous else 1
        )
        if ranked.shape[-1] == 1:
            return ranked[..., 0]
        choices = torch.tensor(list(itertools.product((0, 1), repeat=len(ris))), device=ranked.device)
        surfaces = torch.arange(len(ris), device=ranked.device)
        paths = ranked[:, :, surfaces, choices]
        angles = ris.wrap(search.sources[:, :, None].take_along_dim(paths[..., None, None], 4)[..., 0, :2])
        covariance = RAY_TOLERANCE**2 * identity(angles.flatten(-2)).expand(*angles.shape[:3], -1, -1)
        positions, _ = self.locate(angles, covariance, centres, ris)
        miss = (angles - ris.sight(positions[..., None, :])).square().sum((-2, -1)) / (2 * RAY_TOLERANCE**2)
        distance = (positions - centres[0]).norm(dim=-1).log()
        nearest = torch.where(miss < 2, distance, math.inf).amin(-1, keepdim=True)
        penalty = torch.where(miss < 2, miss + distance - nearest, miss).clamp_max(MAX_PENALTY)
        score = power[:, :, surfaces, choices].log().sum(-1) - penalty
        return paths.take_along_dim(score.argmax(-1)[..., None, None], 2)[:, :, 0]


@torch.no_grad()
def _lighting(problem: Problem) -> Tensor | None:
    """[B, 1, R, points], if any frame is uneven: each direction's energy over the mean, with a floor."""
    if not problem.any_uneven:
        return None
    grid = problem.ris.grid(SURVEY_OVERSAMPLING)
    gram = (problem.phases.mH @ problem.phases) * (problem.channel.mH @ problem.channel)  # [B, R, N, N]
    elements = identity(gram[0, 0])[:, None].expand(-1, gram.shape[1], -1)
    responses = problem.ris.analyse(elements, grid).conj()  # [N, R, points]
    energy = (problem.ris.analyse(gram.permute(0, 3, 1, 2), grid) * responses).sum(1).real
    return (energy / one_if_zero(energy.mean(-1, keepdim=True)) + LEAST_LIGHT)[:, None]


def _alternatives(present: Guess, candidate: Tensor, ris: Array) -> Guess:
    """Five guesses per link: as it is, with `candidate` [L, J] or its mirror image, with a path mirrored or dropped.

    A path inside another's beam leaves the same residual from either side, which is why mirror images are tried.
    """
    sources, gains, active = present.sources[:, 0], present.gains[:, 0], present.active[:, 0]

    def mirrored(point: Tensor, among: Tensor) -> Tensor:
        offsets = ris.wrap(sources[..., :2] - point[:, None, :2])
        nearest = offsets.norm(dim=-1).masked_fill(~among, math.inf).argmin(1)
        step = 2 * offsets.take_along_dim(nearest[:, None, None], 1)[:, 0]
        return torch.cat([point[:, :2] + step, point[:, 2:]], -1)

    def placed(where: Tensor, point: Tensor) -> Tensor:
        return torch.where(where[..., None], point[:, None], sources)

    vacancy = ~active & ((~active).cumsum(-1) == 1)
    # The path that matters least: weak, or close to a stronger one.
    power = abs2(gains) * active
    gaps = ris[:, None].wrap(sources[:, :, None, :2] - sources[:, None, :, :2]).square().sum(-1).clamp_max(0.02)
    gap = gaps.masked_fill(power[:, None] <= power[:, :, None], math.inf).amin(-1)
    least = (power * gap**2).masked_fill(~active | gap.isinf(), math.inf).min(1, keepdim=True)
    doubtful = (torch.arange(active.shape[1], device=active.device) == least.indices) & least.values.isfinite()
    moved = placed(doubtful, mirrored((sources * doubtful[..., None]).sum(1), active & ~doubtful))
    return Guess(
        torch.stack(
            [sources, placed(vacancy, candidate), placed(vacancy, mirrored(candidate, active)), moved, sources], 1
        ),
        (gains * active)[:, None].expand(-1, 5, -1),
        torch.stack([active, active | vacancy, active | vacancy, active, active & ~doubtful], 1),
    )
