"""What a forked worker must not take over from its parent, and what it cannot do."""

import multiprocessing
import os
import re
import signal
from collections.abc import Callable


def leave_signals_to_parent() -> None:
    """A terminal or a scheduler signals the whole group, and a handler that saves or requeues a job must run once.

    SIGTERM is left to the caller, since it is how a pool ends its workers.
    """
    signal.set_wakeup_fd(-1)
    for number in signal.valid_signals() - {signal.SIGTERM}:
        if number == signal.SIGINT or callable(signal.getsignal(number)):
            # A process that ignores SIGCHLD cannot wait for a program that it starts.
            signal.signal(number, signal.SIG_DFL if number == getattr(signal, "SIGCHLD", None) else signal.SIG_IGN)


def is_due_to_fork(error: BaseException) -> bool:
    """On a machine with a GPU, torch refuses a child both autograd and CUDA once its parent has used them."""
    refusals = "fork-based multiprocessing|in forked subprocess|CUDA.* initialization error"
    return isinstance(error, RuntimeError) and re.search(refusals, str(error)) is not None


def works_when_forked(action: Callable[[], object]) -> bool:
    """Tries `action` in a child. Any other fault is left to show itself in the real work."""

    def attempt() -> None:
        leave_signals_to_parent()
        try:
            action()
        except Exception as error:
            os._exit(int(is_due_to_fork(error)))
        os._exit(0)

    child = multiprocessing.get_context("fork").Process(target=attempt)
    child.start()
    child.join()
    return child.exitcode != 1
