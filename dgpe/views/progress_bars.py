"""A run's progress for someone who watches: a live bar in a terminal or in a notebook."""

import html
import sys
import time
from typing import Protocol

_SECONDS_BETWEEN_UPDATES = 0.2  # of a notebook, which is sent a message for each


class ProgressBar(Protocol):
    """A line that is rewritten in place."""

    def show(self, text: str, share: float | None) -> None:
        """Show a text, and the share of the work that is done if that is known."""

    def close(self) -> None:
        """Stop changing the line."""


class TerminalBar:
    """A bar on standard error, whose last state stays on the screen."""

    def __init__(self) -> None:
        from rich import progress
        from rich.console import Console

        console = Console(stderr=True)
        columns = (progress.TextColumn("{task.description}", markup=False), progress.BarColumn())
        # What is printed meanwhile goes above the bar, unless it is meant for a file.
        self._bar = progress.Progress(
            *columns, progress.TimeElapsedColumn(), console=console, redirect_stdout=sys.stdout.isatty()
        )
        self._task = self._bar.add_task("", total=None)
        self._bar.start()
        console.show_cursor(True)  # a process that is killed could not bring it back

    def show(self, text: str, share: float | None) -> None:
        self._bar.update(self._task, description=text, total=None if share is None else 1, completed=share)

    def close(self) -> None:
        self._bar.stop()


class NotebookBar:
    """An HTML bar in the cell's output, which needs no widgets. It is removed when it is closed."""

    def __init__(self) -> None:
        from IPython.display import display

        self._started = time.monotonic()
        self._shown_at = -_SECONDS_BETWEEN_UPDATES
        self._handle = display({"text/plain": ""}, raw=True, display_id=True)

    def show(self, text: str, share: float | None) -> None:
        seconds = time.monotonic() - self._started
        if seconds - self._shown_at >= _SECONDS_BETWEEN_UPDATES:
            self._shown_at = seconds
            line = f"{text}  {seconds:.0f} s"
            value = "" if share is None else f' value="{share:.3f}"'
            markup = f"<progress{value}></progress> <code>{html.escape(line)}</code>"
            self._handle.update({"text/html": markup, "text/plain": line}, raw=True)

    def close(self) -> None:
        self._handle.update({"text/plain": ""}, raw=True)


def bar_for_the_screen() -> type[ProgressBar] | None:
    """Return the kind of bar that this process can show, or None if its output goes to a file."""
    ipython = sys.modules.get("IPython")
    if ipython and hasattr(ipython.get_ipython(), "kernel"):
        return NotebookBar
    return TerminalBar if sys.stderr and sys.stderr.isatty() else None
