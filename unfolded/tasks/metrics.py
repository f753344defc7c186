"""What is reported of a task's scores."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from unfolded.support.errors import check_choice
from unfolded.support.tensors import chunks

BOUND = "Cramér-Rao bound"
BLOCK_ENTRIES = 2**18

_REDUCERS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "mean": lambda x: x.mean(-1),
    "rate": lambda x: x.mean(-1),
    "rms": lambda x: np.sqrt(np.square(x).mean(-1)),
    "median": lambda x: np.median(x, -1),
    "p90": lambda x: np.quantile(x, 0.9, axis=-1),
}


@dataclass(frozen=True)
class Metric:
    """A statistic of one of a task's scores, over frames and whatever else the score has an axis for.

    Args:
        name: in results.csv.
        label: of a figure's axis.
        sample: the score's name.
        reduce: "mean", "median", "rms", "p90", or "rate" for a mean of values from 0 to 1.
        scale: of the plot: "log", "linear", or "db", in which case the values are in dB too.
        is_partial: NaN means that the score does not apply there. Otherwise it spoils the statistic, as it should.
    """

    name: str
    label: str
    sample: str
    reduce: str = "mean"
    scale: str = "log"
    is_partial: bool = False

    def __post_init__(self) -> None:
        check_choice("Metric.reduce", self.reduce, _REDUCERS)
        check_choice("Metric.scale", self.scale, ("log", "linear", "db"))

    @property
    def is_bounded(self) -> bool:
        # A Cramér-Rao bound limits a mean of squares, which an NMSE is already.
        return self.reduce == "rms" or (self.reduce, self.scale) == ("mean", "db")

    def value(self, samples: np.ndarray) -> float:
        return float(self.of_rows(samples.reshape(1, -1))[0])

    def of_rows(self, rows: np.ndarray) -> np.ndarray:
        reduce = _REDUCERS[self.reduce]
        if self.is_partial and np.isnan(rows).any():
            kept = (row[~np.isnan(row)] for row in rows)
            values = np.array([reduce(row) if len(row) else math.nan for row in kept])
        else:
            values = reduce(rows)
        return 10 * np.log10(np.maximum(values, 1e-300)) if self.scale == "db" else values

    def resampled(self, samples: np.ndarray, count: int, groups: np.ndarray | None = None) -> np.ndarray:
        """On `count` resamplings of the frames, or of whole `groups` of them. Every call draws the same."""
        rng, frames = np.random.default_rng(0), len(samples)
        if groups is not None:
            names, group_of = np.unique(groups, return_inverse=True)
            times = (np.bincount(rng.integers(len(names), size=len(names)), minlength=len(names)) for _ in range(count))
            return np.array([self.value(samples.repeat(each[group_of], axis=0)) for each in times])
        # In blocks, so that memory stays small at any number of frames.
        blocks = chunks(count, max(BLOCK_ENTRIES // max(samples.size, 1), 20))
        picks = (rng.integers(frames, size=(len(block), frames)) for block in blocks)
        return np.concatenate([self.of_rows(samples[pick].reshape(len(pick), -1)) for pick in picks])


def independent_units(frames: int, groups: np.ndarray | None) -> int:
    """How many things a resampling draws."""
    return frames if groups is None else len(np.unique(groups))


BER = Metric("ber", "Bit error rate", "ber", "rate")
FAILED = Metric("failed", "Frames that went non-finite", "failed", "rate", "linear")
ITERATIONS = Metric("iterations", "Iterations", "iterations", scale="linear")
SECONDS = Metric("seconds", "Wall time per frame (s)", "seconds", "median")
# Of any method on any task.
COMMON = (FAILED, ITERATIONS, SECONDS)
