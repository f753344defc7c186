"""Tunes the classical rivals of a learned prior on validation frames: `python -m benchmarks.prior_rivals [EXPERIMENT]`.

What it prints stands under `methods` in the experiments priors, priors_wide and priors_narrow.
"""

import itertools
import math
import sys
from functools import cache
from typing import Any

import torch

from unfolded import NeighbourAverage, SblEm, Task
from unfolded.cli.launch import configured_task, load_config
from unfolded.reports.rows import Row

EXPERIMENTS = ("priors", "priors_wide", "priors_narrow")
FRAMES = 128
# A smaller gain than this, in dB, is not worth another step along a grid or more iterations.
LEAST_GAIN = 0.01
MOST_ITERATIONS = 2000
# Each option's grid, and the value from which the search starts.
OF_THE_SOLVER = {
    "step_size": ([0.25, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 6.0], 1.5),
    "shape": ([0, 0.02, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4, 12.8], 0),
    "noise_scale": ([0.06, 0.12, 0.25, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 2.8, 4.0, 8.0, 16.0], 1.0),
    "variance_weight": ([0, 0.2, 0.4, 0.6, 0.8, 0.9, 1.0, 1.1, 1.2, 1.4, 1.7, 2.0], 1.0),
    "rate": ([0, 1e-6, 1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2], 1e-6),
}
OF_THE_AVERAGE = {
    "weight": ([0, 0.001, 0.003, 0.01, 0.03, 0.06, 0.12, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0], 0.12),
    "reach": ([1, 2, 3, 4, 6], 1),
}


def solver(iterations: int, **options: Any) -> SblEm:
    average = {name: options.pop(name) for name in OF_THE_AVERAGE if name in options}
    return SblEm(iterations, 0, update=NeighbourAverage(**average) if average else None, **options)


@torch.no_grad()
def tuned(task: Task, averages: bool) -> tuple[dict[str, Any], float]:
    """The best options and their NMSE in dB. Each option moves along its grid until none gains any more."""
    batch = task.frames(range(min(FRAMES, task.frame_count("validation") or FRAMES)), split="validation")
    grids = (OF_THE_AVERAGE if averages else {}) | OF_THE_SOLVER

    @cache
    def best_iteration(places: tuple[int, ...]) -> tuple[float, int]:
        """It iterates until half as many again have gained nothing."""
        best, count = math.inf, 0
        for iteration, result in enumerate(solver(MOST_ITERATIONS, **options(places)).trace(*batch.inputs), 1):
            nmse_db = 10 * float(task.score(batch, result)["nmse"].mean().log10())
            if nmse_db < best - LEAST_GAIN:
                best, count = nmse_db, iteration
            if iteration > 1.5 * count + 5:
                break
        return best, count

    def options(places: tuple[int, ...]) -> dict[str, Any]:
        return {name: grid[place] for (name, (grid, _)), place in zip(grids.items(), places, strict=True)}

    def gains(other: tuple[int, ...]) -> bool:
        is_inside = all(0 <= place < len(grid) for place, (grid, _) in zip(other, grids.values(), strict=True))
        return is_inside and best_iteration(other)[0] < best_iteration(places)[0] - LEAST_GAIN

    def moved(names: set[str], step: int) -> tuple[int, ...]:
        return tuple(place + step * (name in names) for name, place in zip(grids, places, strict=True))

    places, alone = tuple(grid.index(start) for grid, start in grids.values()), [{name} for name in grids]
    # More averaging spreads the variances, and a larger shape gathers them again, so last those two move together.
    for directions in (alone, [*alone, {"weight", "shape"}]):
        before = None
        while places != before:
            before = places
            for names, step in itertools.product(directions, (1, -1)):
                while gains(moved(names, step)):
                    places = moved(names, step)
    for name, value in options(places).items():
        # No value lies below 0, nor a reach below 1.
        if value == grids[name][0][-1] or (value == grids[name][0][0] != 0 and name != "reach"):
            raise ValueError(f"The best {name} is {value}, at the edge of its grid. Extend the grid.")
    nmse_db, iterations = best_iteration(places)
    return {"iterations": iterations, **options(places)}, nmse_db


def print_nmse(rows: list[Row]) -> None:
    """Of each method, and its paired difference from the first."""
    for row in (row for row in rows if row.metric == "nmse_db"):
        gap = f", {row.difference:+.2f} [{row.difference_low:+.2f}, {row.difference_high:+.2f}]" * bool(row.versus)
        print(f"{row.method}: {row.estimate:.2f} dB [{row.low:.2f}, {row.high:.2f}] over {row.trials} frames{gap}")


def main(*names: str) -> None:
    for name in names or EXPERIMENTS:
        task = configured_task(load_config("evaluate", [f"experiment={name}"]))
        for label, averages in (("SBL-EM", False), ("neighbour average", True)):
            options, nmse_db = tuned(task, averages)
            print(f"{name}, {label}: {nmse_db:.2f} dB with {options}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
