"""Failures that a user can act on. Each message names the cause and the fix."""

from collections.abc import Iterable
from difflib import get_close_matches


class DgpeError(Exception):
    """A run could not be carried out."""

    exit_status = 1
    on_all_ranks = False  # if set, the other processes have raised it too, and all can end in order


class InputError(DgpeError, ValueError):
    """A config, a data file or an argument is wrong."""

    exit_status = 2


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest known word, or lists them all when none is near."""
    by_lower_case = {name.lower(): name for name in known}
    close = get_close_matches(word.lower(), by_lower_case, n=1)
    if close:
        return f"Did you mean '{by_lower_case[close[0]]}'?"
    return f"Known names: {', '.join(by_lower_case.values())}."
