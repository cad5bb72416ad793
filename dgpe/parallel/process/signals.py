"""Requests to stop with a checkpoint. Imports no JAX, so that the handlers are in place from the first moment."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any


class StopRequest:
    """This process's clock and signal flag."""

    def __init__(self, started: float | None = None) -> None:
        self.started = time.monotonic() if started is None else started
        self.signal_name = ""

    @property
    def elapsed(self) -> float:
        """The seconds since the job began."""
        return time.monotonic() - self.started

    def _note(self, number: int, _: FrameType | None) -> None:
        self.signal_name = signal.Signals(number).name
        if number == signal.SIGINT:
            signal.signal(signal.SIGINT, signal.SIG_DFL)  # a second Ctrl-C ends the process at once

    def listen(self, *more: signal.Signals) -> dict[signal.Signals, Any]:
        """Catch SIGUSR1, SIGTERM and `more`, and return the earlier handlers."""
        if threading.current_thread() is not threading.main_thread():
            return {}
        return {number: signal.signal(number, self._note) for number in (signal.SIGUSR1, signal.SIGTERM, *more)}

    @contextmanager
    def listening(self) -> Iterator["StopRequest"]:
        """Catch the first two for the duration of a block."""
        earlier = self.listen()
        try:
            yield self
        finally:
            for number, handler in earlier.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
