"""Running inside a caller's process: telling it of the progress, and leaving it as it was."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from traceback import walk_stack

from dgpe.parallel.process.caller_settings import library_defaults
from dgpe.parallel.process.signals import StopRequest
from dgpe.parallel.ranks import is_leader
from dgpe.progress import Progress
from dgpe.views.progress_bars import ProgressBar, bar_for_the_screen

RowTaker = Callable[[dict[str, float], Progress], None]


def _callers_level() -> int:
    """Count the frames up to the caller's own code, whose line a warning should show."""
    package = str(Path(__file__).parent.parent) + os.sep
    frames = enumerate(walk_stack(sys._getframe(1)), 1)
    return next((level for level, (frame, _) in frames if not frame.f_code.co_filename.startswith(package)), 1)


class CallerProgress(Progress):
    """Passes each step to the caller's function, and shows it if someone is watching."""

    def __init__(self, callback: RowTaker | None, is_shown: bool) -> None:
        super().__init__()
        self._callback = callback
        self._make_bar = bar_for_the_screen() if is_shown else None
        self._bar: ProgressBar | None = None

    def _show(self, text: str) -> None:
        if self._make_bar and is_leader():
            self._bar = self._bar or self._make_bar()
            self._bar.show(text, self.share_done)

    def say(self, text: str) -> None:
        self._show(text)

    def advise(self, text: str) -> None:
        if self._make_bar and is_leader():
            self.close()
            print(text, file=sys.stderr, flush=True)

    def step(self, row: dict[str, float], text: str) -> None:
        self._show(text)
        if self._callback is not None:
            self._callback(row, self)

    def warn(self, text: str) -> None:
        self.close()
        warnings.warn(text, stacklevel=_callers_level())

    def close(self) -> None:
        """End the bar, if there is one."""
        if self._bar:
            self._bar.close()
            self._bar = None


@contextmanager
def in_callers_process(
    callback: RowTaker | None, is_shown: bool, is_kept: bool
) -> Iterator[tuple[StopRequest, Progress]]:
    """Set the process up for a run, for the duration of a block. Signals are caught only for a run that `is_kept`."""
    stop = StopRequest()
    progress = CallerProgress(callback, is_shown)
    with ExitStack() as contexts:
        contexts.callback(progress.close)
        contexts.enter_context(library_defaults())
        if is_kept:
            contexts.enter_context(stop.listening())
        yield stop, progress
