"""The one model of a direct path: a signal of known shape in time, and of unknown size at each antenna."""

from dataclasses import dataclass

from torch import Tensor

from unfolded.solvers.linalg import cholesky, solve_factored, whiten
from unfolded.tensors import abs2


@dataclass(frozen=True)
class Subspace:
    """Least squares on `columns` [..., n, P], alike for any values [..., n, m]. Zero columns count for nothing."""

    columns: Tensor
    weighted: Tensor  # columns^H W [B, P, n]
    factor: Tensor  # of columns^H W columns

    @classmethod
    def of(cls, columns: Tensor, weight: Tensor | None = None) -> "Subspace":
        weighted = (columns if weight is None else columns * weight[..., None]).mH
        return cls(columns, weighted, cholesky(weighted @ columns))

    @classmethod
    def static(cls, symbols: Tensor, is_present: Tensor) -> "Subspace":
        """Of one sender's `symbols` [B, T], in the frames that `is_present` [B] marks."""
        return cls.of((symbols * is_present[:, None])[..., None])

    def significance(self, values: Tensor, slots: int, floor: Tensor) -> Tensor:
        """[B, P, m]: the energy that each column explains beyond those before it, over what chance would give.

        Chance is judged both by the residual's mean and by each of the `slots` apart, since it may be far from even.
        `floor` [B] is the least variance. The subspace must be without weights.
        """
        probes, residual = whiten(self.factor, self.weighted), self.remove(values)  # [B, P, n], [B, n, m]
        per_slot = probes.unflatten(2, (slots, -1)).transpose(1, 2) @ residual.unflatten(1, (slots, -1))
        chance = abs2(per_slot).sum(1).maximum(abs2(residual).mean(1, keepdim=True))
        chance = chance * values.shape[1] / (values.shape[1] - probes.shape[1])
        return abs2(probes @ values) / chance.maximum(floor[:, None, None])

    def fit(self, values: Tensor) -> Tensor:
        """The coefficients [B, P, m]. A second pass takes out the first's rounding, which can exceed the noise."""
        first = solve_factored(self.factor, self.weighted @ values)
        return first + solve_factored(self.factor, self.weighted @ (values - self.columns @ first))

    def remove(self, values: Tensor) -> Tensor:
        return values - self.columns @ solve_factored(self.factor, self.weighted @ values)


def sent_columns(shapes: Tensor, symbols: Tensor) -> Tensor:
    """[B, T S, width K], lowest degree first, from `shapes` in time [B, width, K, T] and `symbols` [B, K, T, S]."""
    return (shapes[..., None] * symbols[:, None]).flatten(3).flatten(1, 2).mT
