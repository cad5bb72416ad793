"""Newton's method on one grid, for a state that need be no minimum."""

import math
from dataclasses import dataclass

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.core.stationary import newton_step
from dgpe.grid.equation import Equation
from dgpe.grid.projections import normalised
from dgpe.grid.solvers.minimiser import Energy, Iterate, Minimiser, StepLimits

# Of each step's linear solve. So loose a one leaves a state where it is among others that are degenerate with it.
STEP_TOLERANCE = 1e-4
_LEAST_FALL = 0.5  # of the decrement in one step, without which round-off has been met


def with_constraints(equation: Equation, psi: Array) -> tuple[Array, None]:
    """The program that normalises a state, as Newton's method needs it."""
    return normalised(equation, psi), None


def _step(equation: Equation, psi: Array) -> tuple[Array, Array]:
    return newton_step(equation, psi, (), STEP_TOLERANCE)


def take_step(equation: Equation, psi: Array) -> tuple[Array, float]:
    """Return ψ after one step, and that step's full length, which is NaN if the Hessian has no inverse."""
    with np.errstate(all="ignore"):
        psi, length = equation.run(_step, psi)
    return psi, float(length)


def iterate_at(equation: Equation, psi: Array, kinetic: float) -> Iterate:
    """Measure a state with about this kinetic energy, as a step of the minimiser does."""
    return Minimiser.begin(equation, Energy(), psi).advance(StepLimits(kinetic, math.inf, math.inf, 1))[0]


@dataclass
class Newton:
    """Takes the place of a `Minimiser`, to converge a state that is nearly stationary already."""

    equation: Equation
    psi: Array
    is_spent: bool = False  # whether further steps would gain nothing

    def advance(self, limits: StepLimits) -> list[Iterate]:
        """Take one step unless ψ meets the goal, and return what is measured of the better state."""
        self.psi = self.equation.run(with_constraints, self.psi)[0]
        before = iterate_at(self.equation, self.psi, limits.kinetic)
        if before.decrement <= limits.goal:
            return [before]
        moved, _ = take_step(self.equation, self.psi)
        after = iterate_at(self.equation, moved, limits.kinetic)
        self.is_spent = not after.decrement < _LEAST_FALL * before.decrement
        if not after.decrement < before.decrement:
            return [before]
        self.psi = moved
        return [after]
