"""The multi-user pipeline: detect, acquire and refine in rounds, then locate."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded.errors import require
from unfolded.receivers.multi_user.acquire import GridSearch
from unfolded.receivers.multi_user.assess import assess, is_well_located
from unfolded.receivers.multi_user.calibration import ElementCalibration
from unfolded.receivers.multi_user.reflections import Reflections, Resolved
from unfolded.receivers.multi_user.state import Problem, State, blank_state, pose
from unfolded.solvers.component import Component
from unfolded.solvers.loop import Outcome, Solver, Status, relative_change
from unfolded.system.arrays import Shape, plane_response, wrap
from unfolded.system.frames import MultiUserObservation
from unfolded.system.modulation import word_bits
from unfolded.tensors import constant, finite_frames, per_frame

# The variance, in m^2, that says a position is unknown.
UNKNOWN = 1e12


@dataclass(frozen=True)
class MultiUserEstimate:
    """With one RIS nobody can be located: positions are then that RIS's own, with a variance of 1e12."""

    positions: Tensor  # [B, K, 3]
    position_covariance: Tensor  # [B, K, 3, 3]
    reliable: Tensor  # [B, K]
    bits: Tensor  # [B, K, T, log2 C], of the most probable codewords
    llr: Tensor  # ln P(0) / P(1) [B, K, T, log2 C]
    angles: Tensor  # (u, v) of the line of sight at each RIS [B, K, R, 2]
    angle_covariance: Tensor  # [B, K, 2 R, 2 R]
    user_ris_channel: Tensor  # h_b [B, K, R, N], every path included, times any `element_gains`
    path_count: Tensor  # [B, K, R]
    element_gains: Tensor | None  # [B, R, N], if the receiver has a calibration
    grid_log_prob: Tensor  # [B, K, R, G_y, G_z] at the angles 2 fftfreq(G), from the latest search
    noise_var: Tensor  # [B]
    status: Tensor  # [B], values of Status
    iterations: Tensor  # [B]
    _state: State


class MultiUserReceiver(Solver[State]):
    """Maps a `MultiUserObservation` to a `MultiUserEstimate`. `make_receiver` builds the presets.

    Args:
        detect, acquire, refine: each maps (state, round) to a state, in this order in every round.
        locate: maps the angles, their covariance and the RIS positions to positions.
        iterations: the cap on rounds, and the depth once unfolded.
        tolerance: delta_eta, on the angles' squared relative change.
        reflections: resolves further paths of each link before locating.
        calibration: learns each RIS element's gain and phase.
    """

    skips_finished_frames = True
    solves = "multi_user"

    def __init__(
        self,
        detect: Component,
        acquire: GridSearch,
        refine: Component,
        locate: Component,
        iterations: int = 40,
        tolerance: float = 1e-10,
        reflections: Reflections | None = None,
        calibration: ElementCalibration | None = None,
    ) -> None:
        super().__init__(iterations, tolerance)
        require(isinstance(acquire, GridSearch), "acquire must be a multi-user search, such as PosteriorSearch.")
        self.detect, self.acquire, self.refine, self.locate = detect, acquire, refine, locate
        self.reflections, self.calibration = reflections, calibration

    def pose(self, observation: MultiUserObservation) -> Problem:
        require(isinstance(observation, MultiUserObservation), "A multi-user receiver needs multi-user frames.")
        observation.check()
        if self.calibration is not None:
            phases = constant(observation.ris_phases, observation.y).to(observation.y.dtype)
            observation = replace(observation, ris_phases=phases * self.calibration(phases)[:, None])
        return pose(observation)

    def init(self, problem: Problem) -> State:
        return self.acquire.start(blank_state(problem, math.prod(self.acquire.grid(problem))))

    def step(self, state: State, layer: int) -> State:
        return self.refine(self.acquire(self.detect(state, layer), layer), layer)

    def change(self, previous: State, state: State) -> Tensor:
        return relative_change(previous.angles.flatten(1), state.angles.flatten(1))

    def result(self, outcome: Outcome[State]) -> MultiUserEstimate:
        resolved = (self.reflections.resolve if self.reflections else Resolved.single)(outcome.state)
        state, problem = resolved.state, resolved.state.problem
        status = outcome.status.masked_fill(~problem.finite, Status.NON_FINITE)
        angles, ris, assessment = wrap(state.angles), constant(problem.ris_positions, problem.y), assess(state)
        by_link = torch.diag_embed(resolved.extra_covariance.movedim(2, -1), dim1=2, dim2=4)
        angle_covariance = assessment.covariance + by_link.flatten(4).flatten(2, 3)
        positions = ris[0].expand(*angles.shape[:2], 3)
        covariance = torch.diag_embed(torch.full_like(positions, UNKNOWN))
        reliable = torch.zeros_like(assessment.acquired)
        if len(ris) > 1:
            located, root = self.locate(angles, angle_covariance, ris)
            usable = finite_frames([located, root.square()], 2) & (status != Status.NON_FINITE)[:, None]
            positions = torch.where(usable[..., None], located, positions)
            covariance = torch.where(usable[..., None, None], root @ root.mT, covariance)
            with torch.no_grad():
                meet = is_well_located(located, root, angles, angle_covariance, ris)
            reliable = usable & assessment.acquired & meet

        grid: Shape = self.acquire.grid(problem)
        field = state.gains[..., None] * plane_response(state.angles, problem.ris_shape, centred=True)
        field = (field + resolved.other_field) * per_frame(problem.y_unit / problem.channel_unit, field)
        element_gains = (
            None if self.calibration is None else self.calibration(problem.phases).expand(len(field), -1, -1)
        )
        return MultiUserEstimate(
            positions=positions,
            position_covariance=covariance,
            reliable=reliable,
            bits=word_bits(state.log_posterior.argmax(-1), problem.graph.bits),
            llr=problem.graph.bit_llr(state.log_posterior),
            angles=angles,
            angle_covariance=angle_covariance,
            user_ris_channel=field if element_gains is None else field * element_gains[:, None],
            path_count=resolved.path_count,
            element_gains=element_gains,
            _state=state,
            grid_log_prob=state.grid_log_prob.unflatten(-1, grid),
            noise_var=state.noise_var * problem.y_unit**2,
            status=status,
            iterations=outcome.iterations,
        )
