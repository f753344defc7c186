"""The frames of a file: W and y, with or without the truth."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from unfolded.data.sparse_files import SparseProblems, read_sparse_problems
from unfolded.solvers.sparse.gaussian import Examples, fit_noise_var
from unfolded.support.errors import check_flag, check_number, notify, require
from unfolded.support.tensors import abs2, rms
from unfolded.system.draws import Draws
from unfolded.system.geometry.arrays import phasor
from unfolded.system.simulate import linear
from unfolded.tasks.base import Batch, Samples
from unfolded.tasks.linear.detection import detection_samples
from unfolded.tasks.linear.rivals import LMMSE, MIXTURE, TUNED_SBL, Rivals, rivals_of
from unfolded.tasks.linear.sparse import SNR_CONVENTION, SparseTask, support_oracle
from unfolded.tasks.linear.task import HIDDEN_NMSE, MEDIAN_NMSE, NMSE, HiddenRows, LinearTask, LinearTruth
from unfolded.tasks.shipped import rows_in, rows_of

# With fewer, the frames that validate cannot tell one estimator from another.
FEWEST_FRAMES = 20
# The drift of a training frame's phases has this share of the noise's power, or of that at 20 dB if it is less.
DRIFT_OVER_NOISE = 0.25


@dataclass(frozen=True, kw_only=True)
class RecordedTask(LinearTask):
    """A file without y gets it from A and x, with new noise at `snr_db` in every frame."""

    problems: Any = field(default=None, repr=False, metadata={"is_option": False})
    snr_db: float = math.nan  # for a file without y: the mean power of A x over the noise's, in dB

    @classmethod
    def of(cls, problems: SparseProblems, options: Mapping[str, Any]) -> Self:
        task = cls(problems=problems, snr_db=SparseTask.snr_db)
        if problems.y is not None:
            task = dataclasses.replace(task, snr_db=task._found_snr_db())
        return task.replace(**options)

    def _found_snr_db(self) -> float:
        noise, power = float(self._stored.residual_power.mean()), self._stored.signal_power
        return 10 * math.log10(power / noise) if noise and power else math.inf

    @property
    def _stored(self) -> SparseProblems:
        require(self.problems is not None, "A checkpoint does not hold its measurements. Add input=FILE.")
        return self.problems

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self._stored.matrix.shape[-2:]
        return rows, columns

    def replace(self, **changes: Any) -> Self:
        if "snr_db" in changes:
            has_y = self.problems is not None and self.problems.y is not None
            require(not has_y, "The file's y has its own noise. Leave snr_db out, or y out of the file.")
            linear("task.snr_db", changes["snr_db"])
        return super().replace(**changes)

    def suited_to(self, model: Any) -> Self:
        """A design has no say in what was recorded."""
        return self

    def frame_count(self, split: str) -> int:
        return len(rows_in(len(self._stored), split, self._stored.groups))

    def _recorded(self, draws: Draws, noise_var: Tensor | None) -> tuple[Tensor, Tensor, LinearTruth]:
        """W, y and the truth. `noise_var` is that of each of the file's frames, if they have their y."""
        stored = self._stored
        rows = rows_of(len(stored), draws.split_name, draws.indices, stored.groups)
        matrix = stored.matrix if stored.matrix.ndim == 2 else stored.matrix[rows]
        x: Any = None if stored.x is None else stored.x[rows]
        group = None if stored.groups is None else stored.groups[rows]
        if stored.y is None or noise_var is None:
            y, noise = self._measured(draws, matrix, x, stored.signal_power / linear("snr_db", self.snr_db))
        else:
            y, noise = stored.y[rows], noise_var[rows]
        return matrix, y, LinearTruth(x, noise, group=group)

    def source(self) -> str:
        return f"file with SHA-256 of A, x and y {self._stored.digest}"


@dataclass(frozen=True, kw_only=True)
class SparseFileTask(RecordedTask):
    """The sparse task on a file's problems."""

    kind = "sparse"
    snr_convention = SNR_CONVENTION
    metrics = SparseTask.metrics
    fields = SparseTask.fields

    noise_known: bool = False

    def __post_init__(self) -> None:
        check_flag("task.noise_known", self.noise_known)

    def _frames(self, draws: Draws, dtype: torch.dtype, device: torch.device | str) -> Batch:
        stored = self._stored
        is_unknown = stored.y is not None and stored.noise_var is None
        require(not (self.noise_known and is_unknown), "task.noise_known needs noise_var in the file.")
        matrix, y, truth = self._recorded(draws, stored.residual_power if is_unknown else stored.noise_var)
        return Batch((matrix, y, truth.noise_var) if self.noise_known else (matrix, y), truth)

    def _against_truth(self, estimate: Tensor, x: Tensor) -> Samples:
        return super()._against_truth(estimate, x) | detection_samples(estimate, x, self._entries[1])

    def references(self, batch: Batch) -> dict[str, Samples]:
        return support_oracle(batch, self._entries[1])

    @cached_property
    def _entries(self) -> tuple[float, float]:
        """The share of x that is not zero, and its power."""
        x = self.problems.x
        return float((x != 0).double().mean()), float(abs2(x[x != 0]).mean())

    def describe(self) -> dict[str, Any]:
        """A checkpoint must open without the file, so this is the simulated task that is most like it."""
        matrix, x = self.problems.matrix, self.problems.x
        return {
            "kind": self.kind,
            "snr_db": float(self.snr_db) if self.snr_db > 300 else max(float(self.snr_db), -100.0),
            "rows": matrix.shape[-2],
            "columns": matrix.shape[-1],
            "density": min(self._entries[0], 0.99),
            "is_complex": matrix.is_complex(),
            "noise_known": bool(self.noise_known),
            "snapshots": x.shape[1] if x.ndim == 3 else 0,
        }

    def stored(self) -> dict[str, Any]:
        return self.describe() | ({"matrix": self.problems.matrix} if self.problems.matrix.ndim == 2 else {})


@dataclass(frozen=True, kw_only=True)
class MeasurementsTask(RecordedTask):
    """Channel estimation on a file's frames. Without x, a model is given some rows and scored on the others."""

    kind = "measurements"
    metrics = (NMSE, MEDIAN_NMSE, HIDDEN_NMSE)

    hidden_share: float = 0.125  # of each frame's rows, where the file has no x; at least one is hidden
    # the share of training frames in which one entry of the channel gets a random phase, as a faulty element gives it;
    # above 0, all entries also drift a little. It prepares the estimator for channels that the file lacks
    fault_share: float = 0.25

    def __post_init__(self) -> None:
        check_number("task.hidden_share", self.hidden_share, 0, 1, strict=True)
        check_number("task.fault_share", self.fault_share, 0, 1)
        if self.problems is None:
            return
        require(
            all(each is None or each.ndim == 2 for each in (self.problems.x, self.problems.y)),
            "The measurements task takes y [B, m] and x [B, n]. Make each snapshot a frame, and give them one group.",
        )
        if self.problems.x is None:
            require(
                self.shape[0] > 1,
                "A has one row, so none can be hidden to learn from. Join several measurements of one channel in a "
                "frame, or add x to the file.",
            )
            vars(self).update(metrics=(HIDDEN_NMSE,), plotted=(HIDDEN_NMSE.name,))

    def _found_snr_db(self) -> float:
        noise, power = float(self._noise_var.mean()), float(abs2(self.problems.y).mean())
        return 10 * math.log10(max(power / noise - 1, 1e-10)) if noise else math.inf

    @property
    def _noise_var(self) -> Any:
        """Of each frame [B], as the file gives it or as its frames show it. None if the file has no y."""
        stored = self._stored
        if stored.noise_var is not None or stored.y is None:
            return stored.noise_var
        if "noise_var" not in stored.fitted:
            rows = rows_in(len(stored), "train", stored.groups)
            if stored.x is not None:
                found = float(stored.residual_power[rows].mean())
            else:
                self._require_enough_frames()
                found = fit_noise_var(stored.matrices(rows), stored.y[rows])
            notify(f"The file has no noise_var. Its frames suggest {found:.3g}, which every method is told.")
            stored.fitted["noise_var"] = torch.full((len(stored),), found, dtype=torch.float64)
        return stored.fitted["noise_var"]

    def _require_enough_frames(self) -> None:
        count = len(self._stored)
        require(count >= FEWEST_FRAMES, f"The file has {count} frames. Record at least {FEWEST_FRAMES} to learn from.")

    def _frames(self, draws: Draws, dtype: torch.dtype, device: torch.device | str) -> Batch:
        matrix, y, truth = self._recorded(draws, self._noise_var)
        if draws.split_name == "train" and self.fault_share and y.is_complex():
            # The same y is what the turned W measures of the channel that is turned back.
            turn = self._faults(draws)
            matrix = matrix * turn[:, None]
            truth = truth if truth.x is None else dataclasses.replace(truth, x=truth.x * turn.conj())
        if truth.x is not None:
            return Batch((matrix, y, truth.noise_var), truth)
        rows = y.shape[1]
        count = min(max(round(self.hidden_share * rows), 1), rows - 1)
        order = draws.uniform("hidden rows", rows).argsort(1)
        hidden, given = order[:, :count], order[:, count:].sort(1).values
        matrix, frames = matrix.expand(len(y), -1, -1), torch.arange(len(y))[:, None]
        size = rms(y, 1)[:, None]
        held_back = HiddenRows(matrix[frames, hidden] / size[..., None], y[frames, hidden] / size)
        inputs = (matrix[frames, given], y[frames, given], truth.noise_var)
        return Batch(inputs, dataclasses.replace(truth, hidden=held_back))

    def _faults(self, draws: Draws) -> Tensor:
        """A phase factor for each entry of the channel [B, N]."""
        size = self.shape[1]
        drift, chance, fault = draws.uniform("faults", 3, size).unbind(1)
        # A uniform variable on [-1, 1] has the variance 1 / 3.
        reach = math.sqrt(3 * DRIFT_OVER_NOISE / max(linear("snr_db", self.snr_db), 100))
        return phasor(reach * (2 * drift - 1) + 2 * math.pi * fault * (chance < self.fault_share / size))

    def _examples(self, splits: tuple[str, ...]) -> Examples:
        self._require_enough_frames()
        stored = self._stored
        rows = [row for split in splits for row in rows_of(len(stored), split, None, stored.groups)]
        if stored.x is not None:
            return Examples.of_channels(stored.x[rows])
        return Examples(stored.matrices(rows), stored.y[rows], self._noise_var[rows])

    @property
    def _rivals(self) -> Rivals:
        return rivals_of(self, self._examples)

    def prior(self) -> dict[str, Any]:
        prior, columns = self._rivals.prior(), self.shape[1]
        if (seen := self._rivals.measured_dimensions) < columns:
            notify(
                f"The rows of A span {seen} of {columns} dimensions, and nothing outside them can be learned. "
                "Estimates are zero there. Vary A from frame to frame, or add x to the file."
            )
        noise_var = self.frames(1, split="validation").truth.noise_var if self._noise_var is None else self._noise_var
        return prior | {"noise_var": float(noise_var.median())}

    def fitted_rivals(self) -> dict[str, Any]:
        """By label, the classical estimators as they are fitted to this file, to evaluate on the frames of another."""
        return {label: self._rivals.estimator(label) for label in (LMMSE, MIXTURE, TUNED_SBL)}

    def references(self, batch: Batch) -> dict[str, Samples]:
        return self._rivals.references(batch, (LMMSE, MIXTURE, TUNED_SBL))

    def batch_size(self, memory_gb: float = 1.0, models: Iterable[Any] = ()) -> int:
        rows, columns = self.shape
        return max(1, min(256, int(memory_gb * 2**30 / (32 * 16 * rows * columns))))

    def describe(self) -> dict[str, Any]:
        described = {name: x for name, x in super().describe().items() if name != "snr_db"}
        simulates_y = self.problems is not None and self.problems.y is None
        return described | ({"snr_db": self.snr_db} if simulates_y else {})


def read_task(kind: str, path: Any, options: Mapping[str, Any]) -> RecordedTask:
    """A file without x has nothing to score a sparse solver on but hidden rows."""
    problems = read_sparse_problems(path)
    if kind == "sparse" and problems.x is not None:
        return SparseFileTask.of(problems, {"noise_known": problems.noise_var is not None, **options})
    return MeasurementsTask.of(problems, options)
