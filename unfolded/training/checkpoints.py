"""Checkpoints: plain data and tensors, from which a model is rebuilt without today's configs."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from unfolded.data.checkpoint_files import checkpoint_bytes, checkpoint_content, read_checkpoint_file
from unfolded.solvers.component import Description, check_stored, describe, is_all_shipped
from unfolded.solvers.loop import Solver
from unfolded.support.errors import InputError, check_flag, check_integer, require
from unfolded.support.files import as_path, atomic_write, find, shipped
from unfolded.support.plain_modules import offer
from unfolded.support.resting import rest
from unfolded.support.runtime import uncompiled, versions
from unfolded.tasks import TASKS, make_task
from unfolded.tasks.base import SIMULATED, Task, check_task
from unfolded.training.classical import built, converged_form, without_networks

Weights = dict[str, Tensor]

UNTRAINED = "untrained"
EQUAL_DEPTH = "classical, equal depth"
CONVERGED = "classical, converged"
BEST_RIVAL = "classical, tuned and converged"
TIMED_RIVAL = "classical, equal time"
MAX_RESTARTS = 32
STOPPING_RULE = ("iterations", "tolerance")


@dataclass(frozen=True, kw_only=True)
class Checkpoint:
    model: Description
    unfolding: dict[str, Any] | None  # the arguments of `unfold`, if it was called
    weights: Weights
    task: dict[str, Any]  # empty if none was given
    baseline: Description | None = None  # the converged classical solver, if another than the model's own was given
    tuned: Weights | None = None  # of `model`, with one set of constants for all layers
    rival: dict[str, Any] | None = None  # the arguments of `converging`, for the best classical solver
    timed_rival: dict[str, Any] | None = None  # the same, for the best that takes as long as the model
    sweep: dict[str, list[Any]] = field(default_factory=dict)  # where to evaluate it
    training: dict[str, Any] = field(default_factory=dict)  # settings, seed, step, optimiser state and versions

    @classmethod
    def of(cls, model: nn.Module, task: Task | None, **others: Any) -> "Checkpoint":
        unfolding = model.unfolding if isinstance(model, Solver) else None
        kind = getattr(model, "solves", None)
        stored = task.stored() if task is not None else {"kind": kind} if kind in TASKS else {}
        return cls(
            model=describe(model),
            unfolding=unfolding and dict(unfolding),
            weights=weights_of(model),
            task=stored,
            **others,
        )

    def learned(self) -> Any:
        return self._with_origin(_with_weights(self._structure(), self.weights))

    def untrained(self) -> Any:
        """The model before any training. None where it holds weights of a user's, and their start is not known."""
        model = self._structure()
        if is_all_shipped(model) or not built(self.model).state_dict():
            return model.eval()
        is_from_scratch = "start" in self.training and "earlier_data" not in self.training
        return _with_weights(model, self.training["start"]) if is_from_scratch else None

    def _structure(self) -> Any:
        model = built(self.model)
        return model.unfold(**self.unfolding) if self.unfolding and not model.unfolding else model

    def _with_origin(self, model: Any) -> Any:
        """Marked with what it was trained on, so that `evaluate` can keep those frames out of its score."""
        if "settings" in self.training:
            vars(model)["_trained_on"] = [*self.training.get("earlier_data", []), self.training.get("data", SIMULATED)]
        return model

    def classical(self, **changes: Any) -> Any:
        """The model before it was unfolded, with options changed. None if it has no such form: it holds a network."""
        model = without_networks({key: x for key, x in (self.model | changes).items() if key != "design"})
        return model if self.unfolding and isinstance(model, Solver) and not model.state_dict() else None

    @property
    def depth(self) -> dict[str, int]:
        """The change that stops a classical form where the learned layers end."""
        return {"iterations": self.unfolding["layers"]} if self.unfolding and "layers" in self.unfolding else {}

    def converged(self) -> Any:
        """The `baseline`, or else the classical solver that the model was unfolded from. None if there is neither."""
        if self.baseline is not None:
            return built(self.baseline)
        return converged_form(self._structure(), self.task.get("kind"))

    def rivals(self) -> dict[str, Any]:
        """By label, the untrained model and its classical forms. Those get the phases that the trained one chooses."""
        rivals = {}
        if (equal := self.classical(**self.depth)) is not None:
            rivals[EQUAL_DEPTH] = equal.fix_depth()
        if self.tuned is not None:
            rivals["classical, tuned"] = _with_constants(self.classical(**self.depth).unfold(tied=True), self.tuned)
        if (converged := self.converged()) is not None:
            rivals[CONVERGED] = converged
        for label, setting in ((BEST_RIVAL, self.rival or self.untried_rival()), (TIMED_RIVAL, self.timed_rival)):
            if setting is not None:
                rivals[label] = converging(**setting)
        for rival in rivals.values() if self.model.get("design") else ():
            rival.design = self.learned().design
        # Otherwise the rival of equal depth is the untrained model already.
        differs = equal is None or self.depth or self.model.get("design")
        if differs and (untrained := self.untrained()) is not None and untrained.state_dict():
            rivals = {UNTRAINED: untrained} | rivals
        return {label: self._with_origin(rival) for label, rival in rivals.items()}

    def untried_rival(self) -> dict[str, Any] | None:
        """The tuned constants under the baseline's stopping rule, and with any part that only the baseline has."""
        if self.tuned is None or (converged := self.converged()) is None:
            return None
        baseline, own = describe(converged), self.classical().describe()
        # A solver of the user's may not take its stopping rule as arguments, and then no setting can hold one.
        if baseline["type"] != own["type"] or (self.baseline is None and not set(STOPPING_RULE) <= set(baseline)):
            return None
        taken = {name: x for name, x in baseline.items() if name in STOPPING_RULE or own.get(name, 0) is None}
        return {"model": self.classical(**taken).describe(), "tuned": self.tuned}

    def check_kind(self, kind: str) -> None:
        trained = self.task.get("kind", kind)
        is_recorded = kind == "measurements" and trained in ("sparse", "pilots")
        require(
            trained == kind or is_recorded or not {trained, kind} <= set(TASKS),
            f"The checkpoint is for the {trained} task, but these frames are {kind}. Choose another.",
        )

    def make_task(self) -> Task | None:
        return make_task(**self.task) if self.task else None

    def readable_bytes(self) -> bytes:
        """What cannot be read back is not written."""
        content = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        try:
            data = checkpoint_bytes({name: x for name, x in content.items() if "rival" not in name or x is not None})
            stored = checkpoint_content(data, "")
        except Exception:  # pickling raises many kinds
            raise InputError(
                "The model cannot be saved: its state_dict or its options must be tensors and plain data."
            ) from None
        _rebuilt(stored, "The model cannot be saved, since it")
        return data

    def save(self, path: Path) -> None:
        data = self.readable_bytes()
        with atomic_write(path) as file:
            file.write(data)


def weights_of(model: nn.Module) -> Weights:
    """On the CPU, and named as if nothing had been compiled. Tied weights share their memory, which a file keeps."""
    weights, on_cpu = {}, dict[Any, Tensor]()
    for name, x in model.state_dict().items():
        value = on_cpu.setdefault(_place(x), x.detach().cpu()) if isinstance(x, Tensor) else x
        weights[name.replace("_orig_mod.", "")] = value
    return weights


def load_weights(model: nn.Module, weights: Weights) -> None:
    """Copies what `weights_of` gave into the model's own tensors."""
    model.load_state_dict(dict(zip(model.state_dict(), (weights[name] for name in weights_of(model)), strict=True)))


def _place(x: Tensor) -> Any:
    """The same for tensors that are the same numbers in memory, and for no others."""
    if x.layout != torch.strided or x.numel() == 0:
        return id(x)
    return x.device, x.data_ptr(), x.dtype, x.shape, x.stride(), x.is_conj()


def converging(model: Description, tuned: Weights | None, restarts: int | None = None) -> Any:
    """A classical solver that keeps its stopping rule, with any `tuned` constants.

    A frame that does not settle gets up to `restarts` more attempts. With tuned constants the first has the classical
    ones, and is the default. The others have perturbed constants, since the same would fail the same way.
    """
    solver, first = without_networks(model), 1 if tuned is None else 0
    if tuned is not None:
        solver = _with_constants(solver.unfold(tied=True, layers=1), tuned)
    if restarts is not None:
        solver._restarts = tuple(range(first, first + check_integer("restarts", restarts, 0, MAX_RESTARTS)))
    return solver


def _with_constants(solver: Any, tuned: Weights) -> Any:
    # An option that was tuned later may have switched a constant on or off.
    return _with_weights(solver, {name: tuned.get(name, x) for name, x in solver.state_dict().items()})


def read_checkpoint(name_or_path: str | Path) -> Checkpoint:
    folder = as_path("checkpoint", name_or_path)
    name_or_path = folder / "checkpoint.pt" if (folder / "checkpoint.pt").is_file() else name_or_path
    path = find("checkpoint", name_or_path, shipped("checkpoints"), ".pt")
    return _rebuilt(read_checkpoint_file(path), f"checkpoint {path}")


def load_model(name_or_path: str | Path, classes: Iterable[type[nn.Module]] = ()) -> Any:
    """The model of a shipped checkpoint's name, a checkpoint file, or the folder of a training run.

    Import any classes of your own first. The model is in evaluation mode and keeps no graph for gradients. `train`
    changes that. In a loop of your own, a solver or receiver needs nothing but an optimiser of its `parameters()`,
    and a plain module needs `requires_grad_()`.

    Args:
        classes: module classes of installed packages whose constructors the checkpoint may call, if it asks to.
    """
    listed = list(classes) if isinstance(classes, Iterable) else [classes]
    require(all(isinstance(cls, type) for cls in listed), f"classes must be a list of classes, not {classes!r}.")
    offer(listed)
    model = read_checkpoint(name_or_path).learned()
    rest(model)
    return model


def save_model(model: nn.Module, path: str | Path, task: Task | None = None, overwrite: bool = False) -> Path:
    """Writes a checkpoint of any module, for `load_model` and `checkpoint=`, and returns its path.

    Args:
        task: what `evaluate.py checkpoint=PATH` then evaluates it on.
    """
    require(isinstance(model, nn.Module), f"save_model takes a torch module first, not {model!r}.")
    path = as_path("path", path)
    path = path / "checkpoint.pt" if path.is_dir() else path
    require(
        check_flag("overwrite", overwrite) or not path.exists(),
        f"{path} exists. Choose another, or pass overwrite=True.",
    )
    Checkpoint.of(
        uncompiled(model), None if task is None else check_task(task), training={"versions": versions()}
    ).save(path)
    return path


def _rebuilt(content: Mapping[str, Any], name: str) -> Checkpoint:
    try:
        checkpoint = Checkpoint(**content)
        check_stored([checkpoint.model, checkpoint.baseline, checkpoint.rival, checkpoint.timed_rival, checkpoint.task])
        checkpoint.learned(), checkpoint.rivals()
        if checkpoint.task.get("kind") in TASKS:
            checkpoint.make_task()
    except (AttributeError, KeyError, RuntimeError, StopIteration, TypeError, ValueError) as error:
        raise InputError(f"{name} cannot be rebuilt: {' '.join(str(error).split())[:300]}") from None
    return checkpoint


def _with_weights(model: Any, weights: Weights) -> Any:
    # Assigning keeps the precision in which the weights were trained, and a deep copy keeps what shares memory.
    model.load_state_dict(copy.deepcopy(_detached(weights)), assign=True)
    _tie_again(model)
    require(all(bool(p.isfinite().all()) for p in model.parameters()), "its weights are not finite.")
    return model.eval()


def _detached(weights: Weights) -> Weights:
    return {name: x.detach() if isinstance(x, Tensor) else x for name, x in weights.items()}


def _tie_again(model: nn.Module) -> None:
    """Weights that share their memory become one again, so that training gives them one gradient and one step."""
    for kind in ("_parameters", "_buffers"):
        first = dict[Any, Tensor]()
        for module in model.modules():
            for name, x in getattr(module, kind).items():
                if x is not None and first.setdefault(_place(x), x) is not x:
                    setattr(module, name, first[_place(x)])
