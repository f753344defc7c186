"""Statistics of per-frame samples, with 95% intervals from resampling whole frames."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

RESAMPLES = 1000

_REDUCERS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "mean": lambda x: x.mean(-1),
    "rate": lambda x: x.mean(-1),
    "rms": lambda x: np.sqrt(np.square(x).mean(-1)),
    "median": lambda x: np.median(x, -1),
    "p90": lambda x: np.quantile(x, 0.9, axis=-1),
}


@dataclass(frozen=True)
class Interval:
    estimate: float
    low: float
    high: float


@dataclass(frozen=True)
class Metric:
    """A statistic of the samples called `sample`, [frames] or [frames, users]. NaN means "does not apply"."""

    name: str
    label: str
    sample: str
    reduce: str = "mean"  # "rate" is a mean of values in [0, 1]
    scale: str = "log"  # of the plot: "log", "linear", or "db", in which case the values are in dB too

    def value(self, samples: np.ndarray) -> float:
        return float(self._reduced(samples.reshape(1, -1))[0])

    def interval(self, samples: np.ndarray) -> Interval:
        """With no event at all, the upper end is the one-sided 95% limit on the share of frames that have one."""
        estimate = self.value(samples)
        if self.reduce == "rate" and estimate in (0, 1):
            margin = 1 - 0.05 ** (1 / len(samples))
            return Interval(estimate, estimate * (1 - margin), max(estimate, margin))
        return _percentiles(estimate, self._resampled(samples), len(samples))

    def paired(self, samples: np.ndarray, reference: np.ndarray) -> Interval:
        """This metric minus the reference's, with both resampled on the same frames."""
        differences = self._resampled(samples) - self._resampled(reference)
        return _percentiles(self.value(samples) - self.value(reference), differences, len(samples))

    def _reduced(self, rows: np.ndarray) -> np.ndarray:
        missing = np.isnan(rows)
        if missing.any():
            values = np.ma.masked_array(rows, missing).mean(-1).filled(math.nan)
        else:
            values = _REDUCERS[self.reduce](rows)
        return 10 * np.log10(np.maximum(values, 1e-300)) if self.scale == "db" else values

    def _resampled(self, samples: np.ndarray) -> np.ndarray:
        rng, frames = np.random.default_rng(0), len(samples)
        # In blocks, so that memory stays small at any number of frames.
        picks = (rng.integers(frames, size=(20, frames)) for _ in range(RESAMPLES // 20))
        return np.concatenate([self._reduced(samples[pick].reshape(20, -1)) for pick in picks])


def _percentiles(estimate: float, resampled: np.ndarray, frames: int) -> Interval:
    """The percentile interval, widened as Student's t widens a normal one, since few frames understate their spread."""
    resampled = resampled[np.isfinite(resampled)]
    if frames < 2 or resampled.size == 0:
        return Interval(estimate, math.nan, math.nan)
    tail = stats.norm.cdf(math.sqrt(frames / (frames - 1)) * stats.t.ppf(0.025, frames - 1))
    low, high = np.quantile(resampled, [tail, 1 - tail])
    return Interval(estimate, min(float(low), estimate), max(float(high), estimate))


BER = Metric("ber", "Bit error rate", "ber", "rate")
FAILED = Metric("failed", "Frames that went non-finite", "failed", "rate", "linear")
ITERATIONS = Metric("iterations", "Iterations", "iterations", scale="linear")
SECONDS = Metric("seconds", "Wall time per frame (s)", "seconds", "median")
