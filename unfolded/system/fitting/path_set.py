"""Every path from the users through the RISs, and what each adds to y. The bounds and the receivers share it."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded.system.channels import Paths, block_time, field_cascades, rotation, user_ris_channel, wide_cascades
from unfolded.system.geometry.arrays import Array
from unfolded.system.waveform.band import Band
from unfolded.tensors import constant

# In cycles per block. A block resolves about one cycle.
MAX_OFFSET = 1.0


@dataclass(frozen=True, kw_only=True)
class PathSet(Paths):
    """Each link has room for P paths: `gains` is [B, K, R, P]. They refer to the RIS's centre and the block's middle.

    A path's *arrival* is its two angles, any nearness, and any delay. Its *parameters* are those and any frequency
    offset. The paths of a link share one offset, which its first path measures. A parameter that no frame has is None,
    and then costs nothing.
    """

    active: Tensor  # [B, K, R, P]; the other gains are zero
    offsets: Tensor | None = None  # [B, K, R], in cycles per block; zero in a frame that shows none
    band: Band | None = None  # goes with `delays`

    @classmethod
    def blank(cls, like: Tensor, ris: Array, band: Band | None) -> "PathSet":
        """One path of no gain for each link of `like` [B, K, R], which is real."""
        zeros = like.new_zeros(*like.shape, 1)
        nearness, delays = (None if x is None else zeros for x in (ris.wavelength, band))
        angles, gains = like.new_zeros(*zeros.shape, 2), zeros.to(like.dtype.to_complex())
        return cls(angles, gains, nearness, delays, active=zeros == 0, band=band)

    @property
    def arrivals(self) -> Tensor:
        """[B, K, R, P, J], with a delay in units of the inverse spacing."""
        if self.band is None or self.delays is None:
            return self.sources
        return torch.cat([self.sources, self.delays[..., None] * self.band.spacing], -1)

    @property
    def parameters(self) -> Tensor:
        """[B, K, R, P, J]."""
        if self.offsets is None:
            return self.arrivals
        return torch.cat([self.arrivals, self.offsets[..., None, None].expand(*self.gains.shape, 1)], -1)

    def at(self, parameters: Tensor, gains: Tensor) -> "PathSet":
        """With other `parameters` [B, K, R, P, J or fewer] and `gains`. Those left out at the end stay as they are."""
        angles, others = parameters[..., :2], iter(parameters[..., 2:].unbind(-1))
        nearness = None if self.nearness is None else next(others, self.nearness)
        delays = None if self.band is None else next(others, None)
        delays = self.delays if delays is None or self.band is None else delays / self.band.spacing
        offsets = next(others, None)
        offsets = self.offsets if offsets is None else offsets[..., 0].clamp(-MAX_OFFSET, MAX_OFFSET)
        return replace(self, angles=angles, nearness=nearness, delays=delays, offsets=offsets, gains=gains)

    def beamwidths(self, ris: Array) -> Tensor:
        """[R, 1, J]: the change in each parameter that makes a path look like another."""
        return self._with_offset(arrival_widths(ris, self.band, self.angles), 1.0)

    def slope_powers(self, ris: Array) -> Tensor:
        """[R, 1, J]: the mean squared slope of a path's phases in each parameter."""
        powers = ris.tensor("slope_power", self.angles)
        powers = powers if self.band is None else pad(powers, (0, 1), value=float(self.band.turning.var()))
        return self._with_offset(powers, math.pi**2 / 3)

    def _with_offset(self, values: Tensor, for_offset: float) -> Tensor:
        return (values if self.offsets is None else pad(values, (0, 1), value=for_offset))[:, None]

    @property
    def has_reflections(self) -> Tensor:
        """[B, K, R]."""
        return self.active[..., 1:].any(-1)

    @property
    def any_reflections(self) -> Tensor:
        """[B]: some link of the frame has one."""
        return self.has_reflections.any((1, 2))

    @property
    def has_offsets(self) -> Tensor:
        """[B]: one link with an offset frees those of all, since a carrier's offset or a walk shifts several."""
        return torch.zeros_like(self.active[:, 0, 0, 0]) if self.offsets is None else (self.offsets != 0).any((1, 2))

    @property
    def is_free(self) -> Tensor:
        """[B, K, R, P, 1 + J]: which paths' gains and parameters a fit may move."""
        is_free = self.active[..., None].expand(*self.active.shape, 1 + self.arrivals.shape[-1])
        if self.offsets is None:
            return is_free
        is_first = torch.arange(self.active.shape[-1], device=self.active.device) == 0
        return torch.cat([is_free, (self.active & is_first & self.has_offsets[:, None, None, None])[..., None]], -1)

    def picked(self, numbers: Tensor) -> "PathSet":
        """Each link's paths `numbers` [B, K, R, P']."""
        picked = self.at(self.arrivals.take_along_dim(numbers[..., None], 3), self.gains.gather(3, numbers))
        return replace(picked, active=self.active.gather(3, numbers))

    def first(self, count: int) -> "PathSet":
        by_path = {name: getattr(self, name) for name in ("angles", "gains", "nearness", "delays", "active")}
        return replace(self, **{name: x[:, :, :, :count] for name, x in by_path.items() if x is not None})

    def with_first(self, parameters: Tensor, gains: Tensor) -> "PathSet":
        """As `at`, for each link's first few paths."""
        count = gains.shape[-1]
        if count == self.gains.shape[-1]:
            return self.at(parameters, gains)
        others = self.parameters[:, :, :, count:, : parameters.shape[-1]]
        return self.at(torch.cat([parameters, others], 3), torch.cat([gains, self.gains[..., count:]], 3))

    def field(self, ris: Array) -> Tensor:
        """Each link's field on its RIS [B, K, R, N], or [B, K, R, S, N]."""
        return user_ris_channel(self, ris, self.band, centred=True)

    def columns(self, ris: Array, channel: Tensor, phases: Tensor) -> Tensor:
        """Each path's cascade at unit gain, and then its slope in each parameter [B, K, R P, 1 + J, T, M].

        A cascade is a factor over the elements, carried through the RIS and H, times factors over the rows.
        """
        is_free, band, slots = self.is_free, self.band, phases.shape[2]
        columns, per_slot = self._carried(ris[:, None], channel, phases).mT, 1  # [B, K, R, P, 1 + J, M, T]
        factors = []
        if band is not None and self.delays is not None:
            factors.append((band.factor(self.delays).tile(slots), constant(band.turning, columns).tile(slots)))
            per_slot = len(band)
        if self.offsets is not None:
            turned = rotation(self.offsets, slots * per_slot, per_slot=per_slot)[:, :, :, None]
            factors.append((turned, 2 * math.pi * block_time(slots * per_slot, columns, per_slot)))
        # Each factor [B, K, R, P, T] brings one parameter, and the slope of its phase in that [T].
        for factor, turning in factors:
            slope = 1j * turning * is_free[..., columns.shape[4], None, None, None]
            columns = torch.cat([columns, columns[..., :1, :, :] * slope], 4) * factor[..., None, None, :]
        return columns.flatten(2, 3).mT

    def _carried(self, arrays: Array, channel: Tensor, phases: Tensor) -> Tensor:
        """The response and its slopes in the angles and any nearness, at the BS [B, K, R, P, 1 + J, T, M]."""
        sources, shape = self.sources, (self.gains.shape[3], -1)
        if self.band is None:
            fields = arrays.sloped_response(sources) * self.active[..., None, None]
            return field_cascades(channel, phases, fields.flatten(3, 4)).unflatten(3, shape)
        scale, active = self.band.scale(sources), self.active[..., None, None, None]

        def fields_on(part: slice) -> Tensor:
            return (arrays.sloped_response(sources, scale[part]) * active).flatten(3, 4)

        count = sources.shape[1] * sources.shape[3] * (1 + sources.shape[4])
        return wide_cascades(channel, phases, fields_on, count).unflatten(3, shape)


def arrival_widths(ris: Array, band: Band | None, like: Tensor) -> Tensor:
    """[R, J]: the change in each part of an arrival that makes a path look like another."""
    widths = ris.tensor("beamwidth", like)
    return widths if band is None else pad(widths, (0, 1), value=band.resolution * band.spacing)


def sloped_factors(ris: Array, band: Band | None, arrivals: Tensor) -> tuple[Tensor, Tensor]:
    """A path's field and its slopes as factors over the subcarriers [..., 1 + J, S] and the elements [..., 1 + J, N].

    This leaves out the squint, which a search can afford. In a narrow band S is 1.
    """
    over_elements = ris.sloped_response(arrivals[..., : ris.coordinates])
    if band is None:
        return torch.ones_like(over_elements[..., :1]), over_elements
    factor = band.factor(arrivals[..., -1:] / band.spacing)
    over_band = [factor] * over_elements.shape[-2] + [1j * constant(band.turning, factor) * factor]
    return torch.cat(over_band, -2), torch.cat([over_elements, over_elements[..., :1, :]], -2)
