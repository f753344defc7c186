"""Sparse recovery on the problems of a file."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import torch

from unfolded.data.sparse_files import SparseProblems, read_sparse_problems
from unfolded.data.sparse_problems import SparseTruth, image, measure
from unfolded.errors import check_flag, require
from unfolded.system.draws import Draws
from unfolded.system.simulate import linear
from unfolded.tasks.base import Batch
from unfolded.tasks.shipped import rows_of, split_of
from unfolded.tasks.sparse import SparseScores, SparseTask, sparse_batch_size
from unfolded.tensors import abs2, digest


@dataclass(frozen=True, kw_only=True)
class SparseFileTask(SparseScores):
    """A file without y gets it from A and x, with new noise at `snr_db` in every frame."""

    problems: SparseProblems = field(repr=False)
    signal_power: float  # the mean of |A x|^2
    data_digest: str
    snr_db: float = math.nan
    noise_known: bool = False

    @classmethod
    def read(cls, path: Any, options: Mapping[str, Any]) -> Self:
        problems = read_sparse_problems(path)
        clean = image(problems.matrix, problems.x)
        power, snr_db = float(abs2(clean).mean()), SparseTask.snr_db
        if problems.y is not None:
            noise = float(abs2(problems.y - clean).mean())
            snr_db = 10 * math.log10(power / noise) if noise and power else math.inf
        found = digest(x for x in (problems.matrix, problems.x, problems.y) if x is not None)
        task = cls(problems=problems, signal_power=power, data_digest=found, snr_db=snr_db)
        return task.replace(**{"noise_known": problems.noise_var is not None, **options})

    def options(self) -> list[str]:
        return ["noise_known"] if self.problems.y is not None else ["snr_db", "noise_known"]

    def replace(self, **changes: Any) -> Self:
        if "snr_db" in changes:
            require(self.problems.y is None, "The file's y has its own noise. Leave snr_db out, or y out of the file.")
            linear("task.snr_db", changes["snr_db"])
        check_flag("task.noise_known", changes.get("noise_known", False))
        return super().replace(**changes)

    def frame_count(self, split: str) -> int:
        return len(split_of(len(self.problems.x), split))

    def _frames(self, draws: Draws, dtype: torch.dtype, device: torch.device | str) -> Batch:
        stored, rows = self.problems, rows_of(len(self.problems.x), draws.split_name, draws.indices)
        matrix, x = stored.matrix if stored.matrix.ndim == 2 else stored.matrix[rows], stored.x[rows]
        if stored.y is None:
            y, truth = measure(draws, matrix, x, self.signal_power / linear("snr_db", self.snr_db))
        elif stored.noise_var is None:
            y = stored.y[rows]
            truth = SparseTruth(x, abs2(y - image(matrix, x)).flatten(1).mean(1))
        else:
            y, truth = stored.y[rows], SparseTruth(x, stored.noise_var[rows])
        require(
            not self.noise_known or stored.y is None or stored.noise_var is not None,
            "task.noise_known needs noise_var in the file.",
        )
        return Batch((matrix, y, truth.noise_var) if self.noise_known else (matrix, y), truth)

    def _signal_power(self) -> float:
        return self._entries[1]

    @cached_property
    def _entries(self) -> tuple[float, float]:
        """The share of x that is not zero, and its power."""
        x = self.problems.x
        return float((x != 0).double().mean()), float(abs2(x[x != 0]).mean())

    def batch_size(self, memory_gb: float = 1.0, models: Iterable[Any] = ()) -> int:
        return sparse_batch_size(memory_gb, *self.problems.matrix.shape[-2:])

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

    def source(self) -> str:
        return f"file with SHA-256 of A, x and y {self.data_digest}"
