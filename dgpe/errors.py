"""Failures that a user can act on. Each message names the cause and the fix."""

from collections.abc import Iterable
from difflib import get_close_matches


class DgpeError(Exception):
    """A run could not be carried out. Its one argument is the message, which names the cause and the fix.

    Examples:
        >>> collapsing = {"dimension": 1, "beta": 0, "potential": "x^2/2", "domain": [-5, 5]}
        >>> try:
        ...     dgpe.refine({"problem": collapsing | {"local_energy": "-50*rho^4"}})
        ... except dgpe.DgpeError as error:
        ...     print(str(error).partition(":")[0])
        No state was found
    """

    exit_status = 1
    on_all_ranks = False  # if set, the other processes have raised it too, and all can end in order


class InputError(DgpeError, ValueError):
    """A config, a data file or an argument is wrong. It is a `DgpeError` and a `ValueError`.

    Examples:
        >>> dgpe.solve({"problem": {"dimension": 1, "betta": 10}})
        Traceback (most recent call last):
        dgpe.errors.InputError: problem.betta is not a config key. Did you mean 'beta'?
    """

    exit_status = 2


class ModuleNotGivenError(InputError):
    """A stored network has a user's module, which this process has not been given."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest known word, or lists them all when none is near."""
    by_lower_case = {name.lower(): name for name in known}
    close = get_close_matches(word.lower(), by_lower_case, n=1)
    if close:
        return f"Did you mean '{by_lower_case[close[0]]}'?"
    return f"Known names: {', '.join(by_lower_case.values())}."
