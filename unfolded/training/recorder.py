"""Progress, validation and saving, all on the first process."""

import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import nn
from tqdm import tqdm

from unfolded.solvers.schedule import Schedule
from unfolded.training.checkpoints import Checkpoint, weights_of
from unfolded.training.data import BatchStream
from unfolded.training.monitor import Monitor
from unfolded.training.objective import Objective
from unfolded.training.rivals import tune_constants, tune_converged


class Recorder:
    """`done` holds the step, the optimiser's state and the seconds of the latest save."""

    def __init__(
        self,
        model: nn.Module,
        objective: Objective,
        stream: BatchStream,
        checkpoint: Checkpoint,
        path: Path,
        done: dict[str, Any],
    ) -> None:
        self.model, self.objective, self.stream = model, objective, stream
        self.checkpoint, self.path, self.done = checkpoint, path, done
        self.started, settings, rivals = time.perf_counter() - done["seconds"], objective.settings, checkpoint.rivals()
        self.size = stream.task.batch_size(models=[model, *rivals.values()])
        self.batches = stream.validation(settings.validation_frames, self.size)
        self.monitor = Monitor(path.parent / "tensorboard", objective, self.batches, rivals, done["step"])
        self.progress = tqdm(total=settings.steps, initial=done["step"], desc="training", unit="step", mininterval=1)
        self._validate(done["step"])

    def after_step(self, step: int, optimizer: torch.optim.Optimizer, scalars: dict[str, float], is_last: bool) -> None:
        self.monitor.log(scalars, step)
        self.progress.update()
        is_due = step % self.objective.settings.validate_every == 0 or step == self.objective.settings.steps
        if is_due or is_last:
            self.save(step, optimizer)
        if is_due and not is_last:
            self._validate(step)

    def save(self, step: int | None = None, optimizer: torch.optim.Optimizer | None = None) -> None:
        if optimizer is not None:
            self.done = {
                "step": step,
                "optimizer": optimizer.state_dict(),
                "seconds": time.perf_counter() - self.started,
            }
        training = {**self.checkpoint.training, **self.done}
        replace(self.checkpoint, weights=weights_of(self.model), training=training).save(self.path)

    def close(self) -> None:
        self.progress.close()
        self.monitor.close()

    def tune_rivals(self, check_in: Callable[[], None]) -> None:
        """`check_in` raises if the run is to stop."""
        settings, stream = self.objective.settings, self.stream
        schedules = (module for module in self.model.modules() if isinstance(module, Schedule))
        has_constants = any(p.requires_grad for schedule in schedules for p in schedule.parameters())
        if not (settings.tuning_steps and has_constants and self.checkpoint.classical() is not None):
            return
        # They are tuned on the phases that the model has learned to choose.
        frames = BatchStream(stream.task.suited_to(self.model), settings, stream.seed, "validation", stream.dtype)
        frames.device = stream.device

        with torch.no_grad():
            batches = frames.validation(settings.validation_frames, self.size)
        tuned = tune_constants(self.checkpoint, self.objective, frames, batches, check_in)
        self.checkpoint = replace(self.checkpoint, tuned=tuned)
        if (start := self.checkpoint.untried_rival()) is not None:
            with torch.no_grad():
                batches = frames.validation(settings.rival_frames, self.size) if settings.rival_frames else batches
            rival = tune_converged(start, self.objective, batches, stream.device, check_in)
            self.checkpoint = replace(self.checkpoint, rival=rival)
        self.save()

    def _validate(self, step: int) -> None:
        scalars = list(self.monitor.report(self.model, step).items())[:2]
        self.progress.set_postfix({tag.split("/")[1]: f"{value:.4g}" for tag, value in scalars}, refresh=False)
