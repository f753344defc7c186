"""What an experiment measures: which methods, at which points, over how many frames."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from unfolded.errors import check_integer, check_number, require
from unfolded.evaluation.tasks.base import Task
from unfolded.solvers.loop import Solver
from unfolded.tensors import chunks


@dataclass(frozen=True)
class Method:
    """`changes` alter the task for this method alone, as pure pilots do. Its channels and noise stay the same."""

    model: Solver[Any]
    changes: Mapping[str, Any] = field(default_factory=dict)

    def describe(self) -> dict[str, Any]:
        weights = b"".join(x.numpy(force=True).tobytes() for x in self.model.state_dict().values())
        learned = {"weights_sha256": hashlib.sha256(weights).hexdigest()} if weights else {}
        return {"model": self.model.describe(), "changes": dict(self.changes), **learned}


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

    return hashlib.sha256(json.dumps(canonical(task.describe()), sort_keys=True).encode()).hexdigest()[:12]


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
        check_integer("trials", self.trials)
        check_integer("seed", self.seed, 0, 2**63 - 1)
        check_number("memory_gb", self.memory_gb, 0, strict=True)
        for name in ("stop_errors", "batch_size"):
            if getattr(self, name) is not None:
                check_integer(name, getattr(self, name))
        if self.stop_width is not None:
            check_number("stop_width", self.stop_width, 0, strict=True)
        for method in self.methods.values():
            self.task.check_suits(method.model)
            for point in self.points:
                point.task.replace(**method.changes)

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
            require(
                isinstance(values, list | tuple) and len(values) > 0,
                f"sweep.{axis} must be a list of values, such as [0,10], not {values!r}.",
            )
            points += [Point(axis, value, self.task.replace(**{axis: value})) for value in values]
        return points

    def batches(self, point: Point) -> list[range]:
        models = [method.model for method in self.methods.values()]
        return chunks(self.trials, self.batch_size or point.task.batch_size(self.memory_gb, models))

    def describe(self) -> dict[str, Any]:
        plain = ("name", "trials", "stop_errors", "stop_width", "by_layer", "seed", "split", "precision", "batch_size")
        description = {
            **{name: getattr(self, name) for name in plain},
            "memory_gb": self.memory_gb,
            "task": self.task.describe(),
            "frames": self.task.source(),
            "sweep": dict(self.sweep),
            "methods": {label: method.describe() for label, method in self.methods.items()},
        }
        return dict(json.loads(json.dumps(description)))
