"""The columns of Z in `y0`. Each is an antenna vector times a slot vector, so Z itself is never formed.

An atom has three angles: u at the BS, then u and v at its RIS. Atom 0 of each RIS is the line of sight.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded.receivers.path_fit import PathFit
from unfolded.solvers.linalg import add_diagonal, cholesky, invert_factor
from unfolded.system.arrays import Shape, line_response, line_slopes, plane_response, plane_slopes
from unfolded.tensors import constant


@dataclass(frozen=True)
class Atoms:
    lit: Tensor  # diag(h_b0) Theta, transposed [B, R, T, N]
    antennas: int
    ris_shape: Shape

    @property
    def beamwidth(self) -> Tensor:
        return constant([2 / size for size in (self.antennas, *self.ris_shape)], self.lit)

    def at_bs(self, u: Tensor) -> Tensor:
        return line_response(u, self.antennas, centred=True)

    def over_slots(self, ris_angles: Tensor) -> Tensor:
        """b^H diag(h_b0) Theta: [B, R, P, 2] to [B, R, P, T]."""
        return plane_response(ris_angles, self.ris_shape, centred=True).conj() @ self.lit.mT

    def factors(self, angles: Tensor) -> tuple[Tensor, Tensor]:
        """The antenna vectors [B, R P, M] and slot vectors [B, R P, T] of `angles` [B, R, P, 3]."""
        return self.at_bs(angles[..., 0]).flatten(1, 2), self.over_slots(angles[..., 1:]).flatten(1, 2)

    def cascade(self, angles: Tensor, gains: Tensor) -> Tensor:
        """H_eff, transposed [B, T, M]."""
        at_bs, over_slots = self.factors(angles)
        return over_slots.mT @ (gains.flatten(1)[..., None] * at_bs)

    def fit(self, angles: Tensor, active: Tensor, symbols: Tensor, y: Tensor, slopes: bool = True) -> PathFit:
        """The normal equations. Inactive atoms, and the lines of sight's derivatives, are columns of zeros."""
        if slopes:
            at_bs, at_ris = sloped_responses(angles, self.antennas, self.ris_shape)
            at_bs, over_slots = at_bs.flatten(1, 3), (at_ris.flatten(2, 3) @ self.lit.mT).flatten(1, 2)
        else:
            at_bs, over_slots = self.factors(angles)
        shape = (angles.shape[1] * angles.shape[2], 4 if slopes else 1)
        at_bs = at_bs * active.flatten(1).repeat_interleave(shape[1], 1)[..., None]
        over_slots = over_slots * symbols[:, None]
        gram = (at_bs.conj() @ at_bs.mT) * (over_slots.conj() @ over_slots.mT)
        matched = ((over_slots.conj() @ y) * at_bs.conj()).sum(-1)
        return PathFit(gram.view(-1, *shape, *shape), matched.view(-1, *shape))


def sloped_responses(angles: Tensor, antennas: int, shape: Shape) -> tuple[Tensor, Tensor]:
    """The two factors of a b^H and of its three derivatives: [B, R, P, 4, M] and [B, R, P, 4, N]."""
    at_bs = line_response(angles[..., 0], antennas, centred=True)
    at_ris = plane_response(angles[..., 1:], shape, centred=True).conj()
    bs_slope, ris_slope = 1j * line_slopes(antennas, angles), -1j * plane_slopes(shape, angles)
    free = at_bs * (torch.arange(angles.shape[2], device=angles.device) > 0)[:, None]
    return (
        torch.stack([at_bs, free * bs_slope, free, free], -2),
        torch.stack([at_ris, at_ris, at_ris * ris_slope[0], at_ris * ris_slope[1]], -2),
    )


def parameter_root(fit: PathFit, gains: Tensor, noise_var: Tensor, prior: Tensor | float = 0.0) -> Tensor:
    """F [B, 5 R P, 5 R P], for which F^T F is the covariance of the paths' real parameters. Fixed ones get zeros."""
    normal = fit.normal_matrix(gains.flatten(1))
    free = normal.diagonal(dim1=-2, dim2=-1) != 0
    root = invert_factor(cholesky(add_diagonal(normal, prior)))
    return root * free[:, None] * (noise_var / 2).sqrt()[:, None, None]


def channel_modes(angles: Tensor, gains: Tensor, root: Tensor, antennas: int, shape: Shape) -> Tensor:
    """What each row of `parameter_root` does to H [B, E, R, M, N]."""
    at_bs, at_ris = sloped_responses(angles, antennas, shape)
    moves = root.unflatten(-1, (*gains.shape[1:], 5))
    weights = torch.cat(
        [torch.complex(moves[..., :1], moves[..., 1:2]), moves[..., 2:] * gains[:, None, ..., None]], -1
    )
    return (weights[..., None] * at_bs[:, None]).flatten(3, 4).mT @ at_ris.flatten(2, 3)[:, None]
