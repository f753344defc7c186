"""The search where phases light directions unevenly, as DFT codes and steered beams do, or where samples are few.

Distant directions can then look more alike than a path and the grid point beside it. So each cell of the grid is scored
at its own peak and by its own energy, and the best cells again by their exact cascades.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded.receivers.multi_user.focus import Focus
from unfolded.receivers.multi_user.problem import Problem
from unfolded.receivers.multi_user.state import State
from unfolded.solvers.linalg import add_diagonal, diagonal, solve
from unfolded.system.arrays import Array, Shape
from unfolded.system.channels import coordinates, field_cascades, rotation
from unfolded.system.fitting.path_fit import PathFit
from unfolded.tensors import abs2, constant, flushed_exp, one_if_zero

# Cells that get an exact cascade, in long and in short blocks, whose grid is finer.
CANDIDATES, SHORT_CANDIDATES = 24, 96
# Single precision's transforms know an energy to about this share of the largest.
LEAST_ENERGY = 1e-5
# The prior odds of a direction, once its gain is integrated out, go as its energy to this power.
LIT_EXPONENT = 0.5
# A lone user is as likely to stand about level with the RIS, within this sine of elevation, as anywhere at all.
LEVEL_SPREAD = 0.15
POLISH_STEPS, LONE_PRECISION = 2, 1e-3


@dataclass(frozen=True)
class Cells:
    """Each grid cell at its best point, and a few candidates among them. The last candidate is the present path."""

    points: Tensor  # [B, K, R, G, 2]
    surprise: Tensor  # [B, K, R, G]
    variance: Tensor  # [B, K, R, G], of the gain
    chosen: Tensor  # [B, K, R, C], the candidates' cells
    cascades: Tensor  # [B, K, R, C, T, D], whitened
    slot_match: Tensor  # [B, K, R, C, T]
    slot_energy: Tensor  # [B, K, R, C, T]
    log_prior: Tensor  # [B, K, R, G]


def slot_energies(problem: Problem, channel: Tensor) -> Tensor:
    """Of each direction's cascade through `channel` [B, R, T, G], on the coarsest grid that determines all others."""
    grid, ris = problem.ris.grid(2), problem.ris[:, None]
    return torch.stack(
        [abs2(ris.analyse((problem.phases * row[:, :, None]).conj(), grid)) for row in channel.unbind(2)]
    ).sum(0)


def score_cells(
    state: State,
    channel: Tensor,
    focus: Focus,
    weight: Tensor,
    energies: Tensor,
    precision: Tensor | float,
    grid: Shape,
) -> Cells:
    """From each link's `weight` [B, K, R, T], the `slot_energies` of `channel`, and the gains' prior `precision`."""
    problem, ris = state.problem, state.problem.ris
    direct = _direct_shape(state, focus, weight)
    # A lone link sets the scale of y itself, so that scale says little about its gain.
    precision = precision * (LONE_PRECISION if problem.is_sounding else 1)
    evidence = _centred(focus.evidence, weight, direct)
    points, surprise, variance = _cell_peaks(problem, channel, focus, weight, energies, precision, direct, grid)
    count = min(SHORT_CANDIDATES if problem.is_short or problem.is_sounding else CANDIDATES, surprise.shape[-1] - 1)
    own = _cell_of(state.angles, ris, grid)[..., None]
    ranking = (surprise + variance.log() + _log_prior(problem, points, variance)).masked_fill(
        ~ris[:, None].is_visible(points, 0.5), -math.inf
    )
    # The present path stands for its own cell, where it has one.
    chosen = torch.cat([ranking.scatter(-1, own, -math.inf).topk(count).indices, own], -1)
    sources = points.take_along_dim(chosen[..., None], 3)
    nearness = None if focus.nearness is None else focus.nearness[..., None].expand(chosen.shape)
    sources = coordinates(sources, nearness)
    present = torch.where((state.gains != 0)[..., None], state.sources, sources[:, :, :, -1])
    sources = torch.cat([sources[:, :, :, :-1], present[:, :, :, None]], 3)
    if problem.is_sounding:
        sources = _polished(sources, problem, channel, evidence, weight, direct, grid)
    points = points.scatter(3, chosen[..., None].expand(*chosen.shape, 2), sources[..., :2])

    cascades = field_cascades(channel, problem.phases, ris[:, None].response(sources))
    apart = _beside_direct(cascades, weight, direct)
    slot_match = torch.einsum("bkrctd,bkrtd->bkrct", apart.conj(), evidence)
    slot_energy = weight[:, :, :, None] * abs2(apart).sum(-1)
    exact_variance = 1 / (slot_energy.sum(-1) + precision)
    exact = abs2(slot_match.sum(-1)) * exact_variance
    # No estimate may outrank the exact scores.
    surprise = surprise.minimum(exact.amax(-1, keepdim=True) * (1 - 1e-3)).scatter(-1, chosen, exact)
    if problem.is_sounding:
        surprise = _for_unknown_noise(surprise, evidence, weight, problem)
    variance = variance.scatter(-1, chosen, exact_variance)
    log_prior = _log_prior(problem, points, variance)
    return Cells(points, surprise, variance, chosen, cascades, slot_match, slot_energy, log_prior)


def leave_slots_out(
    cells: Cells, log_prob: Tensor, log_prior: Tensor, far: Tensor, sharpness: Tensor | float
) -> tuple[Tensor, Tensor, Tensor]:
    """As `Atoms.leave_slots_out`, over the candidates. The other cells count as power, at the candidates' mean."""
    match = cells.slot_match.sum(-1, keepdim=True) - cells.slot_match
    precision = (1 / cells.variance.gather(-1, cells.chosen)[..., None] - cells.slot_energy).clamp_min(1e-2)
    surprise = abs2(match) / precision
    logits = (
        sharpness * (surprise - precision.log()) + log_prior.expand_as(log_prob).gather(-1, cells.chosen)[..., None]
    )
    rest = (flushed_exp(log_prob) * far).scatter(-1, cells.chosen, 0).sum(-1, keepdim=True)
    prob = (1 - rest[..., None]) * flushed_exp(logits.log_softmax(3)) * far.gather(-1, cells.chosen)[..., None]
    energy = abs2(cells.cascades).sum(-1)
    diffuse = torch.einsum("bkrct,bkrctd->bkrtd", prob * match / precision, cells.cascades)
    power = (prob * (surprise + 1) / precision * energy).sum(3) + rest * energy.mean(3)
    return 1 - rest - prob.sum(3), diffuse, power


def _log_prior(problem: Problem, points: Tensor, variance: Tensor) -> Tensor:
    """A signal more likely came from a well-lit direction than, with a far larger gain, through a side lobe.

    One-bit beams have a mirror image that is as well lit, and which a sounding's few samples may fit as well.
    """
    log_prior = -(1 + LIT_EXPONENT) * variance.log()
    if not problem.is_sounding:
        return log_prior
    elevation = problem.ris[:, None].direction(points)[..., 2] / LEVEL_SPREAD
    return log_prior + (math.sqrt(2 / math.pi) / LEVEL_SPREAD * (-elevation.square() / 2).exp()).log1p()


def _beside_direct(cascades: Tensor, weight: Tensor, direct: Tensor | None) -> Tensor:
    if direct is None:
        return cascades
    return cascades - direct[:, :, :, None, :, None] * ((weight * direct.conj())[:, :, :, None, None] @ cascades)


def _polished(
    sources: Tensor,
    problem: Problem,
    channel: Tensor,
    evidence: Tensor,
    weight: Tensor,
    direct: Tensor | None,
    grid: Shape,
) -> Tensor:
    """The candidates after Gauss-Newton steps within their cells. In a dozen samples, rivals differ by very little."""
    ris, root = problem.ris[:, None], weight.sqrt()[..., None]
    y = (evidence / one_if_zero(root))[:, :, :, None].expand(*sources.shape[:4], -1, -1).flatten(4).flatten(0, 3)
    limit = ris.tensor("period", sources) / constant(grid, sources) / (2 * POLISH_STEPS)
    for _ in range(POLISH_STEPS):
        fields = ris.sloped_response(sources)[..., :3, :].flatten(3, 4)
        columns = _beside_direct(field_cascades(channel, problem.phases, fields), weight, direct) * root[:, :, :, None]
        fit = PathFit.of(columns.reshape(len(y), 1, 3, -1).permute(0, 3, 1, 2), y)
        gains = fit.gains()
        normal = fit.normal_matrix(gains)
        move = solve(add_diagonal(normal, 1e-4 * diagonal(normal) + 1e-6), fit.descent(gains))[:, 2:]
        move = move.view(*sources.shape[:4], 2).nan_to_num(0.0).clamp(-limit, limit)
        sources = torch.cat([sources[..., :2] + move, sources[..., 2:]], -1)
    return sources


def _for_unknown_noise(surprise: Tensor, evidence: Tensor, weight: Tensor, problem: Problem) -> Tensor:
    """Student's likelihood in place of the Gaussian one, where the noise is known only from a few samples' residual.

    A known noise level would be no help: the elements' errors add to it.
    """
    total = (abs2(evidence).sum(-1) / one_if_zero(weight)).sum(-1, keepdim=True)
    freedom = (problem.samples / problem.repeats - 2).clamp_min(1)[:, None, None, None]
    student = -freedom * (1 - surprise / one_if_zero(total)).clamp_min(LEAST_ENERGY).log()
    return torch.where((problem.rank == 1)[:, None, None, None], student, surprise)


def _direct_shape(state: State, focus: Focus, weight: Tensor) -> Tensor | None:
    """The user's direct path in time, as each link's focus sees it, at unit weighted energy [B, K, R, T]."""
    if state.direct is None:
        return None
    offsets = state.direct.offsets[..., None] - (0 if focus.offsets is None else focus.offsets)
    present = (state.direct.terms > 0)[:, None, None, None]
    return present * rotation(offsets, weight.shape[-1]) / one_if_zero(weight.sum(-1, keepdim=True)).sqrt()


def _centred(evidence: Tensor, weight: Tensor, direct: Tensor | None) -> Tensor:
    """Without what a direct path could explain."""
    if direct is None:
        return evidence
    return evidence - (weight * direct)[..., None] * (direct.conj()[..., None, :] @ evidence)


def _cell_peaks(
    problem: Problem,
    channel: Tensor,
    focus: Focus,
    weight: Tensor,
    energies: Tensor,
    precision: Tensor | float,
    direct: Tensor | None,
    grid: Shape,
) -> tuple[Tensor, Tensor, Tensor]:
    """The first three fields of `Cells`, from a grid twice as fine and a parabola through each of its peaks."""
    ris, coarse = problem.ris, problem.ris.grid(2)
    fine = (grid[0] * min(grid[0], 2), grid[1] * min(grid[1], 2))
    field, energy = focus.field, (weight.transpose(1, 2) @ energies).transpose(1, 2)
    least = LEAST_ENERGY * energy.amax(-1, keepdim=True)
    if direct is not None:
        mean_phases = ((weight * direct.conj()).transpose(1, 2) @ problem.phases).transpose(1, 2)
        along = (mean_phases[..., None, :] * channel[:, None]).conj()  # [B, K, R, D, N]
        field = field - focus.lens * ((direct.conj()[..., None, :] @ focus.evidence) @ along)[..., 0, :]
        energy = energy - abs2(ris[:, None].analyse(along, coarse)).sum(3)
    variance = 1 / (_interpolated(energy, coarse, fine).maximum(least) + precision)
    surprise = (abs2(ris.analyse(field, fine)) * variance).unflatten(-1, fine)

    shifts, peak = [], surprise
    for axis in (-2, -1):
        before, after = surprise.roll(1, axis), surprise.roll(-1, axis)
        is_top = (surprise > before) & (surprise >= after)
        shift = is_top * (after - before) / one_if_zero(2 * (2 * surprise - before - after))
        shifts.append(shift.flatten(-2) / fine[axis])
        peak = peak + shift * (after - before) / 4
    points = ris.grid_angles(fine, weight) + torch.stack(shifts, -1) * ris.tensor("period", weight)[:, None]
    step = (fine[0] // grid[0], fine[1] // grid[1])
    peak, best = torch.nn.functional.max_pool2d(peak.flatten(0, 2), step, return_indices=True)
    best = best.view(*weight.shape[:3], -1)
    return points.take_along_dim(best[..., None], 3), peak.view(best.shape), variance.gather(-1, best)


def _interpolated(values: Tensor, coarse: Shape, fine: Shape) -> Tensor:
    """An energy is a trigonometric polynomial in the angles, so its samples [..., G] give it on any finer grid."""
    terms = torch.fft.fft2(values.unflatten(-1, coarse), norm="forward")
    for axis in (-2, -1):
        low, high = terms.tensor_split([(coarse[axis] + 1) // 2], axis)
        gap = list(terms.shape)
        gap[axis] = fine[axis] - coarse[axis]
        terms = torch.cat([low, terms.new_zeros(gap), high], axis)
    return torch.fft.ifft2(terms, norm="forward").real.flatten(-2)


def _cell_of(angles: Tensor, ris: Array, grid: Shape) -> Tensor:
    size = constant(grid, angles)
    cell = (angles * ris.tensor("spacing", angles) * size + 0.25).floor().remainder(size).long()
    return cell[..., 0] * grid[1] + cell[..., 1]
