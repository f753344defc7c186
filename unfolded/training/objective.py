"""What training lowers, for any model and any loss."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from unfolded.errors import InputError, require
from unfolded.solvers.loop import Solver
from unfolded.tasks.base import Batch, Task
from unfolded.tensors import as_tensor
from unfolded.training.settings import TrainerSettings

# A tolerance that only a frame which no longer changes at all can meet.
NEVER = 1e-30
Loss = Callable[[Any, Any], Tensor]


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
        found = (self.loss or self.task.loss)(result, batch.truth)
        is_real = isinstance(found, Tensor) and found.is_floating_point()
        kind = f"a tensor of {found.dtype}" if isinstance(found, Tensor) else f"a {type(found).__name__}"
        require(is_real, f"loss must give a real tensor with one number for each frame, not {kind}.")
        return found.mean()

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

    @torch.no_grad()
    def validate(self, model: Any, batches: list[Batch]) -> dict[str, float]:
        """The loss and the task's metrics, as the model is when it is used."""
        scores, losses = [], []
        for batch in (batch.suited_to(model) for batch in batches):
            result = model(*batch.inputs)
            losses.append(float(self.of_result(result, batch)))
            scores.append(self._scores(batch, result))
        samples = {
            name: np.concatenate([as_tensor(name, each[name]).double().numpy(force=True) for each in scores])
            for name in scores[0]
            if all(name in each for each in scores)
        }
        metrics = (metric for metric in self.task.metrics_for(samples) if metric.sample in samples)
        found = {f"validation/{metric.name}": metric.value(samples[metric.sample]) for metric in metrics}
        return {"loss/validation": float(np.average(losses, weights=[len(batch) for batch in batches])), **found}

    def _scores(self, batch: Batch, result: Any) -> dict[str, Tensor]:
        """With a loss of its own, a model may return what the task cannot score."""
        try:
            return self.task.score(batch, result)
        except InputError:
            if self.loss is None and type(self.task).score is not Task.score:
                raise
            return {}


@contextmanager
def _at_training_depth(model: Solver[Any], repeats: int) -> Iterator[None]:
    own = {name: getattr(model, name) for name in ("iterations", "tolerance", "_tries_again")}
    # Not zero, at which the layers would do without their shortcuts.
    if layers := (model.unfolding or {}).get("layers"):
        vars(model).update(
            iterations=min(layers + repeats, model.iterations),
            tolerance=min(model.tolerance, NEVER),
            _tries_again=False,
        )
    try:
        yield
    finally:
        vars(model).update(own)
