"""What the shipped tasks share: options that may be arrays or functions, and the splits of a finite set of frames."""

import dataclasses
import hashlib
import inspect
import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np
from torch import Tensor, nn

from unfolded.data.scenarios import describe_scenario
from unfolded.solvers.component import is_shipped, to_plain
from unfolded.solvers.sparse.operators import Operator
from unfolded.support.errors import InputError, require
from unfolded.support.tensors import digest
from unfolded.support.values import encode
from unfolded.system.draws import EVERY_FRAME
from unfolded.system.scenario import Scenario
from unfolded.tasks.base import SIMULATED, Task, option_fields

# Of a finite set of frames, this share validates, and as many test.
HELD_OUT = 0.2
FEWEST_GROUPS = 5


@dataclass(frozen=True, kw_only=True)
class ShippedTask(Task):
    # Options that count only once they are set, so that stored runs keep their identity.
    optional: ClassVar[tuple[str, ...]] = ()

    def _own(self) -> dict[str, Any]:
        """The options that hold the user's arrays or functions."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: x for name, x in values.items() if isinstance(x, Tensor | Operator) or callable(x)}

    def describe(self) -> dict[str, Any]:
        described, own = dict[str, Any](kind=self._stored_kind()), self._own()
        added = self._added_options()
        for field in option_fields(self):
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
        stored = self.describe()
        for name, x in self._own().items():
            if isinstance(x, Tensor):
                stored[name] = x.detach().cpu()
            elif isinstance(x, Operator):
                with suppress(InputError):
                    stored[name] = encode(x, name)
        return stored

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
    if isinstance(value, Operator):
        seen = value.apply(value.probes(1, value.shape[-1]))
        return f"{type(value).__name__} {list(value.shape)} of SHA-256 {digest([seen])[:16]}"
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


def rows_in(count: int, split: str, groups: Tensor | None = None) -> Sequence[int]:
    """The stored frames of a split. With `groups` [count], numbered from 0, it is the groups that are divided.

    They and their frames are then taken in a fixed random order, since neighbours in a file tend to be alike.
    """
    return split_of(count, split) if groups is None else _rows_of_groups(groups, split)


@lru_cache(maxsize=16)
def _rows_of_groups(groups: Tensor, split: str) -> list[int]:
    rng, count = np.random.default_rng(0), int(groups.max()) + 1
    chosen, rows = rng.permutation(count)[split_of(count, split)], rng.permutation(len(groups))
    return rows[np.isin(groups.numpy()[rows], chosen)].tolist()


def rows_of(count: int, split: str, indices: Iterable[int] | None, groups: Tensor | None = None) -> list[int]:
    """Which stored frames the `indices` of a split stand for, or all of them. They start again once all are used."""
    if groups is not None and split != EVERY_FRAME:
        found = int(groups.max()) + 1
        require(
            found >= FEWEST_GROUPS,
            f"group has {found} different values, too few to split. Give at least {FEWEST_GROUPS}, or use split=all.",
        )
    pool = rows_in(count, split, groups)
    require(len(pool) > 0, f"{count} frames leave none for the {split} split. Give at least five, or use split=all.")
    return list(pool) if indices is None else [pool[index % len(pool)] for index in indices]
