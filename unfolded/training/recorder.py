"""Progress, validation and saving, all on the first process."""

import copy
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import nn
from tqdm import tqdm

from unfolded.solvers.schedule import Schedule
from unfolded.support.errors import notify
from unfolded.training.checkpoints import CONVERGED, UNTRAINED, Checkpoint, load_weights, weights_of
from unfolded.training.data import BatchStream
from unfolded.training.fallback import choose_trust, trust_of
from unfolded.training.monitor import Monitor
from unfolded.training.objective import Objective
from unfolded.training.rivals import tune_constants, with_converged_rivals
from unfolded.training.scores import Scores


class Recorder:
    """`done` holds the step, the optimiser's state and the seconds of the latest save, and the weights of the start."""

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
        # The model's own curve starts there.
        rivals.pop(UNTRAINED, None)
        if checkpoint.baseline is None:
            # It may take far longer than the model, so training waits for it only if it was asked for.
            rivals.pop(CONVERGED, None)
        self._scores: dict[int, Scores] = {}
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
                **{name: x for name, x in self.done.items() if name in ("start", "best")},
                "step": step,
                "optimizer": optimizer.state_dict(),
                "seconds": time.perf_counter() - self.started,
            }
        training = {**self.checkpoint.training, **self.done}
        replace(self.checkpoint, weights=weights_of(self.model), training=training).save(self.path)

    def close(self) -> None:
        self.progress.close()
        self.monitor.close()

    def has_stalled(self, step: int) -> bool:
        """Whether the best validation is `patience` steps old. It must be half the run too: a late pause is noise."""
        settings = self.objective.settings
        if not settings.patience or step % settings.validate_every or "best" not in self.done:
            return False
        best = self.done["best"]["step"]
        return step - best >= max(settings.patience, best)

    def keep_what_helped(self) -> None:
        """The weights that validated best, where those are kept. A model with a fallback then has its trust chosen."""
        if "best" not in self.done:
            return self._keep_start_if_better()
        if self.done["step"] < self.objective.settings.steps:
            notify(f"Training stopped at step {self.done['step']}. It validated best at {self.done['best']['step']}.")
        self.done["last"] = copy.deepcopy(weights_of(self.model))
        load_weights(self.model, self.done["best"]["weights"])
        if (trust := trust_of(self.model)) is not None:
            choose_trust(self.model, trust, self.objective, self.batches)
        self.save()

    def _keep_start_if_better(self) -> None:
        """Puts the weights of the start back if the last are behind them. A resumed run goes on from the last."""
        last, found = copy.deepcopy(weights_of(self.model)), self._scores[self.done["step"]]
        criterion = self.objective.criterion()
        load_weights(self.model, self.done["start"])
        at_start = self._scores.get(0) or self.objective.measure(self.model.eval(), self.batches)
        if criterion.is_behind(found, at_start):
            self.done["last"] = last
            notify(
                f"Training made the model worse on the validation frames: {criterion.value(found):.4g} against "
                f"{criterion.value(at_start):.4g} at its start. The checkpoint keeps the weights of the start. "
                "Lower the learning rates, or raise trainer.steps with resume=true."
            )
        else:
            load_weights(self.model, last)
        self.save()

    def tune_rivals(self, check_in: Callable[[], None]) -> None:
        """`check_in` raises if the run is to stop."""
        settings, stream = self.objective.settings, self.stream
        schedules = (module for module in self.model.modules() if isinstance(module, Schedule))
        has_constants = any(p.requires_grad for schedule in schedules for p in schedule.parameters())
        if not (settings.tuning_steps and has_constants and self.checkpoint.classical() is not None):
            return
        # They are tuned on the phases that the model has learned to choose.
        task = stream.task.replace(**settings.rival_at).suited_to(self.model)
        frames = BatchStream(task, settings, stream.seed, "validation", stream.dtype)
        frames.device = stream.device
        objective = replace(self.objective, task=task)
        with torch.no_grad():
            batches = frames.validation(settings.rival_frames or settings.validation_frames, self.size)
        tuned = tune_constants(self.checkpoint, objective, frames, batches, check_in)
        self.checkpoint = with_converged_rivals(
            replace(self.checkpoint, tuned=tuned), self.model, objective, batches, stream.device, check_in
        )
        self.save()

    def _validate(self, step: int) -> None:
        self._scores = {at: scores for at, scores in self._scores.items() if at == 0}
        self._scores[step] = self.monitor.report(self.model, step)
        settings, value = self.objective.settings, self.objective.criterion().value(self._scores[step])
        # A run that was interrupted validates once more, which must not change what it keeps.
        counts = step % settings.validate_every == 0 or step == settings.steps
        keeps_best = settings.patience > 0 or trust_of(self.model) is not None
        if counts and keeps_best and ("best" not in self.done or value < self.done["best"]["value"]):
            self.done["best"] = {"value": value, "step": step, "weights": copy.deepcopy(weights_of(self.model))}
        scalars = list(self.objective.summary(self._scores[step]).items())[:2]
        self.progress.set_postfix({tag.split("/")[1]: f"{value:.4g}" for tag, value in scalars}, refresh=False)
