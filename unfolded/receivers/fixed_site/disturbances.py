"""Track: the fixed site's direct path to the BS, and its carrier's offset."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from unfolded.receivers.fixed_site.detect import qpsk_llr
from unfolded.receivers.fixed_site.search import nulling_beams
from unfolded.receivers.fixed_site.state import State
from unfolded.receivers.frontend import find_dc, without_dc
from unfolded.receivers.nuisance import OffsetUpdate, significant_ratio, smoothed
from unfolded.receivers.stage import Stage
from unfolded.solvers.linalg import add_diagonal, cholesky, diagonal, whiten
from unfolded.support.shortcuts import possibly_any, rows_where
from unfolded.support.tensors import (
    abs2,
    constant,
    one_if_zero,
    per_frame,
    put,
    take,
    weighted_power,
    weighted_sum,
    where,
)
from unfolded.system.channels import rotated, rotation
from unfolded.system.fitting.subspace import Subspace
from unfolded.system.geometry.arrays import phasor
from unfolded.system.waveform.modulation import qpsk

# Of deciding and refitting before the first search.
SITE_START_ROUNDS = 4
# Chance gives a plain ratio of 1. Wrong decisions can explain some 80% of y by chance.
WORTH_TRYING, DOMINANT = 3.0, 0.9
# Offsets and phases are scanned while the symbols are off by this share of their power, for a cost this much lower.
ROUGH, MUCH_NEARER = 0.02, 0.5
SCANNED_SLOTS = 128
SHIFTS, PHASES = np.linspace(-0.6, 0.6, 25), np.radians(np.linspace(-45, 45, 7))


class SiteDisturbances(Stage):
    """Tests every round's residual for a direct path, a carrier offset and a DC offset, and fits what it finds.

    It writes `direct` and `offset`, which the other stages allow for. A frame that shows none is left as it was.
    """

    def start(self, state: State) -> State:
        """Takes out a direct path that the pilots alone show: it may be so strong as to set the scale of y."""
        state = _without_dc(state)
        fitted = state.with_direct(state.problem.may_have_direct)
        by_pilots, plainly = _direct_significance(fitted)
        if len(rows := rows_where(plainly > WORTH_TRYING)) == 0:
            return state
        # Undecided data hide a direct path in a short block. If it then explains nearly all of y, it is there.
        trial = _decided(take(fitted, rows))
        is_there = abs2(trial.residual).sum((1, 2)) < (1 - DOMINANT) * abs2(trial.y).sum((1, 2))
        is_there = is_there | (by_pilots[rows] > 1)
        kept = rows_where(is_there)
        return put(state, rows[kept], take(trial, kept)) if len(kept) else state

    def forward(self, state: State, layer: int) -> State:
        # Most frames show nothing, which one wait for the device settles.
        if state.direct is state.offset is state.dc_offset is None and not possibly_any(_is_suspect(state)):
            return state
        state = _with_direct(_without_dc(state))
        scanned, jumped = _scanned(state)
        # After a jump, the symbols must be decided again before they can be trusted with a finer step.
        return where(jumped, scanned, _with_offset(state))


@torch.no_grad()
def _direct_significance(state: State) -> tuple[Tensor, Tensor]:
    """[B]: how significant `direct` is, where above 1 is beyond chance, and its energy over the residual's power.

    Hotelling's test sees a weak one, since the paths that are not yet found fill only some of the dimensions. The
    plain ratio sees a strong one, whose own undecided data are most of the residual.
    """
    problem, residual, count = state.problem, state.residual, state.problem.words.per_slot
    rows, antennas = residual.shape[1:]
    assert state.direct is not None
    direct = state.direct * problem.over_slots(abs2(state.symbols)).sqrt()[..., None]
    direct, covariance = direct.view(len(direct), count, -1).mT, residual.mT @ residual.conj() / max(rows - count, 1)
    power = diagonal(covariance).mean(1) + problem.noise_floor
    loading = ((antennas / rows) ** 2 + 1e-5) * power + problem.noise_floor
    whitened = abs2(whiten(cholesky(add_diagonal(covariance, loading[:, None])), direct)).mean((1, 2))
    plain = abs2(direct).mean((1, 2)) / power
    whitened = whitened / significant_ratio(antennas * count, max(rows - antennas * count, rows // 2))
    return whitened.maximum(plain / significant_ratio(count, rows - count)), plain


@torch.no_grad()
def _is_suspect(state: State) -> Tensor:
    shows_direct = _direct_significance(state.with_direct(state.problem.may_have_direct))[0] > 1
    shows_dc = find_dc(state.problem, _at_antennas(state))[1]
    return shows_direct | shows_dc | _offset_update(state).is_significant | _scan(state)[2]


def _at_antennas(state: State) -> Tensor:
    """The residual as it was received, before the carrier's offset was undone."""
    return rotated(state.residual, state.offset, per_slot=state.problem.words.per_slot)


def _without_dc(state: State) -> State:
    return replace(state, problem=without_dc(state.problem, _at_antennas(state))[0])


def _with_direct(state: State) -> State:
    fitted = state.with_direct(state.problem.may_have_direct)
    significant = _direct_significance(fitted)[0] > 1
    return fitted.with_direct(significant) if possibly_any(significant) else replace(state, direct=None)


def _offset_update(state: State) -> OffsetUpdate:
    signal = state.symbols[..., None] * state.whole_cascade
    precision = 1 / abs2(state.residual).mean((1, 2)).maximum(state.problem.noise_floor)[:, None, None]
    score, energy = ((signal.conj() * x).sum(-1)[:, None] * precision for x in (state.residual, signal))
    before = None if state.offset is None else state.offset[:, None]
    floor = precision[:, 0] * state.problem.noise_floor[:, None]
    return OffsetUpdate.of(score, energy.real, before, floor, per_slot=state.problem.words.per_slot)


def _with_offset(state: State) -> State:
    update = _offset_update(state)
    if state.offset is None and not possibly_any(update.is_significant):
        return state
    return replace(state.turned(update.turn[:, 0]), offset=update.offsets[:, 0])


@torch.no_grad()
def _scan(state: State) -> tuple[Tensor, Tensor, Tensor]:
    """[B]: the shift of the offset and the turn that bring y nearest to any symbols, and whether that is much nearer.

    Decisions at a wrong offset slip by quarter turns toward the block's ends, and so hide it from a local step.
    """
    problem, cascade, slots = state.problem, state.whole_cascade, state.symbols.shape[1]
    energy = weighted_power(cascade)
    heard = (cascade.conj() * state.y).sum(-1) / one_if_zero(energy)
    is_rough = (energy * abs2(heard - state.symbols)).sum(1) > ROUGH * energy.sum(1)
    shifts, phases = constant(SHIFTS, energy), phasor(constant(PHASES, energy))
    turns = rotation(shifts, slots, per_slot=problem.words.per_slot)[:, None] * phases[:, None]
    turns = turns.conj().flatten(0, 1)  # [shifts x phases, T]
    some = slice(None, None, math.ceil(slots / SCANNED_SLOTS))
    data = torch.view_as_real(heard[:, None, some] * turns[:, some] - problem.pilots[:, None, some])
    gaps = (data.abs() - problem.data_gain[some, None] / math.sqrt(2)).flatten(2)
    cost = weighted_sum(gaps.square(), energy[:, some].repeat_interleave(2, 1))
    least, best = cost.min(1)
    unshifted = cost.view(len(cost), len(SHIFTS), -1)[:, len(SHIFTS) // 2].amin(1)
    return shifts[best // len(PHASES)], phases[best % len(PHASES)], is_rough & (least < MUCH_NEARER * unshifted)


def _scanned(state: State) -> tuple[State, Tensor]:
    """The state at the best point of `_scan`, and the frames [B] that should jump there."""
    shift, turn, jumped = _scan(state)
    turned = replace(state.turned(turn), offset=shift if state.offset is None else state.offset + shift)
    return (turned if possibly_any(jumped) else state), jumped


def _for_data(state: State) -> Tensor:
    """The direct channel, smoothed over any subcarriers."""
    band, is_sent = state.problem.atoms.band, state.problem.words.is_sent
    assert state.direct is not None
    if band is None:
        return state.direct.detach()
    return smoothed(Subspace.of(state.symbols[..., None], None, len(band)), state.y, band, is_sent)[:, :, 0].detach()


def _decided(state: State) -> State:
    """With the symbols that the direct path points to, and y scaled by what is left beside it."""
    problem, present = state.problem, state.has_direct
    for _ in range(SITE_START_ROUNDS):
        scanned, jumped = _scanned(state)
        state = where(jumped, scanned, _with_offset(state).with_direct(present))
        assert state.direct is not None
        direct = problem.in_rows(_for_data(state))
        beam = nulling_beams(state.residual.detach(), direct, 0.1).conj()
        data = (beam * (state.y - problem.pilots[..., None] * direct)).sum(-1).detach()
        symbols = problem.pilots + problem.data_gain * qpsk(qpsk_llr(data, problem.data_gain).sign())
        state = replace(state, symbols=symbols).with_direct(present)
    state = _with_offset(state).with_direct(present)
    assert state.direct is not None
    scaled = problem.scaled_to(state.residual)
    return replace(state, problem=scaled, direct=state.direct * per_frame(problem.y_unit / scaled.y_unit, state.direct))
