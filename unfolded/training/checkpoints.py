"""Checkpoints: plain data and tensors, from which a model is rebuilt without today's configs."""

import io
import warnings
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from unfolded.errors import InputError, require
from unfolded.evaluation.tasks import make_task
from unfolded.evaluation.tasks.base import Task
from unfolded.files import atomic_write, find, shipped
from unfolded.solvers.component import Description, build
from unfolded.solvers.loop import Solver

FORMAT = "unfolded checkpoint"
FORMAT_VERSION = 1

Weights = dict[str, Tensor]


@dataclass(frozen=True, kw_only=True)
class Checkpoint:
    model: Description
    unfolding: dict[str, Any]  # the arguments of `unfold`
    weights: Weights
    task: dict[str, Any]
    baseline: Description | None = None  # the classical solver, run to convergence
    tuned: Weights | None = None  # of `model`, with one set of constants for all layers
    sweep: dict[str, list[Any]] = field(default_factory=dict)  # where to evaluate it
    training: dict[str, Any] = field(default_factory=dict)  # settings, seed, step, optimiser state and versions

    def learned(self) -> Solver[Any]:
        return _with_weights(build(self.model).unfold(**self.unfolding), self.weights)

    def rivals(self) -> dict[str, Solver[Any]]:
        """The classical forms of the model, by label."""
        rivals = {"classical, equal depth": build(self.model).fix_depth()}
        if self.tuned is not None:
            rivals["classical, tuned"] = _with_weights(build(self.model).unfold(tied=True), self.tuned)
        if self.baseline is not None:
            rivals["classical, converged"] = build(self.baseline)
        return rivals

    def check_kind(self, kind: str) -> None:
        trained = self.task["kind"]
        require(
            trained == kind, f"The checkpoint is for the {trained} task, but these frames are {kind}. Choose another."
        )

    def make_task(self) -> Task:
        return make_task(**self.task)

    def save(self, path: Path) -> None:
        content = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        with atomic_write(path) as file:
            torch.save({"format": FORMAT, "format_version": FORMAT_VERSION, **content}, file)


def read_checkpoint(name_or_path: str | Path) -> Checkpoint:
    if (Path(str(name_or_path)) / "checkpoint.pt").is_file():
        name_or_path = Path(name_or_path) / "checkpoint.pt"
    path = find("checkpoint", name_or_path, shipped("checkpoints"), ".pt")
    try:
        with warnings.catch_warnings(action="ignore"):
            content = torch.load(io.BytesIO(path.read_bytes()), map_location="cpu", weights_only=True)
    except Exception:  # torch raises many kinds, and its messages advise an unsafe load
        raise InputError(
            f"checkpoint {path} is truncated, damaged or not ours. Give a file that train.py wrote."
        ) from None
    is_ours = isinstance(content, dict) and content.pop("format", None) == FORMAT
    require(is_ours, f"checkpoint {path} was not written by unfolded. Give a file that train.py wrote.")
    version = content.pop("format_version", None)
    require(
        isinstance(version, int) and 1 <= version <= FORMAT_VERSION,
        f"checkpoint {path} has format version {version!r}, and this release reads up to {FORMAT_VERSION}. "
        "Upgrade unfolded.",
    )
    try:
        checkpoint = Checkpoint(**content)
        checkpoint.learned(), checkpoint.rivals(), checkpoint.make_task()
    except (AttributeError, RuntimeError, StopIteration, TypeError, ValueError) as error:
        raise InputError(f"checkpoint {path} cannot be rebuilt: {' '.join(str(error).split())[:300]}") from None
    return checkpoint


def load_model(name_or_path: str | Path) -> Any:
    """The trained model of a shipped checkpoint's name, a checkpoint file, or the folder of a training run."""
    return read_checkpoint(name_or_path).learned()


def _with_weights(model: Solver[Any], weights: Weights) -> Solver[Any]:
    require(all(bool(tensor.isfinite().all()) for tensor in weights.values()), "its weights are not finite.")
    # Assigning keeps the precision in which the weights were trained.
    model.load_state_dict({name: tensor.clone() for name, tensor in weights.items()}, assign=True)
    return model.eval()
