"""What the shipped tasks share: options that may be arrays or functions, and the splits of a finite set of frames."""

import dataclasses
import hashlib
import inspect
import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor, nn

from unfolded.data.scenarios import describe_scenario
from unfolded.errors import InputError, require
from unfolded.solvers.component import is_shipped, to_plain
from unfolded.solvers.values import encode
from unfolded.system.draws import EVERY_FRAME
from unfolded.system.scenario import Scenario
from unfolded.tasks.base import SIMULATED, Task
from unfolded.tensors import digest

# Of a finite set of frames, this share validates, and as many test.
HELD_OUT = 0.2


@dataclass(frozen=True, kw_only=True)
class ShippedTask(Task):
    # Options that count only once they are set, so that stored runs keep their identity.
    optional: ClassVar[tuple[str, ...]] = ()

    def _own(self) -> dict[str, Any]:
        """The options that hold the user's arrays or functions."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: x for name, x in values.items() if isinstance(x, Tensor) or callable(x)}

    def describe(self) -> dict[str, Any]:
        described, own = dict[str, Any](kind=self._stored_kind()), self._own()
        added = self._added_options()
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.name in own or (field.name in self.optional and value == field.default):
                continue
            if field.name in added:
                with suppress(InputError):
                    described[field.name] = encode(value, field.name)
            else:
                described[field.name] = describe_scenario(value) if isinstance(value, Scenario) else to_plain(value)
        return described

    @classmethod
    def _added_options(cls) -> set[str]:
        """Those that a user's subclass has added."""
        shipped: Any = next(base for base in cls.__mro__ if is_shipped(base))
        return {x.name for x in dataclasses.fields(cls)} - {x.name for x in dataclasses.fields(shipped)}

    @classmethod
    def from_description(cls, options: Mapping[str, Any]) -> Task:
        # The constructor takes what a subclass has added, which may have no default. `replace` reads the rest.
        added = cls._added_options()
        task = super().from_description({name: x for name, x in options.items() if name in added})
        return task.replace(**{name: x for name, x in options.items() if name not in added})

    def stored(self) -> dict[str, Any]:
        return self.describe() | {name: x.detach().cpu() for name, x in self._own().items() if isinstance(x, Tensor)}

    def source(self) -> str:
        own = [f"{name} {identity(value)}" for name, value in self._own().items()]
        return f"{SIMULATED} with {', '.join(own)}" if own else SIMULATED


def identity(value: Any) -> str:
    """Tells an array, a module or a function from others, and from itself after a change."""
    if isinstance(value, Tensor):
        return f"{list(value.shape)} of SHA-256 {digest([value])[:16]}"
    if isinstance(value, nn.Module):
        weights = (x for x in value.state_dict().values() if isinstance(x, Tensor))
        return f"{type(value).__name__} of SHA-256 {digest(weights)[:16]}"
    if not callable(value):
        return f"{type(value).__name__} {vars(value) if hasattr(value, '__dict__') else value}"
    function = getattr(value, "func", value)
    code = getattr(inspect.unwrap(function), "__code__", None)
    # What it closes over, or was given in advance, tells a loop's lambdas apart.
    held = [cell.cell_contents for cell in getattr(function, "__closure__", None) or ()]
    held += [*(getattr(function, "__defaults__", None) or ()), *getattr(value, "args", ())]
    held += [*getattr(value, "keywords", {}).values(), *(code.co_consts + code.co_names if code else ())]
    facts = [digest([x]) if isinstance(x, Tensor) else x for x in held if isinstance(x, Tensor | int | float | str)]
    found = hashlib.sha256(repr((code and code.co_code, facts)).encode()).hexdigest()[:16]
    return f"{getattr(function, '__qualname__', type(function).__qualname__)} of SHA-256 {found}"


def split_of(count: int, split: str) -> range:
    """The last fifth validates, the fifth before it tests, and the rest train. Very few frames leave none to test."""
    validation = count - math.ceil(HELD_OUT * count)
    test = validation - math.floor(HELD_OUT * count)
    splits = {"train": range(test), "test": range(test, validation), "validation": range(validation, count)}
    return range(count) if split == EVERY_FRAME else splits[split]


def rows_of(count: int, split: str, indices: Iterable[int]) -> list[int]:
    """Which of `count` stored frames the `indices` of a split stand for. They start again once all are used."""
    pool = split_of(count, split)
    require(len(pool) > 0, f"{count} frames leave none for the {split} split. Give at least five, or use split=all.")
    return [pool[index % len(pool)] for index in indices]
