"""95% intervals, from resampling whole frames."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import stats

from unfolded.tasks.metrics import Metric
from unfolded.tensors import chunks

RESAMPLES = 1000
BLOCK_ENTRIES = 2**18


@dataclass(frozen=True)
class Interval:
    estimate: float = math.nan
    low: float = math.nan
    high: float = math.nan


def interval(metric: Metric, samples: np.ndarray) -> Interval:
    """With no event at all, the upper end is the one-sided 95% limit on the share of frames that have one."""
    estimate = metric.value(samples)
    if metric.reduce == "rate" and estimate in (0, 1):
        margin = 1 - 0.05 ** (1 / len(samples))
        return Interval(estimate, estimate * (1 - margin), max(estimate, margin))
    return _percentiles(estimate, _resampled(metric, samples), len(samples))


def paired(metric: Metric, samples: np.ndarray, reference: np.ndarray) -> Interval:
    """The metric minus the reference's, with both resampled on the same frames."""
    with np.errstate(invalid="ignore"):
        differences = _resampled(metric, samples) - _resampled(metric, reference)
    return _percentiles(metric.value(samples) - metric.value(reference), differences, len(samples))


def _resampled(metric: Metric, samples: np.ndarray) -> np.ndarray:
    rng, frames = np.random.default_rng(0), len(samples)
    # In blocks, so that memory stays small at any number of frames.
    blocks = chunks(RESAMPLES, max(BLOCK_ENTRIES // max(samples.size, 1), 20))
    picks = (rng.integers(frames, size=(len(block), frames)) for block in blocks)
    return np.concatenate([metric.of_rows(samples[pick].reshape(len(pick), -1)) for pick in picks])


def _percentiles(estimate: float, resampled: np.ndarray, frames: int) -> Interval:
    """The percentile interval, widened as Student's t widens a normal one, since few frames understate their spread."""
    resampled = resampled[np.isfinite(resampled)]
    if frames < 2 or resampled.size == 0 or not math.isfinite(estimate):
        return Interval(estimate)
    tail = stats.norm.cdf(math.sqrt(frames / (frames - 1)) * stats.t.ppf(0.025, frames - 1))
    low, high = np.quantile(resampled, [tail, 1 - tail])
    return Interval(estimate, min(float(low), estimate), max(float(high), estimate))
