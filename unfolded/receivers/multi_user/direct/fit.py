"""The users' direct paths to the BS: whether there are any, and what they add to y."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from unfolded.receivers.multi_user.noise import sample_variance
from unfolded.receivers.multi_user.problem import Problem
from unfolded.receivers.multi_user.state import Direct, State
from unfolded.receivers.nuisance import significant_ratio, smoothed, time_shapes
from unfolded.solvers.linalg import add_diagonal, cholesky, diagonal, whiten
from unfolded.solvers.scma.mpa import MessagePassing, MpaProblem
from unfolded.support.shortcuts import largest, possibly_any
from unfolded.support.tensors import abs2, constant, one_if_zero, where
from unfolded.system.channels import transmit
from unfolded.system.fitting.path_space import MAX_OFFSET
from unfolded.system.fitting.subspace import Subspace, direct_signals
from unfolded.system.waveform.modulation import encode

# Where only a fit can tell a direct path from the RISs' signal, it stays if it explains this many times its cost.
LENIENT = 2.0
# A subcarrier whose residual is this many times the noise may hold wrong symbols.
OUTLIER = 4.0
# In the energy of a codeword: the ridge that draws its fit toward that of all subcarriers.
TOWARD_SMOOTH = 0.05
# The variance of a suspect subcarrier's channel, in what it leaves unexplained.
BENT = 2.0


def direct_subspace(state: State) -> Subspace | None:
    """What the direct paths could add to y [B, T S, ...], and so what says nothing about the links."""
    if (direct := state.direct) is None:
        return None
    width = max(largest(direct.terms, state.problem.plan.max_direct_terms), 1)
    shapes = time_shapes(direct.offsets, direct.terms, width, state.problem.plan.slots)
    return direct_signals(shapes, state.sent, 1 / sample_variance(state).flatten(1))


def fit_direct(state: State, left: Tensor, allowed: Tensor, is_weighted: bool = False) -> Direct | None:
    """The direct paths in `left` [B, T, S, M], which is y without the links, in the `allowed` frames [B] that show any.

    `is_weighted` counts each sample by its variance. The tests never do: a few heavy samples would fit anything.
    """
    problem, before, most = state.problem, state.direct, state.problem.plan.max_direct_terms
    if most == 0:
        return None
    offsets = torch.zeros_like(state.gains.real[..., 0]) if before is None else before.offsets
    values = left.flatten(1, 2)
    users = problem.graph.users
    slots = problem.plan.slots
    with torch.no_grad():
        # Most frames have none, and a static fit shows that cheaply: at half a cycle it still holds 40% of the power.
        earlier = torch.zeros_like(problem.rank) if before is None else before.terms
        is_found = allowed & (_needed_terms(state, values, offsets, 1) + earlier > 0)
        if not possibly_any(is_found):
            return None
        terms = is_found * _needed_terms(state, values, offsets, most).minimum(earlier.clamp_min(1) + 1)
        # A sweep of a few beams changes as smoothly as a moving user's direct path would.
        terms = torch.where(problem.plan.is_sweep, terms.clamp_max(1), terms)
        # The second term takes up what is left of the offset.
        terms = torch.where((terms == 1) & (offsets != 0).any(1), 2, terms)
    shapes = time_shapes(offsets, terms, max(largest(terms, most), 1), slots)
    weight = 1 / sample_variance(state).flatten(1) if is_weighted else None
    subspace = direct_signals(shapes, state.sent, weight)
    coefficients = subspace.fit(values)
    fitted = problem.direct_unknowns * terms[:, None]
    power = abs2(values - subspace.signal(coefficients))
    residual_var = power.sum(1) / (problem.samples - fitted)
    residual_var = residual_var.maximum(problem.noise_floor[:, None])

    def in_rows(coefficients: Tensor) -> Tensor:
        return torch.einsum("bjkt,bsjkm->bktsm", shapes, coefficients.unflatten(2, (-1, users))).flatten(2, 3)

    channel = for_data = in_rows(coefficients)
    bent_var = None
    if problem.band is not None and problem.data_gain.any():
        left_on = power.mean(2).unflatten(1, (slots, -1)).mean(1) * problem.samples / (problem.samples - fitted)
        is_suspect = left_on > (OUTLIER * state.noise_var[:, None] if is_weighted else 0)  # [B, S]
        if possibly_any(is_suspect):
            unweighted = direct_signals(shapes, state.sent)
            smooth = smoothed(unweighted, problem.at_antennas(values), problem.band, problem.words.is_sent)
            smooth = smooth @ problem.basis.conj()
            beside_smooth = values - subspace.signal(smooth)
            # What a subcarrier's own symbols leave open comes from the others.
            own = smooth + subspace.reweighted(torch.ones_like(power[..., 0]), TOWARD_SMOOTH).fit(beside_smooth)
            channel, for_data = (in_rows(where(is_suspect, x, coefficients)) for x in (own, smooth))
            is_judged = (problem.is_outside | (problem.rank == problem.antennas)[:, None])[:, None]
            bent = (abs2(beside_smooth) * is_judged).sum(2) / is_judged.sum(2)
            bent_var = BENT * (bent.unflatten(1, (slots, -1)).mean(1) * is_suspect * (fitted > 0)).tile(slots)
    offsets = _mean_offsets(channel.unflatten(2, (slots, -1)), residual_var)
    with torch.no_grad():
        # What a static fit would leave of each path, in the units of `_needed_terms`.
        energy = (abs2(state.symbols).sum(-1)[..., None] * abs2(channel)).sum(2) / residual_var[:, None]
        turning = ((2 * math.pi * offsets[..., None]).square() / 12 * energy).mean((1, 2))
        turning = turning * users / problem.direct_unknowns
    offsets = offsets * ((terms > 1) & (turning > _threshold(problem, most)))[:, None]
    error_var = residual_var * fitted / problem.samples
    return Direct(terms, offsets, channel, for_data, residual_var * (fitted > 0), error_var, bent_var)


@torch.no_grad()
def may_have_direct(state: State, residual: Tensor) -> Tensor:
    """[B]: false only where `fit_direct` would find none in `residual` [B, T, S, M]. This test is far cheaper."""
    problem, unknowns = state.problem, state.problem.direct_unknowns
    if problem.plan.max_direct_terms == 0:
        return torch.zeros_like(problem.finite)
    static = Subspace.of(state.symbols.flatten(2).mT, subcarriers=problem.words.per_slot)
    values = residual.flatten(1, 2)
    explained = static.explained(values)
    energy = torch.view_as_real(values).square().sum(1).sum(-1)
    variance = ((energy - explained) / (problem.samples - unknowns)).maximum(problem.noise_floor[:, None])
    return _is_significant(state, (explained / (unknowns * variance))[:, None])[:, 0]


def _is_significant(state: State, ratio: Tensor) -> Tensor:
    """[B, terms], from the `ratio` [B, terms, M] of what each term explains to what chance would."""
    problem = state.problem
    has_no_spare = problem.rank == problem.live_antennas
    if problem.plan.direct_trust is not None:
        # Where the RISs reach, symbols that were decided on wrong paths echo the residual. So that counts only
        # if there is nowhere else to look, and then in proportion to the slots.
        trust = has_no_spare[:, None, None] * problem.plan.direct_trust
        ratio = torch.where(problem.is_outside[:, None], ratio, ratio.minimum(1 + trust * ratio))
    ratio = ratio.mean(2)
    significant = ratio > _threshold(problem, ratio.shape[1]) * problem.plan.repeats[:, None]
    if problem.plan.any_uneven:
        # With no antenna to spare, uneven phases leave no sign of a direct path until the links are fitted beside it.
        is_likely = (ratio[:, 0] > LENIENT) | (state.gains == 0).flatten(1).all(1)
        significant[:, 0] |= problem.plan.is_uneven & has_no_spare & is_likely
    return significant


def _needed_terms(state: State, values: Tensor, offsets: Tensor, width: int) -> Tensor:
    """[B]: one more than the highest degree below `width` that explains more than chance would."""
    problem, users, slots = state.problem, state.problem.graph.users, state.problem.plan.slots
    shapes = time_shapes(offsets, torch.full_like(problem.rank, width), width, slots)
    subspace = direct_signals(shapes, state.sent)
    ratio = subspace.significance(values, slots, problem.noise_floor).unflatten(1, (width, users)).mean(2)
    significant = _is_significant(state, ratio)
    return (significant * torch.arange(1, width + 1, device=values.device)).amax(1)


def _threshold(problem: Problem, terms: int) -> float:
    unknowns = problem.direct_unknowns
    return significant_ratio(unknowns * problem.antennas, (problem.samples - terms * unknowns) * problem.antennas)


def _mean_offsets(channel: Tensor, variance: Tensor) -> Tensor:
    """[B, K], from the turn of `channel` [B, K, T, S, M] between neighbouring slots."""
    steps = ((channel[:, :, 1:] - channel[:, :, :-1]) * channel[:, :, :-1].conj()).imag.sum((2, 3))
    power = abs2(channel[:, :, :-1]).sum((2, 3))
    sine = (steps / variance[:, None]).sum(-1) / one_if_zero((power / variance[:, None]).sum(-1))
    return (sine.clamp(-0.9, 0.9).asin() * channel.shape[2] / (2 * math.pi)).clamp(-MAX_OFFSET, MAX_OFFSET)


@torch.no_grad()
def decided_by_direct(state: State, mpa: MessagePassing) -> State:
    """With the codewords that the direct paths alone point to. The antennas are whitened against all else."""
    problem, graph = state.problem, state.problem.graph
    assert state.direct is not None
    channel = state.direct.for_data
    residual = (problem.whole_y - transmit(state.symbols, channel)).flatten(1, 2)
    covariance = residual.mT @ residual.conj() / problem.samples
    # Few samples understate the weakest directions, and so does rounding.
    loading = (problem.antennas / problem.samples) ** 2 / 100 + 1e-5
    factor = cholesky(add_diagonal(covariance, loading * one_if_zero(diagonal(covariance).mean(1, keepdim=True))))
    y, h = problem.without_pilots(problem.whole_y, channel)
    y, h = (whiten(factor, x.flatten(1, 2).mT).mT.reshape(x.shape) for x in (y, h))
    belief = mpa.solve(MpaProblem(graph, graph.log_likelihood(*problem.by_band(y, h)))).state.belief
    words = encode(belief.argmax(-1).mT, constant(problem.codebook, y))
    return replace(state, symbols=problem.pilots + problem.where_heard(problem.words.by_row(words)))
