"""Measures a plan's batches on this machine's cores, and saves each.

A batch's tensors are too small for threads to share well, and threads that wait for each other fare badly on a busy
machine. So each core gets a process of its own, with one thread.
"""

import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any, Self

import torch

from unfolded.errors import InputError
from unfolded.solvers.component import is_all_shipped

Job = tuple[Any, ...]

_work: Callable[..., None] | None = None


def default_workers(models: Iterable[Any]) -> int:
    """One for each of torch's threads, unless a model is the user's own: what it changes in a worker would be lost."""
    return torch.get_num_threads() if all(map(is_all_shipped, models)) else 1


class Workers:
    """Runs `work(*job)` once for each job, in forked processes if `count` is above 1 and the system forks safely."""

    def __init__(self, work: Callable[..., None], count: int) -> None:
        self.work, self.futures = work, dict[Job, Future[None]]()
        can_fork = sys.platform == "linux" and not multiprocessing.current_process().daemon
        self.count = count if can_fork else 1
        self.pool: ProcessPoolExecutor | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self.pool is not None:
            processes = list(self.pool._processes.values())
            self.pool.shutdown(wait=False, cancel_futures=True)
            for process in processes:
                process.terminate()

    def begin(self, jobs: list[Job]) -> None:
        """Starts on `jobs`, in order. A lone job is left to this process and all its threads."""
        jobs = [job for job in jobs if job not in self.futures]
        if self.pool is None and min(self.count, len(jobs)) > 1:
            # Forked workers inherit `work`, so nothing of it needs to be picklable.
            fork = multiprocessing.get_context("fork")
            self.pool = ProcessPoolExecutor(self.count, fork, _start_worker, (self.work, os.getpid()))
        if self.pool is not None:
            self.futures |= {job: self.pool.submit(_run, *job) for job in jobs}

    def finish(self, job: Job) -> None:
        if job not in self.futures:
            return self.work(*job)
        try:
            return self.futures.pop(job).result()
        except BrokenProcessPool:
            raise InputError("A worker was killed, perhaps for memory. Lower workers, and pass resume=true.") from None


def _start_worker(work: Callable[..., None], parent: int) -> None:
    global _work
    _work = work
    torch.set_num_threads(1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)

    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()


def _run(*job: Any) -> None:
    assert _work is not None
    _work(*job)
