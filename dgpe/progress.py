"""What a run tells its caller while it works."""

import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


class Progress:
    """Keeps the time per phase, and is otherwise silent except for warnings. The command line subclasses it."""

    def __init__(self) -> None:
        self.timings: dict[str, float] = defaultdict(float)
        self.share_done: float | None = None  # of the work, where an engine knows it
        # Gives the `StoredRun` that the run under way would leave now. All ranks must call it together.
        self.snapshot: Callable[[], Any] | None = None

    @contextmanager
    def timed(self, phase: str) -> Iterator[None]:
        """Add the time that a block takes to that of a phase."""
        start = time.monotonic()
        try:
            yield
        finally:
            self.timings[phase] += time.monotonic() - start

    def say(self, text: str) -> None:
        """Announce that a stage of the run begins."""

    def advise(self, text: str) -> None:
        """Tell someone who is watching what they should know, without raising a warning."""
        self.say(text)

    def step(self, row: dict[str, float], text: str) -> None:
        """Take a new row of the history, and a line that sums it up."""

    def warn(self, text: str) -> None:
        """Pass on a warning."""
        warnings.warn(text, stacklevel=2)
