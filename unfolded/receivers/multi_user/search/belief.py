"""From the scores of a link's directions to a belief about its cascade, in which each slot may get its own."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import threshold

from unfolded.receivers.multi_user.noise import Whitened
from unfolded.receivers.multi_user.search.focus import Focus
from unfolded.receivers.multi_user.state import State
from unfolded.support.tensors import abs2, at_least, constant, flushed_exp
from unfolded.system.channels import field_cascades
from unfolded.system.geometry.arrays import Array, Shape, at_points

# Odds below this become zero, or their gradients would be subnormal numbers, which are slow.
NEGLIGIBLE = 1e-12
# In beamwidths: grid points this close to the best one stand for the same path.
SAME_PATH = 0.6
# The confidence from which rival directions no longer widen the covariance.
CERTAIN = 0.98


@dataclass(frozen=True)
class Candidates:
    """A few directions of each link, with their exact cascades."""

    chosen: Tensor  # [B, K, R, C], their grid points
    cascades: Tensor  # [B, K, R, C, D, T], whitened
    power: Tensor  # [B, K, R, C, T], of the cascades
    match: Tensor  # [B, K, R, C, T], with each slot's evidence
    energy: Tensor  # [B, K, R, C, T], weighted

    @classmethod
    def of(cls, chosen: Tensor, cascades: Tensor, evidence: Tensor, weight: Tensor) -> "Candidates":
        """From `cascades` [B, K, R, C, T, D], and each link's `evidence` [B, K, R, T, D] and `weight` [B, K, R, T]."""
        cascades = cascades.mT
        match = (cascades * evidence.mT.conj().contiguous()[:, :, :, None]).sum(4).conj()
        power = abs2(cascades).sum(4)
        return cls(chosen, cascades, power, match, weight[:, :, :, None] * power)

    def at(self, values: Tensor) -> Tensor:
        """[B, K, R, C, 1], of `values` on the grid, which may leave out leading axes."""
        return values.expand(*self.chosen.shape[:3], -1).gather(-1, self.chosen)[..., None]

    def leave_slots_out(
        self, log_prior: Tensor, is_far: Tensor, rest: Tensor, gain_precision: Tensor | float, sharpness: Tensor | float
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The posterior for each slot from the other slots alone, so that a wrong symbol cannot confirm a wrong path.

        Args:
            log_prior, is_far: on the grid. The latter marks the points that stand for another path than the best.
            rest: [B, K, R, 1], the probability of the far points that are no candidates.

        Returns:
            The best path's probability [B, K, R, T], and the mean [B, K, R, T, D] and power of the far candidates.
        """
        match = self.match.sum(-1, keepdim=True) - self.match
        precision = at_least(self.energy.sum(-1, keepdim=True) + gain_precision - self.energy, 1e-2)
        score = abs2(match) / precision
        logits = sharpness * (score - precision.log()) + self.at(log_prior)
        odds = threshold(flushed_exp(logits - logits.detach().amax(3, keepdim=True)), NEGLIGIBLE, 0.0)
        prob = odds * self.at(is_far) * ((1 - rest) / odds.sum(3))[:, :, :, None]
        scaled = prob / precision
        mean = ((scaled * match)[..., None, :] * self.cascades).sum(3).mT
        power = (scaled * (score + 1) * self.power).sum(3)
        return 1 - rest - prob.sum(3), mean, power


@dataclass(frozen=True)
class Evidence:
    """What a round knows of each link, with the others cancelled."""

    channel: Tensor  # H on whitened antennas [B, R, D, N]
    focus: Focus
    weight: Tensor  # [B, K, R, T]
    gain_precision: Tensor | float  # of its prior
    grid: Shape
    slot_energy: Tensor | None  # [B, R, T, G], of each direction in units of gain, unless all are alike
    table: Tensor | None  # [B, R, G, D, T], of each direction's cascade


@dataclass(frozen=True)
class Scores:
    """Of each direction. All broadcast to [B, K, R, G]."""

    points: Tensor  # the angles [..., 2]
    score: Tensor  # the energy that it would explain, in variances
    variance: Tensor  # of its gain
    log_prior: Tensor | None = None
    candidates: Candidates | None = None  # the last is the present path


@dataclass(frozen=True)
class Belief:
    """A round's posterior over each link's direction. The last five are as in `Uncertainty`, on whitened antennas."""

    log_prob: Tensor  # [B, K, R, G]
    best: Tensor  # [B, K, R, 2]
    evidence: Tensor  # [B, K, R], the logarithm of the best one's likelihood over that of no path
    spread: Tensor | None
    confidence: Tensor
    share: Tensor
    diffuse: Tensor | None
    power: Tensor


def belief_from(
    state: State, evidence: Evidence, scores: Scores, log_evidence: Tensor, log_prior: Tensor, sharpness: Tensor | float
) -> Belief:
    problem, ris, points, candidates = state.problem, state.problem.ris, scores.points, scores.candidates
    logits = log_evidence + log_prior
    peak, likeliest = logits.detach().max(-1)
    logits = logits - peak[..., None]
    odds = flushed_exp(logits)
    total = odds.sum(-1, keepdim=True)
    log_prob, prob = logits - total.log(), odds / total
    if is_on_grid := candidates is None:
        best, is_far = at_points(points, likeliest), _far_from(likeliest, ris, evidence.grid, log_prob)
    else:
        best = points.take_along_dim(likeliest[..., None, None], 3)[..., 0, :]
        is_far = ~is_same_path(points, best[..., None, :], ris[:, None])
    score, variance = (x.expand_as(logits).gather(-1, likeliest[..., None]) for x in (scores.score, scores.variance))
    found = partial(Belief, log_prob, best, (score + variance.log())[..., 0].detach())
    far_prob, each_slot = prob * is_far, torch.ones_like(evidence.weight)
    confidence = 1 - far_prob.sum(-1)
    if problem.plan.is_sounding:
        # Each cell is at its own peak, so near ones tell how far the likelihood is from a Gaussian.
        cell_spread = _rival_spread(points, best, far_prob if is_on_grid else prob, ris)
        return found(cell_spread, confidence, each_slot, None, 0 * each_slot)
    # With one RIS, no second ray would show a wrong direction up.
    spread = None if len(ris) > 1 else _rival_spread(points, best, far_prob * (confidence < CERTAIN)[..., None], ris)

    if is_on_grid and (count := problem.plan.candidates["grid"]):
        chosen = log_prob.detach().topk(min(count, log_prob.shape[-1]), sorted=False).indices
        cascades = _cascades_at(state, evidence, chosen)
        candidates = Candidates.of(chosen, cascades, evidence.focus.evidence, evidence.weight)
    # The far directions that are no candidates keep their probability, and count as power alone.
    left_out, unit = far_prob, Whitened.of(state).energy[:, None, :, None]
    if candidates is not None:
        left_out = threshold(far_prob.scatter(-1, candidates.chosen, 0), NEGLIGIBLE, 0.0)
    gain_power = left_out * scores.variance.addcmul(scores.score, scores.variance)
    if candidates is None:
        share, power = confidence[..., None] * each_slot, gain_power.sum(-1, keepdim=True) * unit * each_slot
        return found(spread, confidence, share, None, power)
    rest, energy = left_out.sum(-1, keepdim=True), evidence.slot_energy
    share, diffuse, power = candidates.leave_slots_out(log_prior, is_far, rest, evidence.gain_precision, sharpness)
    if is_on_grid and energy is not None and energy.shape[-1] == left_out.shape[-1]:
        power = power + (gain_power.transpose(1, 2) @ energy.mT).transpose(1, 2) * unit
    else:
        power = power + rest * candidates.power.mean(3)
    return found(spread, confidence, share, diffuse, power)


def _cascades_at(state: State, evidence: Evidence, chosen: Tensor) -> Tensor:
    """[B, K, R, C, T, D], of the grid points `chosen` [B, K, R, C]."""
    if (table := evidence.table) is not None:
        frames, surfaces, points = table.shape[:3]
        rows = chosen + points * torch.arange(frames * surfaces, device=chosen.device).view(frames, 1, surfaces, 1)
        return table.flatten(0, 2).index_select(0, rows.flatten()).unflatten(0, rows.shape).mT
    ris = state.problem.ris
    angles = at_points(ris.grid_angles(evidence.grid, evidence.weight), chosen.mT).transpose(2, 3)
    return field_cascades(evidence.channel, state.problem.phases, ris[:, None].response(angles))


def _rival_spread(points: Tensor, best: Tensor, prob: Tensor, ris: Array) -> Tensor:
    """[B, K, R, 2, 2]: the second moment about `best` of the directions at `points`, each with its `prob`."""
    gaps = ris[:, None].wrap(points - best[..., None, :]).detach()
    return (gaps.mT * prob.detach()[..., None, :]) @ gaps


def _far_from(chosen: Tensor, ris: Array, grid: Shape, like: Tensor) -> Tensor:
    """[B, K, R, G]: 1 for each grid point that stands for another path than the point `chosen` [B, K, R], else 0."""
    near = []
    for axis, place in enumerate((chosen // grid[1], chosen % grid[1])):
        turns = np.subtract.outer(*[np.arange(grid[axis])] * 2) / grid[axis]
        table = np.abs(turns - turns.round()) < SAME_PATH / ris.shape[:, axis, None, None]  # [R, points, points]
        near.append(at_points(constant(table, like), place))
    return 1 - (near[0][..., :, None] * near[1][..., None, :]).flatten(-2)


def is_same_path(angles: Tensor, centre: Tensor, ris: Array) -> Tensor:
    period, reach = ris.tensor("period", angles), SAME_PATH * ris.tensor("beamwidth", angles)
    gaps = ((angles[..., i] - centre[..., i]) / period[..., i] for i in (0, 1))
    near_u, near_v = ((gap - gap.round()).abs() < reach[..., i] / period[..., i] for i, gap in enumerate(gaps))
    return near_u & near_v
