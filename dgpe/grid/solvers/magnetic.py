"""A preconditioner for a plane that turns fast, in which the vortices take thousands of steps to find their places.

With A = mΩ(−y, x), the kinetic and the rotational energy are (p − A)²/2m less the centrifugal potential. That operator
is small for the flow of a vortex lattice, where p²/2m is large. It is Tx + Ty, of which Tx = (px + mΩy)²/2m is diagonal
after a transform along x alone, and Ty after one along y. So (s + Tx + Ty)⁻¹ ≈ s (s + Tx)^-½ (s + Ty)⁻¹ (s + Tx)^-½.
That is too small for waves that are short along both axes, so a relaxation begins and ends with the usual one.
"""

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.discretisation.axis import cut
from dgpe.grid.discretisation.space import Space
from dgpe.grid.equation import Equation
from dgpe.grid.operators import LocalTerms
from dgpe.grid.solvers.minimiser import Energy
from dgpe.grid.solvers.preconditioner import Preconditioner, for_preconditioning, local_stiffness, with_shift
from dgpe.model.problem import Problem

# The kinetic energy over Ω, from which this pays. In the lowest Landau level it is about a third of the vortices.
_LEAST_KINETIC_ENERGY = 3
_SOFT_MODE_GAIN = 3  # over the usual preconditioner. It is divided out, so that a decrement means about the same.


def suits(problem: Problem, kinetic: float, linear_energy: float) -> bool:
    """Tell whether a state's kinetic energy is mostly that of turning with the frame.

    The rotational energy is then −2 times the kinetic one, and `linear_energy`, the sum of the two, is negative.
    """
    constraints = problem.constraints
    is_free = constraints.winding is None and not constraints.odd and problem.projection is None
    if problem.dimension != 2 or not problem.turning_planes or not is_free:
        return False
    return linear_energy < 0 and kinetic > _LEAST_KINETIC_ENERGY * abs(problem.rotation_rates[0])


def _frame(equation: Equation) -> tuple[float, Array]:
    """Return Ω, and the masses in the shape of a field."""
    return float(equation.problem.rotation_rates[0]), equation.space.per_component(equation.problem.masses)


class TurningEnergy(Energy):
    """The objective E(ψ), with this preconditioner."""

    def preconditioner(
        self, equation: Equation, local: LocalTerms | None, multipliers: Array, kinetic: float
    ) -> Preconditioner:
        """The least shift is Ω, the energy of the lowest Landau level."""
        assert local is not None
        space = equation.space
        rate, masses = _frame(equation)
        x, y = (space.line(axis.points, index) for index, axis in enumerate(space.axes))
        confinement = local.field - masses * rate**2 / 2 * (x**2 + y**2) - space.per_component(multipliers)
        curvature = space.xp.maximum(confinement, 0) + local_stiffness(equation, local)
        return with_shift(equation, local, curvature, abs(rate))

    def precondition(self, equation: Equation, preconditioner: Preconditioner, field: Array) -> Array:
        equation = for_preconditioning(equation)
        space = equation.space
        rate, masses = _frame(equation)
        shift = space.rounded(preconditioner.shift)
        x = space.line(space.axes[0].points, 0)
        y = space.line(space.axes[1].points, 1, transposed=True)
        along_x = (_wavenumbers(space, 0) + masses * rate * y) ** 2 / (2 * masses)
        along_y = (_wavenumbers(space, 1) - masses * rate * x) ** 2 / (2 * masses)
        root = 1 / space.xp.sqrt(_SOFT_MODE_GAIN * (shift + along_x))
        field = space.rounded(preconditioner.scaling * field)
        field = space.untransposed(_filtered(space, root, space.transposed(field), 0))
        field = _filtered(space, shift / (shift + along_y), field, 1)
        field = space.untransposed(_filtered(space, root, space.transposed(field), 0))
        return preconditioner.scaling * field


def _wavenumbers(space: Space, index: int) -> Array:
    """Return those of a fast transform that covers an axis, shaped to multiply a field that has all of that axis."""
    from scipy.fft import next_fast_len

    axis = space.axes[index]
    wavenumbers = 2 * np.pi * np.fft.fftfreq(next_fast_len(axis.cells, real=True), axis.spacing)
    return space.line(wavenumbers, index, transposed=index == 0)


def _filtered(space: Space, symbol: Array, field: Array, index: int) -> Array:
    along = index + 1
    waves = space.fft("fft")(field, symbol.shape[along], along)
    waves *= symbol
    return cut(space.fft("ifft")(waves, axis=along), along, 0, field.shape[along])
