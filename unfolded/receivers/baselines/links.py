"""Whole receivers that the paper compares with: no data feedback, and links that do not sense at all."""

from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from unfolded.receivers.fixed_site.detect import qpsk_llr
from unfolded.receivers.fixed_site.pipeline import FixedSiteEstimate, FixedSiteReceiver
from unfolded.receivers.frontend import finite_prior
from unfolded.receivers.multi_user.estimate import MultiUserEstimate
from unfolded.receivers.multi_user.pipeline import MultiUserReceiver
from unfolded.receivers.stage import require_narrow
from unfolded.solvers.loop import Outcome, Solver, relative_change
from unfolded.solvers.scma.mpa import ScmaMpa
from unfolded.support.errors import require
from unfolded.support.tensors import abs2, constant, one_if_zero, rms
from unfolded.system.channels import transmit
from unfolded.system.frames import FixedSiteObservation, MultiUserObservation, Observation
from unfolded.system.waveform.modulation import qpsk, word_bits, word_log_prior

Seen = TypeVar("Seen", bound=Observation)


@dataclass(frozen=True)
class _Sensed(Generic[Seen]):
    observation: Seen
    estimate: Any


class _PilotsOnly(Solver[_Sensed[Any]]):
    """Senses with the pilots alone, and then detects the data once. Superimposed data act as noise."""

    def __init__(self, sensor: Solver[Any]) -> None:
        super().__init__(iterations=1)
        require(getattr(sensor, "solves", None) == self.solves, f"sensor must be a {self.solves} receiver.")
        self.sensor = sensor

    def pose(self, observation: Observation) -> Observation:
        observation.check()
        require_narrow(observation.band)
        return observation

    def init(self, seen: Observation) -> _Sensed[Any]:
        slots, axis = seen.pilot_slots or seen.y.shape[1], seen.layout()["pilots"].index("T")
        share = seen.data_shares[..., :1, None] if seen.data_shares.ndim > 1 else seen.data_shares[0]
        pilots = seen.pilots.narrow(axis, 0, slots) * constant(np.sqrt(1 - share), seen.y)
        arrays: dict[str, Any] = {"y": seen.y[:, :slots], "pilots": pilots, "ris_phases": seen.ris_phases[:, :, :slots]}
        return _Sensed(seen, self.sensor(replace(seen, **arrays, data_power=0.0, pilot_slots=0, prior_llr=None)))

    def step(self, state: _Sensed[Any], layer: int) -> _Sensed[Any]:
        return state

    def change(self, previous: _Sensed[Any], state: _Sensed[Any]) -> Tensor:
        return torch.zeros_like(state.estimate.noise_var)


def _over_whole_block(estimate: Any, seen: Observation) -> Any:
    """An estimate from the first slots, with its offsets in cycles of all the slots."""
    if estimate.frequency_offset is None or not seen.pilot_slots:
        return estimate
    return replace(estimate, frequency_offset=estimate.frequency_offset * seen.y.shape[1] / seen.pilot_slots)


def _site_llr(seen: FixedSiteObservation, cascade: Tensor, noise_var: Tensor) -> Tensor:
    pilots = seen.pilots * constant(np.sqrt(1 - seen.data_shares), seen.y)
    matched = (cascade.conj() * (seen.y - pilots[..., None] * cascade)).sum(-1)
    llr = qpsk_llr(matched / one_if_zero(noise_var)[:, None], constant(np.sqrt(seen.data_shares), seen.y))
    return llr if (prior := finite_prior(seen)) is None else llr + prior


class FixedSitePilotsOnly(_PilotsOnly):
    """`sensor` without data feedback, on superimposed or time-multiplexed pilots."""

    solves = "fixed_site"

    def __init__(self, sensor: FixedSiteReceiver) -> None:
        super().__init__(sensor)

    def result(self, outcome: Outcome[_Sensed[FixedSiteObservation]]) -> FixedSiteEstimate:
        seen, estimate = outcome.state.observation, _over_whole_block(outcome.state.estimate, outcome.state.observation)
        llr = _site_llr(seen, estimate.cascade(seen), estimate.noise_var)
        return replace(estimate, llr=llr, bits=(llr <= 0).long())


class MultiUserPilotsOnly(_PilotsOnly):
    """`sensor` without data feedback, on superimposed or time-multiplexed pilots."""

    solves = "multi_user"

    def __init__(self, sensor: MultiUserReceiver) -> None:
        super().__init__(sensor)

    def result(self, outcome: Outcome[_Sensed[MultiUserObservation]]) -> MultiUserEstimate:
        seen, estimate = outcome.state.observation, _over_whole_block(outcome.state.estimate, outcome.state.observation)
        if (direct := estimate.direct_channel) is not None:
            # The direct paths are held as the last pilot left them.
            slots = torch.arange(seen.y.shape[1], device=seen.y.device).clamp_max(direct.shape[2] - 1)
            estimate = replace(estimate, direct_channel=direct[:, :, slots])
        cascade = estimate.cascade(seen)
        shares = constant(seen.data_shares[..., None], seen.y)
        y = seen.y - transmit(seen.pilots * (1 - shares).sqrt(), cascade)
        h = (cascade * shares.sqrt()).transpose(1, 2)[:, :, :, None].expand(-1, -1, -1, y.shape[2], -1)
        detector = ScmaMpa(seen.codebook)
        log_prior = None if (prior := finite_prior(seen)) is None else word_log_prior(prior).transpose(1, 2)
        found = detector(y, h, estimate.noise_var[:, None], log_prior)
        llr = found.llr.transpose(1, 2).masked_fill(estimate.active[..., None, None] < 0.5, 0)
        return replace(estimate, llr=llr, bits=word_bits(found.codewords.mT, detector.graph.bits))


@dataclass(frozen=True)
class LinkEstimate:
    cascade: Tensor  # [B, T, M]
    llr: Tensor  # [B, T, 2]
    bits: Tensor  # [B, T, 2]


@dataclass(frozen=True)
class _LinkState:
    observation: FixedSiteObservation
    channel: Tensor  # [B, M]
    llr: Tensor  # [B, T, 2]


class StaticLink(Solver[_LinkState]):
    """A link that does not sense: the RISs hold their phases, and one channel vector is fitted by least squares.

    One iteration uses the pilots alone. More add the decisions, which is semi-blind estimation.
    """

    solves = "fixed_site"

    def __init__(self, iterations: int = 1, tolerance: float = 1e-12) -> None:
        super().__init__(iterations, tolerance)

    def pose(self, observation: FixedSiteObservation) -> FixedSiteObservation:
        observation.check()
        require_narrow(observation.band)
        return observation

    def init(self, seen: FixedSiteObservation) -> _LinkState:
        return _LinkState(seen, torch.zeros_like(seen.y[:, 0]), seen.y.real.new_zeros(*seen.pilots.shape, 2))

    def step(self, state: _LinkState, layer: int) -> _LinkState:
        seen = state.observation
        shares = constant(seen.data_shares, seen.y)
        symbols = (1 - shares).sqrt() * seen.pilots + shares.sqrt() * qpsk(state.llr.sign())
        channel = (symbols.conj()[..., None] * seen.y).sum(1) / one_if_zero(abs2(symbols).sum(1, keepdim=True))
        misfit = rms(seen.y - symbols[..., None] * channel[:, None], 2) ** 2
        return replace(state, channel=channel, llr=_site_llr(seen, channel[:, None], misfit))

    def change(self, previous: _LinkState, state: _LinkState) -> Tensor:
        return relative_change(previous.channel, state.channel)

    def result(self, outcome: Outcome[_LinkState]) -> LinkEstimate:
        state = outcome.state
        return LinkEstimate(state.channel[:, None].expand_as(state.observation.y), state.llr, (state.llr <= 0).long())
