"""The Lightning module that trains any model on any task."""

from collections.abc import Sequence
from typing import Any

import lightning
import torch
from torch import Tensor, nn

from unfolded.solvers.loop import Solver
from unfolded.solvers.schedule import Schedule
from unfolded.support.errors import check_choice, require
from unfolded.support.resting import wake
from unfolded.support.runtime import uncompiled
from unfolded.tasks.base import Batch, Task, check_task
from unfolded.training.fallback import trust_fully
from unfolded.training.objective import Loss, Objective
from unfolded.training.settings import TrainerSettings


def made_trainable(model: Any, frozen: Sequence[str]) -> nn.Module:
    """Unfolded if it is a solver, with its gradients on but for the `frozen` parts."""
    require(isinstance(model, nn.Module), f"Training takes a torch module, not {model!r}.")
    if isinstance(solver := uncompiled(model), Solver):
        model = solver if solver.unfolding else solver.unfold()
    wake(model)
    trust_fully(model)
    modules = dict(uncompiled(model).named_modules())
    for name in frozen:
        modules[check_choice("trainer.frozen entry", name, filter(None, modules))].requires_grad_(False)
    require(
        any(p.requires_grad for p in model.parameters()),
        "The model has nothing to learn. Give it a Schedule, or a parameter that requires a gradient.",
    )
    return model


def drop_bad_gradients(model: nn.Module) -> bool:
    """Discards a batch's gradients if any is not finite, and says whether it did."""
    gradients = [p.grad.to_dense().sum().isfinite() for p in model.parameters() if p.grad is not None]
    bad = bool(gradients) and not bool(torch.stack(gradients).all())
    if bad:
        model.zero_grad()
    return bad


class TrainingModule(lightning.LightningModule):
    """Trains `model` in place under a Trainer of your own, with a `TaskDataModule`. Keep the result with `save_model`.

    It logs "loss/train", "loss/validation" and the task's metrics under "validation/". A solver is unfolded first.

    Args:
        loss: of (result, truth[, inputs]), with one number for each frame; by default the task's.
        settings: as for `train`: `learning_rate`, `network_learning_rate`, `design_learning_rate`, `half_life`,
            `layer_decay`, `detach_every`, `repeats` and `frozen`.
    """

    SETTINGS = (
        "learning_rate",
        "network_learning_rate",
        "design_learning_rate",
        "half_life",
        "layer_decay",
        "detach_every",
        "repeats",
        "frozen",
    )

    def __init__(self, model: nn.Module, task: Task, loss: Loss | None = None, **settings: Any) -> None:
        super().__init__()
        for name in settings:
            check_choice("option of TrainingModule", name, self.SETTINGS)
        self._objective = Objective(check_task(task), TrainerSettings(**settings), loss)
        self.model = made_trainable(model, self._objective.settings.frozen).train()
        task.check_suits(self.model)
        self._first_step, self._skipped = 0, False

    def configure_optimizers(self) -> torch.optim.Optimizer:
        scalars = [p for m in self.model.modules() if isinstance(m, Schedule) for p in m.parameters()]
        design = getattr(self.model, "design", None) if self._objective.settings.design_learning_rate else None
        designed = list(design.parameters()) if isinstance(design, nn.Module) else []
        networks = [p for p in self.model.parameters() if not any(p is other for other in scalars + designed)]
        groups = [
            {"params": scalars, "setting": "learning_rate"},
            {"params": networks, "setting": "network_learning_rate"},
            *[{"params": designed, "setting": "design_learning_rate"}] * bool(designed),
        ]
        return torch.optim.Adam(groups, betas=(0.9, 0.99))

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        loss = self._objective(self.model, batch, self._first_step + self.global_step)
        self.log("loss/train", loss.detach(), batch_size=1, logger=self.logger is not None)
        return loss

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        found = self._objective.validate(self.model, [batch])
        self.log_dict(found, batch_size=len(batch), sync_dist=True, logger=self.logger is not None)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        self._skipped, settings = drop_bad_gradients(self.model), self._objective.settings
        decay = 0.5 ** ((self._first_step + self.global_step) / settings.half_life)
        # An optimiser of the user's own keeps its rates.
        for group in (group for group in optimizer.param_groups if "setting" in group):
            group["lr"] = getattr(settings, group["setting"]) * decay
