"""Progress on standard error, and the result on standard output."""

import math
import sys
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from dgpe.progress import Progress
from dgpe.views.progress_bars import TerminalBar

if TYPE_CHECKING:
    from dgpe.store.result import Result

_SECONDS_BETWEEN_LINES = 5


class Display(Progress):
    """A live bar on a terminal, plain lines elsewhere, and nothing on ranks other than the first."""

    def __init__(self, is_first_rank: Callable[[], bool]) -> None:
        super().__init__()
        self._is_first_rank = is_first_rank
        self._bar: TerminalBar | None = None
        self._printed_at = -math.inf

    @property
    def audible(self) -> bool:
        """Whether this rank is the one that prints."""
        return self._is_first_rank()

    def say(self, text: str) -> None:
        self.close()
        if self.audible:
            print(text, file=sys.stderr, flush=True)

    def warn(self, text: str) -> None:
        self.say(f"warning: {text}")

    def step(self, row: dict[str, float], text: str) -> None:
        if self.audible and sys.stderr.isatty():
            self._bar = self._bar or TerminalBar()
            self._bar.show(text, self.share_done)
        elif time.monotonic() - self._printed_at > _SECONDS_BETWEEN_LINES:
            self._printed_at = time.monotonic()
            self.say(f"{text}  {row['seconds']:.0f} s")

    def close(self) -> None:
        """Remove the live bar, if there is one."""
        if self._bar:
            self._bar.close()
            self._bar = None


def print_result(result: "Result", as_json: bool, display: Display) -> int:
    """Print a result and its warnings, and return the exit status."""
    display.close()
    if display.audible:
        print(result.to_json().rstrip() if as_json else result, flush=True)
    for warning in result.warnings:
        display.warn(warning)
    if result.status == "diverged":
        display.say(f"error: diverged: {result.reason}.")
    return result.exit_status
