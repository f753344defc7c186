"""A stage of a receiver, and how a pipeline runs those that its user brings."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from unfolded.receivers.memory import Sizes
from unfolded.solvers.component import Component, is_all_shipped, is_shipped
from unfolded.support.errors import require
from unfolded.support.shortcuts import how_many
from unfolded.support.tensors import put, take, where
from unfolded.system.waveform.band import Band


def require_narrow(band: Band | None) -> None:
    require(
        band is None,
        "The paper's receiver, its baselines and a trained calibration need a narrow band, but these frames have "
        "`frequencies`, so each path has a delay. Use receiver=refined, or leave scenario.subcarriers at 0.",
    )


class Stage(Component):
    """One step of a receiver's round. A subclass holds any layers and `Schedule`s, and defines `forward(state, layer)`.

    That returns the state after this stage in round `layer`, and must not change `state` in place. A checkpoint stores
    the class's name and its constructor's arguments. The manual lists the parts of the state that a stage may read and
    write.
    """

    def start(self, state: Any) -> Any:
        """The state before the first round."""
        return state

    def _has_work(self, state: Any, layer: int) -> Tensor | None:
        """[B]: a cheap look for the frames that `forward` could change. None means that it always runs."""
        return None

    def memory_need(self, sizes: Sizes) -> float:
        """The bytes that it holds at once for each frame, so that batches keep to `memory_gb`.

        `sizes` has `slots`, `surfaces`, `elements`, `antennas`, `users`, `bands`, `subcarriers` and `links`.
        """
        return 0


class Chain(Stage):
    """Several stages in the place of one. A pipeline makes it from a list."""

    def __init__(self, stages: Sequence[nn.Module]) -> None:
        super().__init__()
        for number, stage in enumerate(stages):
            self.add_module(str(number), as_stage("Each of a list of stages", stage))

    def forward(self, state: Any, layer: int) -> Any:
        for stage in self.children():
            state = run_stage(stage, state, layer)
        return state


def as_stage(name: str, stage: Any) -> nn.Module:
    stage = Chain(stage) if isinstance(stage, list | tuple) and stage else stage
    require(isinstance(stage, nn.Module), f"{name} must be a Stage or a torch module, not {stage!r}.")
    return stage


def search_in(stage: nn.Module, kind: str) -> Any:
    """The first part of `stage` that `searches` for a receiver of this `kind`, or None."""
    return next((part for part in stage.modules() if getattr(part, "searches", None) == kind), None)


def started(state: Any, *stages: nn.Module | None) -> Any:
    """After the `start` of each. One without a `start` of its own passes it on to the stages inside it."""
    for stage in (stage for stage in stages if stage is not None):
        start: Any = getattr(type(stage), "start", Stage.start)
        state = started(state, *stage.children()) if start is Stage.start else start(stage, state)
    return state


def run_where_needed(stages: Sequence[Any], state: Any, layer: int) -> Any:
    """Runs each of `stages` on the frames in which it has work. Their looks share one wait for the device."""
    # A user's subclass or hook may do more than the look that it inherits knows of.
    shipped = [stage for stage in stages if is_all_shipped(stage)]
    with torch.no_grad():
        looks = {stage: look for stage in shipped if (look := stage._has_work(state, layer)) is not None}
    counts = dict(zip(looks, how_many(list(looks.values())), strict=True))
    for stage in (stage for stage in stages if stage is not None):
        look, count = looks.get(stage), counts.get(stage)
        if look is None or count == len(look):
            state = run_stage(stage, state, layer)
        elif count is None:
            state = where(look, run_stage(stage, state, layer), state)
        elif count > 0:
            part = take(state, rows := look.byte().argsort(descending=True, stable=True)[:count])
            state = put(state, rows, run_stage(stage, part, layer), part)
    return state


def run_stage(stage: nn.Module, state: Any, layer: int) -> Any:
    """Checks what a user's stage returns, since a wrong shape would fail far from its cause."""
    after = stage(state, layer)
    if is_shipped(type(stage)):
        return after
    name = type(stage).__name__
    require(
        type(after) is type(state),
        f"{name}.forward must return a state, such as state.with_paths(...), not a {type(after).__name__}.",
    )
    for field in dataclasses.fields(state):
        old, new = getattr(state, field.name), getattr(after, field.name)
        if isinstance(old, Tensor) and isinstance(new, Tensor):
            require(
                new.shape == old.shape,
                f"{name} gave state.{field.name} the shape {list(new.shape)}. Keep it at {list(old.shape)}.",
            )
    return after
