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
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from itertools import chain, islice
from typing import Any, Self

import torch

from unfolded.solvers.component import is_all_shipped
from unfolded.support.errors import InputError, notify
from unfolded.support.forks import is_due_to_fork, leave_signals_to_parent
from unfolded.support.limits import core_limit, memory_limit

Job = tuple[Any, ...]

# For each worker: enough that none idles behind a slow batch.
JOBS_AHEAD = 16
# What the program takes without any frames, and what a forked worker adds to that.
PROGRAM_GB = 0.5
WORKER_GB = 0.2

_KILLED = "A worker was killed, perhaps for memory. Lower workers, and pass resume=true."
_work: Callable[..., None] | None = None


def default_workers(models: Iterable[Any], batch_gb: float = 0.0) -> int:
    """One for each of torch's threads, within this job's share of the machine. Each holds a batch of `batch_gb`.

    A model of the user's own gets none: what it changes in a worker would be lost.
    """
    if not all(map(is_all_shipped, models)):
        return 1
    fitting = (memory_limit() / 2**30 - PROGRAM_GB) / (batch_gb + WORKER_GB)
    return max(1, int(min(torch.get_num_threads(), core_limit(), fitting)))


class Workers:
    """Runs `work(*job)` once for each job, in forked processes if `count` is above 1 and the system forks safely."""

    def __init__(self, work: Callable[..., None], count: int) -> None:
        self.work, self.futures = work, dict[Job, Future[None]]()
        can_fork = sys.platform == "linux" and not multiprocessing.current_process().daemon
        self.count = count if can_fork else 1
        self.pool: ProcessPoolExecutor | None = None
        self.waiting: Iterator[Job] = iter(())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._close()

    def begin(self, jobs: Iterable[Job]) -> None:
        """Starts on `jobs` in order, taking a few at a time. A lone job is left to this process and all its threads."""
        if self.count == 1:
            return
        jobs = iter(jobs)
        first = list(islice(jobs, 2))
        if self.pool is None and len(first) > 1:
            # Forked workers inherit `work`, so nothing of it needs to be picklable.
            fork = multiprocessing.get_context("fork")
            self.pool = ProcessPoolExecutor(self.count, fork, _start_worker, (self.work, os.getpid()))
        self.waiting = chain(first, jobs)
        self._submit()

    def finish(self, job: Job) -> None:
        """Jobs are to be finished in the order in which they were begun."""
        if job not in self.futures:
            return self.work(*job)
        try:
            self.futures.pop(job).result()
        except BrokenProcessPool:
            raise InputError(_KILLED) from None
        except RuntimeError as error:
            if not is_due_to_fork(error):
                raise
            notify("Workers cannot use autograd or a GPU once this program has, so it goes on in one process.")
            self._close()
            self.work(*job)
        self._submit()

    def _submit(self) -> None:
        if self.pool is None:
            return
        try:
            for job in islice(self.waiting, max(JOBS_AHEAD * self.count - len(self.futures), 0)):
                self.futures[job] = self.pool.submit(_run, *job)
        except BrokenProcessPool:
            raise InputError(_KILLED) from None

    def _close(self) -> None:
        if self.pool is not None:
            processes = list(self.pool._processes.values())
            self.pool.shutdown(wait=False, cancel_futures=True)
            for process in processes:
                # One that has only just started still has its parent's handler of SIGTERM.
                process.kill()
        self.pool, self.count, self.futures = None, 1, {}


def _start_worker(work: Callable[..., None], parent: int) -> None:
    global _work
    _work = work
    leave_signals_to_parent()
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    torch.set_num_threads(1)

    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()


def _run(*job: Any) -> None:
    assert _work is not None
    _work(*job)
