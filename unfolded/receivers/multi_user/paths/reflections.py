"""Find out how many paths each link has."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from unfolded.receivers.memory import ENTRY_BYTES, Sizes
from unfolded.receivers.multi_user.detect import SoftMpa
from unfolded.receivers.multi_user.noise import remeasure
from unfolded.receivers.multi_user.paths.line_of_sight import lines_of_sight
from unfolded.receivers.multi_user.paths.refine import GaussNewtonRefine
from unfolded.receivers.multi_user.paths.residual import LinkResidual, price_share, shows_reflection
from unfolded.receivers.multi_user.plan import joint_columns
from unfolded.receivers.multi_user.state import State
from unfolded.receivers.stage import Stage, run_stage, run_where_needed
from unfolded.solvers.component import describe, is_all_shipped
from unfolded.support.errors import check_integer, check_number
from unfolded.support.shortcuts import possibly_any, rows_where
from unfolded.support.tensors import put, take, where
from unfolded.system.fitting.path_set import PathSet
from unfolded.system.waveform.band import by_chance

# In this many first rounds, a link may gain and lose a path twice. Later it does so once, and tries other places.
EARLY_ROUNDS = 5
# In a short block that is not explained, wrong paths can have taken up all but one part in this many of the residual.
OVERFIT = 3.0
# The share of a round's fall in the cost that the next would bring, once it leaves this share of the residual.
NEXT_FALL, STALLED = 0.25, 0.9


@dataclass(frozen=True)
class ReceiverStages:
    """The stages of the receiver that holds a `Reflections`, and the number of its last round."""

    detect: nn.Module | None = None
    refine: nn.Module | None = None
    track: nn.Module | None = None
    last_layer: int = 0

    def instead_of(self, classical: nn.Module, own: nn.Module | None, layer: int) -> tuple[nn.Module, int]:
        """The stage and the layer to run after the receiver's rounds.

        The receiver's `own` repeats its last layer. If it is just the `classical` one, it may have learned constants
        for the search, which do not suit reflections, so `classical` runs instead.
        """
        if own is None or (is_all_shipped(own) and describe(own) == describe(classical)):
            return classical, layer
        return own, self.last_layer


class Reflections(Stage):
    """In each round, adds paths to a link where its residual shows one, drops those that do not pay, and refits them.

    A frame in which no link shows a reflection is left exactly as it was.

    Args:
        max_paths: per link; a block of T slots gets at most T / 4, or 3.
        price: in noise variances, by which a path must lower the squared error.
        iterations: a frame stops after this many rounds with reflections.
        tolerance: it stops sooner once another would lower its links' mean cost by fewer noise variances.
    """

    _has_own_layers = True

    def __init__(self, max_paths: int = 8, price: float = 20.0, iterations: int = 16, tolerance: float = 1.0) -> None:
        super().__init__()
        self.max_paths = check_integer("max_paths", max_paths, 2, 32)
        self.price = check_number("price", price, 0, strict=True)
        self.iterations = check_integer("iterations", iterations)
        self.tolerance = check_number("tolerance", tolerance, 0)
        self.detect = SoftMpa()

    def memory_need(self, sizes: Sizes) -> float:
        columns = joint_columns(sizes, self.max_paths)
        grams = sizes.links * sizes.elements * (sizes.elements + sizes.slots)
        return 2 * ENTRY_BYTES * max(grams, columns * sizes.slots * sizes.bands * sizes.antennas)

    def start(self, state: State) -> State:
        """It keeps count of each frame's rounds with reflections."""
        return state.keeping(self, torch.zeros_like(state.problem.rank))

    def _has_work(self, state: State, layer: int) -> Tensor:
        has_some = state.paths.any_reflections
        if layer == 0:
            return has_some
        return has_some | (shows_reflection(state, self.price) & (state.kept_by(self) < self.iterations))

    def forward(self, state: State, layer: int) -> State:
        paths, fall = self._refitted(state, layer)
        rounds = state.kept_by(self) + 1
        after = remeasure(state.with_path_set(paths).taken_as_found(state.is_found)).keeping(self, rounds)
        is_done = (fall * NEXT_FALL < self.tolerance) & (after.residual_power > STALLED * state.progress.power_before)
        has_some, had_some = paths.any_reflections, state.paths.any_reflections
        is_done = (is_done | (rounds >= self.iterations)) & has_some
        with torch.no_grad():
            is_changed = (has_some | had_some) & self._has_work(state, layer)
        return where(is_changed, after.with_progress(is_done, is_unsettled=~is_done), state)

    @torch.no_grad()
    def _refitted(self, state: State, layer: int) -> tuple[PathSet, Tensor]:
        """The new paths, and how far the links' costs have fallen on average, in noise variances [B]."""
        links = LinkResidual.of(state).link_model(state)
        plan = state.problem.plan
        price = by_chance(self.price, links.space.band) * price_share(state).flatten()
        room = min(self.max_paths, plan.max_paths)
        if layer < EARLY_ROUNDS:
            paths, fall, paid = links.resolve(price, room, rounds=2)
        else:
            is_uneven = plan.is_uneven.repeat_interleave(state.gains[0].numel()) if plan.any_uneven else None
            paths, fall, paid = links.resolve(price, room, rounds=1, turn=layer - EARLY_ROUNDS, is_uneven=is_uneven)
        return paths, (fall - paid).clamp_min(0).view(len(state.gains), -1).mean(1)

    def resolve(self, state: State, is_cut_short: Tensor, stages: ReceiverStages | None = None) -> tuple[State, Tensor]:
        """After the rounds: with each link's line of sight first, and the symbols decided once more.

        With it comes what the other paths, fitted or not, add to the covariance of its coordinates [B, K, R, J, J].
        Frames whose rounds were cut short [B] first get more of them, if they show reflections. A `refine` and a
        `detect` of the user's among the receiver's `stages` have the last word.
        """
        stages = stages or ReceiverStages()
        for layer in range(1, self.iterations + 1):
            if not possibly_any(is_cut_short):
                break
            with torch.no_grad():
                is_done = state.progress.is_done & state.paths.any_reflections
                is_cut_short = is_cut_short & ~is_done & self._has_work(state, layer)
            if len(rows := rows_where(is_cut_short)):
                before = take(state, rows)
                state = put(state, rows, where(is_cut_short[rows], self._round(before, layer, stages), before), before)
            is_cut_short = is_cut_short & state.paths.any_reflections

        extra = torch.diag_embed(torch.zeros_like(state.arrivals))
        has_some = state.paths.any_reflections
        if state.paths.gains.shape[-1] == 1 or len(rows := rows_where(has_some)) == 0:
            return state, extra
        before = take(state, rows)
        after, added = _with_line_of_sight_first(before)
        if stages.refine is not None and not is_all_shipped(stages.refine):
            after = remeasure(run_stage(stages.refine, after, stages.last_layer))
        detect, layer = stages.instead_of(self.detect, stages.detect, 0)
        state = put(state, rows, where(has_some[rows], run_stage(detect, after, layer), before), before)
        return state, put(extra, rows, where(has_some[rows], added, extra[rows]))

    def _round(self, state: State, layer: int, stages: ReceiverStages) -> State:
        """A round of its own, without a search. A frame's first leaves its symbols as they are."""
        others = state.in_new_round()
        for stage, its_layer in (
            stages.instead_of(self.detect, stages.detect, layer - 1),
            stages.instead_of(GaussNewtonRefine(), stages.refine, layer - 1),
            (stages.track, stages.last_layer),
        ):
            others = run_where_needed([stage], others, its_layer)
        return self(where(state.paths.any_reflections, others, state), layer)


@torch.no_grad()
def _with_line_of_sight_first(state: State) -> tuple[State, Tensor]:
    """And the covariance [B, K, R, J, J] of its arrival, beyond what it would have alone in white noise."""
    problem = state.problem
    seen = LinkResidual.of(state)
    # The other links' reflections are fitted too, and each uses up about two of the frame's samples.
    used = 2 * state.paths.active[..., 1:].sum((1, 2, 3)).to(seen.energy.dtype) / (problem.samples * problem.rank)
    inflation = 1 / (1 - used).clamp_min(0.1)
    if problem.plan.leave_one_out:
        inflation = inflation * (state.residual_power / state.noise_var).clamp(1, OVERFIT)
    paths, covariance, alone = lines_of_sight(seen.link_model(state), seen.energy, inflation)
    return state.with_path_set(paths), covariance - alone
