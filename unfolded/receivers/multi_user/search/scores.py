"""The search where phases illuminate directions unevenly, as DFT codes and steered beams do, or where samples are few.

Distant directions can then look more alike than a path and the grid point beside it. So each cell of the grid is scored
at its own peak and by its own energy, and the best cells again by their exact cascades.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from unfolded.receivers.illumination import direction_energy, interpolated
from unfolded.receivers.multi_user.problem import Problem
from unfolded.receivers.multi_user.search.belief import Candidates, Evidence, Scores
from unfolded.receivers.multi_user.search.focus import Focus
from unfolded.receivers.multi_user.state import State
from unfolded.support.tensors import abs2, constant, one_if_zero
from unfolded.system.channels import coordinates, field_cascades, rotation
from unfolded.system.fitting.fitter import Fitter
from unfolded.system.fitting.path_fit import PathFit
from unfolded.system.geometry.arrays import Array, Shape

# Single precision's transforms know an energy to about this share of the largest.
LEAST_ENERGY = 1e-5
# The prior odds of a direction, once its gain is integrated out, go as its energy to this power.
ILLUMINATION_EXPONENT = 0.5
# A lone link sets the scale of y itself, so that scale says little about its gain: its prior is this much weaker.
LONE_PRECISION = 1e-3
POLISH_STEPS = 2


def score_cells(state: State, evidence: Evidence, energy: Tensor, known: Shape, level_spread: float | None) -> Scores:
    """From each direction's weighted `energy` [B, K, R, G] on the grid `known`."""
    problem, ris, focus, weight = state.problem, state.problem.ris, evidence.focus, evidence.weight
    is_sounding, direct = problem.plan.is_sounding, _direct_shape(state, focus, weight)
    precision = evidence.gain_precision * (LONE_PRECISION if is_sounding else 1)
    level_spread = level_spread if is_sounding else None
    points, score, variance = _cell_peaks(problem, evidence, energy, known, precision, direct)
    ranking = score + variance.log() + _log_prior(ris, points, variance, level_spread)
    ranking = ranking.masked_fill(~ris[:, None].is_visible(points, 0.5), -math.inf)

    # The present path stands for its own cell, where it has one.
    own, count = _cell_of(state.angles, ris, evidence.grid)[..., None], problem.plan.candidates["cells"]
    chosen = torch.cat([ranking.scatter(-1, own, -math.inf).topk(min(count, score.shape[-1] - 1)).indices, own], -1)
    nearness = None if focus.nearness is None else focus.nearness[..., None].expand(chosen.shape)
    sources = coordinates(points.take_along_dim(chosen[..., None], 3), nearness)
    present = torch.where((state.gains != 0)[..., None], state.sources, sources[:, :, :, -1])
    sources = torch.cat([sources[:, :, :, :-1], present[:, :, :, None]], 3)
    observed = focus.evidence / one_if_zero(weight)[..., None]
    observed = _beside_direct(observed[:, :, :, None], weight, direct)[:, :, :, 0]
    if is_sounding:
        sources = _polished(sources, problem, evidence, observed, direct)
    points = points.scatter(3, chosen[..., None].expand(*chosen.shape, 2), sources[..., :2])

    cascades = field_cascades(evidence.channel, problem.phases, ris[:, None].response(sources))
    candidates = Candidates.of(chosen, _beside_direct(cascades, weight, direct), weight[..., None] * observed, weight)
    exact_variance = 1 / (candidates.energy.sum(-1) + precision)
    exact = abs2(candidates.match.sum(-1)) * exact_variance
    # No estimate may outrank the exact scores.
    score = score.minimum(exact.amax(-1, keepdim=True) * (1 - 1e-3)).scatter(-1, chosen, exact)
    if is_sounding:
        score = _for_unknown_noise(score, (weight * abs2(observed).sum(-1)).sum(-1, keepdim=True), problem)
    variance = variance.scatter(-1, chosen, exact_variance)
    log_prior = _log_prior(ris, points, variance, level_spread)
    return Scores(points, score, variance, log_prior, replace(candidates, cascades=cascades.mT))


def _log_prior(ris: Array, points: Tensor, variance: Tensor, level_spread: float | None) -> Tensor:
    """A signal more likely came from an illuminated direction than, with a far larger gain, through a side lobe.

    One-bit beams have a mirror image of the same energy, which a sounding's few samples may fit as well.
    """
    log_prior = -(1 + ILLUMINATION_EXPONENT) * variance.log()
    if level_spread is None:
        return log_prior
    elevation = ris[:, None].direction(points)[..., 2] / level_spread
    return log_prior + (math.sqrt(2 / math.pi) / level_spread * (-elevation.square() / 2).exp()).log1p()


def _beside_direct(cascades: Tensor, weight: Tensor, direct: Tensor | None) -> Tensor:
    """`cascades` [B, K, R, C, T, D] without what a direct path could explain."""
    if direct is None:
        return cascades
    return cascades - direct[:, :, :, None, :, None] * ((weight * direct.conj())[:, :, :, None, None] @ cascades)


def _polished(sources: Tensor, problem: Problem, evidence: Evidence, observed: Tensor, direct: Tensor | None) -> Tensor:
    """The candidates, each fitted alone within its cell. In a dozen samples, rivals differ by very little."""
    ris, weight, root = problem.ris[:, None], evidence.weight, evidence.weight.sqrt()[:, :, :, None, :, None]
    y = (observed[:, :, :, None] * root).expand(*sources.shape[:4], -1, -1).flatten(4).flatten(0, 3)

    def placed(angles: Tensor) -> Tensor:
        return torch.cat([angles.view(*sources.shape[:4], 2), sources[..., 2:]], -1)

    def model(angles: Tensor, gains: Tensor) -> tuple[PathFit, Tensor]:
        fields = ris.sloped_response(placed(angles))[..., :3, :].flatten(3, 4)
        columns = _beside_direct(field_cascades(evidence.channel, problem.phases, fields), weight, direct) * root
        columns = columns.reshape(len(y), 1, 3, -1).permute(0, 3, 1, 2)  # [B K R C, T D, 1, 3]
        residual = y - gains * columns[:, :, 0, 0]
        return PathFit.of(columns, residual), abs2(residual).sum(1)

    limit = problem.ris.tensor("period", sources) / constant(evidence.grid, sources) / (2 * POLISH_STEPS)
    angles = sources[..., :2].reshape(len(y), 1, 2)
    return placed(Fitter(limit, 1e-4, prior=1e-6).descend(model, angles, 0 * y[:, :1], POLISH_STEPS).parameters)


def _for_unknown_noise(score: Tensor, total: Tensor, problem: Problem) -> Tensor:
    """Student's likelihood in place of the Gaussian one, where the noise is known only from a few samples' residual.

    `total` is the energy to be explained. A known noise level would be no help: the elements' errors add to it.
    """
    freedom = (problem.plan.slots * problem.y.shape[2] / problem.plan.repeats - 2).clamp_min(1)[:, None, None, None]
    student = -freedom * (1 - score / one_if_zero(total)).clamp_min(LEAST_ENERGY).log()
    return torch.where((problem.rank == 1)[:, None, None, None], student, score)


def _direct_shape(state: State, focus: Focus, weight: Tensor) -> Tensor | None:
    """The user's direct path in time, as each link's focus sees it, at unit weighted energy [B, K, R, T]."""
    if state.direct is None:
        return None
    offsets = state.direct.offsets[..., None] - (0 if focus.offsets is None else focus.offsets)
    present = (state.direct.terms > 0)[:, None, None, None]
    return present * rotation(offsets, weight.shape[-1]) / one_if_zero(weight.sum(-1, keepdim=True)).sqrt()


def _cell_peaks(
    problem: Problem, evidence: Evidence, energy: Tensor, known: Shape, precision: Tensor | float, direct: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The first three fields of `Scores`, from a grid twice as fine and a parabola through each of its peaks."""
    ris, grid, focus, weight = problem.ris, evidence.grid, evidence.focus, evidence.weight
    fine, field = (grid[0] * min(grid[0], 2), grid[1] * min(grid[1], 2)), focus.field
    least = LEAST_ENERGY * energy.amax(-1, keepdim=True)
    if direct is not None:
        mean_phases = ((weight * direct.conj()).transpose(1, 2) @ problem.phases).transpose(1, 2)
        along = (mean_phases[..., None, :] * evidence.channel[:, None]).conj()  # [B, K, R, D, N]
        field = field - focus.lens * ((direct.conj()[..., None, :] @ focus.evidence) @ along)[..., 0, :]
        energy = energy - direction_energy(along.transpose(1, 2).conj(), ris, known).transpose(1, 2)
    variance = 1 / (interpolated(energy, known, fine).maximum(least) + precision)
    score = (abs2(ris.analyse(field, fine)) * variance).unflatten(-1, fine)

    shifts, peak = [], score
    for axis in (-2, -1):
        before, after = score.roll(1, axis), score.roll(-1, axis)
        is_top = (score > before) & (score >= after)
        shift = is_top * (after - before) / one_if_zero(2 * (2 * score - before - after))
        shifts.append(shift.flatten(-2) / fine[axis])
        peak = peak + shift * (after - before) / 4
    points = ris.grid_angles(fine, weight) + torch.stack(shifts, -1) * ris.tensor("period", weight)[:, None]
    step = (fine[0] // grid[0], fine[1] // grid[1])
    peak, best = torch.nn.functional.max_pool2d(peak.flatten(0, 2), step, return_indices=True)
    best = best.view(*weight.shape[:3], -1)
    return points.take_along_dim(best[..., None], 3), peak.view(best.shape), variance.gather(-1, best)


def _cell_of(angles: Tensor, ris: Array, grid: Shape) -> Tensor:
    size = constant(grid, angles)
    cell = (angles * ris.tensor("spacing", angles) * size + 0.25).floor().remainder(size).long()
    return cell[..., 0] * grid[1] + cell[..., 1]
