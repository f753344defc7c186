"""How far the final estimates can be trusted: the coordinates' covariance, the misfit, and each user's flag."""

from dataclasses import dataclass

import torch
from scipy.stats import chi2
from torch import Tensor

from unfolded.receivers.lighting import same_configuration
from unfolded.receivers.misfit import EVEN_RESIDUAL, misfit_ratio
from unfolded.receivers.multi_user.direct import direct_subspace
from unfolded.receivers.multi_user.locate import sighting_error
from unfolded.receivers.multi_user.refine import fitting_weights, linearised, with_priors
from unfolded.receivers.multi_user.state import State
from unfolded.shortcuts import possibly_any
from unfolded.solvers.linalg import cholesky, diagonal, inverse, matvec, whiten
from unfolded.system.arrays import Array
from unfolded.system.channels import link_cascades, rotated, transmit
from unfolded.system.fitting.path_fit import PathFit, coordinate_blocks, project_on_parameters
from unfolded.system.fitting.subspace import Subspace
from unfolded.system.fitting.weights import DiagonalWeights, SampleWeights
from unfolded.tensors import abs2, one_if_zero, weighted_power

MIN_CONFIDENCE = 0.9  # that each of the user's paths is the right one
MIN_GAIN_SNR = 16.0  # of each path; noise alone reaches about 9 somewhere on the grid
MAX_INFLATION = 6.0  # of the angles' standard deviation, over what the noise alone would leave
GOOD_ENOUGH = 3e-6  # an angle error, about a millimetre, that counts as noise even where there is none
MAX_SPREAD = 0.1  # the position's standard deviation over its distance
FALSE_ALARM = 1e-4  # of the test that the RISs' rays meet
STUDENT = 3.0  # over the degrees of freedom, about what those tails add to a 95% ellipse


@dataclass(frozen=True)
class Assessment:
    covariance: Tensor  # of each user's coordinates [B, K, R J, R J]
    acquired: Tensor  # [B, K]: every path is found, settled, and not swamped by users who are not
    misfit: Tensor  # [B], the residual's power over the noise's


def assess(state: State) -> Assessment:
    problem, gains, y = state.problem, state.gains.flatten(1), state.through_ris
    weights, cascades, unknown = fitting_weights(state), linearised(state), direct_subspace(state)
    fit, links = weights.fit(cascades, state.symbols, y, unknown), gains.shape[1]
    spread = inverse(with_priors(fit.normal_matrix(gains), links))

    # A residual larger than the weights foresee widens the covariance, as does a step that is still to be made.
    residual = (y - transmit(state.symbols, state.path.sum(2)))[..., None]
    surplus = (residual.conj() * weights.weigh(residual)).real.flatten(1).sum(1)
    terms = torch.zeros_like(surplus) if state.direct is None else state.direct.terms.to(surplus.dtype)
    left = problem.samples - terms * state.gains.shape[1]
    fitted = links * (1 + problem.ris.coordinates / 2)
    freedom = (left * problem.rank - fitted).clamp_min(1)
    surplus = surplus / freedom
    if problem.is_sounding:
        # A noise level from so few configurations gives errors Student's tails.
        independent = (problem.samples / problem.repeats * problem.rank - fitted - terms).clamp_min(1)
        shared = _persistence(state, residual[..., 0]) * freedom / (independent * problem.repeats)
        surplus = surplus * shared.clamp_min(1) * (1 + STUDENT / independent)
    pending = matvec(spread, fit.descent(gains))
    of_noise, of_step = surplus.clamp_min(1)[:, None, None] * spread / 2, pending[:, :, None] * pending[:, None]
    variance = diagonal(of_noise + of_step).unflatten(1, (*state.gains.shape[1:], -1))
    misfit, noise_var = _misfit(state, residual[..., 0], left * problem.antennas - fitted)
    if possibly_any(is_distorted := misfit > EVEN_RESIDUAL):
        # Distortion follows the signal, so it pulls harder than noise of its power: each slot's own pull says how hard.
        pulls = _slot_pulls(state, weights, cascades, residual) @ spread
        # In few slots, the fit has taken up much of each pull.
        pulls = pulls * y.shape[1] / max(y.shape[1] - cascades.shape[3] - 1, 1)
        of_noise = torch.where(is_distorted[:, None, None], of_noise / 2 + pulls.mT @ pulls, of_noise)
    covariance = of_noise + of_step

    ideal = _ideal_variance(state, cascades, unknown, noise_var)
    if problem.channel_error is not None:
        drift = _channel_error_pull(state, weights, cascades, problem.channel_error) @ spread
        covariance, ideal = covariance + drift.mT @ drift, ideal + drift.square().sum(1)
    senses = problem.ris.tensor("senses", variance)[:, :2]
    found, best = ((x.view_as(variance)[..., 2:4] * senses).sum(-1) for x in (variance, ideal))
    strong = abs2(state.gains) > MIN_GAIN_SNR * variance[..., :2].sum(-1)
    settled = found < MAX_INFLATION**2 * (best + GOOD_ENOUGH**2)
    acquired = strong & settled & (state.doubt.confidence > MIN_CONFIDENCE)
    blocks = coordinate_blocks(covariance, state.gains.shape[1], len(problem.ris), problem.ris.coordinates)
    return Assessment(blocks, acquired.all(-1), misfit)


@torch.no_grad()
def _ideal_variance(state: State, cascades: Tensor, unknown: Subspace | None, noise_var: Tensor) -> Tensor:
    """Of every parameter [B, parameters], were noise all that is left."""
    y, gains = state.problem.y, state.gains.flatten(1)
    if state.problem.is_short or state.problem.any_uneven:
        normal = DiagonalWeights.equal(y).fit(cascades, state.symbols, y, unknown).normal_matrix(gains)
        return diagonal(inverse(with_priors(normal / noise_var[:, None, None], gains.shape[1]))) / 2
    # In a long block of even phases the links are all but orthogonal, so each is taken alone.
    columns = (cascades * weighted_power(state.symbols).sqrt()[:, :, None, None, :, None]).flatten(4).flatten(0, 2)
    gram = (columns.conj() @ columns.mT)[:, None, :, None]
    normal = PathFit(gram, gram[..., 0, 0]).normal_matrix(gains.reshape(-1, 1)).unflatten(0, gains.shape)
    return diagonal(inverse(with_priors(normal / noise_var[:, None, None, None], 1))).flatten(1) / 2


@torch.no_grad()
def _misfit(state: State, residual: Tensor, freedom: Tensor) -> tuple[Tensor, Tensor]:
    """The misfit [B], and the noise variance [B] that is left once distortion does not count as noise."""
    problem, whole = state.problem, state.problem.whole_y
    if state.direct is not None:
        whole = whole - transmit(state.symbols, state.direct.channel)
    quiet = problem.is_outside | (problem.rank == problem.antennas)[:, None]
    residual = problem.with_inside(residual, whole).flatten(1, 2)
    ratio, noise_var = misfit_ratio(residual, freedom, quiet, problem.known_noise_var, whole, problem.whole_y)
    return ratio, noise_var.minimum(state.noise_var)


@torch.no_grad()
def _persistence(state: State, residual: Tensor) -> Tensor:
    """[B]: 1 if a lone user's `residual` is new in each sample; more if a configuration's samples share it."""
    matched = state.symbols[:, 0, ..., None].conj() * residual
    per_slot = matched.sum(2)
    together = (per_slot.conj() * (same_configuration(state.problem.phases).to(per_slot.dtype) @ per_slot)).real
    return together.sum((1, 2)) / one_if_zero(abs2(matched).sum((1, 2, 3)))


def _slot_pulls(state: State, weights: SampleWeights, cascades: Tensor, residual: Tensor) -> Tensor:
    """Re J^H (each slot's part of `residual`) [B, T, parameters]."""
    per_user = torch.einsum("bkts,btsd->bktd", state.symbols.conj(), weights.weigh(residual)[..., 0])
    matches = torch.einsum("bkrjtd,bktd->btkrj", cascades.conj(), per_user).flatten(2, 3)
    return project_on_parameters(matches, state.gains.flatten(1)[:, None])


def _channel_error_pull(state: State, weights: SampleWeights, cascades: Tensor, modes: Tensor) -> Tensor:
    """Re J^H (what each mode of H's error adds to y) [B, E, parameters]."""
    problem, count = state.problem, modes.shape[1]
    incident = state.gains[..., None] * problem.ris.response(state.sources)
    stacked = rotated(link_cascades(modes.transpose(1, 2).flatten(2, 3), problem.phases, incident), state.offsets)
    added = transmit(state.symbols, stacked.sum(2)).unflatten(-1, (count, -1))
    matches = weights.matches(cascades.flatten(2, 3), state.symbols, added.mT).mT
    return project_on_parameters(matches.unflatten(-1, (-1, cascades.shape[3])), state.gains.flatten(1)[:, None])


def is_well_located(positions: Tensor, root: Tensor, sources: Tensor, covariance: Tensor, ris: Array) -> Tensor:
    """[B, K]: the rays meet to within their covariance, and at an angle wide enough to tell the distance."""
    factor, (error, slopes) = cholesky(covariance), sighting_error(positions, sources, ris)
    jacobian, miss = whiten(factor, slopes), whiten(factor, error[..., None])[..., 0]
    best_spread = inverse(jacobian.mT @ jacobian)
    gap = miss - matvec(jacobian @ best_spread, matvec(jacobian.mT, miss))
    meet = gap.square().sum(-1) < chi2.isf(FALSE_ALARM, max(int(ris.senses.sum()) - 3, 1))
    offsets = ris.toward(positions[..., None, :])
    # Near a singular geometry a formula's own linearisation can look harmless, so the geometry is asked as well.
    spread = root.square().sum((-2, -1)).maximum(diagonal(best_spread).sum(-1)).sqrt()
    return meet & (spread < MAX_SPREAD * offsets.norm(dim=-1).amin(-1)) & ris.faces(offsets).all(-1)
