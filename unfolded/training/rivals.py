"""The strongest rivals that need no unfolding: the classical solver, tuned on the validation split."""

import copy
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import nn

from unfolded.solvers.component import describe
from unfolded.solvers.schedule import Schedule
from unfolded.tasks.base import Batch
from unfolded.training.checkpoints import Checkpoint, Weights, converging
from unfolded.training.data import BatchStream
from unfolded.training.module import drop_bad_gradients, made_trainable
from unfolded.training.objective import Objective
from unfolded.training.scores import Scores
from unfolded.training.tuner import Setting, Tuner

LEARNING_RATE = 0.08
CHECKS = 3


def tune_constants(
    checkpoint: Checkpoint,
    objective: Objective,
    stream: BatchStream,
    batches: list[Batch],
    check_in: Callable[[], None],
) -> Weights:
    """Descends on one value per constant, and keeps the untuned values unless others are ahead on `batches`."""
    settings = objective.settings
    frozen = [name for name in settings.frozen if name != "design"]
    tied = made_trainable(checkpoint.classical(**checkpoint.depth).unfold(tied=True), frozen).to(stream.device)
    # A classical rival tunes constants only, so a network that unfolding has added stays at its untrained start.
    for module in tied.modules():
        for parameter in () if isinstance(module, Schedule) else module.parameters(recurse=False):
            parameter.requires_grad_(False)
    optimizer, steps = torch.optim.Adam(tied.parameters()), settings.tuning_steps
    candidates = [copy.deepcopy(tied)]
    for step in range(steps):
        check_in()
        optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - step / steps)
        optimizer.zero_grad()
        objective(tied, stream[step], step).backward()
        drop_bad_gradients(tied)
        torch.nn.utils.clip_grad_norm_(tied.parameters(), settings.gradient_clip)
        optimizer.step()
        if (step + 1) * CHECKS // steps > step * CHECKS // steps:
            candidates.append(copy.deepcopy(tied))
    found, criterion = [objective.measure(candidate, batches) for candidate in candidates], objective.criterion()
    ahead = [n for n, scores in enumerate(found) if criterion.is_ahead(scores, found[0], len(found) - 1)]
    return dict(candidates[min(ahead, key=lambda n: found[n].loss.mean(), default=0)].cpu().state_dict())


def with_converged_rivals(
    checkpoint: Checkpoint,
    model: nn.Module,
    objective: Objective,
    batches: list[Batch],
    device: torch.device,
    check_in: Callable[[], None],
) -> Checkpoint:
    """With the best classical solver that keeps a stopping rule, and the best that takes as long as `model`."""
    if (untried := checkpoint.untried_rival()) is None:
        return checkpoint

    def measure(setting: Setting) -> Scores:
        check_in()
        return objective.measure(converging(**vars(setting)).to(device), batches)

    # A model that goes on past its learned layers has a second attempt, and so must its rivals.
    restarts = 1 if checkpoint.depth else 0
    is_tuned = any(bool(offset.any()) for offset in untried["tuned"].values())
    starts = [Setting(untried["model"], tuned, restarts) for tuned in (None, *[untried["tuned"]] * is_tuned)]
    tuner = Tuner(Setting(describe(checkpoint.converged()), None, restarts), measure, objective.criterion())
    best = tuner.best(starts, objective.settings.rival)
    timed = tuner.best_within(objective.measure(model.eval().to(device), batches).seconds)
    return replace(checkpoint, rival=dict(vars(best)), timed_rival=dict(vars(timed)))
