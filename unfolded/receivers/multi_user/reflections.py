"""Find out how many paths each link has."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded.errors import check_integer, check_number
from unfolded.receivers.memory import ENTRY_BYTES, Sizes
from unfolded.receivers.multi_user.care import COUPLED_BLOCK
from unfolded.receivers.multi_user.detect import SoftMpa
from unfolded.receivers.multi_user.line_of_sight import with_line_of_sight_first
from unfolded.receivers.multi_user.link_fit import OVERSAMPLING, LinkModel, Survey, Trials, by_link, strongest_first
from unfolded.receivers.multi_user.sensing import link_grams_need
from unfolded.receivers.multi_user.state import FOUND, State
from unfolded.receivers.multi_user.uncertainty import remeasure
from unfolded.receivers.stage import Stage
from unfolded.shortcuts import largest, rows_where
from unfolded.system.fitting.fitter import Fit
from unfolded.system.fitting.path_set import PathSet
from unfolded.tensors import abs2, put, take, where

# In this many first rounds, a link may gain and lose a path twice. Later it does so once, and tries a mirror image.
EARLY_ROUNDS = 5
# Of the fitter, after each such change and for that image.
STEPS, MIRROR_STEPS = 2, 3
# The share of the price that a path must be worth to stay, and to enter while other links' paths are still the noise.
TO_STAY, TENTATIVE = 0.5, 0.6
# The grid's best point may hold only this share of a path's energy.
OFF_GRID = 0.8
# The share of a round's fall in the cost that the next would bring.
NEXT_FALL = 0.25
# The share of its power that a round leaves of a residual: below the first it is falling, above the second it is not.
FALLING, STALLED = 0.5, 0.9


class Reflections(Stage):
    """In each round, adds paths to a link where its residual shows one, drops those that do not pay, and refits them.

    A frame in which no link shows a reflection is left exactly as it was.

    Args:
        max_paths: per link; a block of T slots gets at most T / 4, or 3.
        price: in noise variances, by which a path must lower the squared error.
        iterations: a frame stops after this many rounds with reflections.
        tolerance: it stops sooner once another would lower its links' mean cost by fewer noise variances.
    """

    scratch_name = "Reflections"
    _has_own_layers = True

    def __init__(self, max_paths: int = 8, price: float = 20.0, iterations: int = 16, tolerance: float = 1.0) -> None:
        super().__init__()
        self.max_paths = check_integer("max_paths", max_paths, 2, 32)
        self.price = check_number("price", price, 0, strict=True)
        self.iterations = check_integer("iterations", iterations)
        self.tolerance = check_number("tolerance", tolerance, 0)
        self.detect = SoftMpa()

    def memory_need(self, sizes: Sizes) -> float:
        joint_fit = 2 * sizes.slots * sizes.bands * sizes.antennas * 3 * sizes.links * min(self.max_paths, sizes.slots)
        return max(link_grams_need(sizes), ENTRY_BYTES * joint_fit * (sizes.slots <= COUPLED_BLOCK))

    def start(self, state: State) -> State:
        """It keeps count of each frame's rounds with reflections."""
        return state.keeping(self, torch.zeros_like(state.problem.rank))

    def _price(self, state: State, margin: float = 1.0) -> Tensor:
        """[B, K, R]. A path that enters by chance while others are unfitted is dropped again once they are."""
        is_crowded = state.uncertainty.excess.amax((2, 3))[:, None] > 0
        return torch.where(is_crowded, TENTATIVE * self.price, torch.full_like(state.gains.real, margin * self.price))

    def _has_work(self, state: State, layer: int) -> Tensor:
        problem, progress, ris = state.problem, state.progress, state.problem.ris
        has_reflections = state.paths.has_reflections.any((1, 2))
        if layer == 0:
            return has_reflections
        survey, first = Survey.of(state), ris.response(state.sources)
        along = (first.conj() * survey.match).sum(-1, keepdim=True) / abs2(first).sum(-1, keepdim=True)
        score = abs2(ris.analyse(survey.match - along * first, ris.grid(OVERSAMPLING))) / survey.energy[..., None]
        if problem.illumination is not None:
            score = score / (1 + problem.illumination[:, None]).clamp_min(1e-2)
        # In few slots a direction's energy strays from the mean. A first path that is on its way leaves a peak too.
        least = OFF_GRID * self._price(state, margin=1 + 4 / problem.care.slots**0.5) * survey.noise_level(score)
        least = least + survey.energy * state.uncertainty.path_var * ~progress.is_done[:, None, None]
        shows_path = ((score.amax(-1) > least) & (state.uncertainty.confidence > FOUND)).any((1, 2))
        # While symbols are being put right, a residual falls by itself. Only in a long block do they not look like paths.
        has_stalled = (state.residual_power > FALLING * progress.power_before) | progress.is_done
        has_stalled = has_stalled | ~(problem.care.is_uneven | problem.care.is_short)
        received = abs2(state.through_ris).mean((1, 2)).sum(-1) / problem.rank
        shows_path = shows_path & has_stalled & (state.residual_power < problem.care.most_unexplained * received)
        return has_reflections | (shows_path & ~progress.is_unsettled & ~problem.care.is_sweep)

    def forward(self, state: State, layer: int) -> State:
        if layer == 0:
            return state
        is_found, rounds = state.uncertainty.confidence > FOUND, state.kept_by(self) + 1
        paths, fall = self._refitted(state, is_found, layer)
        after = remeasure(state.with_path_set(paths).taken_as_found(is_found)).keeping(self, rounds)
        is_done = (fall * NEXT_FALL < self.tolerance) & (after.residual_power > STALLED * state.progress.power_before)
        is_done = is_done | (rounds >= self.iterations)
        is_changed = (paths.has_reflections | state.paths.has_reflections).any((1, 2))
        return where(is_changed, after.with_progress(is_done, is_unsettled=~is_done), state)

    @torch.no_grad()
    def _refitted(self, state: State, is_found: Tensor, layer: int) -> tuple[PathSet, Tensor]:
        """The new paths, and how far the links' costs have fallen on average, in noise variances [B]."""
        links, survey, (active, sources, gains) = LinkModel.of(state), Survey.of(state), by_link(state.paths)
        room, price = min(self.max_paths, state.problem.care.most_paths), self._price(state).flatten()
        is_allowed = links.ris.is_visible(links.points, margin=1.0) & is_found.view(-1, 1)
        fit = links.fitted(active, sources, gains, steps=0)
        cost = fit.cost + price * active.sum(1)
        for _ in range(2 if layer < EARLY_ROUNDS else 1):
            trials = links.trials(fit, active)
            level = survey.noise_level(trials.worth.view(*is_found.shape, -1)).flatten()
            active, sources, gains = _changed(links, fit, active, trials, is_allowed, (price * level)[:, None], room)
            fit = links.fitted(active, sources, gains, STEPS)
        if layer >= EARLY_ROUNDS and state.problem.care.any_uneven:
            moved = _sought_again(links, fit, active, is_allowed, layer - EARLY_ROUNDS)
            fit = where(
                (moved.cost < fit.cost) & state.problem.care.is_uneven[:, None, None].expand_as(is_found).flatten(),
                moved,
                fit,
            )
        if layer >= EARLY_ROUNDS:
            fit, _ = links.or_mirrored(fit, active, active.new_ones(()), MIRROR_STEPS)
        fall = ((cost - fit.cost - price * active.sum(1)) / level).clamp_min(0)
        return strongest_first(state.paths, fit, active, links.ris), fall.view(len(is_found), -1).mean(1)

    def resolve(self, state: State) -> tuple[State, Tensor]:
        """After the rounds: with each link's line of sight first, and the symbols decided once more.

        With it comes what the other paths, fitted or not, add to the covariance of its coordinates [B, K, R, J, J].
        """
        extra, has_reflections = (
            torch.diag_embed(torch.zeros_like(state.sources)),
            state.paths.has_reflections.any((1, 2)),
        )
        if state.paths.gains.shape[-1] == 1 or len(rows := rows_where(has_reflections)) == 0:
            return state, extra
        before, is_mine = take(state, rows), has_reflections[rows]
        after, added = with_line_of_sight_first(before)
        state = put(state, rows, where(is_mine, self.detect(after, 0), before), before)
        return state, put(extra, rows, where(is_mine, added, extra[rows]))


def _sought_again(links: LinkModel, fit: Fit, active: Tensor, is_allowed: Tensor, turn: int) -> Fit:
    """With one reflection of each link, in turn, placed anew. Under uneven phases it may have settled on a side lobe."""
    is_chosen = active & (active.cumsum(1) == 2 + turn % (active.sum(1, keepdim=True) - 1).clamp_min(1))
    without = links.fitted(active & ~is_chosen, fit.parameters, fit.gains * ~is_chosen, steps=0)
    best = (links.trials(without, active & ~is_chosen).worth * is_allowed).argmax(1)[:, None, None]
    place = pad(links.points.take_along_dim(best, 1), (0, fit.parameters.shape[-1] - 2))
    return links.fitted(active, torch.where(is_chosen[..., None], place, fit.parameters), without.gains, MIRROR_STEPS)


def _changed(
    links: LinkModel, fit: Fit, active: Tensor, trials: Trials, is_allowed: Tensor, price: Tensor, room: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The paths as `by_link` gives them, after each link has added and dropped at most one at `price` [L, 1]."""
    fitter, power = links.fitter, abs2(fit.gains)
    offered, best = (trials.worth * is_allowed).max(1, keepdim=True)
    may_go = active & (power < power.amax(1, keepdim=True))
    least, weakest = fitter.worth(fit).masked_fill(~may_go, math.inf).min(1, keepdim=True)
    # A link without room makes an exchange only if that clearly pays.
    is_full = active.sum(1, keepdim=True) >= room
    drops = (least < TO_STAY * price) | (is_full & (offered > price.maximum(2 * least)))
    adds = (offered > price) & (drops | ~is_full)

    shift = (
        trials.shift(trials.overlap.take_along_dim(best[:, None], 2)) * (adds * trials.gain.gather(1, best))[:, None]
    )
    shift = shift.real.reshape(*active.shape, -1)[..., 2:].nan_to_num(0.0).clamp(-fitter.limit, fitter.limit)  # type: ignore[arg-type]
    place = pad(links.points.take_along_dim(best[..., None], 1), (0, shift.shape[-1] - 2))
    sources = torch.cat([fit.parameters + shift, place], 1)
    active = torch.cat([active & ~torch.zeros_like(active).scatter(1, weakest, drops), adds], 1)
    order = active.byte().argsort(descending=True, stable=True)[:, : largest(active.sum(1), min(room, active.shape[1]))]
    gains = pad(fit.gains, (0, 1)) * active
    return active.gather(1, order), sources.take_along_dim(order[..., None], 1), gains.gather(1, order)
