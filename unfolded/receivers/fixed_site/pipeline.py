"""The fixed-site pipeline: acquire, refine and detect in rounds."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from unfolded.receivers.fixed_site.grid import PathSearch
from unfolded.receivers.fixed_site.search import noise_level, spectrum
from unfolded.receivers.fixed_site.state import Problem, State, blank_state, pose
from unfolded.receivers.misfit import EVEN_RESIDUAL, MISFIT_LIMIT_DB, misfit_ratio
from unfolded.receivers.stage import as_stage, run_stage, search_in, started
from unfolded.solvers.loop import Outcome, Solver, Status
from unfolded.support.errors import require
from unfolded.support.tensors import abs2, per_frame, where
from unfolded.system.channels import (
    centre_phasor,
    link_cascades,
    ris_bs_channel,
    rotated,
    rotation,
    wrap_path_angles,
)
from unfolded.system.fitting.atoms import parameter_root
from unfolded.system.frames import FixedSiteObservation

# A reliable frame expects neither its NMSE nor its BER to be above this.
MAX_ERROR = 1e-2
# A slot's energy over the mean. Random phases reach about 6.
MAX_PEAK = 10.0
# The squared coherence from which paths look alike at the BS, as so many subcarriers see it.
ALIKE, MAX_SUBCARRIERS = 0.6, 256
# The most complex numbers that such paths may fit for each slot.
MAX_FITTED = 0.6
# Paths per RIS, where `acquire` does not say.
DEFAULT_ROOM = 8


@dataclass(frozen=True)
class FixedSiteEstimate:
    """The result of a `FixedSiteReceiver`.

    In a wide band, the channels have an axis of subcarriers before that of the antennas. `bits` and `llr` are then
    [B, T, 2 S], with each subcarrier's two side by side.
    """

    ris_bs_channel: Tensor  # H in slot 0 [B, R, M, N]
    reliable: Tensor  # [B]
    bits: Tensor  # [B, T, 2]
    llr: Tensor  # ln P(0) / P(1) [B, T, 2]
    path_angles: Tensor  # [B, R, P, 3], or 4 with a planar BS's v second; path 0 is the line of sight
    path_gains: Tensor  # [B, R, P], referred to element 0; zero where there is no path
    noise_var: Tensor  # [B]
    status: Tensor  # [B], values of Status
    iterations: Tensor  # [B]
    _state: State
    frequency_offset: Tensor | None = None  # [B], of the carrier, in cycles per block; zero where none shows
    direct_channel: Tensor | None = None  # [B, M], straight to the BS, in slot 0; likewise
    misfit_db: Tensor | None = None  # [B], the residual's power over the noise's
    path_delays: Tensor | None = None  # [B, R, P], in seconds, in a wide band

    def cascade(self, observation: FixedSiteObservation) -> Tensor:
        """The site's channel in each slot of `observation` [B, T, M], or [B, T, S, M]."""
        links = link_cascades(self.ris_bs_channel, observation.ris_phases, observation.site_ris_channel[:, None])
        direct = 0 if self.direct_channel is None else self.direct_channel[:, None]
        cascade = links.sum((1, 2)).view(observation.y.shape) + direct
        return rotated(cascade.flatten(2), self.frequency_offset, centred=False).view(cascade.shape)

    def channel_error(self) -> Tensor:
        """[B, E, R, M, N]: H is off by these, weighted by real unit Gaussians. Stage 2 takes it as `channel_error`."""
        state, atoms = self._state, self._state.problem.atoms
        fit = state.fit(state.angles, state.active)
        # The priors keep atoms that coincide finite.
        root = parameter_root(fit, state.gains, state.noise_var, prior=state.noise_var[:, None])
        root = root if root.is_meta else root[:, root.any(2).any(0)]
        modes = atoms.channel_modes(state.angles, state.gains, root)
        modes = state.problem.words.with_unused(modes, 3).squeeze(3)  # a narrow band has no axis of subcarriers
        return modes * per_frame(state.problem.gain_unit * _to_first_slot(state), modes)


class FixedSiteReceiver(Solver[State]):
    """Maps a `FixedSiteObservation` to a `FixedSiteEstimate`. `make_receiver` builds the presets.

    Args:
        acquire, refine, detect: each maps (state, round) to a state, in this order in every round. A list of
            stages runs them one after the other.
        iterations: j_max, the cap on rounds, and the depth once unfolded.
        tolerance: delta_chi, on the squared change of the log-likelihood.
        track: finds a direct path and a carrier offset, after `refine` in every round.
    """

    skips_finished_frames = True
    solves = "fixed_site"

    def __init__(
        self,
        acquire: nn.Module,
        refine: nn.Module,
        detect: nn.Module,
        iterations: int = 60,
        tolerance: float = 1e-3,
        track: nn.Module | None = None,
    ) -> None:
        super().__init__(iterations, tolerance)
        self.acquire, self.refine = as_stage("acquire", acquire), as_stage("refine", refine)
        self.detect, self.track = as_stage("detect", detect), None if track is None else as_stage("track", track)
        is_mine = search_in(self.acquire, "multi_user") is None
        require(is_mine, "acquire must be a fixed-site search, such as GreedySearch.")

    @property
    def _search(self) -> PathSearch:
        return search_in(self.acquire, "fixed_site") or PathSearch(DEFAULT_ROOM)

    def pose(self, observation: FixedSiteObservation) -> Problem:
        require(isinstance(observation, FixedSiteObservation), "A fixed-site receiver needs fixed-site frames.")
        return pose(observation)

    def init(self, problem: Problem) -> State:
        state = blank_state(problem, self._search.max_paths, self._search.grid_points)
        return started(state, self.track, self.acquire, self.refine, self.detect)

    def step(self, state: State, layer: int) -> State:
        for stage in (self.acquire, self.refine, self.track, self.detect):
            state = state if stage is None else run_stage(stage, state, layer)
        return state

    def change(self, previous: State, state: State) -> Tensor:
        # On the grid, two rounds can pick the same atoms and so the same objective, with all refinement still to come.
        on_grid = (state.grid_prior_var != previous.grid_prior_var).any(-1)
        # What tracking has just found shows in the objective only a round later.
        is_new = (state.has_direct != previous.has_direct) | ((_offset(state) != 0) != (_offset(previous) != 0))
        return (state.objective - previous.objective).square() + (on_grid | is_new) * self.tolerance

    def _distrust(self, outcome: Outcome[State]) -> Tensor:
        """A residual above the noise: learned steps can lose a path that classical ones keep."""
        excess = (10 * _misfit(outcome.state).log10() - MISFIT_LIMIT_DB).clamp_min(0)
        return excess.nan_to_num(math.inf).masked_fill(outcome.status == Status.NON_FINITE, math.inf)

    def result(self, outcome: Outcome[State]) -> FixedSiteEstimate:
        state, problem, atoms = outcome.state, outcome.state.problem, outcome.state.problem.atoms
        status = outcome.status.masked_fill(~problem.finite, Status.NON_FINITE)
        turn, residual = _to_first_slot(state), state.filled_residual
        gains = state.gains * per_frame(problem.gain_unit * turn, state.gains)
        paths, words, band = atoms.paths(state.angles, gains), problem.words, problem.whole_band
        angles = wrap_path_angles(paths.angles, atoms.bs, atoms.ris)
        if self._search.keeps_to_visible:
            at_bs = atoms.bs.nearest_visible(angles[..., :-2])
            angles = torch.cat([at_bs, atoms.ris.nearest_visible(angles[..., -2:])], -1)
        misfit = _misfit(state)
        direct = torch.zeros_like(problem.over_slots(residual)) if state.direct is None else state.direct
        direct = words.with_unused(direct, 1)
        llr = state.llr if problem.missing is None else where(problem.missing.rows, problem.prior_llr, state.llr)
        llr = words.on_subcarriers(llr, 1).flatten(2)
        return FixedSiteEstimate(
            ris_bs_channel=ris_bs_channel(paths, atoms.bs, atoms.ris, centred=True, band=band),
            reliable=_is_reliable(state, misfit) & (status != Status.NON_FINITE),
            bits=(llr <= 0).long(),
            llr=llr,
            path_angles=angles,
            path_gains=gains * centre_phasor(paths.angles, atoms.bs, atoms.ris).conj(),
            noise_var=state.noise_var * problem.y_unit**2,
            status=status,
            iterations=outcome.iterations,
            _state=state,
            frequency_offset=_offset(state),
            direct_channel=direct * per_frame(problem.y_unit * turn, direct),
            misfit_db=10 * misfit.log10(),
            path_delays=paths.delays,
        )


def _misfit(state: State) -> Tensor:
    """The residual's power over the noise's [B]."""
    residual, problem = state.filled_residual, state.problem
    everywhere = torch.ones_like(residual[:, 0], dtype=torch.bool)
    freedom = residual[0].numel() - state.fitted
    return misfit_ratio(residual, freedom, everywhere, problem.known_noise_var, state.through_ris, problem.y)[0]


def _offset(state: State) -> Tensor:
    return torch.zeros_like(state.noise_var) if state.offset is None else state.offset


def _to_first_slot(state: State) -> Tensor:
    """What turns a channel at the block's middle into that in slot 0 [B]."""
    return rotation(_offset(state), state.problem.atoms.reflected.shape[2])[:, 0]


@torch.no_grad()
def _is_reliable(state: State, misfit: Tensor) -> Tensor:
    """The error is what noise leaves in the fitted parameters, plus what stands out of the residual's spectrum."""
    residual = state.filled_residual
    noise_edge = 1.3 * sum(math.sqrt(size) for size in residual.shape[1:]) ** 2 * noise_level(residual)
    unexplained = (spectrum(residual) - noise_edge[:, None]).clamp_min(0).sum(1)
    error = unexplained + state.problem.atoms.parameters / 2 * state.active.sum((1, 2)) * state.noise_var
    accurate = error < MAX_ERROR * abs2(state.through_ris - residual).sum((1, 2))
    bit_error = torch.sigmoid(-state.llr.abs()).mean(2) * (state.problem.data_gain > 0)
    # Under uneven phases a small residual can stand for a large error, in a direction that they barely light.
    accurate = accurate & (~state.problem.is_uneven | (misfit < EVEN_RESIDUAL))
    if state.problem.data_shares.any():
        # Where a few slots hold much of the energy, spurious paths can make up for a wrong symbol in one.
        energy = abs2(state.cascade).sum(2).unflatten(1, (-1, state.problem.words.per_slot)).sum(2)
        accurate = accurate & ~(state.problem.is_uneven & (energy.amax(1) > MAX_PEAK * energy.mean(1)))
    return accurate & ~_is_crowded(state) & (bit_error.mean(1) < MAX_ERROR)


def _is_crowded(state: State) -> Tensor:
    """[B]: so many paths look alike at the BS that, in so few slots, they could fit anything from there."""
    atoms = state.problem.atoms
    at_bs = atoms.responses(state.angles, slopes=False, part=slice(MAX_SUBCARRIERS))[0].flatten(3).flatten(1, 2)
    is_alike = abs2(at_bs @ at_bs.mH) > ALIKE * at_bs.shape[-1] ** 2
    # Each has a gain and two angles at its RIS, except for a line of sight.
    fitted = state.active * (1 + (torch.arange(state.active.shape[-1], device=at_bs.device) > 0))
    return (is_alike * fitted.flatten(1)[:, None]).sum(2).amax(1) > MAX_FITTED * atoms.reflected.shape[2]
