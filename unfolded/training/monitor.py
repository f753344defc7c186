"""What TensorBoard shows: the loss, the task's metrics beside the classical solver's, and the learned schedules."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.tensorboard import SummaryWriter

from unfolded.evaluation.tasks.base import Batch, Task
from unfolded.solvers.loop import Solver
from unfolded.solvers.schedule import Schedule
from unfolded.training.losses import frame_loss


@torch.no_grad()
def validate(model: Solver[Any], task: Task, batches: list[Batch]) -> dict[str, float]:
    scores = []
    for batch in batches:
        result = model(*batch.inputs)
        scores.append(task.score(batch, result) | {"loss": frame_loss(batch.truth, result)})
    samples = {name: np.concatenate([s[name].double().numpy(force=True) for s in scores]) for name in scores[0]}
    metrics = {f"validation/{m.name}": m.value(samples[m.sample]) for m in task.metrics if m.sample in samples}
    return {"loss/validation": float(samples["loss"].mean()), **metrics}


class Monitor:
    """Each rival is a run of its own with the same tags, which TensorBoard draws as a flat line in the same chart."""

    def __init__(
        self, folder: Path, task: Task, batches: list[Batch], rivals: dict[str, Solver[Any]], step: int
    ) -> None:
        self.task, self.batches = task, batches
        self.rivals = {label: validate(model, task, batches) for label, model in rivals.items()}
        self.writers = {
            label: SummaryWriter(str(folder / label.replace(", ", "_").replace(" ", "_")), purge_step=step + 1)
            for label in ("unfolded", *rivals)
        }

    def log(self, scalars: dict[str, float], step: int, label: str = "unfolded") -> None:
        for tag, value in scalars.items():
            if np.isfinite(value):
                self.writers[label].add_scalar(tag, value, step)

    @torch.no_grad()
    def report(self, model: Solver[Any], step: int) -> dict[str, float]:
        scalars = validate(model, self.task, self.batches)
        for label, values in {"unfolded": scalars, **self.rivals}.items():
            self.log(values, step, label)
        for name, schedule in model.named_modules():
            if isinstance(schedule, Schedule) and schedule.offset is not None:
                layers = range(len(schedule.offset))
                self.log({f"{name}/layer_{n + 1}": float(schedule(n, schedule.offset)) for n in layers}, step)
        for writer in self.writers.values():
            writer.flush()
        return scalars

    def close(self) -> None:
        for writer in self.writers.values():
            writer.close()
