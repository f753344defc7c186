"""Training batches, simulated on the fly. A batch is a function of its number alone."""

import torch
from torch.utils.data import Dataset

from unfolded.evaluation.tasks.base import Batch, Task
from unfolded.system.draws import Draws
from unfolded.training.settings import TrainerSettings


class BatchStream(Dataset[Batch]):
    """Batch n holds frames n B to (n + 1) B - 1, so no two batches, workers or processes share a frame."""

    def __init__(self, task: Task, settings: TrainerSettings, seed: int, split: str, dtype: torch.dtype) -> None:
        self.task, self.settings, self.seed, self.split, self.dtype = task, settings, seed, split, dtype
        self.device = torch.device("cpu")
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
