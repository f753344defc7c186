"""Every path from the users through the RISs. The bounds and the receivers share it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded.support.tensors import padded
from unfolded.system.channels import Paths, link_cascades, user_ris_channel
from unfolded.system.fitting.path_space import PathSpace


@dataclass(frozen=True)
class PathSet:
    """Each link has room for P paths. Their gains refer to the RIS's centre and to the block's middle.

    The paths of a link *share* the parameters that come after the arrival, and its first path measures them.
    """

    space: PathSpace
    values: Tensor  # [B, K, R, P, J]
    gains: Tensor  # [B, K, R, P]
    active: Tensor  # [B, K, R, P]; the other gains are zero
    is_fitted: Tensor  # [B, J]: the parameters that a frame has shown; the others are zero

    @classmethod
    def of(cls, space: PathSpace, arrivals: Tensor, gains: Tensor, active: Tensor) -> "PathSet":
        return cls(space, arrivals, gains, active, active.new_ones(len(active), space.size))

    @classmethod
    def blank(cls, space: PathSpace, like: Tensor, is_active: bool = True) -> "PathSet":
        """One path of no gain for each link of `like` [B, K, R], which is real."""
        gains = torch.zeros_like(like[..., None], dtype=like.dtype.to_complex())
        active = torch.full_like(gains, is_active, dtype=torch.bool)
        return cls.of(space, like.new_zeros(*gains.shape, space.size), gains, active)

    @property
    def angles(self) -> Tensor:
        return self.values[..., :2]

    @property
    def arrivals(self) -> Tensor:
        return self.values[..., : self.space.size]

    @property
    def delays(self) -> Tensor:
        """[B, K, R, P], in seconds."""
        return self.space.delays(self.values)

    @property
    def offsets(self) -> Tensor | None:
        """[B, K, R], in cycles per block. It is None while no frame has shown any."""
        return self.shared("offset") if self.space.names.index("offset") < self.values.shape[-1] else None

    @property
    def as_paths(self) -> Paths:
        """As the simulator holds them, but for the gains' reference."""
        names = self.space.names
        nearness = self.values[..., names.index("nearness")] if "nearness" in names else None
        return Paths(self.angles, self.gains, nearness, self.delays if "delay" in names else None)

    def shared(self, name: str) -> Tensor:
        """Each link's value [B, K, R] of that parameter."""
        return padded(self.values[:, :, :, 0], [len(self.space.names)])[..., self.space.names.index(name)]

    def has(self, name: str) -> Tensor:
        """[B]: the frames that fit it. One link that shows it frees it in all, as a carrier's offset shifts several."""
        return padded(self.is_fitted, [len(self.space.names)])[:, self.space.names.index(name)]

    def with_shared(self, name: str, values: Tensor, frames: Tensor) -> "PathSet":
        """With that parameter at `values` [B, K, R]. Fits move it in the `frames` [B] that this marks."""
        number = self.space.names.index(name)
        is_named = torch.arange(max(number + 1, self.values.shape[-1]), device=frames.device) == number
        return replace(
            self,
            values=torch.where(is_named, values[..., None, None], padded(self.values, is_named.shape)),
            is_fitted=torch.where(is_named, frames[:, None], padded(self.is_fitted, is_named.shape)),
        )

    @property
    def is_free(self) -> Tensor:
        """[B, K, R, P, J]: the values that a fit may move."""
        return self.space.is_free(self.active, self.is_fitted)

    @property
    def has_reflections(self) -> Tensor:
        """[B, K, R]."""
        return self.active[..., 1:].any(-1)

    @property
    def any_reflections(self) -> Tensor:
        """[B]: some link of the frame has one."""
        return self.has_reflections.any((1, 2))

    def at(self, values: Tensor, gains: Tensor) -> "PathSet":
        """With other `values` [B, K, R, P, J or fewer] and `gains`. Those left out at the end stay as they are."""
        given, size = values.shape[-1], self.space.size
        if given < size:
            values = torch.cat([values, self.values[..., given:size]], -1)
        if self.values.shape[-1] > size:
            shared = self.space.limited((values if given > size else self.values)[:, :, :, :1, size:])
            values = torch.cat([values[..., :size], shared.expand(*gains.shape, -1)], -1)
        return replace(self, values=values, gains=gains)

    def with_first(self, values: Tensor, gains: Tensor) -> "PathSet":
        """As `at`, for each link's first few paths."""
        count = gains.shape[-1]
        if count == self.gains.shape[-1]:
            return self.at(values, gains)
        others = self.values[:, :, :, count:, : values.shape[-1]]
        return self.at(torch.cat([values, others], 3), torch.cat([gains, self.gains[..., count:]], 3))

    def first(self, count: int) -> "PathSet":
        return replace(self, **{name: getattr(self, name)[:, :, :, :count] for name in ("values", "gains", "active")})

    def picked(self, numbers: Tensor) -> "PathSet":
        """Each link's paths `numbers` [B, K, R, P']."""
        picked = self.at(self.arrivals.take_along_dim(numbers[..., None], 3), self.gains.gather(3, numbers))
        return replace(picked, active=self.active.gather(3, numbers))

    def field(self) -> Tensor:
        """Each link's field on its RIS [B, K, R, N], or [B, K, R, S, N]."""
        return user_ris_channel(self.as_paths, self.space.arrays, self.space.band, centred=True)

    def turned(self, rows: Tensor, undo: bool = False) -> Tensor:
        """`rows` [B, K, R or 1, T, any], as each link's shared parameters turn them from slot to slot."""
        for factor, _ in self.space.over_slots(self.values[:, :, :, 0], rows.shape[3] // self.space.per_slot):
            rows = rows * (factor.conj() if undo else factor)[..., None]
        return rows

    def cascades(self, channel: Tensor, phases: Tensor) -> Tensor:
        """What each link's paths give together at the BS [B, K, R, T, M]."""
        return self.turned(link_cascades(channel, phases, self.field()))

    def columns(self, channel: Tensor, phases: Tensor) -> Tensor:
        """See `PathSpace.columns`."""
        return self.space.columns(self.values, self.is_free, channel, phases)
