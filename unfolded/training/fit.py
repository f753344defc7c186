"""The Trainer behind `train`: it resumes exactly, and stops at a step's end when asked to."""

import logging
import warnings
from typing import Any

import lightning
import torch
from lightning.pytorch.strategies import DDPStrategy
from torch import Tensor
from torch.utils.data import DataLoader

from unfolded.support.cluster import Processes
from unfolded.support.signals import StopRequest
from unfolded.system.draws import Draws
from unfolded.tasks.base import Batch
from unfolded.training.data import BatchStream, training_loader
from unfolded.training.module import TrainingModule
from unfolded.training.objective import Objective
from unfolded.training.recorder import Recorder

_KNOWN_WARNINGS = (
    "does not have many workers",
    "LeafSpec",
    "find_unused_parameters",
    "validation_step",
    "srun",
    "GPU available",
)


class ResumableRun(TrainingModule):
    """Goes on after the step of `done`. Only the first process has a `recorder`."""

    def __init__(
        self,
        model: torch.nn.Module,
        objective: Objective,
        stream: BatchStream,
        done: dict[str, Any],
        request: StopRequest,
    ) -> None:
        super().__init__(model, objective.task)
        self._objective, self._first_step = objective, done["step"]
        self.stream, self.optimizer_state, self.request = stream, done["optimizer"], request
        self.recorder: Recorder | None = None
        self.last_step = done["step"]

    def fit(self, device: torch.device, processes: Processes) -> None:
        logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
        if processes.count > 1:
            placement = processes.lightning_options(DDPStrategy, device, find_unused_parameters=True)
        else:
            devices = [device.index or 0] if device.type == "cuda" else 1
            placement = {"accelerator": device.type, "devices": devices, "plugins": processes.environment()}
        with warnings.catch_warnings():
            for known in _KNOWN_WARNINGS:
                warnings.filterwarnings("ignore", f".*{known}")
            trainer = lightning.Trainer(
                **placement,
                max_epochs=1,
                gradient_clip_val=self._objective.settings.gradient_clip,
                logger=False,
                enable_checkpointing=False,
                enable_model_summary=False,
                enable_progress_bar=False,
            )
            try:
                trainer.fit(self)
            except RuntimeError:
                # The signal has ended a worker or another process first.
                if not self.request.number:
                    raise
                if self.recorder is not None and self.last_step > self._first_step:
                    self.recorder.save(self.last_step, self.optimizer)

    def train_dataloader(self) -> DataLoader[Batch]:
        return training_loader(self.stream, self._first_step, self.trainer)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        self.optimizer = super().configure_optimizers()
        if self.optimizer_state is not None:
            settings = [group["setting"] for group in self.optimizer.param_groups]
            self.optimizer.load_state_dict(self.optimizer_state)
            for group, setting in zip(self.optimizer.param_groups, settings, strict=True):
                group["setting"] = setting
        return self.optimizer

    def on_train_start(self) -> None:
        self.request.listen()

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        # Dropout and the like then draw the same in a resumed run.
        draws = Draws(self.stream.seed, "train", [self.last_step])
        torch.manual_seed(int(draws.integers(f"torch {self.global_rank}", 2**62, 1)))
        return self._objective(self.model, batch, self.last_step)

    def on_train_batch_end(self, outputs: Any, batch: Batch, batch_idx: int) -> None:
        self.last_step, strategy = self._first_step + self.global_step, self.trainer.strategy
        number = self.request.number
        if self.trainer.world_size > 1:
            number = int(self.all_gather(torch.tensor(number)).max())  # type: ignore[union-attr]
        if self.recorder is not None:
            scalars = {"loss/train": float(outputs["loss"]), "loss/skipped_batch": float(self._skipped)}
            self.recorder.after_step(self.last_step, self.optimizer, scalars, is_last=bool(number))
        if self._objective.settings.patience and not number:
            has_stalled = self.recorder is not None and self.recorder.has_stalled(self.last_step)
            self.trainer.should_stop = strategy.broadcast(has_stalled)
        if number:
            self.request.number, self.trainer.should_stop = number, True
            strategy.barrier()
