"""How a model did on the validation frames, and whether another did better than chance explains."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import stats

from unfolded.tasks.metrics import Metric, independent_units

LOSS = Metric("loss", "Loss", "loss", scale="linear")
# Scores this close count as equal: in dB or a logarithmic loss, or else as a share.
SLACK_DB, SLACK = 0.05, 0.01
# The chance that noise alone passes for a lead, over all the settings that were tried.
FALSE_LEAD = 0.05
RESAMPLES = 200
# The tail is the mean of this share of the samples, the worst.
TAIL_SHARE = 0.05
# With fewer frames than this, the tail is one sample's luck, and no reason to discard a training.
TAIL_FRAMES = 4
# By what share a tail may be worse and still count as the same, and from what share on it holds new failures.
SAME_TAIL, FAILING_TAIL = 0.05, 0.5


@dataclass(frozen=True)
class Scores:
    samples: dict[str, np.ndarray]  # the task's, each with the frames first
    loss: np.ndarray  # [frames]
    seconds: float  # of CPU time, in the model alone
    iterations: np.ndarray | None  # [frames], if the model reports them
    groups: np.ndarray | None = None  # [frames], if some frames are alike


@dataclass(frozen=True)
class Criterion:
    """Compares scores of the same frames by a `metric` of which less is better, or by the loss where it is missing."""

    metric: Metric = LOSS

    def value(self, scores: Scores) -> float:
        metric, samples = self._read(scores)
        return math.inf if math.isnan(value := metric.value(samples)) else value

    def is_level(self, scores: Scores, other: Scores) -> bool:
        """Whether `scores` is better than `other`, or worse by too little to matter."""
        metric, least = self._read(other)[0], self.value(other)
        return self.value(scores) <= least + (
            SLACK_DB if metric.scale == "db" or metric is LOSS else SLACK * abs(least)
        )

    def is_ahead(self, scores: Scores, other: Scores, tried: int = 1) -> bool:
        """Beyond the noise of the frames, and no worse in the tail. The best of many `tried` must lead by more."""
        return self.leads(scores, other, tried) and self.keeps_tail(scores, other)

    def is_behind(self, scores: Scores, other: Scores) -> bool:
        """Beyond the noise of the frames, or through outliers, which may be too few to be beyond it."""
        if self.is_level(scores, other):
            return False
        # A rate counts failures already, and has no outliers.
        has_tail = self._read(other)[0].reduce != "rate" and len(scores.loss) >= TAIL_FRAMES
        has_outliers = has_tail and not self.keeps_tail(scores, other, FAILING_TAIL)
        return has_outliers or self.leads(other, scores, 1)

    def keeps_tail(self, scores: Scores, other: Scores, margin: float = SAME_TAIL) -> bool:
        tail = self._tail(other)
        return self._tail(scores) <= tail + margin * (1 if self._read(other)[0] is LOSS else abs(tail))

    def _read(self, scores: Scores) -> tuple[Metric, np.ndarray]:
        if self.metric is LOSS or self.metric.sample not in scores.samples:
            return LOSS, scores.loss
        return self.metric, scores.samples[self.metric.sample]

    def _tail(self, scores: Scores) -> float:
        metric, samples = self._read(scores)
        samples = samples[~np.isnan(samples)] if metric.is_partial else np.where(np.isnan(samples), np.inf, samples)
        worst = np.sort(samples, axis=None)[-math.ceil(TAIL_SHARE * samples.size) :]
        return float(worst.mean()) if worst.size else math.inf

    def leads(self, scores: Scores, other: Scores, tried: int = 1) -> bool:
        """A one-sided t-test, with the standard error from resampling the same frames of both, or their groups."""
        lead, units = self.value(other) - self.value(scores), independent_units(len(scores.loss), scores.groups)
        if lead == math.inf or not lead > 0 or units < 2:
            return lead == math.inf
        (metric, mine), theirs = self._read(scores), self._read(other)[1]
        gaps = metric.resampled(theirs, RESAMPLES, scores.groups) - metric.resampled(mine, RESAMPLES, scores.groups)
        return bool(
            lead > stats.t.isf(FALSE_LEAD / tried, units - 1) * np.nanstd(gaps) * math.sqrt(units / (units - 1))
        )
