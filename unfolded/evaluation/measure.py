"""One batch of frames through every method."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from unfolded.evaluation.plan import Plan, Point, task_key
from unfolded.solvers.component import is_all_shipped
from unfolded.solvers.loop import Solver, Status
from unfolded.support.errors import InputError, require
from unfolded.support.runtime import check_precision, full_precision, on_device, seeded_globally
from unfolded.support.tensors import as_tensor, cast, map_tensors
from unfolded.system.draws import Draws
from unfolded.tasks.base import Batch, Samples, Task

# Samples by method, then by name. Those of layer n are named "name@n".
Measurements = dict[str, dict[str, np.ndarray]]

FRAMES = ""  # the "method" that holds facts about the frames themselves


@torch.no_grad()
@full_precision()
def measure(plan: Plan, point: Point, indices: range, device: torch.device) -> Measurements:
    """A method that draws from a global generator gets numbers of this batch's own, whichever process runs it."""
    with seeded_globally(_seed(plan, indices), device):
        return _measure(plan, point, indices, device)


@torch.no_grad()
@full_precision()
def warm_up(plan: Plan, point: Point, indices: range, device: torch.device) -> None:
    """Calls each method once, so that none is timed while libraries load or code compiles.

    One frame does that for our own. A user's gets the whole batch, since it may be compiled for that size.
    """
    dtype = check_precision(plan.precision)
    with seeded_globally(_seed(plan, indices), device):
        for method in plan.methods.values():
            model = on_device(method.model_at(point), device)
            task = point.task.replace(**method.changes).suited_to(model)
            frames = indices[:1] if is_all_shipped(model) else indices
            batch = cast(task.frames(frames, plan.seed, plan.split, dtype, device), dtype, device)
            with for_evaluation(model):
                _Trial(model, task, batch, len(frames), device).run(by_layer=False)


def _seed(plan: Plan, indices: range) -> int:
    return int(Draws(plan.seed, plan.split, indices[:1]).integers("global generators", 2**62, 1))


def _measure(plan: Plan, point: Point, indices: range, device: torch.device) -> Measurements:
    dtype, batches = check_precision(plan.precision), dict[str, Batch]()

    def frames(task: Task) -> Batch:
        if (key := task_key(task)) not in batches:
            batches[key] = cast(task.frames(indices, plan.seed, plan.split, dtype, device), dtype, device)
        return batches[key]

    scores: dict[str, Samples] = {}
    by_layer = plan.by_layer and point.key == plan.base.key
    for label, method in plan.methods.items():
        model = on_device(method.model_at(point), device)
        task = point.task.replace(**method.changes).suited_to(model)
        with for_evaluation(model):
            scores[label] = _Trial(model, task, frames(task), len(indices), device).run(by_layer) | _facts(frames(task))
    batch = frames(point.task)
    references = point.task.references(batch)
    for label in references.keys() & scores.keys():
        raise InputError(f"The task draws its own {label!r} beside the methods. Give your method another name.")
    groups = point.task.groups(batch)
    scores |= references | {FRAMES: _facts(batch) | ({} if groups is None else {"group": groups})}
    return {
        label: {name: _per_frame(name, x, len(indices)) for name, x in named.items()}
        for label, named in scores.items()
        if named
    }


@contextmanager
def for_evaluation(model: Any) -> Iterator[None]:
    """Without dropout, and without changing batch statistics. The caller's modes return afterwards."""
    modes = {module: module.training for module in model.modules()} if isinstance(model, nn.Module) else {}
    try:
        if modes:
            model.eval()
        yield
    finally:
        for module, mode in modes.items():
            vars(module)["training"] = mode


def groups_of(measurements: Measurements) -> np.ndarray | None:
    """Of the frames, where some are alike."""
    return measurements.get(FRAMES, {}).get("group")


def _facts(batch: Batch) -> Samples:
    truth = batch.truth
    return {"received_snr": truth.received_power.double() / truth.noise_var} if hasattr(truth, "received_power") else {}


def _per_frame(name: str, score: Any, frames: int) -> np.ndarray:
    values = as_tensor(f"The score {name}", score)
    require(
        values.shape[:1] == (frames,) and not values.is_complex(),
        f"The score {name} must be real, with one entry or row for each of {frames} frames, not {list(values.shape)}.",
    )
    return values.double().numpy(force=True)


class _Trial:
    def __init__(self, model: Any, task: Task, batch: Batch, frames: int, device: torch.device) -> None:
        self.model, self.task, self.batch, self.frames, self.device = model, task, batch, frames, device

    def run(self, by_layer: bool) -> Samples:
        model, inputs = self.model, self.batch.inputs
        if not is_all_shipped(model):
            # The next method must see the same frames, whatever this one does to its arguments.
            inputs = map_tensors(lambda x: x.resolve_conj().clone(), inputs)
        if not isinstance(model, Solver) or type(model).forward is not Solver.forward:
            # A function may well use autograd for its own ends.
            with torch.set_grad_enabled(not isinstance(model, nn.Module)):
                started = self._clock()
                result = model(*inputs)
            return self._scores(result, result, self._clock() - started)

        def score(outcome: Any, seconds: float) -> Samples:
            started = self._clock()
            result = model.result(outcome)
            return self._scores(result, outcome, seconds + self._clock() - started)

        wanted = list(_recorded_layers(model.iterations)) if by_layer else []
        by_depth, seconds, resumed = {}, 0.0, self._clock()
        for layer, outcome in enumerate(model.iterate(model.init(model.pose(*inputs))), 1):
            seconds += self._clock() - resumed
            if layer in wanted:
                by_depth[layer] = score(outcome, seconds)
            resumed = self._clock()
        final = score(outcome, seconds)
        kept = {"seconds"} | {
            m.sample for m in self.task.metrics_for(final) if m.name in (self.task.plotted or [m.name])
        }
        return final | {f"{name}@{n}": x for n in wanted for name, x in by_depth.get(n, final).items() if name in kept}

    def _scores(self, result: Any, outcome: Any, seconds: float) -> Samples:
        def told(name: str) -> Tensor | None:
            value = (
                result.get(name) if isinstance(result, dict) else getattr(result, name, getattr(outcome, name, None))
            )
            is_per_frame = isinstance(value, Tensor | np.ndarray) and value.shape[:1] == (self.frames,)
            return as_tensor(name, value).reshape(self.frames, -1).cpu() if is_per_frame else None

        scores = self.task.score(self.batch, result)
        require(isinstance(scores, dict), f"{type(self.task).__name__}.score must return a dict of scores by name.")
        failed = torch.as_tensor(scores.get("failed", False)).cpu().bool().expand(self.frames)
        if (status := told("status")) is not None:
            failed = failed | (status == Status.NON_FINITE).any(1)
        common = {"seconds": torch.full((self.frames,), seconds / self.frames), "failed": failed}
        if (iterations := told("iterations")) is not None:
            common["iterations"] = iterations.double().mean(1)
        return common | {name: x for name, x in scores.items() if name != "failed"}

    def _clock(self) -> float:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
        return time.perf_counter()


def _recorded_layers(depth: int) -> Iterator[int]:
    """Every early layer, then ever fewer."""
    layer = 1
    while layer < depth:
        yield layer
        layer += 1 if layer < 16 else layer // 4
    yield depth
