"""In a short block, each slot gets a channel from the other slots' evidence alone."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import embedding, threshold

from unfolded.receivers.multi_user.problem import Problem
from unfolded.system.arrays import Shape
from unfolded.tensors import at_least, flushed_exp

# Grid points times slots, of each link. The fewer the slots, the more a single one can reorder the points.
CANDIDATE_SLOTS, LEAST_CANDIDATES = 256, 16
# Odds below this become zero, or their gradients would be subnormal numbers, which are slow.
NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class OnGrid:
    """A round's search, from all slots. Each is [B, K, R, G], or broadcasts to it."""

    match: Tensor
    precision: Tensor  # of the gain
    surprise: Tensor
    log_prior: Tensor
    log_prob: Tensor
    far: Tensor  # 1 where a point stands for another path than the best, else 0
    far_prob: Tensor


@dataclass(frozen=True)
class Atoms:
    cascades: Tensor  # [B, R, G, T D 2], the real and imaginary parts of each grid point's whitened cascade
    energy: Tensor  # [B, R, G, T]

    @classmethod
    def of(cls, problem: Problem, channel: Tensor, grid: Shape) -> "Atoms":
        per_element = (problem.phases.mT[..., None] * channel.mT[..., None, :]).flatten(3)  # [B, R, N, T D]
        cascades = torch.view_as_real(problem.ris.tabulate(per_element, grid)).flatten(3)
        by_slot = cascades.unflatten(3, (problem.y.shape[1], -1))
        return cls(cascades, by_slot.square() @ by_slot.new_ones(by_slot.shape[-1]))

    def leave_slots_out(
        self, found: OnGrid, evidence: Tensor, weight: Tensor, sharpness: Tensor | float
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Per slot: the best path's share [B, K, R, T], and the mean [B, K, R, T, D] and power of the other points.

        Only the likeliest points are weighed again. The rest keep their probability, and count as power alone.
        """
        frames, _, surfaces, slots = weight.shape
        points = self.energy.shape[2]
        chosen = (
            found.log_prob.detach()
            .topk(min(max(CANDIDATE_SLOTS // slots, LEAST_CANDIDATES), points), sorted=False)
            .indices
        )
        rows = chosen + points * torch.arange(frames * surfaces, device=chosen.device).view(frames, 1, surfaces, 1)
        cascades, energy = (embedding(rows, x.flatten(0, 2)) for x in (self.cascades, self.energy))
        energy = energy.mT.contiguous()  # [B, K, R, T, C]: from here on the candidates come last, where they vectorise

        def at_chosen(values: Tensor) -> Tensor:
            return values.expand_as(found.log_prob).gather(-1, chosen)[..., None, :]

        # Re and Im of each slot's own match, as one product with the slots' evidence set along a diagonal.
        probes = torch.view_as_real(torch.stack([evidence, -1j * evidence], 3)).flatten(5)  # [B, K, R, 2, T, D 2]
        own = torch.diag_embed(probes.mT, dim1=-3, dim2=-2).flatten(5).flatten(3, 4) @ cascades.mT
        match = torch.view_as_real(at_chosen(found.match)).movedim(-1, 3) - own.unflatten(3, (2, slots))
        precision = at_least(at_chosen(found.precision).addcmul(weight[..., None], energy, value=-1), 1e-2)
        surprise = match.square().sum(3) / precision
        logits = sharpness * (surprise - precision.log()) + at_chosen(found.log_prior)
        odds = threshold(flushed_exp(logits - logits.detach().amax(-1, keepdim=True)), NEGLIGIBLE, 0.0)

        left_out = threshold(found.far_prob.scatter(-1, chosen, 0), NEGLIGIBLE, 0.0)
        rest = left_out.sum(-1, keepdim=True)
        prob = odds * at_chosen(found.far) * ((1 - rest) / odds.sum(-1))[..., None]
        scaled = prob / precision
        # Every slot's gains meet every slot's cascades, and the diagonal is what counts.
        crossed = ((scaled[:, :, :, None] * match).flatten(3, 4) @ cascades).unflatten(3, (2, slots))
        parts = crossed.unflatten(5, (slots, -1, 2)).diagonal(dim1=4, dim2=5).movedim(-1, 4).contiguous()
        of_real, of_imag = torch.view_as_complex(parts).unbind(3)
        rest_power = (left_out * (found.surprise + 1) / found.precision).transpose(1, 2) @ self.energy
        power = (scaled.addcmul(scaled, surprise) * energy).sum(-1) + rest_power.transpose(1, 2)
        return 1 - rest - prob.sum(-1), of_real + 1j * of_imag, power
