"""What a callback is given after each step."""

from collections.abc import Callable
from functools import cached_property

from dgpe.api.solution import Solution
from dgpe.errors import InputError
from dgpe.progress import Progress


class Step(dict[str, float]):
    """The figures of a step, by name.

    Attributes:
        state (Solution): The run as it is now, with `psi`, `density`, `expect` and `marginal`, and no results yet. It
            is copied only if the callback asks for it, which all ranks must then do. The grid takes several steps of
            a ground state at once, and gives the state after the last of those.
    """

    def __init__(self, row: dict[str, float], progress: Progress) -> None:
        super().__init__(row)
        self._snapshot = progress.snapshot

    @cached_property
    def state(self) -> Solution:
        if self._snapshot is None:
            raise InputError("The run has gone on since that step. Read step.state within the callback, and keep that.")
        return Solution._of(self._snapshot(), lambda _: None, None)

    def __reduce__(self) -> tuple[type, tuple[dict[str, float]]]:
        return dict, (dict(self),)


Callback = Callable[[Step], object]


def for_rows(callback: Callback | None) -> Callable[[dict[str, float], Progress], None] | None:
    """Return what hands each row of a run to a user's callback."""
    if callback is None:
        return None
    if not callable(callback):
        raise InputError(f"callback must be a function of one argument, not {type(callback).__name__}.")

    def hand_over(row: dict[str, float], progress: Progress) -> None:
        step = Step(row, progress)
        try:
            callback(step)
        finally:
            step._snapshot = None

    return hand_over
