"""A task says which frames a model sees, how its answers are scored, and what training lowers."""

import copy
import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from unfolded.solvers.component import build, from_plain, is_shipped
from unfolded.support.errors import InputError, check_choice, plain, require
from unfolded.support.limits import own_memory_limit
from unfolded.support.runtime import full_precision
from unfolded.support.tensors import as_tensor, cast, changed, map_tensors
from unfolded.support.values import encode
from unfolded.system.draws import Draws
from unfolded.tasks.metrics import Metric

Samples = dict[str, Tensor]

SIMULATED = "simulated"
# `batch_size` counts up to this many times the memory that a batch is then seen to use.
MAX_OVERESTIMATE = 20
# Each frame has a random generator of its own, and this many of them take several GB.
MAX_BATCH = 10**7
OWN_TASKS: dict[str, type["Task"]] = {}
# The `source` of every task that this program has trained on.
trained_sources: set[str] = set()


class Batch:
    """Some frames of a task. Every tensor of the truth leads with the frame axis.

    Args:
        inputs: the model's arguments, and all that it sees.
        truth: what scores and losses compare its result with.
    """

    # Not a dataclass, since Lightning would take that apart, and fail on the frozen ones inside.
    def __init__(self, inputs: tuple[Any, ...], truth: Any) -> None:
        self.inputs, self.truth = tuple(inputs), truth
        self._memory: dict[str, Any] = {}
        self._origin: tuple[Task, Draws, torch.dtype] | None = None

    def __len__(self) -> int:
        return len(changed(self.truth)[0])

    def to(self, device: torch.device | str, **_: Any) -> "Batch":
        """A copy on `device`."""
        return self.mapped(lambda x: x.to(device))

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Batch":
        batch = Batch(map_tensors(function, self.inputs), map_tensors(function, self.truth))
        batch._origin = self._origin
        return batch

    def remember(self, name: str, compute: Callable[[], Any]) -> Any:
        if name not in self._memory:
            self._memory[name] = compute()
        return self._memory[name]

    def suited_to(self, model: Any) -> "Batch":
        """The same frames, simulated again if `model` has a design."""
        if self._origin is None or (task := self._origin[0].suited_to(model)) is self._origin[0]:
            return self
        _, draws, dtype = self._origin
        return task.frames(draws.indices, draws.seed, draws.split_name, dtype, changed(self.truth)[0].device)


class Task:
    """A problem to train and evaluate on. A subclass defines `draw`, `score` and `loss`.

    Its options are its dataclass fields, or else its public attributes. Sweeps and `vary` change them.

    Attributes:
        kind: its name in results, checkpoints and `make_task`; by default that of the class.
        metrics: how the scores are summarised, with the headline first. Any other score gets a plain mean.
        design: while frames are drawn for a model that has a module as its `design`, that module. Call it for what is
            sent, and gradients reach it through the frames. Otherwise it is None.
    """

    kind: str = ""
    metrics: tuple[Metric, ...] = ()
    plotted: tuple[str, ...] = ()
    snr_db: float = math.nan
    snr_convention: str = "as the task defines them"
    design: Any = None

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if not is_shipped(cls):
            cls.kind = vars(cls).get("kind", cls.kind if _shipped_kinds(cls) else cls.__name__)
            OWN_TASKS[cls._stored_kind()] = cls

    @classmethod
    def _stored_kind(cls) -> str:
        """A subclass of a shipped task takes that task's models, but is made again under a name of its own."""
        return cls.__name__ if not is_shipped(cls) and cls.kind in _shipped_kinds(cls) else cls.kind

    def draw(self, rng: Any) -> tuple[tuple[Any, ...], Any]:
        """One frame: a tuple of the model's arguments, and the truth as an array or a dict of arrays.

        `rng` is the frame's own NumPy generator. Draw from it alone, and the splits share no frame.
        """
        raise InputError(f"{type(self).__name__} needs a method draw(rng) that returns (inputs, truth).")

    def score(self, batch: Batch, result: Any) -> Samples:
        """By name, one number for each frame, or a row of them."""
        raise InputError(f"{type(self).__name__} needs a method score(batch, result) that returns a dict.")

    def loss(self, result: Any, truth: Any) -> Tensor:
        """One number for each frame, which training lowers unless it is given another `loss`."""
        raise InputError(f"{type(self).__name__} has no loss. Give it a method loss(result, truth), or pass loss=.")

    def references(self, batch: Batch) -> dict[str, Samples]:
        """The scores of bounds and oracles, by label, to draw beside the methods. There need be none."""
        return {}

    def groups(self, batch: Batch) -> Tensor | None:
        """A number for each frame [B], where some are alike, as those of one user are. Intervals resample groups."""
        return None

    @full_precision()
    def frames(
        self,
        indices: int | Iterable[int],
        seed: int = 0,
        split: str = "test",
        dtype: torch.dtype = torch.complex64,
        device: torch.device | str = "cpu",
    ) -> Batch:
        """The frames of these `indices`, which depend on nothing but `seed` and `split`.

        Real arrays follow only the precision of `dtype`. Random numbers are drawn on the CPU, whatever `device`.
        """
        draws = Draws(seed, split, indices)
        batch = cast(self._frames(draws, dtype, device), dtype, device)
        batch._origin = self, draws, dtype
        if split == "train" and self.frame_count(split) is not None:
            trained_sources.add(self.source())
        return batch

    def replace(self, **changes: Any) -> Self:
        """A copy with these options changed."""
        for name in changes:
            check_choice(f"{self.kind} option", name, self.options())
        if dataclasses.is_dataclass(self):
            return dataclasses.replace(self, **changes)._with_design(self.design)
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    def _frames(self, draws: Draws, dtype: torch.dtype, device: torch.device | str) -> Batch:
        frames = [self.draw(rng) for rng in draws.generators("frame")]
        require(
            all(isinstance(frame, tuple) and len(frame) == 2 for frame in frames),
            f"{type(self).__name__}.draw must return (inputs, truth).",
        )
        inputs, truth = (_stacked([frame[part] for frame in frames]) for part in (0, 1))
        return Batch(inputs if isinstance(inputs, tuple) else (inputs,), truth)

    def options(self) -> list[str]:
        if dataclasses.is_dataclass(self):
            return [field.name for field in option_fields(self)]
        has_design = isinstance(self.design, nn.Module)
        return [name for name in vars(self) if not name.startswith("_") and not (has_design and name == "design")]

    def describe(self) -> dict[str, Any]:
        """As plain data, from which `make_task` builds it again. What cannot be stored is left to its default."""
        described = {"kind": self._stored_kind()}
        for name in self.options():
            try:
                described[name] = encode(getattr(self, name), name)
            except InputError:
                continue
        return described

    @classmethod
    def from_description(cls, options: Mapping[str, Any]) -> "Task":
        values = {name: from_plain(value) for name, value in options.items()}
        try:
            return cls(**values)
        except TypeError:
            pass
        try:
            return cls().replace(**values)
        except TypeError as error:
            raise InputError(f"The task {cls.kind} cannot be made from its options: {error}.") from None

    def stored(self) -> dict[str, Any]:
        """`describe`, with any arrays that are too large for it, as a checkpoint holds them."""
        return self.describe()

    def source(self) -> str:
        """Where the frames come from, if `describe` does not say it all."""
        return SIMULATED

    def frame_count(self, split: str) -> int | None:
        """How many different frames a split has, or None if there is no end to them."""
        return None

    def suited_to(self, model: Any) -> Self:
        """The task that simulates the frames of `model`: with its design, if it has one."""
        return self._with_design(getattr(model, "design", None))

    def _with_design(self, design: Any) -> Self:
        # A task of the user's may have an option of that name.
        if not isinstance(design, nn.Module) or design is self.design or "design" in self.options():
            return self
        suited = copy.copy(self)
        vars(suited)["design"] = design
        return suited

    def cost_of_frames(self, batch: Batch) -> Tensor | float:
        """What the loss adds for the frames themselves, if the model has had a say in them."""
        return 0.0

    def batch_size(self, memory_gb: float = 1.0, models: Iterable[Any] = ()) -> int:
        """How many frames to evaluate at once."""
        return 32

    def conditions(self) -> dict[str, Any]:
        """What a reader of the results must know besides the SNR."""
        return {}

    def metrics_for(self, samples: Iterable[str]) -> tuple[Metric, ...]:
        """`metrics`, and for a task of the user's a mean of every other of its `samples`."""
        named = {metric.sample for metric in self.metrics}
        others = [] if is_shipped(type(self)) else [name for name in dict.fromkeys(samples) if name not in named]
        return (*self.metrics, *(Metric(name, name, name, scale="linear") for name in others))

    def build_model(self, description: Mapping[str, Any]) -> nn.Module:
        model = build(description)
        self.check_suits(model)
        return model

    def check_suits(self, model: Any) -> None:
        solves = getattr(model, "solves", None)
        require(
            not _shipped_kinds(type(self)) or solves in (None, self.kind),
            f"{type(model).__name__} does not suit the {self.kind} task. Give it a {solves} task.",
        )


def option_fields(task: Any) -> list[dataclasses.Field[Any]]:
    """Of a task that is a dataclass: all but those that hold a file's frames."""
    return [field for field in dataclasses.fields(task) if field.init and field.metadata.get("is_option", True)]


def _shipped_kinds(cls: type) -> list[str]:
    """Of the shipped tasks that `cls` is or extends."""
    return [kind for base in cls.__mro__ if is_shipped(base) and (kind := getattr(base, "kind", ""))]


def sizes_to_lower(task: Task, *others: str) -> str:
    """Advice for when the memory runs out. It names the `others`, and the task's sizes that exceed their defaults."""
    raised = []
    for group, holder in (("task", task), ("scenario", getattr(task, "scenario", None))):
        for field in dataclasses.fields(holder) if dataclasses.is_dataclass(holder) else ():
            sizes = [x if isinstance(x, tuple) else (x,) for x in (getattr(holder, field.name, None), field.default)]
            is_size = all(type(x) is int for x in (*sizes[0], *sizes[1])) and "seed" not in field.name
            if is_size and math.prod(sizes[0]) > math.prod(sizes[1]):
                raised.append(f"{group}.{field.name}={plain(getattr(holder, field.name))}")
    return f"Lower {' or '.join([*raised, *others])}."


def check_batch_fits(task: Task, models: list[Any], frames: int, option: str) -> None:
    """Refuses at once a frame that cannot fit in memory, or a batch of `frames`, which the `option` sets."""
    most = task.batch_size(min(MAX_OVERESTIMATE * own_memory_limit(), 2**60) / 2**30, models)
    # Only the receivers' tasks derive that count from the memory alone.
    if hasattr(task, "scenario") and is_shipped(type(task)) and most > 1:
        require(frames <= most, f"A batch of {frames:,} frames cannot fit in memory. Lower {option}.")
    require(frames <= MAX_BATCH, f"A batch holds at most {MAX_BATCH:,} frames, not {frames:,}. Lower {option}.")


def check_task(task: Any) -> Task:
    require(isinstance(task, Task), f"task must come from make_task, or be an instance of a Task, not {task!r}.")
    return task


def _stacked(frames: list[Any]) -> Any:
    """The frames' values, with a leading axis on every array and number in them."""
    first = frames[0]
    if isinstance(first, tuple):
        return tuple(_stacked(list(parts)) for parts in zip(*frames, strict=True))
    if isinstance(first, Mapping):
        return {key: _stacked([frame[key] for frame in frames]) for key in first}
    if dataclasses.is_dataclass(first) and not isinstance(first, type):
        return dataclasses.replace(first, **_stacked([vars(frame) for frame in frames]))
    tensors = [as_tensor("Each part of a frame", frame) for frame in frames]
    shapes = {tuple(plain(tensor.shape)) for tensor in tensors}
    require(len(shapes) == 1, f"draw gave arrays of the shapes {sorted(shapes)}. Pad them to one shape.")
    return torch.stack(tensors)
