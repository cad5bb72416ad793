"""How far the search for the modes has come."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.modes.spectrum import Spectrum
from dgpe.grid.modes.symmetries import Symmetries

# The names of a checkpoint's arrays.
PLAN = "modes-plan"
STATE = "modes-psi"  # the state on the grid of the modes
BLOCK = "modes-block"  # the solver's vectors
SHAPES = "modes-shapes"  # u and v of each mode, once they are found


class Phase(StrEnum):
    """What is done on one grid, in this order."""

    RELAXING = "relaxing"  # the state, to more digits than its energy needs
    CURVATURES = "curvatures"  # finding the negative directions of M, on the first grid
    MODES = "modes"
    DONE = "done"


@dataclass(frozen=True)
class ModeSettings:
    """What is asked for."""

    count: int
    tolerance: float


@dataclass
class ModeProgress:
    """With the arrays above, this is all that a resumed search needs."""

    asked: ModeSettings
    basis: Basis
    symmetries: Symmetries
    phase: Phase = Phase.RELAXING
    ordinary: int = 0  # the vectors of the block besides the anomalous ones, or 0 before there is a block of modes
    steps: int = 0  # in this phase
    milestone: tuple[int, float] = (0, np.inf)  # the last of those that halved the error, and that error
    state_error: float = np.inf  # of M, from the relaxation
    spectrum: Spectrum | None = None  # on the last grid that has one
    spectrum_shape: tuple[int, ...] = ()  # of that grid, or empty if it had another box
    state_tail: float = np.inf  # on that grid
    widenings: int = 0
    state_energy: float = np.inf  # on the present grid
    obstacle: str = ""  # why the tolerance was not reached
