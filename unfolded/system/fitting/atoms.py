"""The columns of Z in `y0`. Each is an antenna vector times a slot vector, so Z itself is never formed.

An atom's angles are u at the BS, v too if that is planar, and then u and v at its RIS.
Atom 0 of each RIS is the line of sight.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded.solvers.linalg import cholesky, invert_factor
from unfolded.system.arrays import Array
from unfolded.system.fitting.fitter import Fitter
from unfolded.system.fitting.path_fit import PathFit
from unfolded.system.fitting.subspace import Subspace


@dataclass(frozen=True)
class Atoms:
    reflected: Tensor  # diag(h_b0) Theta, transposed [B, R, T, N]
    bs: Array
    ris: Array

    @property
    def beamwidth(self) -> Tensor:
        """[R, 1, J]."""
        at_bs, at_ris = (array.tensor("beamwidth", self.reflected) for array in (self.bs, self.ris))
        return torch.cat([at_bs[: self.bs.angle_count].expand(len(at_ris), -1), at_ris[:, :2]], -1)[:, None]

    @property
    def parameters(self) -> int:
        """The real parameters of a path: its gain's two, and its angles."""
        return 4 + self.bs.angle_count

    def over_slots(self, ris_angles: Tensor) -> Tensor:
        """b^H diag(h_b0) Theta: [B, R, P, 2] to [B, R, P, T]."""
        return self.ris[:, None].response(ris_angles).conj() @ self.reflected.mT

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
        direct: Subspace | None = None,
    ) -> PathFit:
        """The normal equations. Inactive atoms, and the lines of sight's derivatives, are columns of zeros.

        Any `direct` path is fitted as well.
        """
        if slopes:
            at_bs, at_ris = self.sloped_responses(angles)
            at_bs, over_slots = at_bs.flatten(1, 3), (at_ris.flatten(2, 3) @ self.reflected.mT).flatten(1, 2)
        else:
            at_bs, over_slots = self.factors(angles)
        shape = (angles.shape[1] * angles.shape[2], self.parameters - 1 if slopes else 1)
        at_bs = at_bs * active.flatten(1).repeat_interleave(shape[1], 1)[..., None]
        over_slots = over_slots * symbols[:, None]
        if direct is not None:
            over_slots = direct.remove(over_slots.mT).mT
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


def parameter_root(fit: PathFit, gains: Tensor, noise_var: Tensor, prior: Tensor | float = 0.0) -> Tensor:
    """F [B, n, n], for which F^T F is the covariance of the paths' real parameters. Fixed ones get zeros."""
    is_free = torch.cat([fit.own_energy[..., :1], fit.own_energy], -1).flatten(1) != 0
    root = invert_factor(cholesky(Fitter(prior=prior).normal_matrix(fit, gains.flatten(1))))
    return root * is_free[:, None] * (noise_var / 2).sqrt()[:, None, None]
