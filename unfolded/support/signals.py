"""Ctrl-C and SIGTERM: how a run that they end says so."""

import signal
import sys
import threading
from typing import Any, NoReturn, Self

SIGNALS = (signal.SIGINT, signal.SIGTERM)


def stop(number: int, message: str) -> NoReturn:
    """As the signal would have, and so that no caller takes the run for finished."""
    if number == signal.SIGINT:
        raise KeyboardInterrupt(message)
    print(message, file=sys.stderr)
    raise SystemExit(128 + number)


class StopRequest:
    """While it is entered, a first signal only sets `number`. A second Ctrl-C is not kept waiting."""

    def __init__(self) -> None:
        self.number = 0
        self._before: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._before = {number: signal.getsignal(number) for number in SIGNALS}
        self.listen()
        return self

    def __exit__(self, *error: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def listen(self) -> None:
        """Also after another library has put its own handlers in."""
        for number in self._before:
            signal.signal(number, self._note)

    def _note(self, number: int, frame: object) -> None:
        if self.number == number == signal.SIGINT:
            raise KeyboardInterrupt
        self.number = number
