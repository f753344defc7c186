"""What the presets of the linear task share: how y is made, how an estimate is scored, and the loss."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from unfolded.data.clustered_channels import Rays
from unfolded.data.sparse_problems import image
from unfolded.solvers.linalg import matvec
from unfolded.solvers.sparse.operators import Operator
from unfolded.support.errors import InputError, require
from unfolded.support.tensors import abs2, constant
from unfolded.system.draws import Draws
from unfolded.tasks.base import Batch, Samples
from unfolded.tasks.estimates import NMSE_FLOOR, fields_of, nmse, nmse_loss, read_estimate
from unfolded.tasks.metrics import Metric
from unfolded.tasks.shipped import ShippedTask

NMSE = Metric("nmse_db", "NMSE (dB)", "nmse", scale="db")
MEDIAN_NMSE = Metric("median_nmse_db", "Median NMSE (dB)", "nmse", "median", "db")
TAIL_NMSE = Metric("p90_nmse_db", "90th percentile of NMSE (dB)", "nmse", "p90", "db")
HIDDEN_NMSE = Metric("hidden_nmse_db", "NMSE of the hidden rows (dB)", "hidden_nmse", scale="db")
# The loss on hidden rows is logarithmic only above this share of y's power: a row or two are often met by luck.
HIDDEN_FLOOR = 0.15


@dataclass(frozen=True)
class HiddenRows:
    """Rows of a frame that a model is not given, and is scored on. Both are divided by the rms of the frame's y."""

    matrix: Tensor  # of W [B, k, N]
    y: Tensor  # [B, k]

    def error(self, channel: Tensor) -> Tensor:
        """Of their prediction from `channel` [B, N], over the frame's power [B]. It includes their noise."""
        shape = [len(self.y), self.matrix.shape[-1]]
        require(list(channel.shape) == shape, f"The model must give the shape {shape}, not {list(channel.shape)}.")
        dtype = torch.promote_types(self.matrix.dtype, channel.dtype)
        return abs2(matvec(self.matrix.to(dtype), channel.to(dtype)) - self.y).mean(1)


@dataclass(frozen=True)
class LinearTruth:
    x: Any  # what is estimated [B, n] or [B, snapshots, n], or None if nobody knows it
    noise_var: Tensor  # [B]
    hidden: HiddenRows | None = None  # in place of x
    group: Tensor | None = None  # [B], the user or link of each frame
    combiner: Any = None  # W [B, m, N], where a model is given W D in its place
    rays: Rays | None = None  # of simulated clusters

    @property
    def channel(self) -> Any:
        return self.x


class LinearTask(ShippedTask):
    """y = W h + w. A model is called with (W, y[, noise_var]) and gives `mean`.

    A preset defines `_frames`, which asks `_designed_matrix` for a learned W, and `_measured` for y.
    """

    metrics: tuple[Metric, ...] = (NMSE, MEDIAN_NMSE)
    plotted = ("nmse_db",)
    snr_convention = "E||Wh||^2 / E||w||^2"
    # The names under which a model may return its estimate.
    fields: ClassVar[tuple[str, ...]] = ("mean", "channel")
    # An NMSE far below this earns little more.
    loss_floor: ClassVar[float] = NMSE_FLOOR

    @property
    def shape(self) -> tuple[int, int]:
        """The largest matrix of one frame."""
        raise NotImplementedError

    def _designed_matrix(self, rows: int, columns: int) -> Tensor | None:
        """W from the design of the model that these frames are for, if it has one."""
        if self.design is None:
            return None
        matrix = self.design()
        require(
            isinstance(matrix, Tensor) and matrix.shape == (rows, columns),
            f"The model's design gives a matrix of {list(getattr(matrix, 'shape', ()))}, but the task measures with "
            f"{[rows, columns]}. Give the task the design's sizes.",
        )
        return matrix.to(torch.promote_types(matrix.dtype, torch.float64))

    def _measured(self, draws: Draws, matrix: Tensor | Operator, x: Tensor, noise_var: float) -> tuple[Tensor, Tensor]:
        """y, and the noise variance of each frame."""
        clean = image(matrix, x)
        noise = (draws.complex_normal if clean.is_complex() else draws.normal)("noise", *clean.shape[1:])
        return clean + noise_var**0.5 * constant(noise, clean), torch.full((len(x),), noise_var, dtype=torch.float64)

    def _estimate(self, fields: dict[str, Tensor]) -> Tensor:
        return next(iter(fields.values()))

    def _shapes(self, truth: LinearTruth) -> dict[str, Any]:
        shape = truth.x.shape if truth.hidden is None else truth.hidden.matrix[:, 0].shape
        return dict.fromkeys(self.fields, shape)

    def score(self, batch: Batch, result: Any) -> Samples:
        truth = batch.truth
        fields, samples = read_estimate(result, self._shapes(truth), truth.noise_var)
        if truth.hidden is not None:
            return samples | {"hidden_nmse": truth.hidden.error(self._estimate(fields))}
        return samples | self._against_truth(self._estimate(fields), truth.x)

    def _against_truth(self, estimate: Tensor, x: Tensor) -> Samples:
        return {"nmse": nmse(estimate, x)}

    def loss(self, result: Any, truth: LinearTruth) -> Tensor:
        estimate = self._estimate(fields_of(result, self.fields))
        if truth.hidden is not None:
            return (truth.hidden.error(estimate) + HIDDEN_FLOOR).log()
        return nmse_loss(estimate, truth.x, self.loss_floor)

    def groups(self, batch: Batch) -> Tensor | None:
        return getattr(batch.truth, "group", None)

    def prior(self) -> dict[str, Any]:
        """The arguments of a `ChannelEstimator` that are fitted to this task's frames. No test frame is used."""
        raise InputError(f"The {self.kind} task has no prior to give a ChannelEstimator. Use pilots or measurements.")

    def build_model(self, description: Mapping[str, Any]) -> nn.Module:
        if isinstance(description, Mapping) and description.get("type") == "ChannelEstimator":
            description = {**({} if "dictionary" in description else self.prior()), **description}
        return super().build_model(description)

    def check_suits(self, model: Any) -> None:
        if getattr(model, "solves", None) != "sparse":
            super().check_suits(model)

    def batch_size(self, memory_gb: float = 1.0, models: Iterable[Any] = ()) -> int:
        rows, columns = self.shape
        return max(1, min(32, int(memory_gb * 2**30 / (6 * 16 * rows * columns))))
