"""Runs each benchmark in a process of its own, so that peak memory means something."""

import multiprocessing
import os
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import torch

from benchmarks import growth, pairs, sparse, waits
from benchmarks.calibration import HARDWARE, POSES
from benchmarks.timing import without_gradients

PAIRS = (
    pairs.mpa,
    pairs.refined,
    pairs.sparse,
    sparse.omp,
    sparse.lasso,
    pairs.design,
    pairs.paper_fixed_site,
    pairs.paper_multi_user,
    waits.receiving,
    waits.start_up,
    waits.cores,
)
GROUPS: dict[str, tuple[str | None, list[Callable[[], None]]]] = {
    pair.__name__: (pair.__doc__, [pair]) for pair in PAIRS
}
GROUPS["growth"] = (
    "`refined`, simulation included, per frame.",
    [partial(growth.frames, kind, size) for kind in ("multi_user", "fixed_site") for size in growth.SIZES]
    + [partial(growth.trials, count) for count in (100, 1000)]
    + [partial(growth.capture, count) for count in (100, 400)],
)
GROUPS["operators"] = (sparse.growth.__doc__, [partial(sparse.growth, kind) for kind in sparse.OPERATORS])
GROUPS["subcarriers"] = (
    "`refined` in a wide band, per frame.",
    [partial(growth.subcarriers, *size) for size in ((256, 0), (16, 64), (16, 256), (16, 1024), (14, 3300))],
)
GROUPS["calibration"] = (
    "`calibrate`, for a whole walk.",
    [partial(growth.calibration, *case) for case in ((30, POSES), (30, POSES | HARDWARE), (90, POSES | HARDWARE))],
)
GROUPS["measurements"] = (growth.measurements.__doc__, [partial(growth.measurements, n) for n in (2000, 20000)])
GROUPS["tracking"] = ("`Tracker`, per frame.", [partial(growth.tracking, count) for count in (40, 200)])


def main(names: list[str]) -> None:
    if unknown := set(names) - set(GROUPS):
        sys.exit(f"error: no benchmark is called {', '.join(unknown)}. Choose from: {', '.join(GROUPS)}.")
    os.environ["TQDM_DISABLE"] = "1"
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads. Medians of n repeats, [least, most].")
    for name in names or GROUPS:
        title, jobs = GROUPS[name]
        print(f"\n{name}: {title}", flush=True)
        for job in jobs:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                pool.submit(without_gradients, job).result()


if __name__ == "__main__":
    main(sys.argv[1:])
