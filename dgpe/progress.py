"""What a run tells its caller while it works."""

import time
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager


class Progress:
    """Keeps the time per phase, and is otherwise silent except for warnings. The command line subclasses it."""

    def __init__(self) -> None:
        self.timings: dict[str, float] = defaultdict(float)

    @contextmanager
    def timed(self, phase: str) -> Iterator[None]:
        start = time.monotonic()
        try:
            yield
        finally:
            self.timings[phase] += time.monotonic() - start

    def say(self, text: str) -> None:
        """A stage of the run begins."""

    def step(self, row: dict[str, float], text: str) -> None:
        """A row of the history is ready, and a line that sums it up."""

    def warn(self, text: str) -> None:
        warnings.warn(text, stacklevel=2)
