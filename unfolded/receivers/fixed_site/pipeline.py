"""The fixed-site pipeline: acquire, refine and detect in rounds."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded.errors import require
from unfolded.receivers.fixed_site.atoms import channel_modes, parameter_root
from unfolded.receivers.fixed_site.grid import PathSearch
from unfolded.receivers.fixed_site.search import noise_level, spectrum
from unfolded.receivers.fixed_site.state import Problem, State, blank_state, pose
from unfolded.solvers.component import Component
from unfolded.solvers.loop import Outcome, Solver, Status
from unfolded.system.arrays import wrap
from unfolded.system.channels import Paths, centre_phasor, ris_bs_channel
from unfolded.system.frames import FixedSiteObservation
from unfolded.tensors import abs2, constant, per_frame

# A reliable frame expects neither its NMSE nor its BER to be above this.
MAX_ERROR = 1e-2


@dataclass(frozen=True)
class FixedSiteEstimate:
    ris_bs_channel: Tensor  # H [B, R, M, N]
    reliable: Tensor  # [B]
    bits: Tensor  # [B, T, 2]
    llr: Tensor  # ln P(0) / P(1) [B, T, 2]
    path_angles: Tensor  # [B, R, P, 3]; path 0 is the line of sight
    path_gains: Tensor  # [B, R, P], referred to element 0; zero where there is no path
    noise_var: Tensor  # [B]
    status: Tensor  # [B], values of Status
    iterations: Tensor  # [B]
    _state: State

    def channel_error(self) -> Tensor:
        """[B, E, R, M, N]: H is off by these, weighted by real unit Gaussians. Stage 2 takes it as `channel_error`."""
        state, atoms = self._state, self._state.problem.atoms
        fit = atoms.fit(state.angles, state.active, state.symbols, state.problem.y)
        # Unit-power gains and angles within the visible range: this keeps atoms that coincide finite.
        prior = state.noise_var[:, None] * constant([1, 1, 1.5, 1.5, 1.5], state.angles).repeat(fit.matched.shape[1])
        root = parameter_root(fit, state.gains, state.noise_var, prior)
        root = root if root.is_meta else root[:, root.any(2).any(0)]
        modes = channel_modes(state.angles, state.gains, root, atoms.antennas, atoms.ris_shape)
        return modes * per_frame(state.problem.gain_unit, modes)


class FixedSiteReceiver(Solver[State]):
    """Maps a `FixedSiteObservation` to a `FixedSiteEstimate`. `make_receiver` builds the presets.

    Args:
        acquire, refine, detect: each maps (state, round) to a state, in this order in every round.
        iterations: j_max, the cap on rounds, and the depth once unfolded.
        tolerance: delta_chi, on the squared change of the log-likelihood.
    """

    skips_finished_frames = True
    solves = "fixed_site"

    def __init__(
        self, acquire: PathSearch, refine: Component, detect: Component, iterations: int = 60, tolerance: float = 1e-3
    ) -> None:
        super().__init__(iterations, tolerance)
        require(isinstance(acquire, PathSearch), "acquire must be a fixed-site search, such as GreedySearch.")
        self.acquire, self.refine, self.detect = acquire, refine, detect

    def pose(self, observation: FixedSiteObservation) -> Problem:
        require(isinstance(observation, FixedSiteObservation), "A fixed-site receiver needs fixed-site frames.")
        return pose(observation)

    def init(self, problem: Problem) -> State:
        return self.acquire.start(blank_state(problem, self.acquire.max_paths, self.acquire.grid_points))

    def step(self, state: State, layer: int) -> State:
        return self.detect(self.refine(self.acquire(state, layer), layer), layer)

    def change(self, previous: State, state: State) -> Tensor:
        # On the grid, two rounds can pick the same atoms and so the same objective, with all refinement still to come.
        on_grid = (state.grid_prior_var != previous.grid_prior_var).any(-1)
        return (state.objective - previous.objective).square() + on_grid * self.tolerance

    def result(self, outcome: Outcome[State]) -> FixedSiteEstimate:
        state, problem, atoms = outcome.state, outcome.state.problem, outcome.state.problem.atoms
        status = outcome.status.masked_fill(~problem.finite, Status.NON_FINITE)
        gains = state.gains * per_frame(problem.gain_unit, state.gains)
        return FixedSiteEstimate(
            ris_bs_channel=ris_bs_channel(Paths(state.angles, gains), atoms.antennas, atoms.ris_shape, centred=True),
            reliable=_is_reliable(state) & (status != Status.NON_FINITE),
            bits=(state.llr <= 0).long(),
            llr=state.llr,
            path_angles=wrap(state.angles),
            path_gains=gains * centre_phasor(state.angles, atoms.antennas, atoms.ris_shape).conj(),
            noise_var=state.noise_var * problem.y_unit**2,
            status=status,
            iterations=outcome.iterations,
            _state=state,
        )


@torch.no_grad()
def _is_reliable(state: State) -> Tensor:
    """The error is what noise leaves in the fitted parameters, plus what stands out of the residual's spectrum."""
    residual = state.residual
    noise_edge = 1.3 * sum(math.sqrt(size) for size in residual.shape[1:]) ** 2 * noise_level(residual)
    unexplained = (spectrum(residual) - noise_edge[:, None]).clamp_min(0).sum(1)
    error = unexplained + 2.5 * state.active.sum((1, 2)) * state.noise_var
    accurate = error < MAX_ERROR * abs2(state.problem.y - residual).sum((1, 2))
    doubt = torch.sigmoid(-state.llr.abs()).mean(2) * (state.problem.data_gain > 0)
    return accurate & (doubt.mean(1) < MAX_ERROR)
