"""A stationary state, as the search for the ground state hands it to the drivers that go on from it."""

from typing import NamedTuple

from dgpe.arrays import Array
from dgpe.grid.adaptivity.diagnostics import ResolutionDiagnostics
from dgpe.grid.context import GridContext
from dgpe.grid.equation import Equation
from dgpe.grid.solvers.minimiser import Iterate, Minimiser, StepLimits
from dgpe.parallel.ranks import on_leader

_MOST_STEPS = 3000
_LEAST_ERROR = 1e-12  # that round-off allows


class StationaryState(NamedTuple):
    """ψ on the grid that has resolved it."""

    equation: Equation
    psi: Array
    diagnostics: ResolutionDiagnostics


def converge_further(
    context: GridContext, minimiser: Minimiser, diagnostics: ResolutionDiagnostics, error: float
) -> tuple[Iterate, bool]:
    """Take some steps towards a state with this relative error. Return the last, and whether no more should follow.

    A frequency or a motion feels that error in first order, where the energy feels it in second.
    """
    goal = max(error, _LEAST_ERROR) ** 2 * diagnostics.scale
    last = minimiser.advance(StepLimits(diagnostics.kinetic, goal, goal, context.steps_at_once(minimiser.equation)))[-1]
    return on_leader(lambda: (last, not last.decrement > goal or minimiser.steps >= _MOST_STEPS))
