"""A direct path as a nuisance: a signal of known shape in time, and of unknown size at each antenna and subcarrier."""

from dataclasses import dataclass

from torch import Tensor

from unfolded.solvers.linalg import add_diagonal, cholesky, diagonal, solve_factored, whiten
from unfolded.support.tensors import abs2, one_if_zero

# On a single subcarrier, a user's data may cancel its pilots in every slot. This much damping keeps that fit finite.
LEAST_DAMPING = 1e-6


@dataclass(frozen=True)
class Subspace:
    """Least squares on `columns` [B, S, n, P], alike for any values [B, n S, m]. Zero columns count for nothing.

    Each of S subcarriers has a fit of its own. In a narrow band S is 1.
    """

    columns: Tensor
    weighted: Tensor  # columns^H W [B, S, P, n]
    factor: Tensor  # of columns^H W columns

    @classmethod
    def of(cls, columns: Tensor, weight: Tensor | None = None, subcarriers: int = 1) -> "Subspace":
        """From `columns` [B, n S, P], and any `weight` [B, n S]."""
        weighted = _apart(columns if weight is None else columns * weight[..., None], subcarriers).mH
        columns = _apart(columns, subcarriers)
        gram = weighted @ columns
        if subcarriers > 1:
            gram = add_diagonal(gram, LEAST_DAMPING * diagonal(gram).amax(-1, keepdim=True))
        return cls(columns, weighted, cholesky(gram))

    def reweighted(self, weight: Tensor, ridge: Tensor | float) -> "Subspace":
        """With another `weight` [B, n S], and a `ridge` [B, 1] as the coefficients' prior precision."""
        weighted = (self.columns * self._apart(weight[..., None])).mH
        ridge = ridge[..., None] if isinstance(ridge, Tensor) else ridge
        return Subspace(self.columns, weighted, cholesky(add_diagonal(weighted @ self.columns, ridge)))

    def significance(self, values: Tensor, slots: int, floor: Tensor) -> Tensor:
        """[B, P, m]: the energy that each column explains beyond those before it, over what chance would give.

        Chance is judged both by the residual's mean and by each of the `slots` apart, since it may be far from even.
        `floor` [B] is the least variance. The subspace must be without weights.
        """
        probes, is_used = whiten(self.factor, self.weighted), self.weighted.any(-1, keepdim=True)
        residual, values = self._apart(self.remove(values)), self._apart(values)
        per_slot = probes.unflatten(3, (slots, -1)).transpose(2, 3) @ residual.unflatten(2, (slots, -1))
        chance = abs2(per_slot).sum(2).maximum(abs2(residual).mean(2, keepdim=True))
        chance = chance * values.shape[2] / (values.shape[2] - is_used.sum(2, keepdim=True)).clamp_min(1)
        chance = chance.maximum(floor[:, None, None, None]) * is_used
        return abs2(probes @ values).sum(1) / one_if_zero(chance.sum(1))

    @property
    def leverage(self) -> Tensor:
        """[B, n S]: the share of each sample's noise that the fit takes up."""
        shares = (whiten(self.factor, self.weighted) * whiten(self.factor, self.columns.mH).conj()).real
        return shares.sum(2).mT.flatten(1)

    def explained(self, values: Tensor) -> Tensor:
        """The energy [B, m] of the fit."""
        return abs2(whiten(self.factor, self.weighted @ self._apart(values))).sum((1, 2))

    def fit(self, values: Tensor, passes: int = 2) -> Tensor:
        """The coefficients [B, S, P, m]. A second pass takes out the first's rounding, which can exceed the noise."""
        first = self._solved(values)
        return first if passes == 1 else first + self._solved(values - self.signal(first))

    def signal(self, coefficients: Tensor) -> Tensor:
        return (self.columns @ coefficients).transpose(1, 2).flatten(1, 2)

    def remove(self, values: Tensor) -> Tensor:
        return values - self.signal(self._solved(values))

    def _solved(self, values: Tensor) -> Tensor:
        return solve_factored(self.factor, self.weighted @ self._apart(values))

    def _apart(self, values: Tensor) -> Tensor:
        return _apart(values, self.columns.shape[1])


def _apart(values: Tensor, subcarriers: int) -> Tensor:
    """[B, n S, m] to [B, S, n, m]."""
    return values.unflatten(1, (-1, subcarriers)).transpose(1, 2)


def direct_signals(shapes: Tensor, symbols: Tensor, weight: Tensor | None = None) -> Subspace:
    """What senders add with time `shapes` [B, width, K, T] and `symbols` [B, K, rows, bands], lowest degree first."""
    by_slot = symbols.flatten(2).unflatten(2, (shapes.shape[-1], -1))
    columns = (shapes[..., None] * by_slot[:, None]).flatten(3).flatten(1, 2).mT
    return Subspace.of(columns, weight, symbols.shape[2] // shapes.shape[-1])
