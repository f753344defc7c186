"""Searches the options of a classical solver, for the best rival at any cost and for the best at a model's cost."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from unfolded.receivers.presets import overlay
from unfolded.solvers.component import Description
from unfolded.support.errors import InputError
from unfolded.training.checkpoints import MAX_RESTARTS, Weights, converging
from unfolded.training.scores import Criterion, Scores

# The stopping rule is tried at its own tolerance times these.
LOOSER = (1e2, 1e3, 1e4, 1e5, 1e6, 1e7)
# A grid grows by at most this many values, each at most this many times the one before.
MAX_EXTENSIONS, MAX_RATIO = 6, 4.0
# A value that the solver refuses is moved halfway back to the grid this often.
RETREATS = 3
# Timings are noisy, so the rival at equal time gets this many times the model's.
TIME_MARGIN = 1.2
# Up to this many times the model's time the default is not cut short, so that the rival is no worse than it.
DEFAULT_MARGIN = 2.0
BISECTIONS = 4


@dataclass(frozen=True)
class Setting:
    """The arguments of `converging`."""

    model: Description
    tuned: Weights | None
    restarts: int

    def with_option(self, option: str, value: Any) -> "Setting":
        """By a name such as "acquire/iterations" or "acquire.iterations"."""
        for part in reversed(option.replace("/", ".").split(".")):
            value = {part: value}
        return replace(self, model=overlay(self.model, value))


class Tuner:
    """`measure` scores a setting on the validation frames. `default` stays unless another is surely better."""

    def __init__(self, default: Setting, measure: Callable[[Setting], Scores], criterion: Criterion) -> None:
        self.default, self._measure, self.criterion = default, measure, criterion
        self._tried: dict[str, tuple[Setting, Scores]] = {}

    def scores(self, setting: Setting) -> Scores:
        if (key := f"{setting.model}{setting.tuned is None}{setting.restarts}") not in self._tried:
            self._tried[key] = setting, self._measure(setting)
        return self._tried[key][1]

    def value(self, setting: Setting) -> float:
        return self.criterion.value(self.scores(setting))

    def best(self, starts: Sequence[Setting], grids: Mapping[str, list[Any]]) -> Setting:
        """From each of `starts`, the options of `grids` in turn. Then the winner's stopping rule is loosened."""
        finalists = [self._searched(start, grids) for start in starts]
        if self.value(self.default) < min(map(self.value, starts)):
            # The default may have other stages, and so lack some of the options.
            own = {name: grid for name, grid in grids.items() if _is_valid(self.default.with_option(name, grid[0]))}
            finalists.append(self._searched(self.default, own))
        ranked = [*sorted(finalists, key=self.value), *sorted(self._settings(), key=self.value)]
        winner = cheapest = self._first_ahead(ranked, self.default)
        for looser in () if winner is self.default else _loosened(winner):
            pair = self.scores(looser), self.scores(winner)
            is_as_good = self.criterion.is_level(*pair) and self.criterion.keeps_tail(*pair)
            if not (is_as_good and self._first_ahead([looser], self.default) is looser):
                break
            cheapest, winner = looser, min(winner, looser, key=self.value)
        return cheapest

    def best_within(self, seconds: float) -> Setting:
        """Of what `best` has tried, cut short or given more restarts so as to take about this long."""
        budget = TIME_MARGIN * seconds
        least = self.scores(min(self._settings(), key=self.value))
        level = [setting for setting in self._settings() if self.criterion.is_level(self.scores(setting), least)]
        self._fitted(min(level, key=self._seconds), budget)
        if self._seconds(self.default) <= DEFAULT_MARGIN * seconds:
            return self._first_ahead(self._ranked_within(budget), self.default)
        ranked = self._ranked_within(budget)
        if ranked and self.criterion.is_level(self.scores(ranked[0]), self.scores(self.default)):
            return ranked[0]
        shortest = self._fitted(self.default, budget)
        return next(iter(self._ranked_within(budget)), shortest)

    def _seconds(self, setting: Setting) -> float:
        return self.scores(setting).seconds

    def _ranked_within(self, budget: float) -> list[Setting]:
        return sorted((setting for setting in self._settings() if self._seconds(setting) <= budget), key=self.value)

    def _settings(self) -> list[Setting]:
        self.scores(self.default)
        return [setting for setting, _ in self._tried.values()]

    def _first_ahead(self, ranked: Iterable[Setting], default: Setting) -> Setting:
        to_beat, others = self.scores(default), max(len(self._tried) - 1, 1)
        return next((each for each in ranked if self.criterion.is_ahead(self.scores(each), to_beat, others)), default)

    def _searched(self, setting: Setting, grids: Mapping[str, list[Any]]) -> Setting:
        for option, values in grids.items():
            setting = self._along(setting, option, list(values))
        return setting

    def _along(self, setting: Setting, option: str, values: list[Any]) -> Setting:
        """With the best of `values`, or of more beyond their edge. A later value wins a tie."""
        for extension in range(MAX_EXTENSIONS + 1):
            found = [self.scores(setting.with_option(option, value)) for value in values]
            least = min(found, key=self.criterion.value)
            level = [value for value, each in zip(values, found, strict=True) if self.criterion.is_level(each, least)]
            further = _beyond(level[0], values) if len(level) == 1 and extension < MAX_EXTENSIONS else []
            if (value := next((x for x in further if _is_valid(setting.with_option(option, x))), None)) is None:
                break
            values.insert(0, value)
        return setting.with_option(option, level[-1])

    def _fitted(self, setting: Setting, budget: float) -> Setting:
        """With the most restarts that fit the `budget`, or else the most iterations, or else the fewest."""
        found = self.scores(setting)
        if found.seconds <= budget:
            if not setting.model.get("tolerance"):
                return setting
            return self._most(lambda count: replace(setting, restarts=count), setting.restarts, MAX_RESTARTS, budget)
        if "iterations" not in setting.model:
            return setting
        # A looser rule takes its time from the easy frames, and a lower cap from the hard ones.
        for looser in _loosened(setting):
            if self.scores(looser).seconds <= budget or not self.criterion.is_level(self.scores(looser), found):
                break
        most = setting.model["iterations"] if found.iterations is None else int(found.iterations.max())
        once = replace(setting, restarts=0)
        return self._most(lambda count: once.with_option("iterations", count), 1, most, budget)

    def _most(self, with_count: Callable[[int], Setting], low: int, high: int, budget: float) -> Setting:
        """Bisects for the largest count that fits the `budget`, and stops once more would change nothing."""
        for _ in range(BISECTIONS):
            before = self.scores(with_count(low))
            if low >= high or before.seconds > budget:
                break
            middle = math.ceil(math.sqrt(max(low, 1) * high))
            after = self.scores(with_count(middle))
            if before.iterations is not None and (before.iterations == after.iterations).all():
                break
            low, high = (middle, high) if after.seconds <= budget else (low, middle - 1)
        return with_count(low)


def _loosened(setting: Setting) -> list[Setting]:
    tolerance = setting.model.get("tolerance")
    return [setting.with_option("tolerance", tolerance * factor) for factor in LOOSER] if tolerance else []


def _beyond(best: Any, values: list[Any]) -> list[Any]:
    """If `best` is at an edge of the grid: the next value, and then nearer ones."""
    if any(type(value) not in (int, float) for value in values) or len(grid := sorted(set(values))) < 2:
        return []
    if best not in (grid[0], grid[-1]) or best == 0:
        return []
    neighbour = grid[1] if best == grid[0] else grid[-2]
    step = best - neighbour
    if best * neighbour > 0:
        step = best * min(max(best / neighbour, 1 / MAX_RATIO), MAX_RATIO) - best
    further = [best + step / 2**retreat for retreat in range(RETREATS + 1)]
    is_whole = all(type(value) is int for value in values)
    further = [round(value) if is_whole else float(f"{value:.3g}") for value in further]
    return [value for value in further if value not in grid]


def _is_valid(setting: Setting) -> bool:
    try:
        converging(setting.model, None)
    except InputError:
        return False
    return True
