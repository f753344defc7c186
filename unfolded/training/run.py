"""One training run, from a model to a checkpoint on disk."""

import copy
import dataclasses
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from unfolded.solvers.component import as_described_by, describe
from unfolded.support.cluster import find_processes
from unfolded.support.errors import CannotResume, check_flag, notify, plain, require
from unfolded.support.files import as_option, as_path, refuse_overwrite
from unfolded.support.limits import naming_sizes
from unfolded.support.runtime import (
    check_device,
    check_precision,
    full_precision,
    own_random_state,
    uncompiled,
    versions,
)
from unfolded.support.signals import StopRequest, stop
from unfolded.support.tensors import cast
from unfolded.tasks.base import Task, check_batch_fits, check_task, sizes_to_lower
from unfolded.training.checkpoints import Checkpoint, load_weights, read_checkpoint, weights_of
from unfolded.training.checks import check_gradients, check_round_trip, is_all_ours, name_unmoved
from unfolded.training.data import BatchStream
from unfolded.training.fallback import trust_fully
from unfolded.training.fit import ResumableRun
from unfolded.training.module import made_trainable
from unfolded.training.objective import Loss, Objective
from unfolded.training.recorder import Recorder
from unfolded.training.settings import FREE_ON_RESUME, TrainerSettings


def train(
    model: nn.Module,
    task: Task,
    output_dir: str | Path,
    *,
    loss: Loss | None = None,
    baseline: nn.Module | None = None,
    sweep: Mapping[str, list[Any]] | None = None,
    seed: int = 0,
    precision: str = "single",
    device: str = "cpu",
    resume: bool = False,
    overwrite: bool = False,
    **trainer: Any,
) -> Path:
    """Trains any module in place, and returns the path of its checkpoint. A solver is unfolded first if need be.

    It warns of parameters that get no gradient, and refuses before the first step a model that it could not save.
    If the trained weights are behind those of the start on the validation frames, it says so and keeps the start.
    Ctrl-C or SIGTERM saves the run at the end of the step, and then raises.

    Args:
        model: is called with the task's inputs.
        loss: `loss(result, truth)` gives one number for each frame; by default it is the task's own. If it has a
            third argument, that gets the model's inputs as a tuple.
        baseline: the converged classical solver. The checkpoint keeps it, to be compared with.
        sweep: the points at which `evaluate.py checkpoint=PATH` compares them.
        trainer: the options under `trainer` of train.py, such as `steps`, `batch_size` and `network_learning_rate`.
    """
    settings, dtype, target = TrainerSettings.of(trainer), check_precision(precision), check_device(device)
    processes = find_processes("trainer.processes", settings.processes)
    settings, path = replace(settings, processes=processes.count), as_path("output_dir", output_dir) / "checkpoint.pt"
    if not (check_flag("resume", resume) | check_flag("overwrite", overwrite)):
        refuse_overwrite(path)
    if resume and not path.exists():
        resume = False
        if processes.rank == 0:
            notify(f"{path.parent} holds no checkpoint yet, so training starts afresh.")
    objective, stream = Objective(check_task(task), settings, loss), BatchStream(task, settings, seed, "train", dtype)
    # A misspelt metric is refused now, and not after the last step.
    objective.criterion()
    for name, values in (points := plain(sweep or {})).items():
        require(isinstance(values, list), f"sweep.{name} must be a list of values, such as [0,10], not {values!r}.")
    require(baseline is None or isinstance(baseline, nn.Module), f"baseline must be a model, not {baseline!r}.")
    for change in [
        {},
        settings.rival_at,
        *({name: value} for name, values in settings.vary.items() for value in values),
    ]:
        check_batch_fits(task.replace(**change), [model], settings.batch_size, "trainer.batch_size")

    with (
        naming_sizes(sizes_to_lower(task, "trainer.batch_size", "trainer.validation_frames")),
        own_random_state(),
        full_precision(),
        torch.inference_mode(False),
        torch.enable_grad(),
        StopRequest() as request,
    ):
        torch.manual_seed(stream.seed)
        model = made_trainable(model, settings.frozen)._apply(lambda x: cast(x, dtype))
        task.check_suits(model)
        inner, is_ours = uncompiled(model), is_all_ours(model, objective)
        unreached = [] if is_ours else check_gradients(model, objective, stream[0])
        training: dict[str, Any] = {
            "settings": dataclasses.asdict(settings),
            "seed": stream.seed,
            "precision": precision,
            "data": task.source(),
            "versions": versions(),
            **({"earlier_data": list(inner._trained_on)} if "_trained_on" in vars(inner) else {}),
            **({} if loss is None else {"loss": getattr(loss, "__qualname__", type(loss).__qualname__)}),
        }
        compared = None if baseline is None else describe(baseline)
        require(
            baseline is None or not baseline.state_dict(), "baseline must be classical, with no weights of its own."
        )
        checkpoint = Checkpoint.of(inner, task, baseline=compared, sweep=points, training=training)
        checkpoint.readable_bytes()
        if not is_ours:
            check_round_trip(inner, checkpoint, stream[0])
        done: dict[str, Any] = {"start": copy.deepcopy(weights_of(model)), "step": 0, "optimizer": None, "seconds": 0.0}
        if resume:
            done |= _resumed(model, read_checkpoint(path), checkpoint)
        vars(inner)["_trained_on"] = [*training.get("earlier_data", []), task.source()]
        before = {n: p.detach().clone() for n, p in model.named_parameters() if p.requires_grad and n not in unreached}

        def check_in() -> None:
            if request.number:
                _stop(request.number, path, run.last_step, is_quiet=processes.rank > 0 and not processes.launcher)

        run, stream.device = ResumableRun(model, objective, stream, done, request), target
        if processes.rank == 0:
            run.recorder = Recorder(inner.to(target), objective, stream, checkpoint, path, done)
        try:
            if done["step"] < settings.steps:
                run.fit(target, processes)
        finally:
            if run.recorder is not None:
                run.recorder.close()
        check_in()
        if run.recorder is not None:
            if not is_ours and settings.steps - done["step"] > 1:
                name_unmoved(model, before)
            stream.device = target
            inner.to(target)
            run.recorder.keep_what_helped()
            run.recorder.tune_rivals(check_in)
    model.eval()
    return path


def _stop(number: int, path: Path, step: int, is_quiet: bool) -> None:
    if is_quiet:
        # Lightning kills the first process if one that it started fails.
        raise SystemExit(0)
    saved = f"Stopped after step {step}, which is saved." if step else "Stopped before the first step."
    stop(number, f"{saved} To go on, add resume=true {as_option('output_dir', path.parent)}")


def _resumed(model: nn.Module, earlier: Checkpoint, wanted: Checkpoint) -> dict[str, Any]:
    """Loads the weights, and returns how far the run has come."""
    if "settings" not in earlier.training:
        raise CannotResume("This checkpoint is not of a training run. Choose another output_dir.")

    def essentials(checkpoint: Checkpoint) -> dict[str, Any]:
        settings = dataclasses.asdict(TrainerSettings()) | checkpoint.training["settings"]
        return {
            **{name: getattr(checkpoint, name) for name in ("model", "unfolding")},
            # Its arrays are told by `data`.
            "task": {name: x for name, x in checkpoint.task.items() if not isinstance(x, torch.Tensor)},
            **{name: checkpoint.training.get(name) for name in ("seed", "precision", "data", "loss")},
            **{f"trainer.{name}": value for name, value in settings.items() if name not in FREE_ON_RESUME},
        }

    before, now = essentials(earlier), essentials(wanted)
    now["model"] = as_described_by(earlier.model, wanted.model)
    changed = [name for name in now if now[name] != before.get(name)]
    if changed:
        raise CannotResume(
            f"Cannot resume with another {', '.join(changed)}. Restore it, or choose another output_dir."
        )
    if (step := earlier.training["step"]) > wanted.training["settings"]["steps"]:
        raise CannotResume(f"The run is at step {step}. Raise trainer.steps to go on.")
    load_weights(model, earlier.training.get("last", earlier.weights))
    trust_fully(model)
    progress = ("start", "best", "step", "optimizer", "seconds")
    return {name: x for name, x in earlier.training.items() if name in progress}
