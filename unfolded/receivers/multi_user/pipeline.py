"""The multi-user pipeline: detect, acquire and refine in rounds, then locate."""

import math
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn

from unfolded.receivers.multi_user.direct.sight import direct_sight
from unfolded.receivers.multi_user.element_gains import ElementCalibration
from unfolded.receivers.multi_user.estimate import MultiUserEstimate, Reason, first_reason
from unfolded.receivers.multi_user.noise import remeasure
from unfolded.receivers.multi_user.paths.reflections import ReceiverStages, Reflections
from unfolded.receivers.multi_user.position.covariance import assess
from unfolded.receivers.multi_user.position.locate import locate_users, sightings_of
from unfolded.receivers.multi_user.position.triangulate import Sightings
from unfolded.receivers.multi_user.problem import Problem, pose
from unfolded.receivers.multi_user.state import State, blank_state
from unfolded.receivers.stage import as_stage, run_where_needed, search_in, started
from unfolded.solvers.loop import Outcome, Solver, Status
from unfolded.support.errors import require
from unfolded.support.tensors import constant, one_if_zero, per_frame
from unfolded.system.channels import rotation, user_ris_channel
from unfolded.system.frames import MultiUserObservation
from unfolded.system.geometry.arrays import Shape
from unfolded.system.waveform.modulation import word_bits

# A residual up to this many times the noise means that the users are found.
SETTLED_MISFIT = 2.0
# Of the grid, where `acquire` has none of its own.
DEFAULT_OVERSAMPLING = 2


@dataclass(frozen=True)
class Reception:
    """An estimate with what it came from, for calibration and diagnosis."""

    estimate: MultiUserEstimate
    state: State
    sightings: Sightings


class MultiUserReceiver(Solver[State]):
    """Maps a `MultiUserObservation` to a `MultiUserEstimate`. `make_receiver` builds the presets.

    Args:
        detect, acquire, refine: each maps (state, round) to a state, in this order in every round. A list of
            stages runs them one after the other.
        locate: maps the angles, their covariance and the RIS positions to positions.
        iterations: the cap on rounds, and the depth once unfolded.
        tolerance: delta_eta, on the angles' squared relative change. Above 0, a frame also stops once its stages find
            that only noise is left.
        reflections: finds further paths of each link, after `track` in every round.
        calibration: learns each RIS element's gain and phase.
        track: finds direct paths and frequency offsets, at the end of every round.
        design: a `PhaseNetwork`, which chooses the phases of frames whose `phase_design` is "learned".
    """

    skips_finished_frames = True
    solves = "multi_user"

    def __init__(
        self,
        detect: nn.Module,
        acquire: nn.Module,
        refine: nn.Module,
        locate: nn.Module,
        iterations: int = 40,
        tolerance: float = 1e-10,
        reflections: Reflections | None = None,
        calibration: ElementCalibration | None = None,
        track: nn.Module | None = None,
        design: nn.Module | None = None,
    ) -> None:
        super().__init__(iterations, tolerance)
        self.detect = as_stage("detect", detect)
        self.acquire = as_stage("acquire", acquire)
        self.refine = as_stage("refine", refine)
        self.locate = as_stage("locate", locate)
        self.reflections, self.calibration = reflections, calibration
        self.track = None if track is None else as_stage("track", track)
        self.design = design
        is_mine = search_in(self.acquire, "fixed_site") is None
        require(is_mine, "acquire must be a multi-user search, such as PosteriorSearch.")

    @property
    def _search(self) -> Any:
        return search_in(self.acquire, "multi_user")

    def _grid(self, problem: Problem) -> Shape:
        return problem.ris.grid(DEFAULT_OVERSAMPLING) if (search := self._search) is None else search.grid(problem)

    @property
    def _learns_positions(self) -> bool:
        return any(p is not None for part in self.locate.modules() for p in part._parameters.values())

    def pose(self, observation: MultiUserObservation) -> Problem:
        require(isinstance(observation, MultiUserObservation), "A multi-user receiver needs multi-user frames.")
        observation.check()
        if self.calibration is not None:
            phases = constant(observation.ris_phases, observation.y).to(observation.y.dtype)
            observation = replace(observation, ris_phases=phases * self.calibration(phases)[:, None])
        return pose(observation, getattr(self._search, "use_region", False), getattr(self._search, "cell_slots", 0))

    def init(self, problem: Problem) -> State:
        state = blank_state(problem, math.prod(self._grid(problem)))
        return started(state, self.track, self.acquire, self.detect, self.refine, self.reflections)

    def step(self, state: State, layer: int) -> State:
        state = run_where_needed([self.detect], state.in_new_round(), layer)
        state = run_where_needed([self.acquire], state, layer)
        if self._search is None:
            # A custom search reports no covariance, so treat its paths as exact.
            state = state.taken_as_certain()
        state = remeasure(run_where_needed([self.refine], state, layer))
        # A network of fixed depth must not wait for its device, so it leaves reflections until its layers are through.
        return run_where_needed([self.track, self.reflections if self.tolerance > 0 else None], state, layer)

    def change(self, previous: State, state: State) -> Tensor:
        moved = (state.arrivals - previous.arrivals) * state.paths.space.to_angles(state.arrivals)
        change = moved.square().sum((1, 2, 3)) / one_if_zero(state.sources.square().sum((1, 2, 3)))
        return torch.where(state.progress.is_unsettled, change + self.tolerance, change * ~state.progress.is_done)

    def _distrust(self, outcome: Outcome[State]) -> Tensor:
        """A residual far above the noise, where wrong paths and wrong symbols can settle on each other."""
        state = outcome.state
        if not state.problem.plan.leave_one_out:
            return (outcome.status == Status.NON_FINITE).double()
        return (state.residual_power / state.noise_var.detach() - SETTLED_MISFIT).clamp_min(0)

    def result_for_loss(self, outcome: Outcome[State]) -> Any:
        """Without the positions and their assessment, which cost as much as a round."""
        if self._learns_positions or type(self).result is not MultiUserReceiver.result:
            return self.result(outcome)
        state, problem = outcome.state, outcome.state.problem
        return SimpleNamespace(
            angles=problem.ris.wrap(state.angles),
            llr=problem.words.by_slot(problem.graph.bit_llr(state.log_posterior)),
            grid_log_prob=state.grid_log_prob.unflatten(-1, self._grid(problem)),
            element_gains=self._element_gains(problem),
            _state=state,
        )

    def _element_gains(self, problem: Problem) -> Tensor | None:
        return None if self.calibration is None else self.calibration(problem.phases).expand(len(problem.y), -1, -1)

    def result(self, outcome: Outcome[State]) -> MultiUserEstimate:
        return self._reception(outcome).estimate

    def _reception(self, outcome: Outcome[State]) -> Reception:
        state = outcome.state
        blur = torch.diag_embed(torch.zeros_like(state.arrivals))
        if self.reflections is not None:
            stages = ReceiverStages(self.detect, self.refine, self.track, self.iterations - 1)
            state, blur = self.reflections.resolve(state, outcome.status == Status.HIT_CAP, stages)
        sight = None
        if state.problem.anchors.bs is not None:
            state, sight = direct_sight(state)
        state, assessment = assess(state, blur)

        problem, words = state.problem, state.problem.words
        status = outcome.status.masked_fill(~problem.finite, Status.NON_FINITE)
        is_finite = (status != Status.NON_FINITE)[:, None]
        is_sent = state.uncertainty.activity >= 0
        sightings = sightings_of(state, assessment.covariance, assessment.of_channel, sight, is_finite & is_sent)
        found = locate_users(self.locate, sightings, problem)
        faults = found.faults | assessment.faults | {Reason.NOT_FINITE: ~is_finite}
        faults[Reason.AMBIGUOUS] = faults[Reason.AMBIGUOUS] | found.faults[Reason.AMBIGUOUS]
        reason = first_reason(faults)

        positions, angles = found.positions, found.at_ris.values
        if problem.origin is not None:
            positions = positions.double() + constant(problem.origin, positions.double())
        if getattr(self._search, "keeps_to_visible", True):
            angles = problem.ris.nearest_visible(angles)
        belief = problem.with_whole_prior(state.log_posterior) * is_sent[..., None, None]
        offsets = state.paths.shared("offset")
        element_gains = self._element_gains(problem)
        field = _in_first_slot(state, offsets, element_gains)
        estimate = MultiUserEstimate(
            positions=positions,
            position_covariance=found.covariance,
            reliable=reason == Reason.NONE,
            reason=reason,
            bits=words.by_slot(word_bits(belief.argmax(-1), problem.graph.bits)),
            llr=words.by_slot(problem.graph.bit_llr(belief)),
            angles=angles,
            angle_covariance=found.at_ris.covariance,
            user_ris_channel=field,
            path_count=state.paths.active.sum(-1),
            element_gains=element_gains,
            _state=state,
            grid_log_prob=state.grid_log_prob.unflatten(-1, self._grid(problem)),
            noise_var=state.noise_var * problem.y_unit**2,
            status=status,
            iterations=outcome.iterations,
            frequency_offset=offsets,
            direct_channel=_direct_channel(state, field.shape[3:-1]),
            misfit_db=10 * assessment.misfit.log10(),
            _learns_positions=self._learns_positions,
            delays=found.delays,
            uses_bs=found.uses_bs,
            active=state.uncertainty.activity.sigmoid(),
            uses_prior=found.uses_prior,
            _lasting_covariance=found.lasting,
        )
        return Reception(estimate, state, sightings)


def receive(receiver: MultiUserReceiver, observation: MultiUserObservation) -> Reception:
    return receiver._reception(receiver.solve(receiver.pose(observation)))


def _in_first_slot(state: State, offsets: Tensor, element_gains: Tensor | None) -> Tensor:
    """Each link's field, on the observation's scale and on all its subcarriers."""
    problem = state.problem
    field = user_ris_channel(state.paths.as_paths, problem.ris, problem.whole_band, centred=True)
    in_first_slot = rotation(offsets, problem.plan.slots)[..., 0]
    field = field * per_frame(in_first_slot * per_frame(problem.y_unit / problem.channel_unit, offsets), field)
    if element_gains is None:
        return field
    return field * element_gains.reshape(len(field), 1, len(problem.ris), *[1] * (field.ndim - 4), -1)


def _direct_channel(state: State, subcarriers: tuple[int, ...]) -> Tensor:
    problem = state.problem
    if state.direct is None:
        shape = (*state.gains.shape[:2], problem.plan.slots, *subcarriers, problem.antennas)
        return problem.y.new_zeros(()).expand(shape)
    channel = problem.at_antennas(state.direct.channel) * per_frame(problem.y_unit / problem.word_size, problem.y)
    channel = channel if problem.chain_gains is None else channel * problem.chain_gains[:, None, None]
    return problem.words.on_subcarriers(channel, 2)
