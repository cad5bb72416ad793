"""How far a descent has come. With its fields, this is all that a resumed one needs."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.adaptivity.diagnostics import ResolutionDiagnostics
from dgpe.grid.adaptivity.errors import EarlierIterate, Measurement
from dgpe.grid.adaptivity.hidden import Hidden
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.measuring.observer import Rung
from dgpe.grid.multistart.signature import Signature
from dgpe.grid.solvers.minimiser import Iterate, MinimiserMemory, WorkFields
from dgpe.model.results.report import Values

Row = tuple[float, ...]  # of the history: the energy, μ, the residual, and the points of the grid


class Purpose(StrEnum):
    """Why a descent is made, which decides how far it goes."""

    IDENTIFY = "identify"  # a start of the search, until one coarse grid shows which minimum it leads to
    ASSESS = "assess"  # the same start, if that minimum is new, until two grids give its energy an error bar
    FOLLOW = "follow"  # a step of a continuation in the number of atoms, on one coarse grid
    POLISH = "polish"  # a candidate for the result, to the user's tolerance


class Outcome(StrEnum):
    """How a descent has ended."""

    MINIMUM = "minimum"  # or the level that was sought
    STALLED = "stalled"  # the iteration stopped making progress
    SADDLE = "saddle"  # stationary, and ways down kept turning up
    COLLAPSED = "collapsed"
    UNBOUND = "unbound"  # only the box holds a cloud that attraction should hold
    SINGULAR = "singular"  # the energy falls further on every grid
    BROKEN = "broken"  # NaN
    DEGENERATE = "degenerate"  # the level from which a branch was to be followed
    FOLDED = "folded"  # that branch turns back
    LOST = "lost"  # it could not be followed
    OUTGROWN = "outgrown"  # one rank cannot go on by itself

    @property
    def has_state(self) -> bool:
        """Whether the descent has found a state that can be reported."""
        return self in (Outcome.MINIMUM, Outcome.STALLED, Outcome.SADDLE)


class LastIterate(NamedTuple):
    """What the last step of relaxing has measured. The first two have V's floor added again."""

    energy: float
    chemical_potential: float
    residual: float
    decrement: float
    multipliers: np.ndarray

    @classmethod
    def of(cls, iterate: Iterate, floor: float) -> "LastIterate":
        """Sum up an iterate whose energies count from this floor."""
        energy = iterate.energy + floor
        return cls(energy, iterate.chemical_potential + floor, iterate.residual, iterate.decrement, iterate.multipliers)

    def row(self, points: int) -> Row:
        """Return its row of the history, on a grid of so many points."""
        return (self.energy, self.chemical_potential, self.residual, points)


class BestSoFar(NamedTuple):
    """The last real progress of a relaxation, by which a stall is recognised."""

    decrement: float = np.inf
    step: int = 0  # that made it
    later_gain: float = 0.0  # of the energy, in the steps since


class ExtraSteps(NamedTuple):
    """Further steps past the goal, for a state that may have soft modes.

    There may be several, and the decrement hardly shows an error along any. How far the values still move
    in these steps does.
    """

    values: Values  # at the goal
    last_step: int


@dataclass
class LevelProgress:
    """The further numbers of a descent to `problem.level`."""

    rounds: int = 0  # of the block's iterations on this grid
    widenings: int = 0  # of the box, for the linear levels
    energies: np.ndarray | None = None  # of those, up to the one after the level
    is_degenerate: bool = False
    is_on_branch: bool = False  # whether the level has been found, and is followed as the interactions rise
    atoms: float = 0.0  # the share of the problem's atoms at which it stands
    stride: float = 1.0  # by which that is to rise next
    steepness: float = 0.0  # of the branch there: the change of ψ over the relative one of the atoms
    curvatures: np.ndarray | None = None  # the Hessian's lowest eigenvalues there, once ψ has settled on this grid
    bifurcations: list[float] = field(default_factory=list)  # the shares at which one of those has changed its sign


@dataclass
class DescentState:
    """The numbers of a descent. It is relaxing or, while `mode_search` is set, checking, until `outcome` is set."""

    start: int  # the number of its start
    purpose: Purpose
    is_serial: bool  # whether each rank works by itself, on its host or on one device
    basis: Basis
    first_shape: tuple[int, ...]  # of the grid that it began on
    diagnostics: ResolutionDiagnostics
    atoms: float = 1.0  # the multiple of the problem's atoms, which differs from 1 only in a continuation
    outcome: Outcome | None = None

    # The relaxation on the present grid.
    relaxation: MinimiserMemory | None = None
    in_single_precision: bool = False
    is_magnetic: bool = False  # whether it has the preconditioner of `magnetic`
    last: LastIterate | None = None
    best: BestSoFar = field(default_factory=BestSoFar)
    earlier: EarlierIterate | None = None
    first_kinetic: float = np.inf  # on entering the grid, against which a collapse shows
    tightening: float = 1.0  # of the goal, because of a soft mode
    extra_steps: ExtraSteps | None = None
    node_removals: int = 0
    has_stalled: bool = False
    may_be_on_slope: bool = False  # whether an assessment has ended for lack of progress, short of its goal

    # The check for a way down.
    mode_search: MinimiserMemory | None = None
    curvature: float | None = None  # the Hessian's lowest eigenvalue, or None if this state has not been checked
    escapes: int = 0
    expected_floor: float = -np.inf  # below which the energy on this grid falls only if the state has passed a saddle
    has_left_saddle: bool = False
    is_saddle: bool = False

    # The sequence of grids.
    settled_basis: Basis | None = None  # the first grid that did not pin the state, from which ψ is carried on
    may_cut_box: bool = False  # whether this is the start that has yet to find the box of its search
    obstacle: str = ""  # to a finer grid
    energies: list[float] = field(default_factory=list)  # on the last few grids
    before: Measurement | None = None  # on the grid before this one
    measurement: Measurement | None = None  # on the last grid, once the descent has ended
    coarse_signature: Signature | None = None  # by which other starts that lead to the same minimum are recognised
    hidden: Hidden = field(default_factory=Hidden)  # of V and the profiles, as the last relaxed state weighs them
    rungs: dict[str, Rung] = field(default_factory=dict)  # of the user's observables, by name
    level_progress: LevelProgress | None = None


class DescentFields(NamedTuple):
    """The fields of a descent."""

    psi: Array
    mode: Array | None = None  # the softest one: as far as it has been found, or from the last check
    work: WorkFields | None = None  # of the minimiser that is under way


@dataclass(frozen=True)
class SavedDescent:
    """A descent at rest, from which it can be resumed or another one begun."""

    state: DescentState
    fields: DescentFields
