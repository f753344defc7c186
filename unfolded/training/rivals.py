"""The strongest rivals that need no unfolding: the classical solver, tuned on the validation split."""

import copy
import math
from collections.abc import Callable
from typing import Any

import torch

from unfolded.errors import check_choice
from unfolded.receivers.presets import overlay
from unfolded.solvers.schedule import Schedule
from unfolded.tasks.base import Batch
from unfolded.training.checkpoints import Checkpoint, Weights, converging
from unfolded.training.data import BatchStream
from unfolded.training.module import drop_bad_gradients, made_trainable
from unfolded.training.objective import Objective

LEARNING_RATE = 0.08
CHECKS = 3
# Scores this close count as equal, and the cheaper setting wins: in dB, or else as a share.
SLACK_DB, SLACK = 0.05, 0.01
# The stopping rule is tried at the baseline's tolerance times these.
LOOSER = (1e2, 1e3, 1e4, 1e5, 1e6, 1e7)


def tune_constants(
    checkpoint: Checkpoint,
    objective: Objective,
    stream: BatchStream,
    batches: list[Batch],
    check_in: Callable[[], None],
) -> Weights:
    """Descends on one value per constant, and keeps what does best on `batches`, the untuned values included."""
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
    best = min(candidates, key=lambda candidate: objective.validate(candidate, batches)["loss/validation"])
    return dict(best.cpu().state_dict())


def tune_converged(
    start: dict[str, Any],
    objective: Objective,
    batches: list[Batch],
    device: torch.device,
    check_in: Callable[[], None],
) -> dict[str, Any]:
    """From `Checkpoint.untried_rival`: each option of `trainer.rival` in turn, and then the stopping rule.

    It does so with the classical constants and with the tuned ones, and keeps the better. A later value wins a tie.
    """
    settings, metrics = objective.settings, {metric.name: metric for metric in objective.task.metrics}
    name = settings.rival_metric or next(iter(metrics), "")
    metric = metrics[check_choice("trainer.rival_metric", name, metrics)] if name else None
    scores: dict[str, float] = {}

    def score(model: dict[str, Any], tuned: Weights | None) -> float:
        if (key := f"{model}{tuned is None}") not in scores:
            check_in()
            found = objective.validate(converging(model, tuned).to(device), batches)
            value = found.get(f"validation/{name}", found["loss/validation"])
            scores[key] = math.inf if math.isnan(value) else value
        return scores[key]

    def best_of(models: list[dict[str, Any]], tuned: Weights | None) -> dict[str, Any]:
        least = min(score(model, tuned) for model in models)
        slack = SLACK_DB if metric is None or metric.scale == "db" else SLACK * abs(least)
        return next(model for model in reversed(models) if score(model, tuned) <= least + slack)

    finalists = []
    for tuned in (None, start["tuned"]):
        model = start["model"]
        for option, values in settings.rival.items():
            model = best_of([overlay(model, _nested(option, value)) for value in values], tuned)
        finalists.append((model, tuned))
    model, tuned = min(finalists, key=lambda finalist: score(*finalist))
    if model.get("tolerance"):
        model = best_of([model, *(model | {"tolerance": model["tolerance"] * factor} for factor in LOOSER)], tuned)
    return {"model": model, "tuned": tuned}


def _nested(option: str, value: Any) -> dict[str, Any]:
    """From a name such as "acquire/iterations" or "acquire.iterations"."""
    first, *rest = option.replace("/", ".").split(".", 1)
    return {first: _nested(rest[0], value) if rest else value}
