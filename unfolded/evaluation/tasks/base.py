"""A task says which frames a model sees and how its answers are scored."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from unfolded.data.scenarios import change_scenario
from unfolded.errors import check_choice, require
from unfolded.evaluation.metrics import Metric
from unfolded.solvers.component import build, to_plain
from unfolded.solvers.loop import Solver
from unfolded.system.scenario import SCENARIO_FIELDS, Scenario

Samples = dict[str, Tensor]


@dataclass(frozen=True)
class Batch:
    inputs: tuple[Any, ...]  # the model's arguments, and all that it sees
    truth: Any
    _memory: dict[str, Any] = dataclasses.field(default_factory=dict, repr=False)

    def remember(self, name: str, compute: Callable[[], Any]) -> Any:
        """Computes what several methods' scores need, such as a bound, once."""
        if name not in self._memory:
            self._memory[name] = compute()
        return self._memory[name]


@dataclass(frozen=True, kw_only=True)
class Task(ABC):
    kind: ClassVar[str]
    metrics: ClassVar[tuple[Metric, ...]]  # the first is the headline
    plotted: ClassVar[tuple[str, ...]]
    snr_convention: ClassVar[str]

    snr_db: float

    @abstractmethod
    def frames(
        self,
        indices: Iterable[int],
        seed: int = 0,
        split: str = "test",
        dtype: torch.dtype = torch.complex64,
        device: torch.device | str = "cpu",
    ) -> Batch:
        """Real tasks follow only the precision of `dtype`. Random numbers are drawn on the CPU, whatever `device`."""

    @abstractmethod
    def score(self, batch: Batch, result: Any) -> Samples: ...

    def references(self, batch: Batch) -> dict[str, Samples]:
        """Samples of bounds and oracles, by label, to draw beside the methods."""
        return {}

    @abstractmethod
    def batch_size(self, memory_gb: float = 1.0, models: Iterable[Solver[Any]] = ()) -> int:
        """How many frames to evaluate at once."""

    def source(self) -> str:
        """Where the frames come from, if `describe` does not say it all."""
        return "simulated"

    def conditions(self) -> dict[str, Any]:
        """What a reader of the results must know besides the SNR."""
        return {}

    def build_model(self, description: Mapping[str, Any]) -> Solver[Any]:
        model = build(description)
        require(isinstance(model, Solver), f"model.type must name a solver, not {type(model).__name__}.")
        self.check_suits(model)
        return model

    def check_suits(self, model: Solver[Any]) -> None:
        require(
            model.solves in (None, self.kind),
            f"{type(model).__name__} does not suit the {self.kind} task. Give it a {model.solves} task.",
        )

    def options(self) -> list[str]:
        own = [field.name for field in dataclasses.fields(self)]
        return own + [name for name in SCENARIO_FIELDS if "scenario" in own]

    def replace(self, **changes: Any) -> Self:
        """With options of the task or of its scenario changed. `scenario` may name a file to lay over it."""
        own = {field.name for field in dataclasses.fields(self)}
        for name in changes:
            check_choice(f"{self.kind} option", name, self.options())
        mine = {name: value for name, value in changes.items() if name in own}
        if "scenario" in own:
            given = mine.get("scenario", {})
            base: Scenario = given if isinstance(given, Scenario) else vars(self)["scenario"]
            layer = {} if given is base else dict(given) if isinstance(given, Mapping) else {"file": given}
            mine["scenario"] = change_scenario(base, layer | {k: v for k, v in changes.items() if k not in own})
        return dataclasses.replace(self, **mine)

    def describe(self) -> dict[str, Any]:
        """As plain data, from which `make_task` builds it again."""

        def plain(value: Any) -> Any:
            if isinstance(value, Scenario):
                return {name: plain(item) for name, item in value.described().items()}
            if dataclasses.is_dataclass(value):
                return {field.name: plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
            return to_plain(value)

        return {"kind": self.kind, **plain(self)}
