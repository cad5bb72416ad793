"""What a run asks of an engine. All ranks make each call together."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from dgpe.model.results.report import Ending, Report
from dgpe.parallel.blocks import Blocks, StoredBlocks
from dgpe.parallel.process.watch import Watch

if TYPE_CHECKING:
    from jax.sharding import Mesh

# An engine's whole state by name. Sharded arrays are `Blocks` on their way to a checkpoint, and `StoredBlocks` back.
StateArrays = dict[str, np.ndarray | Blocks | StoredBlocks]

# Gives the run's devices. The first call starts JAX, which a small grid never needs.
MeshSource = Callable[[], "Mesh"]

# The finished part of a measurement that was paused, as JSON data of the engine's own.
PartialEvaluation = dict[str, Any]


class Engine(Protocol):
    """A solver that works in steps, and can give up its state after any of them."""

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the values that `advance` returns, for the history."""

    @property
    def step(self) -> int:
        """The number of steps taken, in this job and those before it."""

    @property
    def energy_scale(self) -> float:
        """The size of the problem's energies, whatever constant V has."""

    def prepare(self, watch: Watch) -> None:
        """Get ready for the next step. It may raise `Pause`."""

    def review(self) -> None:
        """Take the decisions that fall between two steps, such as to grow. It may raise `Pause`."""

    def ending(self) -> Ending | None:
        """Tell how the run has ended, if it has. This changes nothing, and a resumed run ends alike."""

    def advance(self, most: int) -> list[tuple[float, ...]]:
        """Take at most so many steps, and return the rows of the history that the last of them have."""

    def describe(self, row: dict[str, float]) -> str:
        """Sum up a row of the history in a line of progress."""

    def arrays(self) -> StateArrays:
        """Return the whole state, for a checkpoint."""

    def measure(self, watch: Watch, partial: PartialEvaluation) -> Report:
        """Measure the state, and leave it as it is. On a `Pause`, `partial` holds what is done, to go on from."""

    def profile(self, folder: Path) -> None:
        """Report where the time goes, and write any traces to `folder`."""
