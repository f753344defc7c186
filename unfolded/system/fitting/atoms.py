"""The columns of Z in `y0`. On each subcarrier, one is an antenna vector times a slot vector, so Z is never formed.

An atom's parameters are u at the BS, v too if that is planar, u and v at its RIS, and in a wide band its delay times
the subcarriers' spacing. Atom 0 of each RIS is the line of sight. A narrow band counts as one subcarrier.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded.solvers.linalg import cholesky, invert_factor
from unfolded.support.tensors import constant
from unfolded.system.channels import Paths, coordinates
from unfolded.system.fitting.fitter import Fitter
from unfolded.system.fitting.path_fit import PathFit
from unfolded.system.fitting.subspace import Subspace
from unfolded.system.geometry.arrays import Array
from unfolded.system.waveform.band import Band, parts


@dataclass(frozen=True)
class Atoms:
    reflected: Tensor  # diag(h_b0) Theta, transposed [B, R, T, N]; in a wide band, Theta alone
    bs: Array
    ris: Array
    band: Band | None = None
    incident: Tensor | None = None  # in a wide band, h_b0 [B, R, S, N]

    @classmethod
    def of(cls, incident: Tensor, phases: Tensor, bs: Array, ris: Array, band: Band | None) -> "Atoms":
        return cls(incident[:, :, None] * phases, bs, ris) if band is None else cls(phases, bs, ris, band, incident)

    @property
    def at_carrier(self) -> Tensor:
        """diag(h_b0) Theta, transposed [B, R, T, N], on the middle one of any subcarriers."""
        return (
            self.reflected
            if self.incident is None
            else self.reflected * self.incident[:, :, self.subcarriers // 2, None]
        )

    @property
    def subcarriers(self) -> int:
        return 1 if self.band is None else len(self.band)

    @property
    def beamwidth(self) -> Tensor:
        """[R, 1, J]."""
        at_bs, at_ris = (array.tensor("beamwidth", self.reflected) for array in (self.bs, self.ris))
        widths = torch.cat([at_bs[: self.bs.angle_count].expand(len(at_ris), -1), at_ris[:, :2]], -1)[:, None]
        return widths if self.band is None else pad(widths, (0, 1), value=self.band.resolution * self.band.spacing)

    @property
    def parameters(self) -> int:
        """The real parameters of a path: its gain's two, its angles, and any delay."""
        return 4 + self.bs.angle_count + (self.band is not None)

    def paths(self, parameters: Tensor, gains: Tensor) -> Paths:
        if self.band is None:
            return Paths(parameters, gains)
        return Paths(parameters[..., :-1], gains, delays=self.delays(parameters))

    def delays(self, parameters: Tensor) -> Tensor:
        """In seconds, in a wide band."""
        assert self.band is not None
        return parameters[..., -1] / self.band.spacing

    def parameters_of(self, angles: Tensor, delays: Tensor | None) -> Tensor:
        return angles if self.band is None or delays is None else coordinates(angles, delays * self.band.spacing)

    def over_slots(self, ris_angles: Tensor) -> Tensor:
        """b^H diag(h_b0) Theta in a narrow band: [B, R, P, 2] to [B, R, P, T]."""
        return self.ris[:, None].response(ris_angles).conj() @ self.reflected.mT

    def factors(self, angles: Tensor) -> tuple[Tensor, Tensor]:
        """The antenna vectors [B, R P, M] and slot vectors [B, R P, T] of `angles` [B, R, P, J] in a narrow band."""
        return self.bs.response(angles[..., :-2]).flatten(1, 2), self.over_slots(angles[..., -2:]).flatten(1, 2)

    def responses(self, parameters: Tensor, slopes: bool, part: slice = slice(None)) -> tuple[Tensor, Tensor]:
        """The two factors of a b^H, and of its J derivatives with `slopes`: [B, R, P, 1 + J, S, M] and the same with N.

        The lines of sight have no derivatives, since the geometry fixes them.
        """
        count, band = self.bs.angle_count, self.band
        scale = None if band is None else band.scale(parameters)[part]
        ends = ((self.bs, parameters[..., :count]), (self.ris[:, None], parameters[..., count : count + 2]))
        at_bs, at_ris = (
            (array.sloped_response(angles, scale) if slopes else array.response(angles, scale=scale)[:, :, :, None])
            for array, angles in ends
        )
        if band is None:
            at_bs, at_ris = at_bs[..., None, :], at_ris[..., None, :]
        else:
            at_bs = at_bs * band.factor(parameters[..., -1:] / band.spacing)[..., part, None]
        if not slopes:
            return at_bs, at_ris.conj()
        first = at_bs[:, :, :, :1], at_ris[:, :, :, :1]
        by_delay = [] if band is None else [1j * constant(band.turning[part, None], at_bs) * first[0]]
        at_bs = torch.cat([at_bs, first[0], first[0], *by_delay], 3)
        at_ris = torch.cat([*[first[1]] * count, at_ris, *[first[1]] * len(by_delay)], 3)
        index = torch.arange(max(at_bs.shape[2:4]), device=parameters.device)
        is_free = (index[: at_bs.shape[2], None] > 0) | (index[: at_bs.shape[3]] == 0)
        return at_bs * is_free[..., None, None], at_ris.conj()

    def _vectors(self, parameters: Tensor, slopes: bool, part: slice) -> tuple[Tensor, Tensor]:
        """Each column's antenna vector [B, S, columns, M] and slot vector [B, S, columns, T]."""
        at_bs, at_ris = self.responses(parameters, slopes, part)
        at_ris = at_ris if self.incident is None else at_ris * self.incident[:, :, None, None, part]
        over_slots = (at_ris.flatten(2, 4) @ self.reflected.mT).view(*at_bs.shape[:5], -1)
        return at_bs.flatten(1, 3).transpose(1, 2), over_slots.flatten(1, 3).transpose(1, 2)

    def _parts(self, parameters: Tensor) -> list[slice]:
        return parts(self.subcarriers, parameters.numel() * max(self.reflected.shape[2:]))

    def cascade(self, parameters: Tensor, gains: Tensor) -> Tensor:
        """H_eff, transposed [B, T S, M]."""
        vectors = (self._vectors(parameters, False, part) for part in self._parts(parameters[..., 0]))
        cascades = [over_slots.mT @ (gains.flatten(1)[:, None, :, None] * at_bs) for at_bs, over_slots in vectors]
        return torch.cat(cascades, 1).transpose(1, 2).flatten(1, 2)

    def fit(
        self,
        parameters: Tensor,
        active: Tensor,
        symbols: Tensor,
        y: Tensor,
        slopes: bool = True,
        has_direct: Tensor | None = None,
    ) -> PathFit:
        """The normal equations for `symbols` [B, T S] and y [B, T S, M]. Inactive atoms are columns of zeros.

        A direct path is fitted as well in any frames that `has_direct` [B] marks.
        """
        shape = (parameters.shape[1] * parameters.shape[2], self.parameters - 1 if slopes else 1)
        symbols, y = (x.unflatten(1, (-1, self.subcarriers)).transpose(1, 2) for x in (symbols, y))
        gram, matched = [], []
        for part in self._parts(parameters):
            at_bs, over_slots = self._vectors(parameters, slopes, part)
            at_bs = at_bs * active.flatten(1).repeat_interleave(shape[1], 1)[:, None, :, None]
            over_slots = over_slots * symbols[:, part, None]
            if has_direct is not None:
                direct = Subspace.of((symbols[:, part] * has_direct[:, None, None]).flatten(0, 1)[..., None])
                over_slots = direct.remove(over_slots.flatten(0, 1).mT).mT.reshape(over_slots.shape)
            gram.append(((at_bs.conj() @ at_bs.mT) * (over_slots.conj() @ over_slots.mT)).sum(1))
            matched.append(((over_slots.conj() @ y[:, part]) * at_bs.conj()).sum((1, 3)))
        return PathFit(torch.stack(gram).sum(0).view(-1, *shape, *shape), torch.stack(matched).sum(0).view(-1, *shape))

    def channel_modes(self, parameters: Tensor, gains: Tensor, root: Tensor, part: slice = slice(None)) -> Tensor:
        """What each row of `parameter_root` does to H [B, E, R, S, M, N]."""
        at_bs, at_ris = (x.flatten(2, 3).transpose(2, 3) for x in self.responses(parameters, True, part))
        moves = root.unflatten(-1, (*gains.shape[1:], -1))
        weights = torch.cat(
            [torch.complex(moves[..., :1], moves[..., 1:2]), moves[..., 2:] * gains[:, None, ..., None]], -1
        )
        by_mode = (
            weights.flatten(3).transpose(1, 2)[:, :, None, :, None] * at_bs.mT[:, :, :, None]
        )  # [B, R, S, E, M, columns]
        return (by_mode.flatten(3, 4) @ at_ris).unflatten(3, by_mode.shape[3:5]).movedim(3, 1)


def parameter_root(fit: PathFit, gains: Tensor, noise_var: Tensor, prior: Tensor | float = 0.0) -> Tensor:
    """F [B, n, n], for which F^T F is the covariance of the paths' real parameters. Fixed ones get zeros."""
    is_free = torch.cat([fit.own_energy[..., :1], fit.own_energy], -1).flatten(1) != 0
    root = invert_factor(cholesky(Fitter(prior=prior).normal_matrix(fit, gains.flatten(1))))
    return root * is_free[:, None] * (noise_var / 2).sqrt()[:, None, None]
