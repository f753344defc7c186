"""The one loop that runs every solver and receiver, and turns it into a network."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Container, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from itertools import islice
from typing import Any, Generic, Self, TypeVar

import torch
from torch import Tensor, nn

from unfolded.solvers.component import Component
from unfolded.solvers.schedule import Learnable, classically, perturbed
from unfolded.support.errors import check_choice, check_flag, check_integer, check_number, require
from unfolded.support.runtime import full_precision
from unfolded.support.shortcuts import may_look, possibly_any, rows_where, without_shortcuts
from unfolded.support.tensors import abs2, changed, finite_frames, map_tensors, one_if_zero, put, take, where

State = TypeVar("State")


class Status(IntEnum):
    """How a frame's iteration ended. A frame that went non-finite keeps its last finite state.

    A sparse solver also says `WORSE_THAN_ZERO`, if its result fits y worse than x = 0 does. Do not use that result.
    """

    CONVERGED = 0
    HIT_CAP = 1
    NON_FINITE = 2
    WORSE_THAN_ZERO = 3


@dataclass(frozen=True)
class Outcome(Generic[State]):
    state: State
    status: Tensor  # [...], values of Status
    iterations: Tensor  # [...], steps that the frame took


class DeferredOutcome(Outcome[State]):
    """One that is put together only if it is read. Most callers read just the last."""

    def __init__(self, assemble: Callable[[], Outcome[State]]) -> None:
        vars(self)["_assemble"] = assemble

    def __getattr__(self, name: str) -> Any:
        if name not in ("state", "status", "iterations"):
            raise AttributeError(name)
        vars(self).update(vars(vars(self).pop("_assemble")()))
        return vars(self)[name]


class Solver(Component, ABC, Generic[State]):
    """An iteration over a frozen dataclass, whose tensors lead with the batch axes.

    A subclass defines `init` and `step`. Each frame stops by its own test, once `change` is below `tolerance`.

    Args:
        iterations: the cap on iterations, and the depth once unfolded.
        tolerance: what `change` must fall below; 0 runs every iteration.
    """

    # Set where every tensor of the state, nested ones too, leads with one frame axis: finished frames are then free.
    skips_finished_frames = False
    # The kind of task whose inputs it takes, where that is known.
    solves: str | None = None
    # The further attempts of `iterate`: 0 is the classical solver's, and any other number seeds perturbed constants.
    _restarts: tuple[int, ...] = ()
    # Inside another solver, its schedules follow its own `iterations`.
    _has_own_layers = True

    def __init__(self, iterations: int = 10, tolerance: float = 0.0) -> None:
        super().__init__()
        self.iterations = check_integer("iterations", iterations)
        self.tolerance = check_number("tolerance", tolerance, 0)
        self.unfolding: dict[str, Any] | None = None

    def pose(self, *inputs: Any, **named: Any) -> Any:
        """The problem, from the arguments of a call."""
        return inputs

    @abstractmethod
    def init(self, problem: Any) -> State:
        """The state before the first step."""

    @abstractmethod
    def step(self, state: State, layer: int) -> State:
        """One iteration. `layer` counts from 0, and is what a `Schedule` takes."""

    def change(self, previous: Any, state: Any) -> Tensor:
        """What the stopping rule compares with `tolerance`, per frame."""
        return relative_change(previous.mean, state.mean)

    def result(self, outcome: Outcome[State]) -> Any:
        """What a call returns."""
        return outcome.state

    def result_for_loss(self, outcome: Outcome[State]) -> Any:
        """As much of `result` as training needs after every layer."""
        return self.result(outcome)

    def forward(self, *inputs: Any, **named: Any) -> Any:
        with full_precision():
            return self.result(self.solve(self.pose(*inputs, **named)))

    def trace(self, *inputs: Any, **named: Any) -> Iterator[Any]:
        """The result after each layer, until every frame has stopped."""
        with full_precision():
            results = map(self.result, self.iterate(self.init(self.pose(*inputs, **named))))
        return _at_full_precision(results)

    def solve(self, problem: Any) -> Outcome[State]:
        return self.finish(self.init(problem))

    def finish(self, state: State) -> Outcome[State]:
        last = deque(self.iterate(state), maxlen=1)[0]
        return Outcome(last.state, last.status, last.iterations)

    def iterate(self, state: State, detach_before: Container[int] = ()) -> Iterator[Outcome[State]]:
        """The outcome after each layer. Gradients do not flow back past the layers in `detach_before`.

        A model that goes on past its learned layers gives one more if some frame has not settled. The classical solver
        has then tried that frame from its start, and the frame keeps the more trustworthy attempt.
        """
        if not self._restarts or self.tolerance == 0:
            return self._run_layers(state, detach_before)
        require(not torch.compiler.is_exporting(), "A second attempt cannot be exported. Call fix_depth() first.")
        return self._with_restarts(state, detach_before)

    def _distrust(self, outcome: Outcome[State]) -> Tensor:
        """Per frame, above 0 if its result should not be trusted. By default, 1 at the cap and 2 if not finite."""
        return outcome.status.double()

    def _with_restarts(self, start: State, detach_before: Container[int]) -> Iterator[Outcome[State]]:
        for first in self._run_layers(start, detach_before):
            yield first
        best = first
        for attempt in self._restarts:
            if not may_look(distrust := self._distrust(best)) or not possibly_any(distrust > 0):
                break
            best = self._tried_again(start, Outcome(best.state, best.status, best.iterations), distrust, attempt)
        if best is not first:
            yield best

    def _tried_again(self, start: State, tried: Outcome[State], distrust: Tensor, attempt: int) -> Outcome[State]:
        rows = rows_where(distrust > 0) if self.skips_finished_frames else None
        if rows is not None:
            start, distrust = take(start, rows), distrust[rows]
        with perturbed(self, attempt) if attempt else classically():
            last = deque(self._run_layers(start, ()), maxlen=1)[0]
        mine, again = tried if rows is None else take(tried, rows), Outcome(last.state, last.status, last.iterations)
        # The classical solver wins a tie, and perturbed constants lose it.
        is_better = self._distrust(again) < distrust if attempt else self._distrust(again) <= distrust
        best = where((distrust > 0) & is_better, again, mine)
        best = Outcome(best.state, best.status, mine.iterations + (distrust > 0) * again.iterations)
        return best if rows is None else put(tried, rows, best)

    def _run_layers(self, state: State, detach_before: Container[int]) -> Iterator[Outcome[State]]:
        # `part` is the state of the frames `rows`, which were as `seen` when `whole` was last brought up to date.
        whole, part, seen, rows = state, state, state, None
        running = status = iterations = torch.empty(0)
        # Learned layers may well pause, so the test waits until they are through.
        learned = (self.unfolding or {}).get("layers", 0)
        for layer in range(self.iterations):
            if layer in detach_before:
                whole, part = map_tensors(Tensor.detach, (whole, part))
            proposal, change = self._propose(part, layer)
            if layer == 0:
                running = torch.ones_like(change, dtype=torch.bool)
                status = torch.full_like(change, Status.HIT_CAP, dtype=torch.int64)
                iterations = torch.zeros_like(status)
            accepted = running & finite_frames([change, *changed(proposal, part)], change.ndim)
            converged = accepted & (change < (self.tolerance if layer + 1 >= learned else 0))
            ending = torch.full_like(change, -1, dtype=torch.int64).masked_fill(converged, Status.CONVERGED)
            ending = _spread(ending.masked_fill(running & ~accepted, Status.NON_FINITE), rows, status, -1)
            status = torch.where(ending < 0, status, ending)
            iterations = iterations + _spread(accepted, rows, status, False)
            running = accepted & ~converged

            # The loop's one wait for the device. At a fixed depth there is nothing to wait for.
            rejected, left = 1, running.numel()
            if self.tolerance > 0 and may_look(running):
                rejected, left = torch.stack([~accepted, running]).reshape(2, -1).sum(1).tolist()
            part = where(accepted, proposal, part) if rejected else proposal
            outcome = DeferredOutcome(partial(_assembled, whole, rows, part, seen, status, iterations))
            yield outcome
            if left == 0:
                return
            if self.skips_finished_frames and left < len(running):
                kept = running.byte().argsort(descending=True, stable=True)[:left]
                whole, rows, running = outcome.state, kept if rows is None else rows[kept], running[kept]
                part = seen = take(part, kept)

    def _propose(self, state: State, layer: int) -> tuple[State, Tensor]:
        unfolding = self.unfolding or {}
        is_past = unfolding.get("then") == "classical" and layer >= unfolding["layers"]
        with without_shortcuts() if self.tolerance == 0 else nullcontext(), classically() if is_past else nullcontext():
            proposal = self.step(state, layer)
            with torch.no_grad():
                return proposal, self.change(state, proposal)

    def fix_depth(self) -> Self:
        """Makes this solver, and those inside it, run every iteration."""
        for module in self.modules():
            if isinstance(module, Solver):
                module.tolerance = 0.0
        return self

    def unfold(self, tied: bool = False, hidden: int = 0, layers: int = 0, then: str = "repeat") -> Self:
        """Turns the solver, in place, into a network of `iterations` layers that still computes the same thing.

        Every schedule becomes a parameter per layer, or one for all layers if `tied`. With `hidden` > 0, the
        corrective networks are added too, with that many units.

        With `layers` > 0, only that many are learned, and the model goes on until a frame's stopping test holds, or
        up to `iterations`. It `then` either has the last layer "repeat", or takes "classical" steps.
        """
        require(self.unfolding is None, "This model is unfolded already. Build a new one to unfold it another way.")
        self.unfolding = {"tied": check_flag("tied", tied), "hidden": check_integer("hidden", hidden, 0, 1024)}
        then = check_choice("then", then, ("repeat", "classical"))
        if layers := check_integer("layers", layers, 0, self.iterations):
            self.unfolding |= {"layers": layers, "then": then}
            self._restarts = (0,)
        require(layers > 0 or then == "repeat", "then has no effect without layers. Set layers too.")

        def release(module: nn.Module, depth: int) -> None:
            if isinstance(module, Learnable):
                module.release(1 if tied else depth, self.unfolding["hidden"])  # type: ignore[index]
            for child in module.children():
                release(child, vars(child)["iterations"] if hasattr(child, "_has_own_layers") else depth)

        release(self, layers or self.iterations)
        return self if layers else self.fix_depth()


def _at_full_precision(results: Iterator[Any]) -> Iterator[Any]:
    """The caller's own settings hold between the items."""
    while True:
        with full_precision():
            following = list(islice(results, 1))
        if not following:
            return
        yield following[0]


def _spread(values: Tensor, rows: Tensor | None, like: Tensor, elsewhere: int) -> Tensor:
    """The `values` of some `rows`, among all the frames of `like`."""
    return values if rows is None else torch.full_like(like, elsewhere, dtype=values.dtype).index_copy(0, rows, values)


def _assembled(
    whole: State, rows: Tensor | None, part: State, seen: State, status: Tensor, iterations: Tensor
) -> Outcome[State]:
    return Outcome(part if rows is None else put(whole, rows, part, seen), status, iterations)


def relative_change(previous: Tensor, current: Tensor) -> Tensor:
    """||current - previous||^2 / ||current||^2 over the last axis."""
    return abs2(current - previous).sum(-1) / one_if_zero(abs2(current).sum(-1))
