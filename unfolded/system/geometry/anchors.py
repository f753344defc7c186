"""What a user's position does to the measured parameters of its lines of sight. Bounds and receivers share it."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded.solvers.linalg import add_diagonal
from unfolded.support.tensors import constant
from unfolded.system.geometry.arrays import Array
from unfolded.system.waveform.band import SPEED_OF_LIGHT

# In seconds. A larger one was most likely given in nanoseconds or in metres.
MAX_CLOCK_ERROR = 1e-3
CANNOT_LOCATE = (
    "A position needs two RISs, spherical waves, bs_anchor, or subcarriers with a clock_error. Give the scenario one."
)


class Anchors:
    """The A arrays that see a user: the RISs, and then the BS if it counts.

    Each measures J *coordinates*: two angles, any nearness, and in a wide band a *range*, which is the delay times the
    speed of light. A user's *unknowns* are the position, and the clock's offset in metres, which adds to every range.

    Args:
        bs: the base station, if its direct line of sight may locate.
        clock_error: in a wide band, the standard deviation of the clocks' offsets in seconds; infinite if unknown.
        assumes_delays: H's delays are taken from the geometry, so that a shift of an RIS changes both hops of a range.
    """

    def __init__(
        self,
        ris: Array,
        bs: Array | None = None,
        clock_error: float | None = None,
        bs_position: Any = None,
        assumes_delays: bool = False,
    ) -> None:
        self.ris, self.bs, self.clock_error = ris, bs, clock_error
        self.bs_position = bs_position
        self.has_ranges = clock_error is not None
        self.assumes_delays = assumes_delays and self.has_ranges
        self.arrays = ris if bs is None else ris.joined(bs)
        self.coordinates = ris.coordinates + self.has_ranges

    @classmethod
    def of(cls, site: Any, assumes_delays: bool = False) -> "Anchors":
        """Of a scenario or a multi-user observation."""
        clock_error = math.inf if site.clock_error is None else site.clock_error
        bs = site.bs if site.bs_anchor else None
        return cls(site.ris, bs, None if site.band is None else clock_error, site.bs_position, assumes_delays)

    def __len__(self) -> int:
        return len(self.arrays)

    @property
    def is_plain(self) -> bool:
        """Whether the RISs' own coordinates are all there is, as in the paper."""
        return self.bs is None and not self.has_ranges

    @cached_property
    def senses(self) -> np.ndarray:
        """1 for each coordinate that counts [A, J]. The nearness at the BS is fitted, but not trusted."""
        senses = np.pad(self.arrays.senses, ((0, 0), (0, int(self.has_ranges))), constant_values=1)
        senses[len(self.ris) :, 2 : self.ris.coordinates] = 0
        return senses

    @property
    def unknowns(self) -> int:
        """How many coordinates it takes to fix a position."""
        return 3 + (self.clock_error == math.inf)

    @property
    def checks(self) -> int:
        """How many of the measured coordinates a position does not need."""
        return int(self.senses.sum()) - self.unknowns

    @property
    def can_locate(self) -> bool:
        return self.checks >= 0

    def sight(self, points: Tensor, clock: Tensor | float = 0.0) -> Tensor:
        """The coordinates [..., A, J] of users at `points` [..., 3], with a `clock` [..., 1, 1] in metres."""
        sources = self.arrays.sight(points[..., None, :])
        if not self.has_ranges:
            return sources
        return torch.cat([sources, self.arrays.toward(points[..., None, :]).norm(dim=-1, keepdim=True) + clock], -1)

    def clock_at(self, points: Tensor, values: Tensor) -> Tensor:
        """[..., 1]: the clock that the first range among `values` [..., A, J] implies. It is zero if that is known."""
        return (values - self.sight(points))[..., 0, -1:] if self.clock_error else torch.zeros_like(points[..., :1])

    def slopes(self, points: Tensor) -> Tensor:
        """d sight / d unknowns [..., A, J, 4]. It is zero for what is not sensed, and for a clock that is known."""
        slopes = pad(self.arrays.sight_slopes(points[..., None, :]), (0, 1))
        if self.has_ranges:
            rays = torch.nn.functional.normalize(self.arrays.toward(points[..., None, :]), dim=-1)
            slopes = torch.cat([slopes, pad(rays, (0, 1), value=float(self.clock_error != 0))[..., None, :]], -2)
        return slopes * constant(self.senses, points)[..., None]

    @property
    def clock_precision(self) -> float:
        """Of the clock's prior, in 1 / m^2."""
        return (SPEED_OF_LIGHT * self.clock_error) ** -2 if self.clock_error else 0.0

    def information(self, points: Tensor, precision: Tensor) -> Tensor:
        """On the unknowns [..., 4, 4] of users at `points`, whose coordinates have that `precision` [..., A J, A J]."""
        slopes = self.slopes(points).flatten(-3, -2)
        return self.with_clock_prior(slopes.mT @ precision @ slopes)

    def with_clock_prior(self, information: Tensor) -> Tensor:
        """`information` [..., 4 n, 4 n] on the unknowns of n users, plus what is known of their clocks."""
        prior = [0.0, 0.0, 0.0, self.clock_precision] * (information.shape[-1] // 4)
        return add_diagonal(information, constant(prior, information))
