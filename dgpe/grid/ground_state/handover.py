"""A stationary state, as the search for the ground state hands it to the drivers that go on from it."""

from typing import NamedTuple

from dgpe.arrays import Array
from dgpe.grid.adaptivity.diagnostics import ResolutionDiagnostics
from dgpe.grid.context import GridContext
from dgpe.grid.equation import Equation
from dgpe.grid.solvers.minimiser import Energy, Iterate, Minimiser, StepLimits
from dgpe.grid.solvers.newton import Newton
from dgpe.parallel.ranks import on_leader

_MOST_STEPS = 3000  # of a minimiser
_LEAST_ERROR = 1e-12  # that round-off allows


class StationaryState(NamedTuple):
    """ψ on the grid that has resolved it."""

    equation: Equation
    psi: Array
    diagnostics: ResolutionDiagnostics


def solver_from(equation: Equation, psi: Array) -> Minimiser | Newton:
    """Return what converges a state on another grid, and keeps it. From a level, a minimiser would slide down."""
    return Minimiser.begin(equation, Energy(), psi) if equation.problem.level is None else Newton(equation, psi)


def converge_further(
    context: GridContext, solver: Minimiser | Newton, diagnostics: ResolutionDiagnostics, error: float
) -> tuple[Iterate, bool]:
    """Take some steps towards a state with this relative error. Return the last, and whether no more should follow.

    A frequency or a motion feels that error in first order, where the energy feels it in second.
    """
    goal = max(error, _LEAST_ERROR) ** 2 * diagnostics.scale
    last = solver.advance(StepLimits(diagnostics.kinetic, goal, goal, context.steps_at_once(solver.equation)))[-1]
    is_spent = solver.is_spent if isinstance(solver, Newton) else solver.steps >= _MOST_STEPS
    return on_leader(lambda: (last, not last.decrement > goal or is_spent))
