"""Channel estimation from fewer measurements than antennas, where the paths come in clusters."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from unfolded.data import clustered_channels as source
from unfolded.data.arrays import SUFFIXES
from unfolded.data.clustered_channels import ChannelFile, Rays
from unfolded.errors import check_integer, check_number, check_sizes, plain, require
from unfolded.solvers.linalg import add_diagonal, matvec, solve
from unfolded.solvers.sparse.variance_updates import GridUpdate
from unfolded.system.draws import Draws
from unfolded.system.geometry.arrays import Array, phasor
from unfolded.system.simulate import linear
from unfolded.tasks.base import SIMULATED, Batch, Samples
from unfolded.tasks.estimates import fields_of, nmse, nmse_loss, read_estimate
from unfolded.tasks.shipped import ShippedTask, rows_of, split_of
from unfolded.tasks.sparse import SparseScores, sparse_batch_size
from unfolded.tensors import cast, chunks, constant

SIMULATED_CHANNELS = ("clustered", "mixed")
# The sample covariance is of this many training channels, or of all that a file has.
COVARIANCE_CHANNELS = 4096


@dataclass(frozen=True)
class ChannelTruth:
    channel: Tensor  # h [B, N]
    combiner: Tensor  # W [B, m, N]
    noise_var: Tensor  # [B]
    rays: Rays | None  # None for the channels of a file


@dataclass(frozen=True, kw_only=True)
class ClusteredTask(ShippedTask):
    """y = W h + w, where W has random phases. A model is called with (A, y, noise_var), and A = W D.

    It gives `mean`, of which D `mean` is scored against h, or else `channel` itself.
    """

    kind = "clustered"
    metrics = SparseScores.metrics
    snr_convention = "E||Wh||^2 / E||w||^2"
    plotted = ("nmse_db",)

    snr_db: float = 20.0  # of each measurement, in dB
    rows: int = 32  # the measurements
    array_shape: Any = 64  # the antennas on a line, or [N1, N2] on a plane
    oversampling: int = 2  # the columns of the dictionary D for each antenna, along each axis
    # "clustered", "mixed" for clusters that differ from frame to frame, or a file that holds h
    channels: Any = "clustered"
    clusters: int = 3  # of equal power, with centres uniform within 60 degrees of the normal, and 20 rays each
    spread_deg: float = 2.0  # the standard deviation of the rays' Laplacian offsets, in degrees

    def __post_init__(self) -> None:
        linear("task.snr_db", self.snr_db)
        values, channels = vars(self), plain(self.channels)
        if isinstance(channels, str) and Path(channels).suffix.lower() in SUFFIXES:
            channels = source.read_channels(channels)
        require(
            isinstance(channels, ChannelFile) or channels in SIMULATED_CHANNELS,
            f"task.channels must be clustered, mixed, or an .npz or .mat file that holds h, not {channels!r:.60}.",
        )
        shape = plain(channels.shape if isinstance(channels, ChannelFile) else self.array_shape)
        shape = shape if isinstance(shape, list) else [shape]
        shape = check_sizes("task.array_shape", shape, 2 if len(shape) > 1 else 1, 2)
        values.update(
            channels=channels,
            array_shape=shape,
            rows=check_integer("task.rows", self.rows, 1, 2**13),
            oversampling=check_integer("task.oversampling", self.oversampling, 1, 16),
            clusters=check_integer("task.clusters", self.clusters, 1, 64),
            spread_deg=check_number("task.spread_deg", self.spread_deg, 0, 90),
        )
        require(
            math.prod(self.grid) <= 2**14,
            f"task.array_shape and task.oversampling give {math.prod(self.grid)} columns. Keep to {2**14}.",
        )

    def replace(self, **changes: Any) -> Self:
        changed = super().replace(**changes)
        unread = ["clusters", "spread_deg"] * (changed.channels != "clustered")
        for name in [*unread, *["array_shape"] * (changed._file is not None)] if "channels" not in changes else ():
            require(name not in changes, f"task.{name} has no effect on these channels. Set task.channels=clustered.")
        return changed

    @property
    def grid(self) -> tuple[int, ...]:
        """The columns of D along each axis."""
        return tuple(self.oversampling * size for size in self.array_shape)

    @property
    def dictionary(self) -> Tensor:
        """D [N, n], in double precision."""
        return _dictionary(self.array_shape, self.grid)

    @property
    def _file(self) -> ChannelFile | None:
        return self.channels if isinstance(self.channels, ChannelFile) else None

    def _channels(self, draws: Draws) -> tuple[Tensor, Rays | None]:
        if (file := self._file) is not None:
            return file.channels[rows_of(len(file.channels), draws.split_name, draws.indices)], None
        array = _array(self.array_shape)
        if self.channels == "mixed":
            rays = source.draw_mixed_rays(draws, array)
        else:
            rays = source.draw_rays(draws, array, self.clusters, self.spread_deg)
        return source.draw_channels(draws, array, rays), rays

    def _frames(self, draws: Draws, dtype: torch.dtype, device: torch.device | str) -> Batch:
        channel, rays = self._channels(draws)
        antennas = channel.shape[1]
        combiner = phasor(2 * math.pi * draws.uniform("combiner", self.rows, antennas)) / math.sqrt(antennas)
        noise_var = torch.full((len(draws),), 1 / linear("snr_db", self.snr_db), dtype=torch.float64)
        y = matvec(combiner, channel) + noise_var.sqrt()[:, None] * draws.complex_normal("noise", self.rows)
        return Batch((combiner @ self.dictionary, y, noise_var), ChannelTruth(channel, combiner, noise_var, rays))

    def score(self, batch: Batch, result: Any) -> Samples:
        channel = batch.truth.channel
        shapes = {"mean": (len(channel), math.prod(self.grid)), "channel": channel.shape}
        fields, samples = read_estimate(result, shapes, channel)
        return samples | {"nmse": nmse(self._estimate(fields), channel)}

    def loss(self, result: Any, truth: ChannelTruth) -> Tensor:
        return nmse_loss(self._estimate(fields_of(result, ["mean", "channel"])), truth.channel)

    def _estimate(self, fields: dict[str, Tensor]) -> Tensor:
        if "channel" in fields:
            return fields["channel"]
        mean, columns = fields["mean"], math.prod(self.grid)
        require(mean.shape[-1:] == (columns,), f"The model's mean must be [B, {columns}], not {list(mean.shape)}.")
        dictionary = constant(self.dictionary, mean)
        return mean.to(dictionary.dtype) @ dictionary.mT

    def references(self, batch: Batch) -> dict[str, Samples]:
        """LMMSE with the training channels' covariance, and with that of each channel's own rays."""
        precise = cast(batch, torch.complex128)
        y, truth = precise.inputs[1], precise.truth
        seed = 0 if batch._origin is None else batch._origin[1].seed
        # Neither changes the channels, so a sweep of them shares one covariance.
        alike = self.replace(snr_db=0, rows=1)
        covariances = {"LMMSE, sample covariance": constant(_sample_covariance(alike, seed), y)}
        if truth.rays is not None:
            covariances["oracle covariance"] = source.covariance_of(_array(self.array_shape), truth.rays)
        return {label: {"nmse": nmse(_lmmse(each, truth, y), truth.channel)} for label, each in covariances.items()}

    def check_suits(self, model: Any) -> None:
        require(
            getattr(model, "solves", None) in (None, "sparse"),
            f"{type(model).__name__} does not suit the clustered task. Give it a sparse solver.",
        )
        if isinstance(update := getattr(model, "update", None), GridUpdate):
            wanted = self.grid if len(self.grid) == 2 else None
            require(
                update.grid == wanted,
                f"These channels need a model whose update.grid is {list(wanted) if wanted else 'null'}. Build one so.",
            )

    def frame_count(self, split: str) -> int | None:
        return None if self._file is None else len(split_of(len(self._file.channels), split))

    def batch_size(self, memory_gb: float = 1.0, models: Iterable[Any] = ()) -> int:
        return sparse_batch_size(memory_gb, max(self.rows, math.prod(self.array_shape)), math.prod(self.grid))

    def describe(self) -> dict[str, Any]:
        """A checkpoint must open without the file, so simulated channels of the same size stand in for it."""
        return super().describe() if self._file is None else self.replace(channels="mixed").describe()

    def source(self) -> str:
        return SIMULATED if self._file is None else f"file with SHA-256 of h {self._file.digest}"


def _lmmse(covariance: Tensor, truth: ChannelTruth, y: Tensor) -> Tensor:
    cross = covariance @ truth.combiner.mH  # E[h y^H] [B, N, m]
    return matvec(cross, solve(add_diagonal(truth.combiner @ cross, truth.noise_var[:, None]), y))


@lru_cache(maxsize=8)
def _array(shape: tuple[int, ...]) -> Array:
    return Array((0, 0, 0), (*shape, 1)[:2])


@lru_cache(maxsize=4)
def _dictionary(shape: tuple[int, ...], grid: tuple[int, ...]) -> Tensor:
    with torch.inference_mode(False):
        return source.dictionary(_array(shape), grid)


@lru_cache(maxsize=4)
def _sample_covariance(task: ClusteredTask, seed: int) -> Tensor:
    count = task.frame_count("train") or COVARIANCE_CHANNELS
    parts = (task._channels(Draws(seed, "train", part))[0] for part in chunks(count, 256))
    return torch.stack([part.mT @ part.conj() for part in parts]).sum(0) / count
