"""The one loop that runs every solver and receiver, and turns it into a network."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Container, Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Generic, Self, TypeVar

import torch
from torch import Tensor, nn

from unfolded.errors import check_flag, check_integer, check_number, require
from unfolded.solvers.component import Component
from unfolded.solvers.schedule import Learnable
from unfolded.tensors import (
    abs2,
    changed,
    finite_frames,
    map_tensors,
    one_if_zero,
    put,
    surely_all,
    take,
    where,
)

State = TypeVar("State")


class Status(IntEnum):
    """How a frame's iteration ended. A frame that went non-finite keeps its last finite state."""

    CONVERGED = 0
    HIT_CAP = 1
    NON_FINITE = 2


@dataclass(frozen=True)
class Outcome(Generic[State]):
    state: State
    status: Tensor  # [...], values of Status
    iterations: Tensor  # [...], steps that the frame took


class Solver(Component, ABC, Generic[State]):
    """An iteration over a frozen dataclass, whose tensors lead with the batch axes.

    A subclass defines `init` and `step`. Each frame stops by its own test, once `change` is below `tolerance`.
    """

    # Set where every tensor of the state, nested ones too, leads with one frame axis: finished frames are then free.
    skips_finished_frames = False
    # The kind of task whose inputs it takes, where that is known.
    solves: str | None = None

    def __init__(self, iterations: int = 10, tolerance: float = 0.0) -> None:
        super().__init__()
        self.iterations = check_integer("iterations", iterations)
        self.tolerance = check_number("tolerance", tolerance, 0)
        self.unfolding: dict[str, Any] | None = None

    def pose(self, *inputs: Any, **named: Any) -> Any:
        """The problem, from the arguments of a call."""
        return inputs

    @abstractmethod
    def init(self, problem: Any) -> State: ...

    @abstractmethod
    def step(self, state: State, layer: int) -> State: ...

    def change(self, previous: Any, state: Any) -> Tensor:
        """What the stopping rule compares with `tolerance`, per frame."""
        return relative_change(previous.mean, state.mean)

    def result(self, outcome: Outcome[State]) -> Any:
        """What a call returns."""
        return outcome.state

    def forward(self, *inputs: Any, **named: Any) -> Any:
        return self.result(self.solve(self.pose(*inputs, **named)))

    def trace(self, *inputs: Any, **named: Any) -> Iterator[Any]:
        """The result after each layer, until every frame has stopped."""
        return map(self.result, self.iterate(self.init(self.pose(*inputs, **named))))

    def solve(self, problem: Any) -> Outcome[State]:
        return self.finish(self.init(problem))

    def finish(self, state: State) -> Outcome[State]:
        return deque(self.iterate(state), maxlen=1)[0]

    def iterate(self, state: State, detach_before: Container[int] = ()) -> Iterator[Outcome[State]]:
        """The outcome after each layer. Gradients do not flow back past the layers in `detach_before`."""
        running: Tensor | None = None
        for layer in range(self.iterations):
            if layer in detach_before:
                state = map_tensors(Tensor.detach, state)
            proposal = self._advance(state, layer, running)
            with torch.no_grad():
                change = self.change(state, proposal)
            if running is None:
                running = torch.ones_like(change, dtype=torch.bool)
                status = torch.full_like(change, Status.HIT_CAP, dtype=torch.int64)
                iterations = torch.zeros_like(status)
            accepted = running & finite_frames([change, *changed(proposal, state)], change.ndim)
            state = proposal if surely_all(accepted) else where(accepted, proposal, state)
            converged = accepted & (change < self.tolerance)
            status = status.masked_fill(converged, Status.CONVERGED).masked_fill(running & ~accepted, Status.NON_FINITE)
            iterations = iterations + accepted
            running = accepted & ~converged
            yield Outcome(state, status, iterations)
            if surely_all(~running):
                return

    def _advance(self, state: State, layer: int, running: Tensor | None) -> State:
        if running is None or not self.skips_finished_frames or running.is_meta or running.all():
            return self.step(state, layer)
        rows = running.nonzero()[:, 0]
        part = take(state, rows)
        return put(state, rows, self.step(part, layer), part)

    def fix_depth(self) -> Self:
        """Makes this solver, and those inside it, run every iteration."""
        for module in self.modules():
            if isinstance(module, Solver):
                module.tolerance = 0.0
        return self

    def unfold(self, tied: bool = False, hidden: int = 0) -> Self:
        """Turns the solver, in place, into a network of `iterations` layers that still computes the same thing.

        Every schedule becomes a parameter per layer, or one for all layers if `tied`. With `hidden` > 0, the
        corrective networks are added too, with that many units.
        """
        require(self.unfolding is None, "This model is unfolded already. Build a new one to unfold it another way.")
        self.unfolding = {"tied": check_flag("tied", tied), "hidden": check_integer("hidden", hidden, 0, 1024)}

        def release(module: nn.Module, layers: int) -> None:
            if isinstance(module, Learnable):
                module.release(1 if tied else layers, hidden)
            for child in module.children():
                release(child, child.iterations if isinstance(child, Solver) else layers)

        release(self, self.iterations)
        return self.fix_depth()


def relative_change(previous: Tensor, current: Tensor) -> Tensor:
    """||current - previous||^2 / ||current||^2 over the last axis."""
    return abs2(current - previous).sum(-1) / one_if_zero(abs2(current).sum(-1))
