"""What TensorBoard shows: the loss, the task's metrics beside the classical solver's, and the learned schedules."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.utils.tensorboard import SummaryWriter

from unfolded.solvers.schedule import Schedule
from unfolded.tasks.base import Batch
from unfolded.training.objective import Objective
from unfolded.training.scores import Scores

_NO_LOSS = torch.tensor(torch.nan)


class Monitor:
    """Each rival is a run of its own with the same tags, which TensorBoard draws as a flat line in the same chart."""

    def __init__(
        self, folder: Path, objective: Objective, batches: list[Batch], rivals: dict[str, Any], step: int
    ) -> None:
        self.objective, self.batches = objective, batches
        # A loss of the user's may not suit a rival's result.
        of_rivals = Objective(objective.task, objective.settings, objective.loss and (lambda *_: _NO_LOSS))
        self.rivals = {label: of_rivals.validate(model, batches) for label, model in rivals.items()}
        self.writers = {
            label: SummaryWriter(str(folder / label.replace(", ", "_").replace(" ", "_")), purge_step=step + 1)
            for label in ("unfolded", *rivals)
        }

    def log(self, scalars: dict[str, float], step: int, label: str = "unfolded") -> None:
        for tag, value in scalars.items():
            if np.isfinite(value):
                self.writers[label].add_scalar(tag, value, step)

    def report(self, model: nn.Module, step: int) -> Scores:
        scores = self.objective.measure(model.eval(), self.batches)
        model.train()
        for label, values in {"unfolded": self.objective.summary(scores), **self.rivals}.items():
            self.log(values, step, label)
        for name, schedule in model.named_modules():
            if isinstance(schedule, Schedule) and schedule.offset is not None:
                self.log({f"{name}/layer_{n}": value for n, value in enumerate(schedule.values(), 1)}, step)
        for writer in self.writers.values():
            writer.flush()
        return scores

    def close(self) -> None:
        for writer in self.writers.values():
            writer.close()
