"""How much a link's other paths, fitted or not, blur what its line of sight measures."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded.receivers.multi_user.line_of_sight import SPLIT_GAP, straight_first
from unfolded.receivers.multi_user.link_fit import LinkFit, LinkModel
from unfolded.receivers.multi_user.survey import typical
from unfolded.solvers.linalg import inverse
from unfolded.system.band import by_chance
from unfolded.system.fitting.path_set import PathSet
from unfolded.tensors import abs2, constant, one_if_zero

# Of the fitter, for the paths as they are and for their mirror image.
STEPS, MIRROR_STEPS = 2, 4
# What a new path would be worth in noise alone, and the share of anything beyond that leaks into other directions.
NOISE_PEAK, SIDE_LOBE = 12.0, 0.15
# In beamwidths: where a path that is too weak or too close to be fitted may hide in the line of sight's beam.
RING = [(r * math.cos(turn * math.pi / 4), r * math.sin(turn * math.pi / 4)) for r in (0.2, 0.45) for turn in range(8)]
# In a wide band, every other of those places is this many resolutions later.
RING_DELAY = 0.3
# The prior odds of that: at least, and if every link of the frame has a fitted path in that beam.
LEAST_ODDS, CROWDED_ODDS = 0.03, 5.0
# The powers over the line of sight's between which such a path is taken to be equally likely, in decibels.
WEAKEST_DB, STRONGEST_DB = -48.0, -35.0


def lines_of_sight(
    links: LinkModel, energy: Tensor, inflation: Tensor, is_tested: bool = False
) -> tuple[PathSet, Tensor, Tensor]:
    """The paths with each link's line of sight first, the covariance [B, K, R, J, J] of its arrival, and that if alone.

    Args:
        energy: [B, K, R], of a path of unit gain.
        inflation: [B], of the noise.
        is_tested: the choice of a line of sight will be tested elsewhere, so the covariance takes it to be right.
    """
    shape = energy.shape
    found, mirror = links.or_mirrored(links.fitted_from(links.present, STEPS), MIRROR_STEPS, among=1)
    worth = links.trials(found).worth.view(*shape, -1)
    left = (worth.amax(-1) - by_chance(NOISE_PEAK, links.band)).clamp_min(0)
    level = ((typical(worth).clamp_min(1) + SIDE_LOBE * left) * inflation[:, None, None]).flatten()
    paths = links.strongest_first(found)
    paths, is_open = straight_first(links, paths, left / one_if_zero(energy * abs2(paths.gains[..., 0])))

    # The covariance reaches to each rival for the line of sight, by that rival's probability.
    mirror_prob = torch.sigmoid((found.cost - mirror.cost) / level)
    to_mirror = (mirror.parameters - found.parameters)[:, :1] * mirror_prob.sqrt()[:, None, None]
    found = links.fitted_from(paths, steps=0)
    ways, gaps = (
        links.between(found.parameters[:, :1], found.parameters),
        links.gaps(found.parameters, found.active)[:, 0],
    )  # from the first
    to_second = (found.parameters[:, 1:2] - found.parameters[:, :1]) if links.band is None else ways[:, 1:2]
    # A path very close to the first may be a part of it: then the first is off by their gap times their gains' ratio.
    ratio = found.gains.abs() / one_if_zero(found.gains[:, :1].abs()) * (gaps < SPLIT_GAP)
    rivals = torch.cat(
        [to_second * (is_open & (not is_tested)).reshape(-1, 1, 1), to_mirror, ratio[..., None] * ways], 1
    ).nan_to_num(0.0)
    hidden = _of_hidden_paths(links, found, level, (gaps.amin(1) < 1).view(len(left), -1).to(level.dtype))

    own, normal = slice(2, 2 + ways.shape[-1]), links.fitter.normal_matrix(found.equations, found.gains)
    among_others, alone = (inverse(2 * x)[:, own, own] for x in (normal, normal[:, : own.stop, : own.stop]))
    covariance = level[:, None, None] * among_others + hidden + rivals.mT @ rivals
    return paths, covariance.unflatten(0, shape), alone.unflatten(0, shape)


def _of_hidden_paths(links: LinkModel, found: LinkFit, level: Tensor, has_neighbour: Tensor) -> Tensor:
    """The mean square shift [L, J, J] from one more path in the first one's beam, each place by its posterior."""
    steps = pad(constant(RING, level) * links.ris.tensor("senses", level)[..., :2], (0, links.ris.coordinates - 2))
    if links.band is not None:
        steps = pad(steps, (0, 1))
        steps[:, ::2, -1] = RING_DELAY
    trials = links.trials(found, found.parameters[:, :1] + steps * links.widths)
    odds = LEAST_ODDS + CROWDED_ODDS * has_neighbour.mean(1, keepdim=True).expand_as(has_neighbour).reshape(-1, 1)
    # Only a path that is too weak to show can hide.
    visible_db = 10 * (level[:, None] * trials.variance / one_if_zero(abs2(found.gains[:, :1]))).log10()
    odds = odds * ((visible_db - WEAKEST_DB) / (STRONGEST_DB - WEAKEST_DB)).clamp(0.05, 1)
    # With a gain of unknown scale, a place's evidence is about exp(worth) / (1 + worth).
    worth = (trials.worth / level[:, None]).clamp_min(0)
    prob = pad(worth - worth.log1p() + (odds / len(RING)).log(), (0, 1)).softmax(1)[:, :-1]
    power = prob * (abs2(trials.gain) + level[:, None] * trials.variance)
    square = prob * (trials.gain.square() + level[:, None] * trials.pseudo_variance)
    shift = trials.shift()[:, 2 : 2 + steps.shape[-1]]
    return ((shift * power[:, None]) @ shift.mH + (shift * square[:, None]) @ shift.mT).real.nan_to_num(0.0) / 2
