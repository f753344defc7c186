"""Training batches, simulated on the fly. A batch is a function of its number alone."""

import sys
from collections.abc import Iterator, Mapping
from typing import Any

import lightning
import torch
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from unfolded.support.errors import check_integer, notify
from unfolded.support.forks import leave_signals_to_parent, works_when_forked
from unfolded.support.runtime import check_precision
from unfolded.support.tensors import chunks
from unfolded.system.draws import Draws
from unfolded.tasks.base import Batch, Task, check_task
from unfolded.training.settings import TrainerSettings


class BatchStream(Dataset[Batch]):
    """Batch n holds frames n B to (n + 1) B - 1, so no two batches, workers or processes share a frame."""

    def __init__(self, task: Task, settings: TrainerSettings, seed: int, split: str, dtype: torch.dtype) -> None:
        self.task, self.settings, self.split, self.dtype = task, settings, split, dtype
        self.seed, self.device = check_integer("seed", seed, 0, 2**63 - 1), torch.device("cpu")
        for name, values in settings.vary.items():
            for value in values:
                task.replace(**{name: value})

    def __getitem__(self, number: int) -> Batch:
        draws, size = Draws(self.seed, self.split, [number]), self.settings.batch_size
        changes = {
            name: values[int(draws.integers(f"vary {name}", len(values), 1))]
            for name, values in self.settings.vary.items()
        }
        frames = range(number * size, (number + 1) * size)
        return self.task.replace(**changes).frames(frames, self.seed, self.split, self.dtype, self.device)

    def validation(self, frames: int, size: int) -> list[Batch]:
        """Of the task as it stands, and none of them twice."""
        frames = min(frames, self.task.frame_count("validation") or frames)
        return [
            self.task.frames(part, self.seed, "validation", self.dtype, self.device) for part in chunks(frames, size)
        ]


class _BatchNumbers(DistributedSampler[int]):
    """Of one process, in an epoch that goes on where the last ended. Lightning leaves this kind of sampler alone."""

    def __init__(self, steps: range, rank: int, processes: int) -> None:
        self.steps, self.rank, self.num_replicas, self.epoch, self.shuffle = steps, rank, processes, 0, False

    def __len__(self) -> int:
        return len(self.steps)

    def __iter__(self) -> Iterator[int]:
        return ((self.epoch * self.steps.stop + step) * self.num_replicas + self.rank for step in self.steps)


class TaskDataModule(lightning.LightningDataModule):
    """A task's frames for a Trainer of your own. Each batch has `inputs` and `truth`.

    No simulated frame comes twice, in any epoch, worker or process.

    Args:
        batch_size: frames per process.
        steps: batches per epoch.
        vary: for options of the task or its scenario, the values that each batch draws from.
        precision: "single" or "double".
        workers: per process, to simulate frames.
    """

    def __init__(
        self,
        task: Task,
        batch_size: int = 8,
        steps: int = 200,
        vary: Mapping[str, list[Any]] | None = None,
        validation_frames: int = 32,
        seed: int = 0,
        precision: str = "single",
        workers: int = 0,
    ) -> None:
        super().__init__()
        settings = TrainerSettings(
            batch_size=batch_size, steps=steps, vary=vary or {}, validation_frames=validation_frames, workers=workers
        )
        self._stream = BatchStream(check_task(task), settings, seed, "train", check_precision(precision))

    def train_dataloader(self) -> DataLoader[Batch]:
        return training_loader(self._stream, 0, self.trainer)

    def val_dataloader(self) -> DataLoader[Batch]:
        settings = self._stream.settings
        batches: Any = self._stream.validation(settings.validation_frames, settings.batch_size)
        # Every process takes them all, so that none is counted twice to make them even.
        every = _BatchNumbers(range(len(batches)), 0, 1)
        every.set_epoch = lambda epoch: None  # type: ignore[method-assign]
        return DataLoader(batches, batch_size=None, sampler=every)


def training_loader(stream: BatchStream, first_step: int, trainer: lightning.Trainer | None) -> DataLoader[Batch]:
    settings = stream.settings
    rank, processes = (0, 1) if trainer is None else (trainer.global_rank, trainer.world_size)
    # A forked loader cannot use a GPU, so its batches are made on the CPU and moved.
    stream.device = torch.device("cpu") if settings.workers or trainer is None else trainer.strategy.root_device
    numbers = _BatchNumbers(range(first_step, settings.steps), rank, processes)
    workers = settings.workers
    if workers and torch.cuda.device_count() and not _can_fork(stream):
        notify("Workers cannot use autograd once this program has, so the frames are simulated without them.")
        workers = 0
    return DataLoader(stream, batch_size=None, sampler=numbers, num_workers=workers, worker_init_fn=_start_worker)


def _can_fork(stream: BatchStream) -> bool:
    """Some frames take gradients to simulate, such as those with optimised phases."""

    def simulate() -> None:
        torch.set_num_threads(1)
        changes = [{name: value} for name, values in stream.settings.vary.items() for value in values]
        for change in changes or [{}]:
            stream.task.replace(**change).frames([0], stream.seed, stream.split, stream.dtype)

    return sys.platform != "linux" or works_when_forked(simulate)


def _start_worker(number: int) -> None:
    leave_signals_to_parent()
