"""When a run must pause."""

from concurrent.futures import Future, wait
from typing import TypeVar

import numpy as np

from dgpe.parallel.process.signals import StopRequest
from dgpe.parallel.ranks import gather_numbers

Result = TypeVar("Result")


class Pause(Exception):
    """Raised on all ranks at the same point, when one of them must stop."""


class Watch:
    """Asks all ranks, between units of work, whether one has had a signal or is running out of time."""

    def __init__(self, request: StopRequest, max_seconds: float | None = None) -> None:
        self.request = request
        self.max_seconds = max_seconds
        self._last = request.elapsed
        self._longest = 0.0

    def check(self, flag: bool = False) -> np.ndarray:
        """Raise `Pause` if any rank must stop, and else return every rank's `flag`."""
        now = self.request.elapsed
        self._last, self._longest = now, max(now - self._last, 0.99 * self._longest)
        late = False
        if self.max_seconds is not None:
            # Room for one more unit of work, which may be a step with a sketch, and for the save.
            late = now + 2 * self._longest + min(3 + 0.01 * self.max_seconds, self.max_seconds / 4) > self.max_seconds
        signalled, late_ranks, flags = gather_numbers(bool(self.request.signal_name), late, flag).T
        if signalled.any():
            raise Pause(f"rank {signalled.argmax()} was asked to stop" if len(flags) > 1 else self.request.signal_name)
        if late_ranks.any():
            raise Pause(f"run.max_seconds = {self.max_seconds:g} was nearly used up")
        return flags

    def result(self, future: "Future[Result]") -> Result:
        """Wait for work in the background, on all ranks, while still answering requests to stop."""
        while True:
            self._last = self.request.elapsed  # tracing and waiting say nothing about the length of a step
            if self.check(future.done()).all():
                return future.result()
            wait([future], timeout=0.1)
