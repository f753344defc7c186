"""Detect: from the channel estimate to the fixed site's symbols."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unfolded.receivers.fixed_site.search import nulling_beams
from unfolded.receivers.fixed_site.state import State
from unfolded.receivers.stage import Stage
from unfolded.solvers.schedule import Schedule
from unfolded.support.errors import check_number
from unfolded.support.tensors import abs2, constant, one_if_zero
from unfolded.system.waveform.modulation import qpsk


def qpsk_llr(matched: Tensor, data_gain: Tensor) -> Tensor:
    """From the data's matched-filter output over the noise variance."""
    return math.sqrt(8) * torch.view_as_real(data_gain * matched)


class LemmaDetect(Stage):
    """Lemma 1 (`xd`), slot by slot, then Remark 3's demodulation and re-modulation.

    Args:
        constants: other values for `variance_weight` and `temperature`.
    """

    def __init__(self, **constants: Any) -> None:
        super().__init__()
        self.variance_weight = Schedule(1.0)
        self.temperature = Schedule(1.0)
        self.set_constants(constants)

    def forward(self, state: State, layer: int) -> State:
        problem = state.problem
        energy = abs2(state.whole_cascade).sum(-1) + self.variance_weight(layer, problem.y) * state.cascade_var
        # This is xd times a positive number, which demodulation ignores.
        data = (state.whole_cascade.conj() * state.y).sum(-1) - energy * problem.pilots
        llr = qpsk_llr(data / (self.temperature(layer, data) * state.noise_var[:, None]), problem.data_gain)
        llr = llr + problem.prior_llr
        signs = 1 - 2 * (llr <= 0).to(llr.dtype)
        return replace(state, llr=llr, symbols=problem.pilots + problem.data_gain * qpsk(signs))


class SoftDetect(Stage):
    """Soft symbols, from beams that suppress the paths that are not yet found.

    Weak pilots can leave the channel a quarter turn off, where QPSK looks the same. All four turns are tried.

    Args:
        loading: of the beams.
        constants: other values for `temperature`.
    """

    def __init__(self, loading: float = 0.1, **constants: Any) -> None:
        super().__init__()
        self.loading = Schedule(check_number("loading", loading, 0, strict=True))
        self.temperature = Schedule(1.0)
        self.set_constants(constants)

    def forward(self, state: State, layer: int) -> State:
        problem, residual, cascade = state.problem, state.residual, state.whole_cascade
        beams = nulling_beams(residual, cascade, self.loading(layer, residual)).conj()
        covariance = residual.mT @ residual.conj() / residual.shape[1]
        noise = ((beams @ covariance) * beams.conj()).sum(-1).real
        noise = noise.maximum(problem.noise_floor[:, None] * abs2(beams).sum(-1))
        gain = (beams * cascade).sum(-1).real
        weight = gain / one_if_zero(noise) / self.temperature(layer, noise)

        turns = constant([1, 1j, -1, -1j], residual)
        outputs = (beams * state.y).sum(-1)[:, None] * turns.conj()[:, None]
        llr = qpsk_llr(weight[:, None] * (outputs - (gain * problem.pilots)[:, None]), problem.data_gain)
        llr = llr + problem.prior_llr[:, None]
        pilot_fit = 2 * (weight[:, None] * outputs * problem.pilots.conj()[:, None]).real
        best = (pilot_fit + torch.logaddexp(llr / 2, -llr / 2).sum(-1)).sum(-1).argmax(1)
        llr = llr.take_along_dim(best[:, None, None, None], 1)[:, 0]
        symbols = problem.pilots + problem.data_gain * qpsk(torch.tanh(llr / 2))
        return replace(state.turned(turns[best]), llr=llr, symbols=symbols)
