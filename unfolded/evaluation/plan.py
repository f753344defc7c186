"""What an experiment measures: which methods, at which points, over how many frames."""

import hashlib
import json
import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from torch import Tensor, nn

from unfolded.solvers.component import describe, is_shipped
from unfolded.support.errors import InputError, check_flag, check_integer, check_number, plain, require
from unfolded.support.tensors import digest
from unfolded.system.scenario import Scenario
from unfolded.tasks.base import SIMULATED, Task, check_batch_fits
from unfolded.tasks.shipped import identity

# In characters. A longer description, as of a model that holds a matrix, is recorded by its digest.
MAX_DESCRIBED = 20_000


@dataclass(frozen=True)
class Method:
    """`changes` alter the task for this method alone, as pure pilots do. Its channels and noise stay the same."""

    model: Any  # any callable
    changes: Mapping[str, Any] = field(default_factory=dict)
    tuned: Mapping[str, Any] = field(default_factory=dict)  # by a point's key, the model that takes its place there

    def model_at(self, point: "Point") -> Any:
        return self.tuned.get(point.key, self.model)

    def describe(self) -> dict[str, Any]:
        described = {"model": identity(self.model), "changes": {name: _recorded(x) for name, x in self.changes.items()}}
        if self.tuned:
            described["tuned"] = {key: describe(model) for key, model in self.tuned.items()}
        if not isinstance(self.model, nn.Module):
            return described
        if weights := [x for x in self.model.state_dict().values() if isinstance(x, Tensor)]:
            described["weights_sha256"] = digest(weights)
        # What cannot be saved can still be evaluated.
        with suppress(InputError):
            text = json.dumps(model := describe(self.model))
            described["model"] = (
                model if len(text) < MAX_DESCRIBED else {"type": model["type"], "sha256": _sha256(text)}
            )
        return described


def _sha256(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _recorded(value: Any) -> Any:
    """An option's value as JSON can hold it."""
    try:
        text = json.dumps(found := plain(value))
    except TypeError:
        return label_of(value)
    return found if len(text) < MAX_DESCRIBED else label_of(value)


def label_of(value: Any) -> str:
    """Of a swept value in results.csv."""
    if callable(value) or isinstance(value, Scenario):
        return str(getattr(value, "__name__", getattr(value, "name", type(value).__name__)))
    if isinstance(value, Mapping) and "name" in value:
        return str(value["name"])
    text = str(plain(value))
    return text if len(text) < 200 else f"array {_sha256(text)[:8]}"


@dataclass(frozen=True)
class Point:
    axis: str  # the option that is swept, or "" for the task as it stands
    value: Any
    task: Task

    @cached_property
    def key(self) -> str:
        """The same for points of different sweeps that are the same task, which is then measured once."""
        return task_key(self.task)


def task_key(task: Task) -> str:
    def canonical(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: canonical(item) for name, item in value.items()}
        return float(value) if type(value) is int else value

    described = task.describe()
    # Options of a user's task that cannot be stored still tell its points apart.
    own = [] if is_shipped(type(task)) else [x for x in task.options() if hasattr(task, x)]
    unstored = [identity(getattr(task, x)) for x in own if x not in described]
    unstored += [identity(task.design)] if isinstance(task.design, nn.Module) else []
    source = "" if task.source() == SIMULATED else task.source()
    return _sha256(json.dumps(canonical(described), sort_keys=True) + source + "".join(unstored))[:12]


def _listed(axis: str, values: Any) -> list[Any]:
    several = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
    listed = list(values) if several and getattr(values, "ndim", 1) > 0 else []
    require(len(listed) > 0, f"sweep.{axis} must be a list of values, such as [0,10], not {values!r}.")
    # Large arrays are the user's own matrices, phases or channels.
    return [plain(value) if math.prod(getattr(value, "shape", ())) < 64 else value for value in listed]


@dataclass(frozen=True, kw_only=True)
class Plan:
    name: str
    task: Task
    methods: Mapping[str, Method]  # the others are compared with the first
    sweep: Mapping[str, list[Any]]  # each option is varied alone
    trials: int  # the most frames at a point
    stop_errors: int | None = None  # a point ends early once every method has this many bit errors,
    stop_width: float | None = None  # or once every headline interval is this narrow, relative to its estimate
    by_layer: bool = False  # also record the error after each layer, for the task as it stands
    seed: int = 0
    split: str = "test"
    precision: str
    batch_size: int | None = None
    memory_gb: float = 1.0

    def __post_init__(self) -> None:
        require(
            len(self.methods) > 0, "There is no method to evaluate. Give a receiver, a checkpoint or an experiment."
        )
        values = vars(self)
        values.update(
            trials=check_integer("trials", self.trials),
            seed=check_integer("seed", self.seed, 0, 2**63 - 1),
            memory_gb=check_number("memory_gb", self.memory_gb, 0, strict=True),
            by_layer=check_flag("by_layer", self.by_layer),
            sweep={str(axis): _listed(axis, listed) for axis, listed in self.sweep.items()},
        )
        for name in (name for name in ("stop_errors", "batch_size") if values[name] is not None):
            values[name] = check_integer(name, values[name])
        if self.stop_width is not None:
            values["stop_width"] = check_number("stop_width", self.stop_width, 0, strict=True)
        for label, method in self.methods.items():
            require(label != "", "A method needs a name that is not empty.")
            require(
                callable(method.model) and not isinstance(method.model, type),
                f"The method {label!r} must be a function or an instance of a model, not {method.model!r}.",
            )
            self.task.check_suits(method.model)
        for point in self.points:
            frames, option = min(self.trials, self.frames_per_batch(point)), "batch_size or memory_gb"
            for method in self.methods.values():
                check_batch_fits(point.task.replace(**method.changes), [method.model], frames, option)

    @property
    def may_stop_early(self) -> bool:
        return self.stop_errors is not None or self.stop_width is not None

    @cached_property
    def base(self) -> Point:
        return Point("", "", self.task)

    @cached_property
    def points(self) -> list[Point]:
        points = [self.base] if self.by_layer or not self.sweep else []
        for axis, values in self.sweep.items():
            points += [Point(axis, value, self.task.replace(**{axis: value})) for value in values]
        return points

    def frames_per_batch(self, point: Point) -> int:
        models = [method.model for method in self.methods.values()]
        return self.batch_size or point.task.batch_size(self.memory_gb, models)

    def batches(self, point: Point) -> Iterator[range]:
        """One at a time, since `trials` may be far more than a stopping rule will ever need."""
        size = self.frames_per_batch(point)
        return (range(start, min(start + size, self.trials)) for start in range(0, self.trials, size))

    def describe(self) -> dict[str, Any]:
        copied = ("name", "trials", "stop_errors", "stop_width", "by_layer", "seed", "split", "precision", "batch_size")
        description = {
            **{name: getattr(self, name) for name in copied},
            "memory_gb": self.memory_gb,
            "task": self.task.describe(),
            "frames": self.task.source(),
            "sweep": {axis: [_recorded(value) for value in values] for axis, values in self.sweep.items()},
            "methods": {label: method.describe() for label, method in self.methods.items()},
        }
        return dict(json.loads(json.dumps(description)))
