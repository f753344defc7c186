"""Clocks, and the lines that a benchmark reports."""

import resource
import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch


@dataclass(frozen=True)
class Timing:
    """Seconds per unit of work in each repeat."""

    seconds: list[float]

    @property
    def median(self) -> float:
        return statistics.median(self.seconds)

    def __str__(self) -> str:
        low, median, high = (
            f"{1e3 * x:.{2 if x < 0.1 else 0}f}" for x in (min(self.seconds), self.median, max(self.seconds))
        )
        return f"{median} ms" + (f" [{low}, {high}]" if len(self.seconds) > 1 else "") + f", n = {len(self.seconds)}"


def timed(work: Callable[[], Any], repeats: int, units: int = 1, warm_up: bool = True) -> Timing:
    if warm_up:
        work()
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        seconds.append((time.perf_counter() - started) / units)
    return Timing(seconds)


def without_gradients(job: Callable[[], None]) -> None:
    with torch.no_grad():
        job()


def peak_megabytes() -> float:
    """Of this process so far, the 0.3 GB of torch itself included."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def report(label: str, timing: Timing, remark: str = "") -> None:
    print(f"  {label:<34}{timing!s:<46}peak {peak_megabytes():5.0f} MB  {remark}", flush=True)


def report_ratio(label: str, slow: Timing, fast: Timing, target: str) -> None:
    low, high = min(slow.seconds) / max(fast.seconds), max(slow.seconds) / min(fast.seconds)
    print(f"  => {label}: {slow.median / fast.median:.1f} [{low:.1f}, {high:.1f}]  ({target})", flush=True)
