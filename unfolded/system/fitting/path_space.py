"""Which parameters a path has, and what each does to it. No other code knows their order or their units.

A path's *arrival* is its angles `u` and `v`, any `nearness` and any `delay`. After it come the parameters of
`OVER_SLOTS`. Values [..., J] may end before one of those, which is then zero and costs nothing.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded.support.tensors import constant, padded
from unfolded.system.channels import block_time, coordinates, field_cascades, wide_cascades
from unfolded.system.geometry.arrays import Array, phasor
from unfolded.system.waveform.band import SPEED_OF_LIGHT, Band, wrapped

# In cycles per block.
MAX_OFFSET = 1.0


@dataclass(frozen=True)
class SlotParameter:
    """One that the paths of a link share, and that turns their phase from slot to slot."""

    turning: Callable[[Tensor], Tensor]  # d phase / d parameter, at times from -1/2 to 1/2 of the block
    slope_power: float  # the mean of its square
    width: float  # the change that makes a path look like another
    limit: float  # of its size


OVER_SLOTS = {"offset": SlotParameter(lambda time: 2 * math.pi * time, math.pi**2 / 3, width=1.0, limit=MAX_OFFSET)}


class PathSpace:
    """Of the paths that end on `arrays`. Like those, it broadcasts against the leading axes of the values.

    A delay is held in periods of the `band`, so that it lies within [0, 1]. Methods take and give it in seconds.

    Args:
        periods: in seconds: delays that differ by this look alike to each user [K, 1].
    """

    def __init__(self, arrays: Array, band: Band | None = None, periods: np.ndarray | float = math.inf) -> None:
        self.arrays = arrays
        self.band = band
        self.periods = np.asarray(periods)
        arrival = ["u", "v", "nearness"][: arrays.coordinates] + ([] if band is None else ["delay"])
        self.size = len(arrival)
        self.names = (*arrival, *OVER_SLOTS)
        self.per_slot = 1 if band is None else len(band)
        self.resolution = 0.0 if band is None else band.resolution  # of a delay, in seconds

    @classmethod
    def of(cls, arrays: Array, band: Band | None, is_sent: np.ndarray) -> "PathSpace":
        """For users who send on the subcarriers that `is_sent` [K, S] marks."""
        return cls(arrays) if band is None else cls(arrays, band, band.periods(is_sent)[:, None])

    @cached_property
    def by_path(self) -> "PathSpace":
        """For values with an axis of paths or places after that of the arrays: [..., R, P, J]."""
        return PathSpace(self.arrays[:, None], self.band, self.periods[..., None])

    def by_link(self, links: tuple[int, ...]) -> "PathSpace":
        """For values [L, P, J], in which the axes of the `links` [B, K, R] are one."""
        arrays = self.arrays.repeated(math.prod(links[:-1]))[:, None]
        return PathSpace(arrays, self.band, np.broadcast_to(self.periods, links).reshape(-1, 1))

    def widths(self, values: Tensor) -> Tensor:
        """[..., J]: the change in each parameter of `values` that makes a path look like another."""
        return constant(self._widths[..., : values.shape[-1]], values)

    def slope_powers(self, values: Tensor) -> Tensor:
        """[..., J]: the mean squared slope of a path's phases in each."""
        of_delay = self.band and self.band.turning.var()
        powers = self._table(self.arrays.slope_power, of_delay, *(x.slope_power for x in OVER_SLOTS.values()))
        return constant(powers[..., : values.shape[-1]], values)

    def to_metres(self, like: Tensor) -> Tensor:
        """[J]: the factors that turn an arrival into the coordinates of `Anchors`, with a range for the delay."""
        ones = np.ones(self.arrays.coordinates)
        return constant(self._table(ones, self.band and SPEED_OF_LIGHT * self.band.period), like)

    def to_angles(self, like: Tensor) -> Tensor:
        """[..., J]: factors for an arrival, by which a delay counts like an angle that moves by as many widths."""
        scale = self._widths[..., :1] / self._widths[..., : self.size]
        return constant(np.where(np.arange(self.size) < self.arrays.coordinates, 1, scale), like)

    @cached_property
    def _widths(self) -> np.ndarray:
        of_delay = self.band and self.band.resolution / self.band.period
        return self._table(self.arrays.beamwidth, of_delay, *(x.width for x in OVER_SLOTS.values()))

    def _table(self, of_source: np.ndarray, of_delay: Any, *over_slots: float) -> np.ndarray:
        """A number for each parameter, in the order of `names`."""
        others = [*([] if self.band is None else [of_delay]), *over_slots]
        return np.concatenate([of_source, np.broadcast_to(others, (*of_source.shape[:-1], len(others)))], -1)

    def sources(self, values: Tensor) -> Tensor:
        """The angles and any nearness, as an `Array` takes them."""
        return values[..., : self.arrays.coordinates]

    def delays(self, values: Tensor) -> Tensor:
        """[...], in seconds. In a narrow band they are zero."""
        if self.band is None:
            return torch.zeros_like(values[..., 0])
        return values[..., self.names.index("delay")] * self.band.period

    def arrival(self, sources: Tensor, delays: Tensor | None = None) -> Tensor:
        """From angles [..., 2] or `sources`, and `delays` [...]. What is left out is zero."""
        if self.band is None or delays is None:
            return padded(sources, [self.size])
        return coordinates(padded(sources, [self.arrays.coordinates]), delays / self.band.period)

    def is_free(self, active: Tensor, is_fitted: Tensor) -> Tensor:
        """[B, K, R, P, J], for the `active` paths [B, K, R, P] of frames that fit some parameters [B, J]."""
        if is_fitted.shape[1] == self.size:
            return active[..., None].expand(*active.shape, self.size)
        path, parameter = (torch.arange(x.shape[-1], device=x.device) for x in (active, is_fitted))
        # A link's first path measures what all of them share.
        is_its_own = (path[:, None] == 0) | (parameter < self.size)
        return active[..., None] & is_fitted[:, None, None, None] & is_its_own

    def limited(self, shared: Tensor) -> Tensor:
        """The values [..., n] of the first parameters of `OVER_SLOTS`, within their limits."""
        limits = constant([x.limit for x in OVER_SLOTS.values()][: shared.shape[-1]], shared)
        return shared.clamp(-limits, limits)

    def between(self, start: Tensor, end: Tensor) -> Tensor:
        """The shortest way from some arrivals to others, in their angles and any delay."""
        way = end - start
        delays = None if self.band is None else wrapped(self.delays(way), constant(self.periods, way))
        return self.arrival(self.arrays.wrap(way[..., :2]), delays)

    def is_same(self, first: Tensor, second: Tensor, reach: float) -> Tensor:
        """[...]: whether two arrivals are within `reach` widths of each other along every axis."""
        return (self.between(first, second).abs() < reach * self.widths(first)).all(-1)

    def factors(self, arrivals: Tensor, slopes: bool = False, share: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """A path's field as factors over the subcarriers [..., S] and the elements [..., N]. In a narrow band S is 1.

        With `slopes` they are [..., 1 + J, S or N]: the field, and its slope in each part of the arrival. This leaves
        out the squint, which a search can afford. Under each subcarrier's `share` of the energy [..., S], the slope in
        the delay is orthogonal to the field.
        """
        sources = self.sources(arrivals)
        over_elements = self.arrays.sloped_response(sources) if slopes else self.arrays.response(sources)
        if self.band is None:
            return torch.ones_like(over_elements[..., :1]), over_elements
        factor = self.band.factor(self.delays(arrivals))
        if not slopes:
            return factor, over_elements
        turning = constant(self.band.turning, factor)
        turning = turning if share is None else turning - (share * turning).sum(-1, keepdim=True)
        over_band = [factor] * over_elements.shape[-2] + [1j * turning * factor]
        return torch.stack(over_band, -2), torch.cat([over_elements, over_elements[..., :1, :]], -2)

    def loudest(self, values: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """The `count` delays [..., C] at which `values` [..., S, n] peak, and their factors [..., C, S].

        A narrow band has one delay, which is zero. Take the space `by_path` or `by_link`.
        """
        if self.band is None:
            return torch.zeros_like(values.real[..., 0]), torch.ones_like(values[..., :1])
        delays = self.band.loudest(values.mT, count, constant(self.periods, values))
        return delays, self.band.factor(delays)

    def over_slots(self, values: Tensor, slots: int) -> list[tuple[Tensor, Tensor]]:
        """For each of `OVER_SLOTS` that `values` have: its factor on each row [..., T], and its phase's slope [T]."""
        found = []
        for value, parameter in zip(values[..., self.size :].unbind(-1), OVER_SLOTS.values(), strict=False):
            turning = parameter.turning(block_time(slots * self.per_slot, values, self.per_slot))
            found.append((phasor(value[..., None] * turning), turning))
        return found

    def columns(self, values: Tensor, is_free: Tensor, channel: Tensor, phases: Tensor) -> Tensor:
        """Each path's cascade at unit gain, and then its slope in each parameter [B, K, R P, 1 + J, T, M].

        `values` and `is_free` are [B, K, R, P, J]. A path whose angles are not free is absent. A cascade is a factor
        over the elements, carried through the RIS and H, times factors over the rows.
        """
        slots = phases.shape[2]
        columns = self._carried(self.sources(values), is_free[..., 0], channel, phases).mT  # [B, K, R, P, 1 + J, M, T]
        factors = self.over_slots(values[:, :, :, :1], slots)
        if self.band is not None:
            over_band = self.band.factor(self.delays(values)), constant(self.band.turning, columns)
            factors.insert(0, (over_band[0].tile(slots), over_band[1].tile(slots)))
        for number, (factor, turning) in enumerate(factors, self.arrays.coordinates):
            slope = 1j * turning * is_free[..., number, None, None, None]
            columns = torch.cat([columns, columns[..., :1, :, :] * slope], 4) * factor[..., None, None, :]
        return columns.flatten(2, 3).mT

    def _carried(self, sources: Tensor, active: Tensor, channel: Tensor, phases: Tensor) -> Tensor:
        """The response and its slopes in the angles and any nearness, at the BS [B, K, R, P, 1 + J, T, M]."""
        arrays, shape = self.arrays[:, None], (sources.shape[3], -1)
        if self.band is None:
            fields = arrays.sloped_response(sources) * active[..., None, None]
            return field_cascades(channel, phases, fields.flatten(3, 4)).unflatten(3, shape)
        scale = self.band.scale(sources)

        def fields_on(part: slice) -> Tensor:
            return (arrays.sloped_response(sources, scale[part]) * active[..., None, None, None]).flatten(3, 4)

        count = sources.shape[1] * sources.shape[3] * (1 + sources.shape[4])
        return wide_cascades(channel, phases, fields_on, count).unflatten(3, shape)
