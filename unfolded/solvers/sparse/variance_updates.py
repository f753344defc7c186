"""Rules that turn the posterior moments of a sparse solver into its next prior variances."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import linear, relu

from unfolded.solvers.component import Component
from unfolded.solvers.schedule import Correction, Learnable, Schedule, is_classical, log_feature
from unfolded.support.errors import check_flag, check_integer, check_sizes, plain, require
from unfolded.support.tensors import constant, indices


@dataclass(frozen=True)
class Moments:
    """What a variance update sees. All are real [..., n], in the solver's own units."""

    power: Tensor  # |mu|^2, averaged over any snapshots
    variance: Tensor  # the posterior variance
    determined: Tensor  # 1 - variance / prior_var: from 0 where the data say nothing, to 1 where they fix x
    prior_var: Tensor  # the variances that gave this posterior
    em_var: Tensor  # the next variances by the solver's own rule, which are above 0

    @property
    def excess(self) -> Tensor:
        """|mu|^2 over what the prior expects of it. The small term keeps it finite for a pruned coefficient."""
        return self.power / self.prior_var / (self.determined + 1e-6)


class VarianceUpdate(Component):
    """The M-step of `SblEm` and `UampSbl`, given as `update=`. This base class is EM's rule, which is their default.

    A subclass defines `forward(moments, layer)`, and returns the next prior variances [..., n]. If it is to work at
    any scale, it multiplies `moments.em_var` by a function of ratios of the moments.
    """

    def forward(self, moments: Moments, layer: int) -> Tensor:
        return moments.em_var


def check_update(update: Any) -> nn.Module | None:
    require(
        update is None or isinstance(update, nn.Module),
        f"update must be a module such as NeighbourAverage(), not {update!r}.",
    )
    return update


def next_variances(update: nn.Module, moments: Moments, layer: int, floor: Tensor) -> Tensor:
    """What `update` returns, checked and kept above `floor`."""
    found, shape = update(moments, layer), moments.em_var.shape
    require(
        isinstance(found, Tensor) and found.is_floating_point() and found.shape == shape,
        f"update must return real variances of shape {list(shape)}, like moments.em_var.",
    )
    return found.maximum(floor)


class MacKayUpdate(VarianceUpdate):
    """MacKay's rule, which moves faster than EM's: each variance times |mu|^2 over what the prior expects of it.

    Args:
        exponent: of that ratio. MacKay's own is 1.
        memory: the exponent of the last variance. Below 1, the variances are drawn back toward their start.
    """

    # Added to the ratio, so that one unlucky step does not remove an atom for good.
    LEAST_RATIO = 0.01

    def __init__(self, exponent: float = 1.0, memory: float = 1.0) -> None:
        super().__init__()
        self.exponent = Schedule(1.0)
        self.memory = Schedule(1.0)
        self.set_constants({"exponent": exponent, "memory": memory})

    def forward(self, moments: Moments, layer: int) -> Tensor:
        ratio, last = moments.excess + self.LEAST_RATIO, moments.prior_var
        log_var = self.memory(layer, last) * last.log() + self.exponent(layer, last) * ratio.log()
        return log_var.clamp(-2 * Correction.LIMIT, 2 * Correction.LIMIT).exp()


class GridUpdate(VarianceUpdate):
    """For coefficients on a line or a plane. A line is handled as a plane of one row."""

    def __init__(self, grid: tuple[int, int] | None, circular: bool) -> None:
        super().__init__()
        self.grid = None if plain(grid) is None else check_sizes("grid", grid, 2)
        self.circular = check_flag("circular", circular)

    def _as_images(self, values: Tensor) -> Tensor:
        """From [..., n] to [B, rows, columns, 1]."""
        count = values.shape[-1]
        rows, columns = self.grid or (1, count)
        require(rows * columns == count, f"grid is {rows} x {columns}, but A has {count} columns. Make them agree.")
        return values.reshape(-1, rows, columns, 1)

    @property
    def _axes(self) -> tuple[int, ...]:
        """Those of an image along which a point has neighbours."""
        return (1, 2) if self.grid else (2,)

    def _shifted(self, images: Tensor, axis: int, shift: int) -> Tensor:
        """Each point's neighbour `shift` places before it. Past an end that is not circular, the end stands in."""
        if self.circular:
            return images.roll(shift, axis)
        size = images.shape[axis]
        return images.index_select(axis, indices((np.arange(size) - shift).clip(0, size - 1), images))

    def _averaged(self, values: Tensor, weight: Tensor | float, reach: int) -> Tensor:
        """Along each axis in turn, a point counts 1 and each of its neighbours `weight`."""
        images = self._as_images(values)
        for axis in self._axes:
            first, *others = (self._shifted(images, axis, shift) for shift in range(-reach, reach + 1) if shift)
            images = (images + weight * sum(others, first)) / (1 + 2 * reach * weight)
        return images.reshape(values.shape)


class NeighbourAverage(GridUpdate):
    """The classical prior for clusters: each of EM's variances is averaged with those of its neighbours.

    Args:
        weight: how much each neighbour counts, where the coefficient itself counts 1. At 0 this is EM's rule.
        reach: the number of neighbours on each side.
        grid: (rows, columns) of a plane, which A's columns cover row by row. By default they lie on one line.
        circular: whether the two ends of an axis are neighbours, as they are for the sines or delays of a DFT.
    """

    def __init__(
        self, weight: float = 0.25, reach: int = 1, grid: tuple[int, int] | None = None, circular: bool = True
    ) -> None:
        super().__init__(grid, circular)
        self.reach = check_integer("reach", reach, 1, 64)
        self.weight = Schedule(1.0)
        self.set_constants({"weight": weight})

    def forward(self, moments: Moments, layer: int) -> Tensor:
        return self._averaged(moments.em_var, self.weight(layer, moments.em_var), self.reach)


class ConvolutionalUpdate(GridUpdate, Learnable):
    """A learned prior for clusters: EM's variances times the exponential of a small convolutional network.

    It gets its weights when its solver is unfolded, and is EM's rule until it is trained. It sees only ratios, so it
    suits any scale and any number of coefficients. The layers share the filters, but not the biases and outputs.

    Args:
        channels: of each hidden convolution.
        depth: the number of convolutions. Each has three taps per axis, twice as far apart as those before it.
        grid, circular: as for `NeighbourAverage`.
    """

    FEATURES = 6
    TAPS = 3

    def __init__(
        self, channels: int = 24, depth: int = 4, grid: tuple[int, int] | None = None, circular: bool = True
    ) -> None:
        super().__init__(grid, circular)
        self.channels = check_integer("channels", channels, 1, 1024)
        self.depth = check_integer("depth", depth, 2, 8)
        self.filters = nn.ParameterList()
        self.weights = nn.ParameterList()

    def release(self, layers: int, hidden: int) -> None:
        if self.filters:
            return
        # A private generator keeps `unfold` repeatable and leaves the user's random state alone.
        generator, channels = torch.Generator().manual_seed(0), self.channels

        def drawn(*shape: int) -> Tensor:
            values = torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")
            return values / math.sqrt(math.prod(shape[1:]))

        for inputs in (self.FEATURES, *[channels] * (self.depth - 1)):
            self.filters.append(drawn(channels, inputs * self.TAPS ** len(self._axes)))
        context = drawn(channels, channels)
        biases = context.new_zeros(layers, self.depth, channels)
        # One row for each layer, and a last one that all of them add to theirs.
        outputs = context.new_zeros(layers + 1, channels + self.FEATURES)
        self.weights.extend([context, biases, outputs])

    def forward(self, moments: Moments, layer: int) -> Tensor:
        em_var = moments.em_var
        if not self.filters or is_classical():
            return em_var
        context, biases, outputs = (constant(x, em_var) for x in self.weights)
        layer = min(layer, len(biases) - 1)
        features = hidden = self._features(moments)  # [B, rows, columns, FEATURES]
        for number, (filters, bias) in enumerate(zip(self.filters, biases[layer], strict=True)):
            found = linear(self._taps(hidden, 2**number), constant(filters, em_var), bias)
            if number == 1:
                # The mean over the grid tells every point how many clusters there are, and how wide.
                found = found + linear(hidden.mean((1, 2), keepdim=True), context)
            hidden = hidden + relu(found) if number else relu(found)
        exponent = torch.cat([hidden, features], -1) @ (outputs[layer] + outputs[-1])  # [B, rows, columns]
        return em_var * (Correction.LIMIT * torch.tanh(exponent / Correction.LIMIT)).exp().reshape(em_var.shape)

    def _taps(self, images: Tensor, spacing: int) -> Tensor:
        """Each point's channels beside its neighbours'. A matrix product of these is a convolution."""
        for axis in self._axes:
            images = torch.cat(
                [self._shifted(images, axis, spacing), images, self._shifted(images, axis, -spacing)], -1
            )
        return images

    def _features(self, moments: Moments) -> Tensor:
        em_var, determined = moments.em_var, moments.determined
        growth = em_var / moments.prior_var
        features = (
            4 * log_feature(growth),
            4 * log_feature(moments.excess + 0.1),
            2 * determined,
            2 * log_feature(determined) + 1,
            2 * log_feature(em_var / em_var.mean(-1, keepdim=True)) + 1,
            4 * log_feature(self._averaged(em_var, 1.0, 1) / em_var),
        )
        return torch.cat([self._as_images(feature) for feature in features], -1)
