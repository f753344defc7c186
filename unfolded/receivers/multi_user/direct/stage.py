"""Track: what a real site adds to the paper's model, namely direct paths, frequency offsets and a DC offset."""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded.receivers.frontend import find_dc, without_dc
from unfolded.receivers.illumination import phases_vary
from unfolded.receivers.multi_user.direct.fit import decided_by_direct, fit_direct, may_have_direct
from unfolded.receivers.multi_user.noise import remeasure
from unfolded.receivers.multi_user.state import State
from unfolded.receivers.nuisance import OffsetUpdate
from unfolded.receivers.stage import Stage
from unfolded.solvers.scma.mpa import MessagePassing
from unfolded.support.shortcuts import may_look, possibly_any, rows_where
from unfolded.support.tensors import abs2, put, take, weighted_power, weighted_sum
from unfolded.system.channels import despread, rotated

# Of deciding and refitting before the first search. Each gains some 20 dB on a strong direct path.
START_ROUNDS = 5
MPA_ITERATIONS = 4
# In cycles per block, from one round to the next.
SETTLED_OFFSET = 0.02
# And the power of the DC offset's change, over the noise's.
SETTLED_DC = 0.01


class Disturbances(Stage):
    """Tests every round's residual for direct paths, frequency offsets and a DC offset, and fits what it finds.

    It writes `direct` and `offsets`, which the other stages allow for. A frame that shows none is left as it was.
    """

    def start(self, state: State) -> State:
        """Takes out a direct path that the pilots alone show: it may be so strong as to set the scale of y."""
        state = _without_strong_dc(state)
        problem = state.problem
        state = state.keeping(self, phases_vary(problem.phases))
        if not possibly_any(state.kept_by(self) & may_have_direct(state, problem.whole_y)):
            return state
        direct = fit_direct(state, problem.whole_y, state.kept_by(self))
        if direct is None or len(rows := rows_where(direct.terms > 0)) == 0:
            return state
        return put(state, rows, self._decided(take(replace(state, direct=direct), rows)))

    def _decided(self, state: State) -> State:
        problem = state.problem
        allowed = state.kept_by(self)
        mpa = MessagePassing(MPA_ITERATIONS)
        for _ in range(START_ROUNDS):
            state = decided_by_direct(state, mpa)
            state = replace(state, direct=fit_direct(state, problem.whole_y, allowed) or state.direct)
        problem = problem.scaled_to(state.without_direct)
        direct = fit_direct(replace(state, problem=problem), problem.whole_y, allowed)
        fresh = replace(state.restarted(problem), direct=direct)
        return replace(fresh, noise_var=fresh.measured_noise(replace(fresh, symbols=state.symbols).residual))

    def _has_work(self, state: State, layer: int) -> Tensor | None:
        if _is_disturbed(state):
            return None
        residual = state.whole_residual
        shows_direct = state.kept_by(self) & may_have_direct(state, residual)
        return shows_direct | _offset_update(state).is_significant | find_dc(state.problem, residual)[1]

    def forward(self, state: State, layer: int) -> State:
        before = state
        state = replace(state, problem=without_dc(state.problem, state.whole_residual)[0])
        state = replace(state, direct=fit_direct(state, state.without_links, state.kept_by(self), is_weighted=True))
        state = _with_offsets(state)
        if not (_is_disturbed(before) or _is_disturbed(state)):
            return before
        return remeasure(state.with_progress(is_unsettled=_has_changed(before, state)))


def _without_strong_dc(state: State) -> State:
    """One that shows before any fit may set the scale of y."""
    problem, has_dc = without_dc(state.problem, state.whole_residual)
    if not may_look(has_dc) or len(rows := rows_where(has_dc)) == 0:
        return state
    part = take(replace(state, problem=problem), rows)
    return put(state, rows, part.restarted(part.problem.scaled_to(part.problem.whole_y)))


def _is_disturbed(state: State) -> bool:
    return state.direct is not None or state.paths.offsets is not None or state.problem.dc_offset is not None


def _has_changed(before: State, after: State) -> Tensor:
    """[B]: a direct path has gained a term, or offsets have come, gone or jumped."""
    is_new = before.paths.has("offset") != after.paths.has("offset")
    if after.direct is not None:
        is_new = is_new | (after.direct.terms > (0 if before.direct is None else before.direct.terms))
    if after.problem.dc_offset is not None:
        is_new = is_new | (abs2(after.problem.y - before.problem.y).mean((1, 2, 3)) > SETTLED_DC * after.noise_var)
    jump = after.paths.shared("offset") - before.paths.shared("offset")
    return is_new | (jump.abs().amax((1, 2)) > SETTLED_OFFSET)


def _with_offsets(state: State) -> State:
    """With the offsets that the residual points to in the frames where they are significant, and none elsewhere."""
    update = _offset_update(state)
    if state.paths.offsets is None and not possibly_any(update.is_significant):
        return state
    offsets, turn = (x.view(state.gains.shape) for x in (update.offsets, update.turn))
    step = offsets - state.paths.shared("offset")
    path = rotated(state.path * turn[..., None, None], step, per_slot=state.problem.words.per_slot)
    paths = state.paths.with_shared("offset", offsets, frames=update.is_significant)
    return replace(state, paths=replace(paths, gains=paths.gains * turn[..., None]), path=path)


def _offset_update(state: State) -> OffsetUpdate:
    problem, residual = state.problem, state.residual
    floor = problem.noise_floor[:, None]
    precision = 1 / abs2(residual).mean((1, 2)).maximum(floor)  # [B, D]
    matched = despread(state.symbols, residual * precision[:, None, None])
    score = weighted_sum(state.path.conj() * matched[:, :, None], torch.ones_like(matched[:, 0, 0]))  # [B, K, R, T]
    energy = weighted_power(state.path, precision * state.kept_share[:, None])
    energy = energy * weighted_power(state.symbols)[:, :, None]
    before = state.paths.shared("offset").flatten(1)
    least = (precision * floor).amax(1, keepdim=True)
    # In a sounding, what is left is mostly the elements' errors, which a slot's subcarriers share.
    per_slot = 1 if problem.plan.is_sounding else problem.words.per_slot
    score, energy = (x.flatten(1, 2).unflatten(2, (problem.plan.slots * per_slot, -1)).sum(3) for x in (score, energy))
    is_steady = None
    if problem.plan.leave_one_out and not problem.plan.is_sounding:
        is_steady = state.is_steady & state.is_explained & state.is_found.all((1, 2)) & ~state.paths.any_reflections
    return OffsetUpdate.of(score, energy, before, least, problem.plan.repeats[:, None], per_slot, is_steady)
