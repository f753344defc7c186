"""One batch of frames through every method."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from unfolded.evaluation.plan import Plan, Point, task_key
from unfolded.evaluation.tasks.base import Batch, Samples, Task
from unfolded.runtime import check_precision, on_device
from unfolded.solvers.loop import Solver, Status
from unfolded.tensors import cast

# Samples by method, then by name. Those of layer n are named "name@n".
Measurements = dict[str, dict[str, np.ndarray]]

FRAMES = ""  # the "method" that holds facts about the frames themselves


@torch.no_grad()
def measure(plan: Plan, point: Point, indices: range, device: torch.device) -> Measurements:
    dtype, batches = check_precision(plan.precision), dict[str, Batch]()

    def frames(task: Task) -> Batch:
        if (key := task_key(task)) not in batches:
            batches[key] = cast(task.frames(indices, plan.seed, plan.split, dtype, device), dtype, device)
        return batches[key]

    scores: dict[str, Samples] = {}
    by_layer = plan.by_layer and point.key == plan.base.key
    for label, method in plan.methods.items():
        task = point.task.replace(**method.changes)
        scores[label] = _run(on_device(method.model, device), task, frames(task), len(indices), by_layer, device)
    batch = frames(point.task)
    scores |= point.task.references(batch)
    if hasattr(batch.truth, "received_power"):
        scores[FRAMES] = {"received_snr": batch.truth.received_power.double() / batch.truth.noise_var}
    return {label: {name: x.double().numpy(force=True) for name, x in named.items()} for label, named in scores.items()}


def _run(model: Solver[Any], task: Task, batch: Batch, frames: int, by_layer: bool, device: torch.device) -> Samples:
    def clock() -> float:
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        return time.perf_counter()

    def score(outcome: Any, seconds: float) -> Samples:
        started = clock()
        result = model.result(outcome)
        return {
            "seconds": torch.full((frames,), (seconds + clock() - started) / frames),
            "failed": (getattr(result, "status", outcome.status) == Status.NON_FINITE).reshape(frames, -1).any(1),
            "iterations": getattr(result, "iterations", outcome.iterations).reshape(frames, -1).double().mean(1),
            **task.score(batch, result),
        }

    wanted = list(_recorded_layers(model.iterations)) if by_layer else []
    by_depth, seconds, resumed = {}, 0.0, clock()
    for layer, outcome in enumerate(model.iterate(model.init(model.pose(*batch.inputs))), 1):
        seconds += clock() - resumed
        if layer in wanted:
            by_depth[layer] = score(outcome, seconds)
        resumed = clock()
    final = score(outcome, seconds)
    kept = {"seconds"} | {metric.sample for metric in task.metrics if metric.name in task.plotted}
    return final | {f"{name}@{n}": x for n in wanted for name, x in by_depth.get(n, final).items() if name in kept}


def _recorded_layers(depth: int) -> Iterator[int]:
    """Every early layer, then ever fewer."""
    layer = 1
    while layer < depth:
        yield layer
        layer += 1 if layer < 16 else layer // 4
    yield depth
