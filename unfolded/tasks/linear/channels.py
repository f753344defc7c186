"""Channel estimation from fewer measurements than antennas, on simulated clusters or on a set of channels."""

import math
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from unfolded.data import clustered_channels as source
from unfolded.data.arrays import SUFFIXES
from unfolded.data.clustered_channels import ChannelSet
from unfolded.solvers.sparse.channel import ChannelEstimator
from unfolded.solvers.sparse.gaussian import Examples, lmmse
from unfolded.solvers.sparse.variance_updates import GridUpdate
from unfolded.support.errors import check_integer, check_number, check_sizes, plain, require
from unfolded.support.tensors import cast, chunks, constant, joined
from unfolded.system.draws import Draws
from unfolded.system.geometry.arrays import phasor
from unfolded.system.simulate import linear
from unfolded.tasks.base import SIMULATED, Batch, Samples
from unfolded.tasks.estimates import nmse
from unfolded.tasks.linear.rivals import LMMSE, MIXTURE, Rivals, rivals_of
from unfolded.tasks.linear.task import LinearTask, LinearTruth
from unfolded.tasks.shipped import rows_in, rows_of

SIMULATED_CHANNELS = ("clustered", "mixed")
# Where channels are drawn without end, rivals are fitted to this many.
DRAWN_EXAMPLES = 4096


@dataclass(frozen=True, kw_only=True)
class ChannelTask(LinearTask):
    """h has unit power per antenna. W has random phases, unless a model's design chooses it."""

    snr_db: float = 20.0  # of each measurement under random phases, in dB
    rows: int = 32  # the measurements
    array_shape: Any = 64  # the antennas on a line, or [N1, N2] on a plane
    oversampling: int = 2  # the columns of the dictionary D for each antenna, along each axis
    channels: Any = None

    def _settle(self, channels: Any) -> None:
        """Checks the options. A set of `channels` has a shape of its own."""
        linear("task.snr_db", self.snr_db)
        shape = plain(channels.shape if isinstance(channels, ChannelSet) else self.array_shape)
        shape = shape if isinstance(shape, list) else [shape]
        vars(self).update(
            channels=channels,
            array_shape=check_sizes("task.array_shape", shape, 2 if len(shape) > 1 else 1, 2),
            rows=check_integer("task.rows", self.rows, 1, 2**13),
            oversampling=check_integer("task.oversampling", self.oversampling, 1, 16),
        )
        require(
            math.prod(self.grid) <= 2**14,
            f"task.array_shape and task.oversampling give {math.prod(self.grid)} columns. Keep to {2**14}.",
        )

    @property
    def grid(self) -> tuple[int, ...]:
        """The columns of D along each axis."""
        return tuple(self.oversampling * size for size in self.array_shape)

    @property
    def dictionary(self) -> Tensor:
        """D [N, n], in double precision."""
        return _dictionary(self.array_shape, self.grid)

    @property
    def shape(self) -> tuple[int, int]:
        return max(self.rows, math.prod(self.array_shape)), math.prod(self.grid)

    @property
    def _set(self) -> ChannelSet | None:
        return self.channels if isinstance(self.channels, ChannelSet) else None

    def _channels(self, draws: Draws) -> LinearTruth:
        """All of the truth but the noise."""
        stored = self._set
        assert stored is not None
        rows = rows_of(len(stored), draws.split_name, draws.indices, stored.groups)
        return LinearTruth(stored.drawn(draws, rows), torch.empty(0), group=stored.groups_of(rows))

    def _matrix(self, draws: Draws) -> Tensor:
        antennas = math.prod(self.array_shape)
        if (designed := self._designed_matrix(self.rows, antennas)) is not None:
            return designed
        return phasor(2 * math.pi * draws.uniform("combiner", self.rows, antennas)) / math.sqrt(antennas)

    def _frames(self, draws: Draws, dtype: torch.dtype, device: torch.device | str) -> Batch:
        drawn, matrix = self._channels(draws), self._matrix(draws)
        y, noise_var = self._measured(draws, matrix, drawn.x, 1 / linear("snr_db", self.snr_db))
        truth = LinearTruth(drawn.x, noise_var, group=drawn.group, combiner=matrix, rays=drawn.rays)
        return Batch((matrix, y, noise_var), truth)

    def _example_count(self, split: str) -> int:
        return self.frame_count(split) or DRAWN_EXAMPLES

    def _drawn_channels(self, split: str, seed: int = 0) -> Tensor:
        count = self._example_count(split)
        return joined([self._channels(Draws(seed, split, part)).x for part in chunks(count, 256)])

    def _examples(self, splits: tuple[str, ...]) -> Examples:
        return Examples.of_channels(joined([self._drawn_channels(split) for split in splits]))

    @property
    def _rivals(self) -> Rivals:
        return rivals_of(self, self._examples)

    def check_suits(self, model: Any) -> None:
        super().check_suits(model)
        if isinstance(update := getattr(model, "update", None), GridUpdate):
            wanted = self.grid if len(self.grid) == 2 else None
            require(
                update.grid == wanted,
                f"These channels need a model whose update.grid is {list(wanted) if wanted else 'null'}. Build one so.",
            )

    def frame_count(self, split: str) -> int | None:
        stored = self._set
        return None if stored is None or stored.has_paths else len(rows_in(len(stored), split, stored.groups))

    def source(self) -> str:
        return SIMULATED if self._set is None else self._set.source


@dataclass(frozen=True, kw_only=True)
class ClusteredTask(ChannelTask):
    """A model is called with (A, y, noise_var), where A = W D. D `mean` is scored against h, or else `channel`."""

    kind = "clustered"

    # "clustered", "mixed" for clusters that differ from frame to frame, or a file that holds h
    channels: Any = "clustered"
    clusters: int = 3  # of equal power, with centres uniform within 60 degrees of the normal, and 20 rays each
    spread_deg: float = 2.0  # the standard deviation of the rays' Laplacian offsets, in degrees

    def __post_init__(self) -> None:
        channels = plain(self.channels)
        if isinstance(channels, str) and Path(channels).suffix.lower() in SUFFIXES:
            channels = source.read_channels(channels)
        require(
            isinstance(channels, ChannelSet) or channels in SIMULATED_CHANNELS,
            f"task.channels must be clustered, mixed, or an .npz or .mat file that holds h, not {channels!r:.60}.",
        )
        self._settle(channels)
        vars(self).update(
            clusters=check_integer("task.clusters", self.clusters, 1, 64),
            spread_deg=check_number("task.spread_deg", self.spread_deg, 0, 90),
        )

    def replace(self, **changes: Any) -> Self:
        changed = super().replace(**changes)
        unread = ["clusters", "spread_deg"] * (changed.channels != "clustered")
        for name in [*unread, *["array_shape"] * (changed._set is not None)] if "channels" not in changes else ():
            require(name not in changes, f"task.{name} has no effect on these channels. Set task.channels=clustered.")
        return changed

    def _channels(self, draws: Draws) -> LinearTruth:
        if self._set is not None:
            return super()._channels(draws)
        array = source.array_of(self.array_shape)
        if self.channels == "mixed":
            rays = source.draw_mixed_rays(draws, array)
        else:
            rays = source.draw_rays(draws, array, self.clusters, self.spread_deg)
        return LinearTruth(source.draw_channels(draws, array, rays), torch.empty(0), rays=rays)

    def _frames(self, draws: Draws, dtype: torch.dtype, device: torch.device | str) -> Batch:
        batch = super()._frames(draws, dtype, device)
        matrix, *others = batch.inputs
        return Batch((matrix @ constant(self.dictionary, matrix), *others), batch.truth)

    def _shapes(self, truth: LinearTruth) -> dict[str, Any]:
        return {"mean": (len(truth.x), math.prod(self.grid)), "channel": truth.x.shape}

    def _estimate(self, fields: dict[str, Tensor]) -> Tensor:
        if "channel" in fields:
            return fields["channel"]
        mean, columns = fields["mean"], math.prod(self.grid)
        require(mean.shape[-1:] == (columns,), f"The model's mean must be [B, {columns}], not {list(mean.shape)}.")
        dictionary = constant(self.dictionary, mean)
        return mean.to(dictionary.dtype) @ dictionary.mT

    def references(self, batch: Batch) -> dict[str, Samples]:
        """LMMSE with the training channels' covariance and with each channel's own. A file's also get fitted rivals."""
        precise = cast(batch, torch.complex128)
        y, truth = precise.inputs[1], precise.truth
        draws = Draws(0, "test", 1) if batch._origin is None else batch._origin[1]
        # Neither changes the channels, so a sweep of them shares one covariance.
        fitted = self.replace(snr_db=0, rows=1)._rivals.remembered
        if draws.seed not in fitted:
            channels = self._drawn_channels("train", draws.seed)
            fitted[draws.seed] = channels.mT @ channels.conj() / len(channels)
        covariances = {"LMMSE, sample covariance": constant(fitted[draws.seed], y)}
        if truth.rays is not None:
            covariances["oracle covariance"] = source.covariance_of(source.array_of(self.array_shape), truth.rays)
        estimates = {label: lmmse(each, truth.combiner, y, truth.noise_var) for label, each in covariances.items()}
        found = {label: {"nmse": nmse(estimate, truth.x)} for label, estimate in estimates.items()}
        return found if self._set is None else found | self._rivals.references(batch, (LMMSE, MIXTURE))

    def check_suits(self, model: Any) -> None:
        require(
            not isinstance(model, ChannelEstimator),
            "The clustered task gives a model W D, and a ChannelEstimator needs W. Use the pilots task.",
        )
        super().check_suits(model)

    def describe(self) -> dict[str, Any]:
        """A checkpoint must open without the file, so simulated channels of the same size stand in for it."""
        return super().describe() if self._set is None else self.replace(channels="mixed").describe()


@lru_cache(maxsize=4)
def _dictionary(shape: tuple[int, ...], grid: tuple[int, ...]) -> Tensor:
    with torch.inference_mode(False):
        return source.dictionary(source.array_of(shape), grid)
