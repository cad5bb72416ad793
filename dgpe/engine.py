"""What a run asks of an engine. All ranks make each call together."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

if TYPE_CHECKING:
    from dgpe.model.report import Report
    from dgpe.parallel.watch import Watch

COLLAPSE = "the condensate collapsed: the attraction is too strong for even a metastable state. Weaken it"


class Ending(NamedTuple):
    status: str
    reason: str


class Engine(Protocol):
    @property
    def columns(self) -> tuple[str, ...]:
        """Of the history, after the step and the time."""

    @property
    def step(self) -> int: ...

    @property
    def unit(self) -> float:
        """The size of the problem's energies."""

    def prepare(self, watch: "Watch") -> None:
        """Get ready for the next step. It may pause."""

    def ending(self) -> Ending | None:
        """A function of the state alone, so a resumed run ends at the same step."""

    def advance(self) -> tuple[float, ...]:
        """Take a step, and return its row of the history."""

    def describe(self, row: dict[str, float]) -> str:
        """A line of progress."""

    def arrays(self) -> dict[str, Any]:
        """The whole state, as host arrays and `Blocks`."""

    def measure(self, watch: "Watch", partial: dict[str, Any]) -> "Report":
        """It may pause, and leaves plain data in `partial` to take up again. The state stays as it is."""

    def profile(self, folder: Path) -> None: ...
