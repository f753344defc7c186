"""The columns of Z in `y0`. Each is an antenna vector times a slot vector, so Z itself is never formed.

An atom's angles are u at the BS, v too if that is planar, and then u and v at its RIS.
Atom 0 of each RIS is the line of sight.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded.solvers.linalg import add_diagonal, cholesky, invert_factor
from unfolded.system.arrays import Array
from unfolded.system.fitting.path_fit import PathFit
from unfolded.tensors import abs2, one_if_zero


@dataclass(frozen=True)
class Atoms:
    lit: Tensor  # diag(h_b0) Theta, transposed [B, R, T, N]
    bs: Array
    ris: Array

    @property
    def beamwidth(self) -> Tensor:
        """[R, 1, J]."""
        at_bs, at_ris = (array.tensor("beamwidth", self.lit) for array in (self.bs, self.ris))
        return torch.cat([at_bs[: self.bs.angle_count].expand(len(at_ris), -1), at_ris[:, :2]], -1)[:, None]

    @property
    def parameters(self) -> int:
        """The real parameters of a path: its gain's two, and its angles."""
        return 4 + self.bs.angle_count

    def over_slots(self, ris_angles: Tensor) -> Tensor:
        """b^H diag(h_b0) Theta: [B, R, P, 2] to [B, R, P, T]."""
        return self.ris[:, None].response(ris_angles).conj() @ self.lit.mT

    def factors(self, angles: Tensor) -> tuple[Tensor, Tensor]:
        """The antenna vectors [B, R P, M] and slot vectors [B, R P, T] of `angles` [B, R, P, J]."""
        return self.bs.response(angles[..., :-2]).flatten(1, 2), self.over_slots(angles[..., -2:]).flatten(1, 2)

    def cascade(self, angles: Tensor, gains: Tensor) -> Tensor:
        """H_eff, transposed [B, T, M]."""
        at_bs, over_slots = self.factors(angles)
        return over_slots.mT @ (gains.flatten(1)[..., None] * at_bs)

    def fit(
        self,
        angles: Tensor,
        active: Tensor,
        symbols: Tensor,
        y: Tensor,
        slopes: bool = True,
        direct: Tensor | None = None,
    ) -> PathFit:
        """The normal equations. Inactive atoms, and the lines of sight's derivatives, are columns of zeros.

        In the frames that `direct` [B] marks, an unknown direct path is fitted as well.
        """
        if slopes:
            at_bs, at_ris = self.sloped_responses(angles)
            at_bs, over_slots = at_bs.flatten(1, 3), (at_ris.flatten(2, 3) @ self.lit.mT).flatten(1, 2)
        else:
            at_bs, over_slots = self.factors(angles)
        shape = (angles.shape[1] * angles.shape[2], self.parameters - 1 if slopes else 1)
        at_bs = at_bs * active.flatten(1).repeat_interleave(shape[1], 1)[..., None]
        over_slots = over_slots * symbols[:, None]
        if direct is not None:
            over_slots = without_direct(over_slots, symbols, direct)
        gram = (at_bs.conj() @ at_bs.mT) * (over_slots.conj() @ over_slots.mT)
        matched = ((over_slots.conj() @ y) * at_bs.conj()).sum(-1)
        return PathFit(gram.view(-1, *shape, *shape), matched.view(-1, *shape))

    def sloped_responses(self, angles: Tensor) -> tuple[Tensor, Tensor]:
        """The two factors of a b^H and of its J derivatives: [B, R, P, 1 + J, M] and [B, R, P, 1 + J, N]."""
        at_bs = self.bs.sloped_response(angles[..., :-2])
        at_ris = self.ris[:, None].sloped_response(angles[..., -2:]).conj()
        at_bs = torch.cat([at_bs, at_bs[..., :1, :], at_bs[..., :1, :]], -2)
        index = torch.arange(max(at_bs.shape[2:4]), device=angles.device)
        is_free = (index[: at_bs.shape[2], None] > 0) | (index[: at_bs.shape[3]] == 0)
        return at_bs * is_free[..., None], torch.cat([*[at_ris[..., :1, :]] * self.bs.angle_count, at_ris], -2)

    def channel_modes(self, angles: Tensor, gains: Tensor, root: Tensor) -> Tensor:
        """What each row of `parameter_root` does to H [B, E, R, M, N]."""
        at_bs, at_ris = self.sloped_responses(angles)
        moves = root.unflatten(-1, (*gains.shape[1:], -1))
        weights = torch.cat(
            [torch.complex(moves[..., :1], moves[..., 1:2]), moves[..., 2:] * gains[:, None, ..., None]], -1
        )
        return (weights[..., None] * at_bs[:, None]).flatten(3, 4).mT @ at_ris.flatten(2, 3)[:, None]


def without_direct(values: Tensor, symbols: Tensor, direct: Tensor) -> Tensor:
    """`values` [B, n, T] less their part along `symbols` [B, T], in the frames that `direct` [B] marks."""
    along = (values @ symbols.conj()[..., None]) * (direct / one_if_zero(abs2(symbols).sum(1)))[:, None, None]
    return values - along * symbols[:, None]


def parameter_root(fit: PathFit, gains: Tensor, noise_var: Tensor, prior: Tensor | float = 0.0) -> Tensor:
    """F [B, n, n], for which F^T F is the covariance of the paths' real parameters. Fixed ones get zeros."""
    normal = fit.normal_matrix(gains.flatten(1))
    free = normal.diagonal(dim1=-2, dim2=-1) != 0
    root = invert_factor(cholesky(add_diagonal(normal, prior)))
    return root * free[:, None] * (noise_var / 2).sqrt()[:, None, None]
