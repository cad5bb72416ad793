"""How far a motion has come, and its stored spelling."""

import json
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from dgpe.grid.basis import Basis
from dgpe.grid.records import basis_record, read_basis

# The names of a checkpoint's arrays.
PLAN = "evolution-plan"
STATE = "evolution-psi"
TWIN = "evolution-twin"


class Fate(StrEnum):
    """Why a motion has ended early."""

    COLLAPSED = "collapsed"
    BROKEN = "broken"  # by NaN


@dataclass
class MotionProgress:
    """With ψ and its twin, this is all that a resumed motion needs. Times are in the solver's units."""

    identity: str  # of the changes, the first state, the tolerance and the spacing of the frames
    duration: float
    spacing: float  # of the frames
    basis: Basis
    is_compiled: bool  # whether a grid that would fit the host has so many steps that a device takes them
    first_spacings: list[float]
    first_peak: float
    first_edges: list[list[float]]
    least_tail: float = 0.0  # that a first state with a jump or a singularity has, on any grid
    attempt: int = 0  # each begins at the time 0, and is stricter than the last
    strictness: float = 1.0  # the factor on the tolerance, for the choice of steps and grids
    is_cautious: bool = False  # in its steps, as every attempt but the first is
    earlier_error: float = np.inf  # at the end of the attempt before
    step: int = 0  # of the run
    time: float = 0.0
    frames: int = 0  # recorded so far, with that of the time 0
    is_continued: bool = False  # whether it has ended once, and so keeps its frames whatever its error
    time_step: float = np.inf  # of the twin, at most
    unchecked_steps: int = 0  # since that was last checked, or −1 if it is due
    time_steps: int = 0  # of ψ so far
    tail: float = 0.0  # the largest, now
    error: float = 0.0  # of the density, as a share of its peak
    highest_edge: float = 0.0  # the amplitude that has been at a wall of an automatic box, or at an edge that turns
    lost_at: float | None = None  # the time at which the twin was first far off
    wall_at: float | None = None  # the time at which the cloud reached a wall
    obstacles: dict[str, float] = field(default_factory=dict)  # what has kept the grid from growing, and since when
    fate: Fate | None = None

    def as_array(self) -> np.ndarray:
        """Spell it as JSON."""
        record = vars(self) | {"basis": basis_record(self.basis)}
        return np.frombuffer(json.dumps(record, default=lambda array: array.tolist()).encode(), np.uint8)

    @classmethod
    def from_array(cls, array: np.ndarray) -> "MotionProgress":
        """Read that."""
        record = json.loads(array.tobytes())
        return cls(**record | {"basis": read_basis(record["basis"]), "fate": record["fate"] and Fate(record["fate"])})
