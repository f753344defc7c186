"""The Lightning module that trains any unfolded solver on any task."""

from collections.abc import Callable, Sequence
from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from unfolded.errors import check_choice
from unfolded.evaluation.tasks.base import Batch
from unfolded.solvers.loop import Solver
from unfolded.solvers.schedule import Schedule
from unfolded.tensors import map_tensors
from unfolded.training.losses import layered_loss
from unfolded.training.settings import TrainerSettings
from unfolded.training.stream import BatchStream


def batch_loss(model: Solver[Any], batch: Batch, settings: TrainerSettings, step: int) -> Tensor:
    # The cuts move from step to step, so that every layer learns what the next one needs of it.
    every = settings.detach_every
    cuts = range(1 + step % every, model.iterations, every) if every else ()
    outcomes = list(model.iterate(model.init(model.pose(*batch.inputs)), cuts))
    results = [model.result_for_loss(outcome) for outcome in (outcomes if settings.layer_decay else outcomes[-1:])]
    return layered_loss(results, batch.truth, settings.layer_decay)


def freeze(model: nn.Module, parts: Sequence[str]) -> None:
    """Leaves the named parts classical, which also spares their backward pass."""
    modules = dict(model.named_modules())
    for name in parts:
        modules[check_choice("trainer.frozen entry", name, filter(None, modules))].requires_grad_(False)


def drop_bad_gradients(model: nn.Module) -> bool:
    """Discards a batch's gradients if any is not finite, and says whether it did."""
    bad = any(p.grad is not None and not p.grad.isfinite().all() for p in model.parameters())
    if bad:
        model.zero_grad()
    return bad


class UnfoldedTraining(lightning.LightningModule):
    """Runs steps `first_step` + 1 onward. `on_step` is called on the first process with the step and the optimiser."""

    def __init__(
        self,
        model: Solver[Any],
        stream: BatchStream,
        first_step: int,
        optimizer_state: dict[str, Any] | None,
        on_step: Callable[[int, torch.optim.Optimizer, dict[str, float]], None],
    ) -> None:
        super().__init__()
        self.model, self.stream, self.settings = model, stream, stream.settings
        self.first_step, self.optimizer_state, self.on_step = first_step, optimizer_state, on_step
        self.skipped = False

    def train_dataloader(self) -> DataLoader[Batch]:
        world, rank = self.trainer.world_size, self.trainer.global_rank
        # A forked loader cannot use a GPU, so its batches are made on the CPU and moved.
        self.stream.device = torch.device("cpu") if self.settings.workers else self.device
        numbers = range(self.first_step * world + rank, self.settings.steps * world, world)
        return DataLoader(self.stream, batch_size=None, sampler=numbers, num_workers=self.settings.workers)

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, dataloader_idx: int) -> Batch:
        return map_tensors(lambda x: x.to(device), batch)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        scalars = [p for m in self.model.modules() if isinstance(m, Schedule) for p in m.parameters()]
        networks = [p for p in self.model.parameters() if not any(p is scalar for scalar in scalars)]
        optimizer = torch.optim.Adam([{"params": scalars}, {"params": networks}], betas=(0.9, 0.99))
        if self.optimizer_state is not None:
            optimizer.load_state_dict(self.optimizer_state)
        return optimizer

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        return batch_loss(self.model, batch, self.settings, self.first_step + self.global_step)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        self.skipped = drop_bad_gradients(self.model)
        decay = 0.5 ** ((self.first_step + self.global_step) / self.settings.half_life)
        rates = (self.settings.learning_rate, self.settings.network_learning_rate)
        for group, rate in zip(optimizer.param_groups, rates, strict=True):
            group["lr"] = rate * decay

    def on_train_batch_end(self, outputs: Any, batch: Batch, batch_idx: int) -> None:
        if self.trainer.is_global_zero:
            scalars = {"loss/train": float(outputs["loss"]), "loss/skipped_batch": float(self.skipped)}
            self.on_step(self.first_step + self.global_step, self.trainer.optimizers[0], scalars)
