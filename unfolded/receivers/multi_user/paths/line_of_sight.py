"""Which of a link's paths is its line of sight, and how much the others, fitted or not, blur what it measures."""

import itertools
import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded.receivers.multi_user.paths.link import LinkFit, LinkModel, noise_level
from unfolded.receivers.multi_user.position.triangulate import Sightings, triangulate
from unfolded.solvers.linalg import identity, inverse
from unfolded.support.tensors import abs2, constant, one_if_zero, where
from unfolded.system.fitting.path_set import PathSet
from unfolded.system.geometry.anchors import Anchors
from unfolded.system.geometry.arrays import Array
from unfolded.system.waveform.band import SPEED_OF_LIGHT, by_chance, wrapped

# In beamwidths: two fitted paths that are closer than this may be one path and the misfit of others.
SPLIT_GAP = 0.2
# Rays that miss each other by this angle count as meeting, and so do those that unfitted paths could bend as far.
RAY_TOLERANCE = 3e-3
# In ln(power): the most that a miss costs, and the lead below which the choice of a line of sight stays open.
MAX_PENALTY, CLEAR_LEAD = 3.0, 0.7
# With delays, rays seldom meet by chance, and a miss may cost this much.
MAX_WIDE_PENALTY = 9.0
# In ln(power): how much weaker than the strongest path an earlier one may be, and still be taken for straight.
EARLY_LEAD = 4.0
# In resolutions of the band: delays that differ by less count as equal.
SAME_DELAY = 0.15
# With delays, a place that is farther by this share costs 1 in ln(power).
SAME_DISTANCE = 3e-3
# Of the fitter, for the paths as they are and for their mirror image.
FINAL_STEPS, MIRROR_STEPS = 2, 4
# What a new path would be worth in noise alone, and the share of anything beyond that leaks into other directions.
NOISE_PEAK, SIDE_LOBE = 12.0, 0.15
# In beamwidths: where a path that is too weak or too close to be fitted may hide in the line of sight's beam.
RING = [(r * math.cos(turn * math.pi / 4), r * math.sin(turn * math.pi / 4)) for r in (0.2, 0.45) for turn in range(8)]
# In a wide band, every other of those places is later, by so many resolutions.
RING_DELAYS = [0.3, 0.0] * (len(RING) // 2)
# The prior odds of that: at least, and if every link of the frame has a fitted path in that beam.
LEAST_ODDS, CROWDED_ODDS = 0.03, 5.0
# The powers over the line of sight's between which such a path is taken to be equally likely, in decibels.
WEAKEST_DB, STRONGEST_DB = -48.0, -35.0


def straight_first(links: LinkModel, paths: PathSet, share_left: Tensor) -> tuple[PathSet, Tensor]:
    """From `paths` in order of strength: with the line of sight first, its rival second, and whether that stays one.

    `share_left` [B, K, R] is the power of the strongest unfitted path over that of the strongest.
    """
    ris = paths.space.arrays.for_plane_waves()
    if paths.gains.shape[-1] == 1:
        return paths, torch.zeros_like(paths.active[..., 0])
    whole = _with_parts_joined(links, paths)
    ranking = abs2(whole.gains).argsort(descending=True, stable=True)
    by_delay, is_second, is_open = _by_delay(whole.picked(ranking))
    ranking = ranking.gather(3, by_delay)
    if 1 < len(ris) <= 8 and not ris.is_ambiguous:
        is_second, is_open = _by_rays(whole.picked(ranking), share_left, ris)
    swapped = torch.cat([ranking[..., :2].flip(-1), ranking[..., 2:]], -1)
    paths = paths.picked(where(is_second, swapped, ranking))
    return paths, is_open & paths.active[..., 1]


def _with_parts_joined(links: LinkModel, paths: PathSet) -> PathSet:
    """With each path that lies very close to a stronger one added to that, at their centre of gain."""
    arrivals, gains = paths.arrivals.flatten(0, 2), paths.gains.flatten(0, 2)
    is_near = links.gaps(arrivals, paths.active.flatten(0, 2)) < SPLIT_GAP
    strongest = (is_near | identity(is_near)).byte().argmax(2)  # [L, P], as they are in order of strength
    joined = torch.zeros_like(gains).scatter_add(1, strongest, gains)
    share = (gains / one_if_zero(joined.gather(1, strongest))).real.clamp(-1, 1)
    pull = share[..., None] * links.space.between(arrivals.take_along_dim(strongest[..., None], 1), arrivals)
    arrivals = arrivals.scatter_add(1, strongest[..., None].expand_as(pull), pull)
    return paths.at(arrivals.view_as(paths.arrivals), joined.view_as(paths.gains))


def _by_delay(paths: PathSet) -> tuple[Tensor, Tensor, Tensor]:
    """An order with the earliest path that is not too weak second, whether that is straight, and if this stays open."""
    space = paths.space.by_path
    periods = constant(space.periods, paths.values)
    lead = space.delays(space.between(paths.arrivals, paths.arrivals[:, :, :, :1]))  # over the strongest
    weakness = (abs2(paths.gains[..., :1]) / abs2(paths.gains)).log()
    is_early = paths.active & (lead > SAME_DELAY * space.resolution) & (weakness < EARLY_LEAD)
    # A path that seems very early is more likely a late one, a whole period on.
    is_credible = is_early & (lead < periods / 4)
    merit = torch.where(is_credible, 1 + lead / periods, is_early / (2 + weakness.abs()))
    merit[..., 0] = math.inf
    order = merit.nan_to_num(0.0).argsort(descending=True, stable=True)
    is_early, is_credible, weakness = (x.gather(3, order)[..., 1] for x in (is_early, is_credible, weakness))
    # A weak early path may be a late one too, and a strong one that seems very early may really be so.
    return order, is_credible, is_early & (is_credible == (weakness > EARLY_LEAD / 2))


def _by_rays(paths: PathSet, share_left: Tensor, ris: Array) -> tuple[Tensor, Tensor]:
    """[B, K, R]: whether the second of a link's first two paths is the straight one, and whether that stays open.

    Straight paths are strong, and their rays meet. A wall's reflections meet too, but at the user's farther image.
    """
    surfaces = torch.arange(len(ris), device=paths.active.device)
    choices = torch.tensor(list(itertools.product((0, 1), repeat=len(ris))), device=surfaces.device)  # [2^R, R]
    angles = ris.wrap(paths.angles[:, :, surfaces, choices])
    bend = share_left.sqrt() * ris.tensor("beamwidth", angles)[:, :2].amin(-1) / 2
    tolerance = RAY_TOLERANCE + bend.amax(-1, keepdim=True)
    covariance = tolerance[..., None, None] ** 2 * identity(angles.flatten(-2)).expand(*angles.shape[:3], -1, -1)
    positions = triangulate(Sightings(angles, covariance), Anchors(ris)).positions
    miss = (angles - ris.sight(positions[..., None, :])).square().sum((-2, -1)) / (2 * tolerance**2)
    distances = ris.toward(positions[..., None, :]).norm(dim=-1)  # [B, K, 2^R, R]
    power = abs2(paths.gains)[:, :, surfaces, choices].log().sum(-1)
    farness = distances[..., 0].log()
    # Without delays, rays can meet by chance. A miss then costs less, and the strongest path always stays a rival.
    may_meet_by_chance = True
    max_penalty = MAX_PENALTY
    if paths.space.band is not None:
        may_meet_by_chance = False
        max_penalty = MAX_WIDE_PENALTY
        # The delays must agree with that place, whatever the clock, and a farther place is a later path.
        late = paths.delays[:, :, surfaces, choices] - distances / SPEED_OF_LIGHT
        late = wrapped(late - late[..., :1], constant(paths.space.by_path.periods, late))
        miss = miss + (late / (2 * SAME_DELAY * paths.space.resolution)).square().sum(-1)
        farness = farness / SAME_DISTANCE
    meets = (miss < 2) & ((power > power[..., :1] - max_penalty) | may_meet_by_chance)
    nearest = torch.where(meets, farness, math.inf).amin(-1, keepdim=True)
    score, best = (power - torch.where(meets, miss + farness - nearest, miss).clamp_max(max_penalty)).topk(2)
    first, second = choices[best].unbind(2)
    is_close = (first != second) & (score[..., :1] - score[..., 1:] < CLEAR_LEAD)
    return first > 0, is_close | ((first > 0) & may_meet_by_chance)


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
    found, mirror = links.or_mirrored(links.fitted_from(links.present, FINAL_STEPS), MIRROR_STEPS, among=1)
    worth = links.trials(found).worth.view(*shape, -1)
    left = (worth.amax(-1) - by_chance(NOISE_PEAK, links.space.band)).clamp_min(0)
    level = ((noise_level(worth) + SIDE_LOBE * left) * inflation[:, None, None]).flatten()
    paths = links.strongest_first(found)
    paths, is_open = straight_first(links, paths, left / one_if_zero(energy * abs2(paths.gains[..., 0])))

    # The covariance reaches to each rival for the line of sight, by that rival's probability.
    mirror_prob = torch.sigmoid((found.cost - mirror.cost) / level)
    to_mirror = (mirror.parameters - found.parameters)[:, :1] * mirror_prob.sqrt()[:, None, None]
    found = links.fitted_from(paths, steps=0)
    ways = links.space.between(found.parameters[:, :1], found.parameters)  # from the first path
    gaps = links.gaps(found.parameters, found.active)[:, 0]
    to_second = (found.parameters[:, 1:2] - found.parameters[:, :1]) if links.space.band is None else ways[:, 1:2]
    # A path very close to the first may be a part of it: then the first is off by their gap times their gains' ratio.
    ratio = found.gains.abs() / one_if_zero(found.gains[:, :1].abs()) * (gaps < SPLIT_GAP)
    to_second = to_second * (is_open & (not is_tested)).reshape(-1, 1, 1)
    rivals = torch.cat([to_second, to_mirror, ratio[..., None] * ways], 1).nan_to_num(0.0)
    hidden = _of_hidden_paths(links, found, level, (gaps.amin(1) < 1).view(len(left), -1).to(level.dtype))

    own = slice(2, 2 + ways.shape[-1])
    normal = links.fitter.normal_matrix(found.equations, found.gains)
    among_others, alone = (inverse(2 * x)[:, own, own] for x in (normal, normal[:, : own.stop, : own.stop]))
    covariance = level[:, None, None] * among_others + hidden + rivals.mT @ rivals
    return paths, covariance.unflatten(0, shape), alone.unflatten(0, shape)


def _of_hidden_paths(links: LinkModel, found: LinkFit, level: Tensor, has_neighbour: Tensor) -> Tensor:
    """The mean square shift [L, J, J] from one more path in the first one's beam, each place by its posterior."""
    sideways = constant(RING, level) * links.ris.tensor("senses", level)[..., :2] * links.widths[..., :2]
    later = constant(RING_DELAYS, level).expand(sideways.shape[:2]) * links.space.resolution
    steps = links.space.arrival(sideways, later)  # [L, places, J]
    trials = links.trials(found, found.parameters[:, :1] + steps)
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
