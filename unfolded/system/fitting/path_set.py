"""Every path from the users through the RISs, and what each adds to y. The bounds and the receivers share it."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded.system.arrays import Array
from unfolded.system.channels import Paths, block_time, field_cascades, rotation

# In cycles per block. A block resolves about one cycle.
MAX_OFFSET = 1.0


@dataclass(frozen=True, kw_only=True)
class PathSet(Paths):
    """Each link has room for P paths: `gains` is [B, K, R, P]. They refer to the RIS's centre and the block's middle.

    A path's *parameters* are its two angles, any nearness, and any frequency offset. The paths of a link share one
    offset, which its first path measures. A parameter that no frame has is None, and then costs nothing.
    """

    active: Tensor  # [B, K, R, P]; the other gains are zero
    offsets: Tensor | None = None  # [B, K, R], in cycles per block; zero in a frame that shows none

    @property
    def parameters(self) -> Tensor:
        """[B, K, R, P, J]."""
        if self.offsets is None:
            return self.sources
        return torch.cat([self.sources, self.offsets[..., None, None].expand(*self.gains.shape, 1)], -1)

    def at(self, parameters: Tensor, gains: Tensor) -> "PathSet":
        """With other `parameters` [B, K, R, P, J or fewer] and `gains`. Those left out at the end stay as they are."""
        angles, others = parameters[..., :2], iter(parameters[..., 2:].unbind(-1))
        nearness = None if self.nearness is None else next(others, self.nearness)
        offsets = next(others, None)
        offsets = self.offsets if offsets is None else offsets[..., 0].clamp(-MAX_OFFSET, MAX_OFFSET)
        return replace(self, angles=angles, nearness=nearness, offsets=offsets, gains=gains)

    def beamwidths(self, ris: Array) -> Tensor:
        """[R, 1, J]: the change in each parameter that makes a path look like another."""
        return self._with_offset(ris.tensor("beamwidth", self.angles), 1.0)

    def slope_powers(self, ris: Array) -> Tensor:
        """[R, 1, J]: the mean squared slope of a path's phases in each parameter."""
        return self._with_offset(ris.tensor("slope_power", self.angles), math.pi**2 / 3)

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
        is_free = self.active[..., None].expand(*self.active.shape, 1 + self.sources.shape[-1])
        if self.offsets is None:
            return is_free
        is_first = torch.arange(self.active.shape[-1], device=self.active.device) == 0
        return torch.cat([is_free, (self.active & is_first & self.has_offsets[:, None, None, None])[..., None]], -1)

    def picked(self, numbers: Tensor) -> "PathSet":
        """Each link's paths `numbers` [B, K, R, P']."""
        picked = self.at(self.sources.take_along_dim(numbers[..., None], 3), self.gains.gather(3, numbers))
        return replace(picked, active=self.active.gather(3, numbers))

    def first(self, count: int) -> "PathSet":
        first = self.at(self.sources[:, :, :, :count], self.gains[..., :count])
        return replace(first, active=self.active[..., :count])

    def with_first(self, parameters: Tensor, gains: Tensor) -> "PathSet":
        """As `at`, for each link's first few paths."""
        count = gains.shape[-1]
        if count == self.gains.shape[-1]:
            return self.at(parameters, gains)
        others = self.parameters[:, :, :, count:, : parameters.shape[-1]]
        return self.at(torch.cat([parameters, others], 3), torch.cat([gains, self.gains[..., count:]], 3))

    def field(self, ris: Array) -> Tensor:
        """Each link's field on its RIS [B, K, R, N]."""
        return (self.gains[..., None] * ris[:, None].response(self.sources)).sum(3)

    def columns(self, ris: Array, channel: Tensor, phases: Tensor) -> Tensor:
        """Each path's cascade at unit gain, and then its slope in each parameter [B, K, R P, 1 + J, T, M].

        A cascade is a factor over the elements, carried through the RIS and H, times a factor over the slots.
        """
        is_free, over_elements = self.is_free[..., None], ris[:, None].sloped_response(self.sources)
        over_elements = over_elements * is_free[..., : over_elements.shape[4], :]
        columns = field_cascades(channel, phases, over_elements.flatten(3, 4)).unflatten(3, over_elements.shape[3:5])
        if self.offsets is not None:
            slots, columns = phases.shape[2], columns.mT
            by_offset = 2j * math.pi * block_time(slots, self.offsets) * is_free[..., -1:, :]  # [B, K, R, P, 1, T]
            columns = torch.cat([columns, columns[..., :1, :, :] * by_offset[..., None, :]], 4)
            columns = (columns * rotation(self.offsets, slots)[:, :, :, None, None, None]).mT
        return columns.mT.flatten(2, 3).mT
