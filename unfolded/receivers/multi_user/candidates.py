"""A few directions of each link with their exact cascades, from which each slot gets a channel of its own."""

from dataclasses import dataclass

from torch import Tensor
from torch.nn.functional import threshold

from unfolded.tensors import abs2, at_least, flushed_exp

# Odds below this become zero, or their gradients would be subnormal numbers, which are slow.
NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class Candidates:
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
