"""Which of a link's paths is its line of sight, and how much the others, fitted or not, blur its angles."""

import itertools
import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded.receivers.multi_user.link_fit import LinkFit, LinkModel
from unfolded.receivers.multi_user.locate import WeightedLocate
from unfolded.receivers.multi_user.state import State
from unfolded.receivers.multi_user.survey import Survey, typical
from unfolded.solvers.linalg import identity, inverse
from unfolded.system.arrays import Array
from unfolded.system.fitting.path_set import PathSet
from unfolded.tensors import abs2, constant, one_if_zero

# Of the fitter, for the paths as they are and for their mirror image.
STEPS, MIRROR_STEPS = 2, 4
# What a new path would be worth in noise alone, and the share of anything beyond that leaks into other directions.
NOISE_PEAK, SIDE_LOBE = 12.0, 0.15
# In a short block that is not explained, wrong paths can have taken up all but one part in this many of the residual.
OVERFIT = 3.0
# In beamwidths: where a path that is too weak or too close to be fitted may hide in the line of sight's beam.
RING = [(r * math.cos(turn * math.pi / 4), r * math.sin(turn * math.pi / 4)) for r in (0.2, 0.45) for turn in range(8)]
# The prior odds of that: at least, and if every link of the frame has a fitted path in that beam.
LEAST_ODDS, CROWDED_ODDS = 0.03, 5.0
# The powers over the line of sight's between which such a path is taken to be equally likely, in decibels.
WEAKEST_DB, STRONGEST_DB = -48.0, -35.0
# In beamwidths: two fitted paths that are closer than this may be one path and the misfit of others.
SPLIT_GAP = 0.2
# Rays that miss each other by this angle count as meeting, and so do those that unfitted paths could bend as far.
RAY_TOLERANCE = 3e-3
# In ln(power): the most that a miss costs, and the lead below which the choice of a line of sight stays open.
MAX_PENALTY, CLEAR_LEAD = 3.0, 0.7


@torch.no_grad()
def with_line_of_sight_first(state: State) -> tuple[State, Tensor]:
    """And the covariance [B, K, R, J, J] of its coordinates, beyond what it would have alone in white noise."""
    problem, links = state.problem, LinkModel.of(state)
    found, mirror = links.or_mirrored(links.fitted_from(state.paths, STEPS), MIRROR_STEPS, among=1)
    worth = links.trials(found).worth.view(*state.gains.shape, -1)
    left = (worth.amax(-1) - NOISE_PEAK).clamp_min(0)
    # The other links' reflections are fitted too, and each uses up about two of the frame's samples.
    used = 2 * state.paths.active[..., 1:].sum((1, 2, 3)).to(left.dtype) / (problem.samples * problem.rank)
    scale = 1 / (1 - used).clamp_min(0.1)
    if problem.care.is_short:
        scale = scale * (state.residual_power / state.noise_var).clamp(1, OVERFIT)
    level = ((typical(worth).clamp_min(1) + SIDE_LOBE * left) * scale[:, None, None]).flatten()

    paths = links.strongest_first(found, state.paths)
    share_left = left / one_if_zero(Survey.of(state).energy * abs2(paths.gains[..., 0]))
    is_second, is_open = _straight_paths(paths, share_left, problem.ris.for_plane_waves())
    order = torch.arange(paths.gains.shape[-1], device=level.device)
    paths = paths.picked(order ^ (is_second[..., None] * (order < 2)))

    # The covariance reaches to each rival for the line of sight, by that rival's probability.
    to_second = (paths.sources[:, :, :, 1] - paths.sources[:, :, :, 0]).flatten(0, 2) * is_open.reshape(-1, 1)
    mirror_prob = torch.sigmoid((found.cost - mirror.cost) / level)
    to_mirror = (mirror.parameters - found.parameters)[:, 0] * mirror_prob.sqrt()[:, None]
    found = links.fitted_from(paths, steps=0)
    gaps = links.gaps(found)[:, 0]  # [L, P], from the first path
    # A path very close to the first may be a part of it: then the first is off by their gap times their gains' ratio.
    ratio = found.gains.abs() / one_if_zero(found.gains[:, :1].abs()) * (gaps < SPLIT_GAP)
    to_parts = ratio[..., None] * (found.parameters - found.parameters[:, :1])  # [L, P, J]
    rivals = torch.cat([torch.stack([to_second, to_mirror], 1), to_parts], 1).nan_to_num(0.0)
    has_neighbour = (gaps.amin(1) < 1).view(len(left), -1).to(level.dtype)  # [B, K R]
    hidden = _of_hidden_paths(links, found, level, has_neighbour)
    extra = _of_fitted_paths(links, found, level) + hidden + rivals.mT @ rivals
    return state.with_path_set(paths), extra.unflatten(0, state.gains.shape)


def _of_fitted_paths(links: LinkModel, found: LinkFit, level: Tensor) -> Tensor:
    """The covariance of each link's first path among its others at the noise `level` [L], less that alone [L, J, J]."""
    own = slice(2, 2 + links.ris.coordinates)
    normal = links.fitter.normal_matrix(found.equations, found.gains)
    among_others, alone = inverse(2 * normal), inverse(2 * normal[:, : own.stop, : own.stop])
    return level[:, None, None] * among_others[:, own, own] - alone[:, own, own]


def _of_hidden_paths(links: LinkModel, found: LinkFit, level: Tensor, has_neighbour: Tensor) -> Tensor:
    """The mean square shift [L, J, J] from one more path in the first one's beam, each place by its posterior."""
    ris = links.ris
    steps = constant(RING, level) * (ris.tensor("beamwidth", level) * ris.tensor("senses", level))[..., :2]
    trials = links.trials(found, found.parameters[:, :1] + pad(steps, (0, ris.coordinates - 2)))
    odds = LEAST_ODDS + CROWDED_ODDS * has_neighbour.mean(1, keepdim=True).expand_as(has_neighbour).reshape(-1, 1)
    # Only a path that is too weak to show can hide.
    visible_db = 10 * (level[:, None] * trials.variance / one_if_zero(abs2(found.gains[:, :1]))).log10()
    odds = odds * ((visible_db - WEAKEST_DB) / (STRONGEST_DB - WEAKEST_DB)).clamp(0.05, 1)
    # With a gain of unknown scale, a place's evidence is about exp(worth) / (1 + worth).
    worth = (trials.worth / level[:, None]).clamp_min(0)
    prob = pad(worth - worth.log1p() + (odds / len(RING)).log(), (0, 1)).softmax(1)[:, :-1]
    power = prob * (abs2(trials.gain) + level[:, None] * trials.variance)
    square = prob * (trials.gain.square() + level[:, None] * trials.pseudo_variance)
    shift = trials.shift()[:, 2 : 2 + ris.coordinates]
    return ((shift * power[:, None]) @ shift.mH + (shift * square[:, None]) @ shift.mT).real.nan_to_num(0.0) / 2


def _straight_paths(paths: PathSet, share_left: Tensor, ris: Array) -> tuple[Tensor, Tensor]:
    """[B, K, R]: which of a link's two strongest paths is straight, and whether that choice stays open.

    Straight paths are strong, and their rays meet. A wall's reflections meet too, but at the user's farther image.
    `share_left` is the power of the strongest unfitted path over that of the first.
    """
    if not 1 < len(ris) <= 8 or ris.is_ambiguous:
        return torch.zeros_like(share_left, dtype=torch.long), torch.zeros_like(paths.active[..., 0])
    centres, surfaces = ris.tensor("centre", paths.angles), torch.arange(len(ris), device=paths.active.device)
    choices = torch.tensor(list(itertools.product((0, 1), repeat=len(ris))), device=surfaces.device)  # [2^R, R]
    angles = ris.wrap(paths.angles[:, :, surfaces, choices])
    bend = share_left.sqrt() * ris.tensor("beamwidth", angles)[:, :2].amin(-1) / 2
    tolerance = RAY_TOLERANCE + bend.amax(-1, keepdim=True)
    covariance = tolerance[..., None, None] ** 2 * identity(angles.flatten(-2)).expand(*angles.shape[:3], -1, -1)
    positions, _ = WeightedLocate()(angles, covariance, centres, ris)
    miss = (angles - ris.sight(positions[..., None, :])).square().sum((-2, -1)) / (2 * tolerance**2)
    distance = (positions - centres[0]).norm(dim=-1).log()
    nearest = torch.where(miss < 2, distance, math.inf).amin(-1, keepdim=True)
    penalty = torch.where(miss < 2, miss + distance - nearest, miss).clamp_max(MAX_PENALTY)
    score, best = (abs2(paths.gains)[:, :, surfaces, choices].log().sum(-1) - penalty).topk(2)
    first, second = choices[best].unbind(2)
    # Rays can meet by chance, so the strongest path always stays a rival.
    return first, (first > 0) | (first != second) & (score[..., :1] - score[..., 1:] < CLEAR_LEAD)
