"""How far the final estimates can be trusted: the coordinates' covariance, the misfit, and each user's flag."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from unfolded.receivers.illumination import same_configuration
from unfolded.receivers.misfit import EVEN_RESIDUAL, misfit_ratio
from unfolded.receivers.multi_user.direct.fit import direct_subspace
from unfolded.receivers.multi_user.estimate import Reason
from unfolded.receivers.multi_user.noise import fitting_weights
from unfolded.receivers.multi_user.paths.refine import KNOWN_SYMBOL, left_by_paths
from unfolded.receivers.multi_user.state import State
from unfolded.solvers.linalg import diagonal, matvec
from unfolded.support.shortcuts import possibly_any
from unfolded.support.tensors import abs2, one_if_zero, padded, weighted_power
from unfolded.system.channels import despread, transmit
from unfolded.system.fitting.fitter import Fitter
from unfolded.system.fitting.path_fit import PathFit, coordinate_blocks, project_on_parameters
from unfolded.system.fitting.subspace import Subspace
from unfolded.system.fitting.weights import DiagonalWeights, SampleWeights
from unfolded.system.waveform.band import by_chance

MIN_CONFIDENCE = 0.9  # that each of the user's paths is the right one
MIN_GAIN_SNR = 16.0  # of each path; noise alone reaches about 9 somewhere on the grid
MAX_INFLATION = 6.0  # of the angles' standard deviation, over what the noise alone would leave
MAX_MISFIT = 1.5  # of a short block with reflections
GOOD_ENOUGH = 3e-6  # an angle error, about a millimetre, that counts as noise even where there is none
STUDENT = 3.0  # over the degrees of freedom, about what those tails add to a 95% ellipse


@dataclass(frozen=True)
class Assessment:
    covariance: Tensor  # of each user's coordinates [B, K, R J, R J]
    faults: dict[Reason, Tensor]  # each [B, K]
    misfit: Tensor  # [B], the residual's power over the noise's
    of_channel: Tensor | None  # the part of the covariance that H's error causes


def assess(state: State, blur: Tensor) -> tuple[State, Assessment]:
    """Of each link's first path, to whose covariance its others add `blur` [B, K, R, J, J].

    A frame that lacks only a last step takes it.
    """
    state = _with_free_offsets(state)
    problem = state.problem
    gains = state.gains.flatten(1)
    weights = fitting_weights(state)
    cascades = state.columns()
    unknown = direct_subspace(state)
    fit = weights.fit(cascades, state.symbols, left_by_paths(state), unknown)
    spread = 2 * Fitter(prior=1.0).covariance(fit, gains)
    state, pending = _after_last_step(state, matvec(spread, fit.matched_by_parameter(gains)))
    residual = left_by_paths(state)[..., None]

    # A residual larger than the weights foresee widens the covariance, as does a step that is still to be made.
    surplus = (residual.conj() * weights.weigh(residual)).real.flatten(1).sum(1)
    terms = torch.zeros_like(surplus) if state.direct is None else state.direct.terms.to(surplus.dtype)
    left = problem.samples - terms * problem.direct_unknowns
    count = state.arrivals.shape[-1]
    fitted = state.paths.active.sum((1, 2, 3)).to(surplus.dtype) * (1 + count / 2)
    freedom = (left * problem.rank - fitted).clamp_min(1)
    surplus = surplus / freedom / problem.noise_share
    if problem.plan.is_sounding:
        surplus = surplus * _sounding_widening(state, residual[..., 0], fitted, terms)
    of_noise = surplus.clamp_min(1)[:, None, None] * spread / 2
    of_step = pending[:, :, None] * pending[:, None]
    variance = diagonal(of_noise + of_step).unflatten(1, (*state.gains.shape[1:], -1))
    misfit, noise_var = _misfit(state, residual[..., 0], left * problem.antennas - fitted)
    if possibly_any(is_distorted := misfit > EVEN_RESIDUAL):
        # Distortion follows the signal, so it pulls harder than noise of its power: each slot's own pull says how hard.
        pulls = _slot_pulls(state, weights, cascades, residual) @ spread
        # In few slots, the fit has taken up much of each pull.
        pulls = pulls * problem.plan.slots / max(problem.plan.slots - cascades.shape[3] - 1, 1)
        of_noise = torch.where(is_distorted[:, None, None], of_noise / 2 + pulls.mT @ pulls, of_noise)
    covariance = of_noise + of_step

    ideal = _ideal_variance(state, cascades, unknown, noise_var)
    of_channel = None
    blocks = partial(coordinate_blocks, users=state.gains.shape[1], surfaces=len(problem.ris), count=count)
    if problem.channel_error is not None:
        drift = _channel_error_pull(state, weights, cascades, problem.channel_error) @ spread
        covariance = covariance + drift.mT @ drift
        ideal = ideal + drift.square().sum(1)
        of_channel = blocks(drift.mT @ drift)
    faults = _faults(state, variance, ideal.view_as(variance), misfit)
    if state.uncertainty.spread is not None:
        blur = blur + padded(state.uncertainty.spread, blur.shape[-2:])
    by_link = torch.diag_embed(blur.movedim(2, -1), dim1=2, dim2=4).flatten(4).flatten(2, 3)  # [B, K, R J, R J]
    return state, Assessment(blocks(covariance) + by_link, faults, misfit, of_channel)


def _with_free_offsets(state: State) -> State:
    """Users with a prior are likely to move. In a few slots, Doppler shifts too small to show still bend the angles."""
    problem, paths = state.problem, state.paths
    if problem.expected is None or not problem.plan.frees_offsets:
        return state
    frames = problem.expected.is_given.any(1) | paths.has("offset")
    return replace(state, paths=paths.with_shared("offset", paths.shared("offset"), frames))


def _after_last_step(state: State, step: Tensor) -> tuple[State, Tensor]:
    """With `step` [B, parameters] taken in the frames that are done, and the step that is then still to be made."""
    is_done = (state.progress.is_done & ~state.progress.is_unsettled)[:, None]
    if (expected := state.problem.expected) is not None:
        # The step takes the prior's pull out again, since the position gets the prior in full.
        is_done = is_done | expected.is_given.repeat_interleave(step.shape[1] // state.gains.shape[1], 1)
    if not possibly_any(is_done):
        return state, step
    first = state.paths.first(1)
    move = (step * is_done).nan_to_num(0.0).view(*first.gains.shape, -1)
    gains = first.gains + torch.complex(move[..., 0], move[..., 1])
    return state.with_path_set(state.paths.with_first(first.values + move[..., 2:], gains)), step * ~is_done


def _faults(state: State, variance: Tensor, ideal: Tensor, misfit: Tensor) -> dict[Reason, Tensor]:
    """From the `variance` of each link's parameters [B, K, R, 2 + J], and the `ideal` one in noise alone."""
    senses = state.problem.ris.tensor("senses", variance)[:, :2]
    found, best = ((x[..., 2:4] * senses).sum(-1) for x in (variance, ideal))
    is_precise = (found < MAX_INFLATION**2 * (best + GOOD_ENOUGH**2)).all(-1)
    if state.problem.plan.leave_one_out:
        # In so few slots, wrong paths can take up much of a residual, and so hide how large it is.
        is_precise = is_precise & ~(state.paths.any_reflections & (misfit > MAX_MISFIT))[:, None]
    else:
        # With the symbols known, what reflections leave is more of them, and the covariance allows for that.
        is_multipath = state.paths.has_reflections.all((1, 2)) & (state.symbol_var.mean((1, 2, 3)) < KNOWN_SYMBOL)
        is_precise = is_precise | is_multipath[:, None]
    needed = by_chance(MIN_GAIN_SNR, state.problem.band) * variance[..., :2].sum(-1)
    return {
        Reason.WEAK_SIGNAL: ~(abs2(state.gains) > needed).all(-1),
        Reason.AMBIGUOUS: ~(state.uncertainty.confidence > MIN_CONFIDENCE).all(-1),
        Reason.UNEXPLAINED: ~is_precise,
        Reason.SILENT: state.uncertainty.activity < 0,
    }


@torch.no_grad()
def _ideal_variance(state: State, cascades: Tensor, unknown: Subspace | None, noise_var: Tensor) -> Tensor:
    """Of every parameter [B, parameters], were noise all that is left."""
    y = state.problem.y
    gains = state.gains.flatten(1)
    if state.problem.plan.leave_one_out or state.problem.plan.any_uneven:
        fit = DiagonalWeights.equal(y).fit(cascades, state.symbols, y, unknown)
        return noise_var[:, None] * diagonal(Fitter(prior=noise_var[:, None]).covariance(fit, gains))
    # In a long block of even phases the links are all but orthogonal, so each is taken alone.
    columns = cascades.mT * weighted_power(state.symbols).sqrt()[:, :, None, None, None]
    columns = columns.reshape(gains.numel(), cascades.shape[3], -1)
    noise_var = noise_var[:, None].expand(gains.shape)
    gram = (columns @ columns.mH).mT[:, None, :, None]
    noise_var = noise_var.reshape(-1, 1)
    variance = diagonal(Fitter(prior=noise_var).covariance(PathFit(gram, gram[..., 0, 0]), gains.reshape(-1, 1)))
    return (noise_var * variance).view(len(gains), -1)


@torch.no_grad()
def _misfit(state: State, residual: Tensor, freedom: Tensor) -> tuple[Tensor, Tensor]:
    """The misfit [B], and the noise variance [B] that is left once distortion does not count as noise."""
    problem = state.problem
    whole = state.without_direct
    quiet = problem.is_outside | (problem.rank == problem.live_antennas)[:, None]
    residual = problem.with_inside(residual, whole).flatten(1, 2)
    if problem.missing is not None:
        is_dead = torch.arange(problem.antennas, device=whole.device) >= problem.live_antennas[:, None]
        residual = problem.missing.filled(residual, is_dead)
    if problem.band is not None and (unknown := direct_subspace(state)) is not None:
        # Each subcarrier's own fit leaves some of its samples far quieter than others.
        kept = (1 - unknown.leverage).clamp_min(0.02)
        residual = residual * (kept.mean(1, keepdim=True) / kept).sqrt()[..., None]
    ratio, noise_var = misfit_ratio(residual, freedom, quiet, problem.known_noise_var, whole, problem.whole_y)
    return ratio, noise_var.minimum(state.noise_var)


def _sounding_widening(state: State, residual: Tensor, fitted: Tensor, terms: Tensor) -> Tensor:
    """[B]. A configuration's samples may share their error, and a noise level from so few gives Student's tails."""
    problem, plan = state.problem, state.problem.plan
    samples = plan.slots * residual.shape[2]
    rank = problem.rank
    matched = (state.symbols[:, 0, ..., None].conj() * residual).detach()  # [B, T, S, D]
    if problem.band is not None:
        # It is judged at the path's own delay, where it has one sample in each slot.
        at_delay = problem.space.factors(state.arrivals)[0][:, 0].conj()  # [B, 1, S]
        along_first_mode = problem.narrowed().gathered(matched[:, None, None, :, 0])[:, 0, 0, :, 0]  # [B, T, S]
        matched = (along_first_mode * at_delay)[..., None].detach()
        rank = torch.ones_like(rank)
    per_slot = matched.sum(2)
    together = (per_slot.conj() * (same_configuration(problem.phases).to(per_slot.dtype) @ per_slot)).real
    # 1 if the residual is new in each sample.
    persistence = together.sum((1, 2)) / one_if_zero(abs2(matched).sum((1, 2, 3)))
    independent = (samples / plan.repeats * rank - fitted - terms).clamp_min(1)
    kept = ((samples - terms) * rank - fitted).clamp_min(1)
    return (persistence * kept / (independent * plan.repeats)).clamp_min(1) * (1 + STUDENT / independent)


def _slot_pulls(state: State, weights: SampleWeights, cascades: Tensor, residual: Tensor) -> Tensor:
    """Re J^H (each slot's part of `residual`) [B, T, parameters]."""
    per_user = despread(state.symbols, weights.weigh(residual)[..., 0])
    matches = torch.einsum("bkrjtd,bktd->btkrj", cascades.conj(), per_user).flatten(2, 3)
    matches = matches.unflatten(1, (state.problem.plan.slots, -1)).sum(2)
    return project_on_parameters(matches, state.gains.flatten(1)[:, None])


def _channel_error_pull(state: State, weights: SampleWeights, cascades: Tensor, modes: Tensor) -> Tensor:
    """Re J^H (what each mode of H's error adds to y) [B, E, parameters]."""
    problem = state.problem
    stacked = state.paths.cascades(modes.movedim(1, -3).flatten(-3, -2), problem.phases)  # [B, K, R, T, E D]
    added = transmit(state.symbols, stacked.sum(2)).unflatten(-1, (modes.shape[1], -1))
    matches = weights.matches(cascades.flatten(2, 3), state.symbols, added.mT).mT
    return project_on_parameters(matches.unflatten(-1, (-1, cascades.shape[3])), state.gains.flatten(1)[:, None])
