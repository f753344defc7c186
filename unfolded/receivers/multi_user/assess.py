"""How far the final estimates can be trusted: the angles' covariance, and each user's `reliable` flag."""

from dataclasses import dataclass

from scipy.stats import chi2
from torch import Tensor

from unfolded.receivers.multi_user.refine import fitting_weights, with_priors
from unfolded.receivers.multi_user.state import State
from unfolded.receivers.multi_user.weights import DiagonalWeights, SampleWeights
from unfolded.receivers.path_fit import project_on_parameters
from unfolded.solvers.linalg import cholesky, diagonal, inverse, matvec, whiten
from unfolded.system.arrays import plane_response
from unfolded.system.channels import link_cascades, transmit
from unfolded.system.geometry import arrival_angles, arrival_jacobian
from unfolded.tensors import abs2

MIN_CONFIDENCE = 0.9  # that each of the user's paths is the right one
MIN_GAIN_SNR = 16.0  # of each path; noise alone reaches about 9 somewhere on the grid
MAX_INFLATION = 6.0  # of the angles' standard deviation, over what the noise alone would leave
GOOD_ENOUGH = 3e-6  # an angle error, about a millimetre, that counts as noise even where there is none
MAX_SPREAD = 0.1  # the position's standard deviation over its distance
FALSE_ALARM = 1e-4  # of the test that the RISs' rays meet


@dataclass(frozen=True)
class Assessment:
    covariance: Tensor  # of each user's angles [B, K, 2 R, 2 R]
    acquired: Tensor  # [B, K]: every path is found, settled, and not swamped by users who are not


def assess(state: State) -> Assessment:
    problem, gains = state.problem, state.gains.flatten(1)
    weights, cascades = fitting_weights(state), problem.sloped_cascades(state.angles)
    fit = weights.fit(cascades, state.symbols, problem.y)
    spread = inverse(with_priors(fit.normal_matrix(gains)))

    # A residual larger than the weights foresee widens the covariance, as does a step that is still to be made.
    residual = (problem.y - transmit(state.symbols, state.path.sum(2)))[..., None]
    misfit = (residual.conj() * weights.weigh(residual)).real.flatten(1).sum(1)
    freedom = (problem.y.shape[1] * problem.y.shape[2] * problem.rank - 2 * gains.shape[1]).clamp_min(1)
    pending = matvec(spread, fit.descent(gains))
    covariance = (misfit / freedom).clamp_min(1)[:, None, None] * spread / 2 + pending[:, :, None] * pending[:, None]
    variance = diagonal(covariance).unflatten(1, (*state.gains.shape[1:], 4))

    plain = DiagonalWeights.equal(problem.y).fit(cascades, state.symbols, problem.y)
    ideal = diagonal(inverse(with_priors(plain.normal_matrix(gains) / state.noise_var[:, None, None]))) / 2
    if problem.channel_error is not None:
        drift = _channel_error_pull(state, weights, cascades, problem.channel_error) @ spread
        covariance, ideal = covariance + drift.mT @ drift, ideal + drift.square().sum(1)
    inflation = variance[..., 2:].sum(-1) / (ideal.view_as(variance)[..., 2:].sum(-1) + GOOD_ENOUGH**2)
    strong = abs2(state.gains) > MIN_GAIN_SNR * variance[..., :2].sum(-1)
    acquired = strong & (state.confidence > MIN_CONFIDENCE) & (inflation < MAX_INFLATION**2)
    return Assessment(user_angle_blocks(covariance, state.gains.shape[1]), acquired.all(-1))


def user_angle_blocks(matrix: Tensor, users: int) -> Tensor:
    """Each user's angle block [B, K, 2 R, 2 R] of a matrix over every link's four real parameters."""
    by_link = matrix.reshape(len(matrix), users, -1, 4, users, matrix.shape[-1] // (4 * users), 4)
    return by_link[:, :, :, 2:, :, :, 2:].diagonal(dim1=1, dim2=4).movedim(-1, 1).flatten(4).flatten(2, 3)


def _channel_error_pull(state: State, weights: SampleWeights, cascades: Tensor, modes: Tensor) -> Tensor:
    """Re J^H (what each mode of H's error adds to y) [B, E, parameters]."""
    problem, count = state.problem, modes.shape[1]
    incident = state.gains[..., None] * plane_response(state.angles, problem.ris_shape, centred=True)
    stacked = link_cascades(modes.transpose(1, 2).flatten(2, 3), problem.phases, incident).sum(2)
    added = transmit(state.symbols, stacked).unflatten(-1, (count, -1))
    matches = weights.matches(cascades, state.symbols, added.mT).mT
    return project_on_parameters(matches.unflatten(-1, (-1, 3)), state.gains.flatten(1)[:, None])


def is_well_located(positions: Tensor, root: Tensor, angles: Tensor, covariance: Tensor, ris: Tensor) -> Tensor:
    """[B, K]: the rays meet to within their covariance, and at an angle wide enough to tell the distance."""
    factor = cholesky(covariance)
    jacobian = whiten(factor, arrival_jacobian(positions, ris))
    miss = whiten(factor, (angles - arrival_angles(positions, ris)).flatten(-2)[..., None])[..., 0]
    best_spread = inverse(jacobian.mT @ jacobian)
    gap = miss - matvec(jacobian @ best_spread, matvec(jacobian.mT, miss))
    meet = gap.square().sum(-1) < chi2.isf(FALSE_ALARM, 2 * len(ris) - 3)
    distance = (positions[..., None, :] - ris).norm(dim=-1).amin(-1)
    # Near a singular geometry a formula's own linearisation can look harmless, so the geometry is asked as well.
    spread = root.square().sum((-2, -1)).maximum(diagonal(best_spread).sum(-1)).sqrt()
    return meet & (spread < MAX_SPREAD * distance)
