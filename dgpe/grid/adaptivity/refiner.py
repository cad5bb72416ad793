"""The next grid of a driver: a finer one or a wider box, unless the limit on the points or the memory forbids it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dgpe.grid.adaptivity import resolution
from dgpe.grid.adaptivity.diagnostics import ResolutionDiagnostics
from dgpe.grid.context import GridContext
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.space import Margins
from dgpe.model.domain import Domain

TOO_MANY_POINTS = "a larger grid would exceed refine.max_points"
WIDENING = 0.15  # the share by which a box grows on one side


class Growth(NamedTuple):
    """A grid that is wanted next."""

    basis: Basis
    margins: Margins | None = None  # if it is a wider box
    obstacle: str = ""  # a clause that says why it cannot be had


@dataclass(frozen=True)
class Refiner:
    """Chooses grids for work that takes `further_bytes` on a grid, beyond those of a ground state's solve."""

    context: GridContext
    further_bytes: Callable[[Basis], int] = lambda _: 0

    def lack_of_memory(self, basis: Basis) -> str:
        """Say what the work needs on a grid if that is more than there is, and else return ""."""
        devices = self.context.devices_needed(basis, self.further_bytes(basis))
        gigabytes = (self.context.bytes_needed(basis) + self.further_bytes(basis)) / 1e9
        return f"the grid {basis} needs {gigabytes:.3g} GB, which takes {devices} devices like these" if devices else ""

    def checked(self, basis: Basis, margins: Margins | None = None) -> Growth:
        """Return this grid, with any obstacle to it."""
        obstacle = TOO_MANY_POINTS if basis.size > self.context.settings.max_points else self.lack_of_memory(basis)
        return Growth(basis, margins, obstacle)

    def finer(
        self, basis: Basis, diagnostics: ResolutionDiagnostics, goal: float, tested: np.ndarray, most_points: float
    ) -> Growth:
        """Refine as the tails need to fall to the goal, within so many points. See `resolution.finer`."""
        most_points = min(most_points, self.context.settings.max_points)
        finer = resolution.finer(basis, diagnostics, goal, most_points, bool(self.context.problem.roughness), tested)
        return self.checked(finer) if finer else Growth(basis, obstacle=TOO_MANY_POINTS)

    def wider(
        self, basis: Basis, sides: np.ndarray, share: float = WIDENING, limits: Domain | None = None
    ) -> Growth | None:
        """Widen a box on these sides (d, 2): up to the problem's own or, if that is automatic, as far as V is known."""
        problem = self.context.problem
        wider = resolution.wider(basis, sides, limits or problem.limits or problem.domain, share)
        return self.checked(*wider) if wider else None
