"""How far a motion has come."""

from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.comoving import Comoving
from dgpe.grid.measuring.observer import Rung

# The names of a checkpoint's arrays.
PLAN = "evolution-plan"
STATE = "evolution-psi"
COARSE_STATE = "evolution-twin"
INITIAL_STATE = "evolution-initial"  # if an overlap needs it


class Failure(StrEnum):
    """Why a motion has ended early."""

    COLLAPSED = "collapsed"
    BROKEN = "broken"  # by NaN
    BLOWN_UP = "blown up"  # by a gain


@dataclass
class MotionProgress:
    """With ψ and the coarse solution, this is all that a resumed motion needs. Times are in the solver's units."""

    identity: str  # of the changes, the first state, the tolerance and the spacing of the frames
    duration: float
    spacing: float  # of the frames
    basis: Basis
    is_compiled: bool  # whether a grid that would fit the host has so many steps that a device takes them
    first_spacings: list[float]
    first_peak: float
    first_edges: list[list[float]]
    least_tail: float = 0.0  # that is not worth refining, since the first state or V is not resolved on any grid
    attempt: int = 0  # each begins at the time 0, and is stricter than the last
    tolerance_factor: float = 1.0  # the factor on the tolerance, for the choice of steps and grids
    avoids_resonance: bool = False  # in its steps, as every attempt but the first is
    earlier_error: float = np.inf  # at the end of the attempt before
    step: int = 0  # of the run
    time: float = 0.0
    frames: int = 0  # recorded so far, with that of the time 0
    is_continued: bool = False  # whether it has ended once, and so keeps its frames whatever its error
    time_step: float = np.inf  # of the coarse solution, at most
    unchecked_steps: int = 0  # since that was last checked, or −1 if it is due
    time_steps: int = 0  # of ψ so far
    tail: float = 0.0  # the largest, now
    error: float = 0.0  # of the density, as a share of its peak
    highest_edge: float = 0.0  # the amplitude that has been at a wall of an automatic box, or at an edge that turns
    lost_at: float | None = None  # the time at which the coarse solution was first far off
    wall_at: float | None = None  # the time at which the cloud reached a wall
    obstacles: dict[str, float] = field(default_factory=dict)  # what has kept the grid from growing, and since when
    failure: Failure | None = None
    step_growth: float = 1.5  # the factor on the time step that its next check begins with
    looser_tolerance: float | None = None  # that a first state which is not smooth has got in place of the default
    hidden: float = 0.0  # the error from all that the grids have not seen of the first state and the Hamiltonian
    distance: float = 0.0  # from the coarse solution: now, or a share of an earlier one, since it may pass through 0
    aliased: float = 0.0  # the largest amplitude that has been beyond a grid's waves, which a finer one does not mend
    has_hidden_structure: bool = False  # in V, that no grid which is allowed resolves

    comoving: Comoving | None = None  # the coordinates of the grid now, unless they are the laboratory's
    masses: list[float] = field(default_factory=list)  # which the phase of those depends on
    followed_axes: list[bool] = field(default_factory=list)  # along which they move
    longest_leg: float = np.inf  # the time after which they are chosen anew, at the latest
    may_follow: bool = True  # unless an attempt before this one `has_met_wall`
    has_met_wall: bool = False  # of the user's box, which a comoving grid does not have

    norm: float = 1.0  # against which the amplitudes count
    layer: float = 0.0  # the width of that around an open box
    reflects: bool = False  # whether this attempt has needed a wider one

    rungs: dict[str, Rung] = field(default_factory=dict)  # of the user's observables, by name
    observables_error: float = 0.0  # the largest at the last frame, as a share of what each can span
    initial_basis: Basis | None = None  # of the `INITIAL_STATE`

    @property
    def worst_error(self) -> float:
        """That of the density or of an observable."""
        return max(self.error, self.observables_error)

    @property
    def phases(self) -> np.ndarray | None:
        """Those that ψ has beyond what the grid holds. See `Comoving.phases`."""
        return self.comoving.phases(np.array(self.masses)) if self.comoving else None
