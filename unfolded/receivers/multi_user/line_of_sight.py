"""Which of a link's paths is its line of sight, and how much the others, fitted or not, blur its angles."""

import itertools
import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded.receivers.multi_user.link_fit import LinkModel, Survey, by_link, path_gaps, strongest_first, typical
from unfolded.receivers.multi_user.locate import WeightedLocate
from unfolded.receivers.multi_user.state import State
from unfolded.solvers.linalg import identity, inverse
from unfolded.system.arrays import Array
from unfolded.system.fitting.path_fit import path_blocks
from unfolded.system.fitting.path_set import PathSet
from unfolded.tensors import abs2, constant, one_if_zero

# Of the fitter, for the paths as they are and for their mirror image.
STEPS, MIRROR_STEPS = 2, 4
# What a new path would be worth in noise alone, and the share of anything beyond that leaks into other directions.
NOISE_PEAK, SIDE_LOBE = 12.0, 0.1
# In beamwidths: where a path that is too weak or too close to be fitted may hide in the line of sight's beam.
RING = [(r * math.cos(turn * math.pi / 4), r * math.sin(turn * math.pi / 4)) for r in (0.2, 0.45) for turn in range(8)]
# The prior odds of that: at least, and if every link of the frame has a fitted path in that beam.
LEAST_ODDS, CROWDED_ODDS = 0.01, 1.5
# Rays that miss each other by this angle count as meeting, and so do those that unfitted paths could bend as far.
RAY_TOLERANCE = 3e-3
# In ln(power): the most that a miss costs, and the lead below which the choice of a line of sight stays open.
MAX_PENALTY, CLEAR_LEAD = 3.0, 0.7


@torch.no_grad()
def with_line_of_sight_first(state: State) -> tuple[State, Tensor]:
    """And the covariance [B, K, R, J, J] of its coordinates, beyond what it would have alone in white noise."""
    links, (active, sources, gains) = LinkModel.of(state), by_link(state.paths)
    order = torch.arange(active.shape[1], device=active.device)
    fit, mirror = links.or_mirrored(
        links.fitted(active, sources, gains, STEPS), active, order[:, None] == 0, MIRROR_STEPS
    )
    worth = links.trials(fit, active).worth
    left = (worth.amax(1) - NOISE_PEAK).clamp_min(0)
    # The other links' paths are fitted too, and each uses up about two of the frame's samples.
    spare = 1 - 2 * state.paths.active[..., 1:].sum((1, 2, 3)) / (state.problem.samples * state.problem.rank)
    level = (typical(worth).clamp_min(1) + SIDE_LOBE * left).view(len(spare), -1) / spare.clamp_min(0.1)[:, None]
    level = level.flatten().to(left.dtype)

    paths = strongest_first(state.paths, fit, active, links.ris)
    share_left = left.view_as(state.gains) / one_if_zero(Survey.of(state).energy * abs2(paths.gains[..., 0]))
    is_second, is_open = _straight_paths(paths, share_left, state.problem.ris.for_plane_waves())
    paths = paths.picked(order ^ (is_second[..., None] * (order < 2)))

    # The covariance reaches to each rival for the line of sight, by that rival's probability.
    to_second = (paths.sources[:, :, :, 1] - paths.sources[:, :, :, 0]).flatten(0, 2) * is_open.reshape(-1, 1)
    to_mirror = (mirror.parameters - fit.parameters)[:, 0] * torch.sigmoid((fit.cost - mirror.cost) / level).sqrt()[
        :, None
    ]
    rivals = torch.stack([to_second, to_mirror.nan_to_num(0.0)], 1)
    return state.with_path_set(paths), (_blur(links, paths, level) + rivals.mT @ rivals).unflatten(0, state.gains.shape)


def _blur(links: LinkModel, paths: PathSet, level: Tensor) -> Tensor:
    """What the other paths add to the covariance of each link's first [L, J, J], at the noise `level` [L]."""
    active, sources, gains = by_link(paths)
    fit, fitter, own = links.fitted(active, sources, gains, steps=0), links.fitter, slice(2, 2 + sources.shape[-1])
    among_others = fitter.covariance(fit.equations, fit.gains)[:, own, own]
    alone = inverse(2 * path_blocks(fitter.normal_matrix(fit.equations, fit.gains), active.shape[1])[:, 0])[:, own, own]
    extra = among_others * level[:, None, None] - alone

    # One more path may hide in its beam. Each place counts by its posterior, with the shift that it would bring.
    steps = constant(RING, level) * (links.ris.tensor("beamwidth", level) * links.ris.tensor("senses", level))[..., :2]
    trials = links.trials(fit, active, sources[:, :1] + pad(steps, (0, sources.shape[-1] - 2)))
    crowding = (path_gaps(sources, active, links.ris)[:, 0].amin(1) < 1).view(len(paths.gains), -1).to(level.dtype)
    odds = LEAST_ODDS + CROWDED_ODDS * crowding.mean(1, keepdim=True).expand_as(crowding).reshape(-1, 1)
    worth = (trials.worth / level[:, None]).clamp_min(0)
    prob = pad(worth - worth.log1p() + (odds / len(RING)).log(), (0, 1)).softmax(1)[:, :-1]
    power = prob * (abs2(trials.gain) + level[:, None] * trials.variance)
    square = prob * (trials.gain.square() + level[:, None] * trials.pseudo_variance)
    shift = trials.shift(trials.overlap)[:, own]
    hidden = ((shift * power[:, None]) @ shift.mH + (shift * square[:, None]) @ shift.mT).real / 2
    return extra + hidden.nan_to_num(0.0)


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
    return first, (first != second) & (score[..., :1] - score[..., 1:] < CLEAR_LEAD)
