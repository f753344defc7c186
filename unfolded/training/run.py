"""One training run, from an unfolded model to a checkpoint on disk."""

import dataclasses
import logging
import time
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.utilities import rank_zero_only
from tqdm import tqdm

from unfolded.errors import check_integer, require
from unfolded.evaluation.tasks.base import Task
from unfolded.files import refuse_overwrite
from unfolded.runtime import check_device, check_precision, versions
from unfolded.solvers.component import as_described_by
from unfolded.solvers.loop import Solver
from unfolded.solvers.schedule import Schedule
from unfolded.tensors import cast, chunks
from unfolded.training.checkpoints import Checkpoint, read_checkpoint
from unfolded.training.module import UnfoldedTraining, freeze
from unfolded.training.monitor import Monitor
from unfolded.training.settings import FREE_ON_RESUME, TrainerSettings
from unfolded.training.stream import BatchStream
from unfolded.training.tuning import tune_constants


def train(
    model: Solver[Any],
    task: Task,
    output_dir: str | Path,
    *,
    baseline: Solver[Any] | None = None,
    sweep: Mapping[str, list[Any]] | None = None,
    seed: int = 0,
    precision: str = "single",
    device: str = "cpu",
    resume: bool = False,
    overwrite: bool = False,
    **trainer: Any,
) -> Path:
    """Trains `model` in place, unfolding it first if need be, and returns the path of its checkpoint.

    `baseline` is the converged classical solver and `sweep` the points at which to compare with it; both are kept
    in the checkpoint. The other keywords are the fields of `TrainerSettings`.
    """
    settings, dtype, target = TrainerSettings.of(trainer), check_precision(precision), check_device(device)
    model = (model if model.unfolding else model.unfold()).to(dtype.to_real())
    task.check_suits(model)
    freeze(model, settings.frozen)
    require(any(p.requires_grad for p in model.parameters()), "The model has nothing to learn. Give it a Schedule.")
    stream = BatchStream(task, settings, check_integer("seed", seed, 0, 2**63 - 1), "train", dtype)
    path = Path(output_dir) / "checkpoint.pt"
    checkpoint = Checkpoint(
        model=model.describe(),
        unfolding=dict(model.unfolding or {}),
        weights={},
        task=task.describe(),
        baseline=None if baseline is None else baseline.describe(),
        sweep={name: list(values) for name, values in (sweep or {}).items()},
        training={
            "settings": dataclasses.asdict(settings),
            "seed": seed,
            "precision": precision,
            "data": task.source(),
            "versions": versions(),
        },
    )
    done: dict[str, Any] = {"step": 0, "optimizer": None, "seconds": 0.0}
    if resume:
        earlier = _check_resumable(read_checkpoint(path), checkpoint)
        model.load_state_dict(earlier.weights)
        done = {name: earlier.training[name] for name in done}
    elif not overwrite and is_first_process():
        refuse_overwrite(path)

    recorder = _Recorder(model, stream, checkpoint, path, target, done)
    if done["step"] < settings.steps:
        _fit(UnfoldedTraining(model.train(), stream, done["step"], done["optimizer"], recorder.after_step), target)
    if is_first_process():
        recorder.finish()
    return path


def is_first_process() -> bool:
    return getattr(rank_zero_only, "rank", 0) == 0


def _fit(module: UnfoldedTraining, device: torch.device) -> None:
    settings = module.settings
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    one_device = [device.index or 0] if device.type == "cuda" else 1
    with warnings.catch_warnings():
        for known in (".*does not have many workers", ".*LeafSpec", ".*find_unused_parameters"):
            warnings.filterwarnings("ignore", known)
        lightning.Trainer(
            accelerator=device.type,
            devices=settings.processes if settings.processes > 1 else one_device,
            strategy="ddp_find_unused_parameters_true" if settings.processes > 1 else "auto",
            max_epochs=1,
            gradient_clip_val=settings.gradient_clip,
            use_distributed_sampler=False,
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
        ).fit(module)


def _check_resumable(earlier: Checkpoint, wanted: Checkpoint) -> Checkpoint:
    def essentials(checkpoint: Checkpoint) -> dict[str, Any]:
        settings = checkpoint.training["settings"]
        return {
            **{name: getattr(checkpoint, name) for name in ("model", "unfolding", "task")},
            **{name: checkpoint.training.get(name) for name in ("seed", "precision", "data")},
            **{f"trainer.{name}": value for name, value in settings.items() if name not in FREE_ON_RESUME},
        }

    before, now = essentials(earlier), essentials(wanted)
    now["model"] = as_described_by(earlier.model, wanted.model)
    changed = [name for name in now if now[name] != before.get(name)]
    require(not changed, f"Cannot resume with another {', '.join(changed)}. Restore it, or choose another output_dir.")
    step = earlier.training["step"]
    require(step <= wanted.training["settings"]["steps"], f"The run is at step {step}. Raise trainer.steps to go on.")
    return earlier


class _Recorder:
    """Progress, validation and saving, all on the first process."""

    def __init__(
        self,
        model: Solver[Any],
        stream: BatchStream,
        checkpoint: Checkpoint,
        path: Path,
        device: torch.device,
        done: dict[str, Any],
    ) -> None:
        self.model, self.checkpoint, self.path, self.device, self.done = model, checkpoint, path, device, done
        self.validation = BatchStream(stream.task, stream.settings, stream.seed, "validation", stream.dtype)
        self.started = time.perf_counter() - done["seconds"]
        if not is_first_process():
            return
        task, rivals = stream.task, checkpoint.rivals()
        size = task.batch_size(models=[model, *rivals.values()])
        self.batches = [
            cast(task.frames(c, stream.seed, "validation", stream.dtype, device), stream.dtype, device)
            for c in chunks(stream.settings.validation_frames, size)
        ]
        self.monitor = Monitor(path.parent / "tensorboard", task, self.batches, rivals, done["step"])
        self.progress = tqdm(
            total=stream.settings.steps, initial=done["step"], desc="training", unit="step", mininterval=1
        )
        self._validate(done["step"])

    def after_step(self, step: int, optimizer: torch.optim.Optimizer, scalars: dict[str, float]) -> None:
        settings = self.validation.settings
        self.monitor.log(scalars, step)
        if step % settings.validate_every == 0 or step == settings.steps:
            self.done = {**self.done, "step": step, "optimizer": optimizer.state_dict()}
            self._save()
            self._validate(step)
        self.progress.update()

    def finish(self) -> None:
        self.progress.close()
        self.monitor.close()
        schedules = (module for module in self.model.modules() if isinstance(module, Schedule))
        has_constants = any(p.requires_grad for schedule in schedules for p in schedule.parameters())
        if self.validation.settings.tuning_steps and has_constants:
            tuned = tune_constants(self.checkpoint.model, self.validation, self.batches, self.device)
            self.checkpoint = replace(self.checkpoint, tuned=tuned)
        self._save()

    def _validate(self, step: int) -> None:
        scalars = list(self.monitor.report(self.model, step).items())[:2]
        self.progress.set_postfix({tag.split("/")[1]: f"{value:.4g}" for tag, value in scalars}, refresh=False)

    def _save(self) -> None:
        weights = {name: x.cpu() for name, x in self.model.state_dict().items()}
        training = {**self.checkpoint.training, **self.done, "seconds": time.perf_counter() - self.started}
        replace(self.checkpoint, weights=weights, training=training).save(self.path)
