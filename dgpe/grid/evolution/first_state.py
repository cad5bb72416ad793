"""The state at the time 0, on a grid and in a box that hold it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array
from dgpe.errors import InputError
from dgpe.grid.adaptivity import resolution
from dgpe.grid.adaptivity.refiner import Growth
from dgpe.grid.context import GridContext
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.space import Space
from dgpe.grid.equation import Equation, Numbers
from dgpe.grid.evolution import measures
from dgpe.grid.evolution.grids import MOST_EDGE, MOST_TAIL, Grids
from dgpe.grid.evolution.measures import MotionDiagnostics
from dgpe.grid.ground_state.handover import StationaryState, converge_further
from dgpe.grid.solvers.minimiser import Energy, Minimiser
from dgpe.model.guess import MeshFunction
from dgpe.parallel.ranks import on_leader

_HEADROOM = 0.3  # of the limits, so that the first steps do not call for another grid
STATE_DIGITS = 1e-3  # the error of a ground state, over the tolerance
_ALIASED = 0.05  # a tail above this says nothing of how the spectrum falls
_LEAST_FALL = 2  # of the tail of a smooth state, from one grid to the next
_MOST_SLOW_GRIDS = (14, 6, 3)  # in 1D, 2D and 3D, after which a state counts as not smooth

# Gives the state on a grid, in any normalisation.
Maker = Callable[[Space, Growth], Array]


class FirstState(NamedTuple):
    """A normalised, complex ψ."""

    equation: Equation
    psi: Array
    diagnostics: MotionDiagnostics
    least_tail: float = 0.0  # 0 for a state that is smooth
    obstacle: str = ""  # to the grid that it would need


def on_grid(space: Space, function: MeshFunction) -> Array:
    """Tabulate a function."""
    first, *others = (axis.points for axis in space.axes)
    return space.build(lambda rows: function([first[rows], *others]))


def from_function(function: MeshFunction) -> Maker:
    """Return the `Maker` that takes a function as it is."""
    return lambda space, _: on_grid(space, function)


class GroundState:
    """A `Maker` that takes a stationary state to each grid, and converges it there."""

    def __init__(self, context: GridContext, state: StationaryState, tolerance: float) -> None:
        self._context = context
        self._diagnostics = state.diagnostics
        self._error = STATE_DIGITS * tolerance
        self._basis = state.equation.space.basis
        self._psi = state.psi

    def __call__(self, space: Space, growth: Growth) -> Array:
        equation = Equation.tabulate(self._context.problem, space, self._context.floor)
        minimiser = Minimiser.begin(equation, Energy(), space.resampled(self._psi, self._basis, growth.margins))
        is_done = False
        while not is_done:
            _, is_done = converge_further(self._context, minimiser, self._diagnostics, self._error)
        self._basis = space.basis
        self._psi = minimiser.psi
        return self._psi


def coarsest_basis(grids: Grids, ground: StationaryState, tolerance: float) -> Basis:
    """Return the grid from which a ground state sets out.

    Where V is rough, the energy's digits take a far finer grid than the motion's do, and the work of a motion grows
    as the power d + 2 of the points along an axis.
    """
    own = ground.equation.space.basis
    if not ground.equation.problem.roughness:
        return own
    growth = Growth(Basis(own.domain, np.minimum(resolution.first_basis(ground.equation.problem).shape, own.shape)))
    while growth.basis.size < own.size:
        state = _state_on(grids, lambda space, _: space.resampled(ground.psi, own), None, growth)
        finer = grids.finer(growth.basis, state.diagnostics.tails, _most_tail(grids, tolerance))
        if finer is None:
            return growth.basis
        growth = finer
    return own


def _most_tail(grids: Grids, tolerance: float) -> float:
    return _HEADROOM * MOST_TAIL * tolerance / grids.tail_weight


def _normalised(equation: Equation, psi: Array, factor: Array) -> tuple[Array, Array]:
    space = equation.space
    psi = factor * psi + 0j
    norm = space.total(space.real_dots(psi, psi).sum())
    return psi / space.xp.sqrt(norm + 1e-300), norm


def _state_on(grids: Grids, make: Maker, imprint: MeshFunction | None, growth: Growth) -> FirstState:
    space = grids.space(growth.basis, is_compiled=False)
    without_tables = Equation(grids.schedule.problem, space, 0.0, Numbers(np.zeros(0), (), {}))
    factor = on_grid(space, imprint) if imprint else np.ones(())
    psi, norm = without_tables.run(_normalised, make(space, growth), factor)
    if not on_leader(lambda: bool(0 < norm < np.inf)):
        raise InputError("The first state vanishes in the whole box. Check evolution.imprint and evolution.initial.")
    return FirstState(without_tables, psi, measures.diagnose(without_tables, psi, psi))


def _agree(coarse: FirstState, fine: FirstState, tolerance: float) -> bool:
    carried = fine.equation.space.resampled(coarse.psi, coarse.equation.space.basis)
    return measures.distance(fine.equation, fine.psi, carried) < 3 * tolerance


def prepare(grids: Grids, make: Maker, imprint: MeshFunction | None, basis: Basis, tolerance: float) -> FirstState:
    """Make the state on ever larger grids from this one on, until it is resolved or shows that it never will be.

    A formula's wave that is too short for a grid looks like a long one, so a finer grid must confirm it.
    """
    has_formula = imprint is not None or not isinstance(make, GroundState)
    growth = Growth(grids.enough_for_potentials(basis))
    unconfirmed = None
    slow_grids = 0
    last_tail = np.inf
    while True:
        state = _state_on(grids, make, imprint, growth)
        if unconfirmed and _agree(unconfirmed, state, tolerance):
            return unconfirmed
        tail = float(state.diagnostics.tails.max())
        wider = grids.wider(growth.basis, state.diagnostics, _HEADROOM * MOST_EDGE * tolerance)
        if not wider:
            slow_grids = slow_grids + 1 if last_tail / _LEAST_FALL < tail < _ALIASED else 0
            last_tail = tail
        needed = wider or grids.finer(growth.basis, state.diagnostics.tails, _most_tail(grids, tolerance))
        if needed is None and not has_formula:
            return state
        if slow_grids >= _MOST_SLOW_GRIDS[len(basis.shape) - 1]:
            return state._replace(least_tail=tail)
        unconfirmed = None if needed else state
        next_growth = needed or grids.finer(growth.basis, np.ones(len(basis.shape)), 0)
        assert next_growth is not None
        if next_growth.obstacle:
            return state._replace(obstacle=next_growth.obstacle if needed else "")
        growth = next_growth
