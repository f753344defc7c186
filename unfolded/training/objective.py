"""What training lowers, for any model and any loss."""

import inspect
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from unfolded.solvers.component import is_shipped
from unfolded.solvers.loop import Solver
from unfolded.support.errors import InputError, check_choice, require
from unfolded.support.tensors import as_tensor
from unfolded.tasks.base import Batch, Task
from unfolded.training.scores import Criterion, Scores
from unfolded.training.settings import TrainerSettings

# A tolerance that only a frame which no longer changes at all can meet.
NEVER = 1e-30
Loss = Callable[..., Tensor]  # of (result, truth), or of (result, truth, inputs)


@dataclass(frozen=True)
class Objective:
    task: Task
    settings: TrainerSettings
    loss: Loss | None = None  # in place of the task's

    def __post_init__(self) -> None:
        require(
            self.loss is None or callable(self.loss), f"loss must be a function of (result, truth), not {self.loss!r}."
        )

    def of_result(self, result: Any, batch: Batch) -> Tensor:
        """The mean over the frames."""
        return self._losses(result, batch).mean()

    def _losses(self, result: Any, batch: Batch) -> Tensor:
        loss: Loss = self.loss or self.task.loss
        found = loss(result, batch.truth, *[batch.inputs] * _takes_inputs(loss))
        is_real = isinstance(found, Tensor) and found.is_floating_point()
        kind = f"a tensor of {found.dtype}" if isinstance(found, Tensor) else f"a {type(found).__name__}"
        require(is_real, f"loss must give a real tensor with one number for each frame, not {kind}.")
        return found

    def __call__(self, model: nn.Module, batch: Batch, step: int) -> Tensor:
        """A solver's is a mean over its layers, in which each counts `layer_decay` times as much as the next."""
        batch, decay = batch.suited_to(model), self.settings.layer_decay
        if not isinstance(model, Solver) or type(model).forward is not Solver.forward:
            return self.of_result(model(*batch.inputs), batch)
        with _at_training_depth(model, self.settings.repeats):
            # The cuts move from step to step, so that every layer learns what the next one needs of it.
            every = self.settings.detach_every
            cuts = range(1 + step % every, model.iterations, every) if every else ()
            outcomes = list(model.iterate(model.init(model.pose(*batch.inputs)), cuts))
        result_of = model.result_for_loss if self.loss is None else model.result
        weighted = [(decay**age, outcome) for age, outcome in enumerate(reversed(outcomes)) if decay**age > 0]
        losses = [weight * self.of_result(result_of(outcome), batch) for weight, outcome in weighted]
        loss = torch.stack(losses).sum() / sum(weight for weight, _ in weighted)
        return loss + self.task.cost_of_frames(batch) if self.loss is None else loss

    def criterion(self) -> Criterion:
        """What rivals are tuned for. Of a user's own task or loss, only the loss is known to be better when lower."""
        metrics, name = {metric.name: metric for metric in self.task.metrics}, self.settings.rival_metric
        if name:
            return Criterion(metrics[check_choice("trainer.rival_metric", name, metrics)])
        has_headline = metrics and self.loss is None and is_shipped(type(self.task))
        return Criterion(self.task.metrics[0]) if has_headline else Criterion()

    @torch.no_grad()
    def measure(self, model: Any, batches: list[Batch]) -> Scores:
        """Of the model as it is when it is used."""
        scores, losses, iterations, seconds = [], [], [], 0.0
        for batch in (batch.suited_to(model) for batch in batches):
            started = _cpu_time()
            result = model(*batch.inputs)
            seconds += _cpu_time() - started
            losses.append(_by_frame(self._losses(result, batch), len(batch)))
            scores.append(self._scores(batch, result))
            if isinstance(taken := getattr(result, "iterations", None), Tensor):
                iterations.append(_by_frame(taken, len(batch)))
        samples = {
            name: np.concatenate([as_tensor(name, each[name]).double().numpy(force=True) for each in scores])
            for name in scores[0]
            if all(name in each for each in scores)
        }
        groups = [each.numpy(force=True) for batch in batches if (each := self.task.groups(batch)) is not None]
        return Scores(
            samples=samples,
            loss=np.concatenate(losses),
            seconds=seconds,
            iterations=np.concatenate(iterations) if iterations else None,
            groups=np.concatenate(groups) if groups else None,
        )

    def summary(self, scores: Scores) -> dict[str, float]:
        """The loss and the task's metrics."""
        metrics = (metric for metric in self.task.metrics_for(scores.samples) if metric.sample in scores.samples)
        found = {f"validation/{metric.name}": metric.value(scores.samples[metric.sample]) for metric in metrics}
        return {"loss/validation": float(scores.loss.mean()), **found}

    def validate(self, model: Any, batches: list[Batch]) -> dict[str, float]:
        return self.summary(self.measure(model, batches))

    def _scores(self, batch: Batch, result: Any) -> dict[str, Tensor]:
        """With a loss of its own, a model may return what the task cannot score."""
        try:
            return self.task.score(batch, result)
        except InputError:
            if self.loss is None and type(self.task).score is not Task.score:
                raise
            return {}


def _takes_inputs(loss: Loss) -> bool:
    """Whether it has a third argument for them. One with a default is some other option, unless it has that name."""
    try:
        parameters = list(inspect.signature(loss.forward if isinstance(loss, nn.Module) else loss).parameters.values())
    except ValueError:  # built into Python or torch
        return False
    third = parameters[2] if len(parameters) > 2 else None
    is_positional = third is not None and third.kind in (third.POSITIONAL_ONLY, third.POSITIONAL_OR_KEYWORD)
    return third is not None and is_positional and (third.default is third.empty or third.name == "inputs")


def _cpu_time() -> float:
    """Unlike wall time, it does not count what else the machine is doing."""
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.process_time()


def _by_frame(values: Tensor, frames: int) -> np.ndarray:
    """[frames]. Where `values` has no frame axis, each frame gets their mean."""
    rows = frames if values.shape[:1] == (frames,) else 1
    return values.double().reshape(rows, -1).mean(1).expand(frames).numpy(force=True)


@contextmanager
def _at_training_depth(model: Solver[Any], repeats: int) -> Iterator[None]:
    own = {name: getattr(model, name) for name in ("iterations", "tolerance", "_restarts")}
    # Not zero, at which the layers would do without their shortcuts.
    if layers := (model.unfolding or {}).get("layers"):
        vars(model).update(
            iterations=min(layers + repeats, model.iterations),
            tolerance=min(model.tolerance, NEVER),
            _restarts=(),
        )
    try:
        yield
    finally:
        vars(model).update(own)
