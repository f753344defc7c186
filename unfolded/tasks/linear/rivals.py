"""Classical estimators that are fitted to a task's training frames and tuned on its validation frames."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any, TypeVar

import torch
from torch import Tensor

from unfolded.solvers.linalg import diagonal, identity
from unfolded.solvers.sparse.channel import ChannelEstimator
from unfolded.solvers.sparse.gaussian import Examples, Mixture, fit_covariance, hermitian_power, shrunk
from unfolded.solvers.sparse.variance_updates import MacKayUpdate, NeighbourAverage
from unfolded.support.errors import notify
from unfolded.support.tensors import cast, chunks
from unfolded.system.draws import EVERY_FRAME
from unfolded.tasks.base import Batch, Samples, Task

T = TypeVar("T")

LMMSE, MIXTURE, TUNED_SBL = "LMMSE, shrunk covariance", "Gaussian mixture", "SBL, tuned"
SHRINKAGES = (0.0, 0.03, 0.1, 0.25, 0.4, 0.6, 1.0)
# A mixture doubles its components while that helps. It takes so many steps of EM at each size.
MOST_COMPONENTS, MIXTURE_STEPS = 64, 12
# The overall covariance counts as so many frames in each component.
PULLS = (0.5, 5.0, 50.0, 500.0)
# Of the fitted covariance, the sparse part starts with this share. Atoms for single entries add this much, so that a
# fault of one antenna or subcarrier need not be explained by the others.
SPARSE_SHARE, ENTRY_SHARE = 0.9, 0.03
# Rivals are tuned on at most this many frames, and the search for SBL's constants on fewer.
TUNING_FRAMES, SBL_TUNING_FRAMES = 1536, 256


@dataclass(frozen=True)
class Rivals:
    """Each is fitted when it is first asked for. They see no test frame."""

    task: Task  # whose frames they are tuned and scored on
    examples: Callable[[tuple[str, ...]], Examples]  # the frames of those splits

    # What else a task has fitted to these frames, by name.
    remembered: dict[Any, Tensor] = field(default_factory=dict)

    def references(self, batch: Batch, labels: Iterable[str]) -> dict[str, Samples]:
        if batch._origin is not None and batch._origin[1].split_name == EVERY_FRAME:
            notify("The fitted rivals are left out, since they would have seen these frames. Add split=test for them.")
            return {}
        return {label: self._scores(self.estimator(label), batch) for label in labels}

    def estimator(self, label: str) -> Any:
        return getattr(self, {LMMSE: "lmmse", MIXTURE: "mixture", TUNED_SBL: "sbl"}[label])

    def _scores(self, estimator: Callable[..., Any], batch: Batch) -> Samples:
        matrix, y, noise_var = cast(batch.inputs, torch.complex128)
        combiner = batch.truth.combiner
        result = estimator(matrix if combiner is None else combiner.to(y.dtype), y, noise_var)
        return self.task.score(batch, {"channel": result if isinstance(result, Tensor) else result.mean})

    @cached_property
    def _validation(self) -> list[Batch]:
        count = min(self.task.frame_count("validation") or SBL_TUNING_FRAMES * 2, TUNING_FRAMES)
        parts = chunks(count, SBL_TUNING_FRAMES)
        return [self.task.frames(part, 0, "validation", torch.complex128) for part in parts]

    @torch.no_grad()
    def error(self, estimator: Callable[..., Any], batches: int | None = None) -> float:
        """The mean of the task's first score, over the validation frames."""
        name = self.task.metrics[0].sample
        return float(torch.cat([self._scores(estimator, batch)[name] for batch in self._validation[:batches]]).mean())

    def _best(self, candidates: Iterable[T], estimator: Callable[[T], Any], batches: int | None = None) -> T:
        return min(candidates, key=lambda candidate: self.error(estimator(candidate), batches))

    @cached_property
    def _of_training(self) -> tuple[Tensor, float]:
        """The covariance of the training frames, and the best weight by which to shrink it."""
        covariance = fit_covariance(self.examples(("train",)))
        return covariance, self._best(SHRINKAGES, lambda weight: Mixture.of_one(self._shrunk(covariance, weight)))

    def _shrunk(self, covariance: Tensor, weight: float) -> Tensor:
        """It stays within the rows that were measured, since nothing could check it elsewhere."""
        return self._measured @ shrunk(covariance, weight) @ self._measured

    @cached_property
    def _measured(self) -> Tensor:
        """The projection on the span of all rows of W [N, N]."""
        rows = self.examples(("train",)).matrix.flatten(0, 1)
        return hermitian_power(rows.mH @ rows, 0.0)

    @property
    def measured_dimensions(self) -> int:
        return round(float(diagonal(self._measured).sum()))

    @cached_property
    def covariance(self) -> Tensor:
        """Once the validation frames have chosen its shrinkage, they count as well."""
        first, weight = self._of_training
        return self._shrunk(fit_covariance(self.examples(("train", "validation")), first), weight)

    @property
    def lmmse(self) -> Mixture:
        return Mixture.of_one(self.covariance)

    @cached_property
    def mixture(self) -> Mixture:
        """The number of components and their pull toward the overall covariance are tuned."""
        overall = self._shrunk(*self._of_training)
        frames = cast(self.examples(("train",)).normalised(overall), torch.complex64)
        overall, generator = cast(overall, torch.complex64), torch.Generator().manual_seed(0)
        best = grown = Mixture.of_one(overall)
        least, pull, failures = self.error(best), PULLS[1], 0
        while len(grown.shares) < MOST_COMPONENTS and failures < 2:
            grown = grown.split(generator)
            for _ in range(MIXTURE_STEPS - 1):
                grown = grown.refitted(frames, overall, [pull])[0]
            candidates = grown.refitted(frames, overall, PULLS)
            errors = [self.error(each) for each in candidates]
            grown, pull = candidates[choice := errors.index(min(errors))], PULLS[choice]
            failures = 0 if errors[choice] < least else failures + 1
            best, least = (grown, errors[choice]) if errors[choice] < least else (best, least)
        if len(best.shares) == 1:
            return self.lmmse
        every = cast(self.examples(("train", "validation")).normalised(self.covariance), torch.complex64)
        for _ in range(2):
            best = best.refitted(every, cast(self.covariance, torch.complex64), [pull])[0]
        return best

    def prior(self) -> dict[str, Any]:
        """For a `ChannelEstimator` that knows nothing of the array: a tight frame, shaped by the covariance."""
        covariance = self.covariance
        size = len(covariance)
        phases = math.pi / size * torch.arange(size, dtype=torch.float64)[:, None] * torch.arange(2 * size)
        frame = (1j * phases).exp() if covariance.is_complex() else phases.cos() + phases.sin()  # [N, 2 N]
        shaped = hermitian_power(covariance, 0.5) @ frame * math.sqrt(SPARSE_SHARE / (2 * size))
        entries = self._measured @ (identity(covariance) * (ENTRY_SHARE * diagonal(covariance).clamp_min(0)).sqrt())
        return {
            "dictionary": torch.cat([shaped, entries], 1),
            "covariance": (1 - SPARSE_SHARE) * covariance,
            "fallback": covariance,
        }

    @cached_property
    def sbl(self) -> ChannelEstimator:
        """On the task's own prior, with the best update, starting variances, noise scale and depth, each in turn."""
        prior = self.task.prior()  # type: ignore[attr-defined]
        updates: list[dict[str, Any]] = [{"step_size": 1.5}]
        updates += [{"update": MacKayUpdate(*values)} for values in product((0.5, 1.0), (0.5, 0.8, 1.0))]
        for weight, shape in product((0.03, 0.1, 0.25), (0.0, 0.3)):
            updates.append({"update": NeighbourAverage(weight), "shape": shape, "step_size": 1.5})
        starts = [{"variances": prior["variances"] ** x} for x in (0.5, 1, 2)] if "variances" in prior else [{}]
        noise_scales = [{"noise_scale": x} for x in (0.5, 1.0, 2.0, 4.0)]
        depths = [{"iterations": x} for x in (1, 3, 8, 20, 60)]

        best = prior | {"iterations": 20, "tolerance": 0}
        for changes in (updates, starts, noise_scales, depths):
            best = self._best([best | each for each in changes], lambda options: ChannelEstimator(**options), 1)
        return ChannelEstimator(**best)


_remembered: dict[str, Rivals] = {}
MOST_REMEMBERED = 8


def rivals_of(task: Task, examples: Callable[[tuple[str, ...]], Examples]) -> Rivals:
    """A task is made anew for every batch and every point of a sweep, so its rivals are kept by what it says."""
    key = f"{task.describe()} {task.source()}"
    if key not in _remembered:
        if len(_remembered) == MOST_REMEMBERED:
            del _remembered[next(iter(_remembered))]
        _remembered[key] = Rivals(task, examples)
    return _remembered[key]
