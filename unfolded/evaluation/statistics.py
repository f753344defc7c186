"""95% intervals, from resampling whole frames, or whole groups of frames."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import stats

from unfolded.tasks.metrics import Metric, independent_units

RESAMPLES = 1000


@dataclass(frozen=True)
class Interval:
    estimate: float = math.nan
    low: float = math.nan
    high: float = math.nan


def interval(metric: Metric, samples: np.ndarray, groups: np.ndarray | None = None) -> Interval:
    """With no event at all, the upper end is the one-sided 95% limit on the share of frames that have one."""
    estimate, units = metric.value(samples), independent_units(len(samples), groups)
    if metric.reduce == "rate" and estimate in (0, 1):
        margin = 1 - 0.05 ** (1 / units)
        return Interval(estimate, estimate * (1 - margin), max(estimate, margin))
    return _percentiles(estimate, metric.resampled(samples, RESAMPLES, groups), units)


def paired(metric: Metric, samples: np.ndarray, reference: np.ndarray, groups: np.ndarray | None = None) -> Interval:
    """The metric minus the reference's, with both resampled on the same frames."""
    with np.errstate(invalid="ignore"):
        differences = metric.resampled(samples, RESAMPLES, groups) - metric.resampled(reference, RESAMPLES, groups)
    gap = metric.value(samples) - metric.value(reference)
    return _percentiles(gap, differences, independent_units(len(samples), groups))


def _percentiles(estimate: float, resampled: np.ndarray, frames: int) -> Interval:
    """The percentile interval, widened as Student's t widens a normal one, since few frames understate their spread."""
    resampled = resampled[np.isfinite(resampled)]
    if frames < 2 or resampled.size == 0 or not math.isfinite(estimate):
        return Interval(estimate)
    tail = stats.norm.cdf(math.sqrt(frames / (frames - 1)) * stats.t.ppf(0.025, frames - 1))
    low, high = np.quantile(resampled, [tail, 1 - tail])
    return Interval(estimate, min(float(low), estimate), max(float(high), estimate))
