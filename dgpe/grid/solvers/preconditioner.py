"""The preconditioner of the grid's minimiser: s (s + W)^-½ (s + T)⁻¹ (s + W)^-½.

T is the kinetic operator, W the part of the Hessian that is local and positive, and s a shift near their mean. It
approximates the inverse Hessian where either T or W dominates. A structure of W that is too fine for ψ to follow is
averaged first. All of this runs inside a program.
"""

from dataclasses import replace
from typing import NamedTuple

from dgpe.arrays import Array
from dgpe.grid.equation import Equation
from dgpe.grid.operators import LocalTerms
from dgpe.grid.projections import odd_coefficients, odd_part
from dgpe.model.terms.base import add

_LEAST_SINGLE_POINTS = 2**15  # from which single precision repays the two conversions
_STIFF_WAVES = 4  # times the shift: the kinetic energy of the waves in W that ψ no longer follows
_HIGHEST_AVERAGED = 4  # times the W that the cloud's edge runs into. What lies above would spread into the cloud.


class Preconditioner(NamedTuple):
    """What the preconditioner takes from a state."""

    scaling: Array  # the field √(s/(s + W))
    shift: Array  # s


def local_stiffness(equation: Equation, local: LocalTerms) -> Array:
    """Return the positive part of ρ ∂field/∂ρ, summed over the terms."""
    space = equation.space
    return space.xp.maximum(space.rounded(add(term.stiffness(local.wave) for term in equation.local_terms)), 0)


def preconditioner_at(
    equation: Equation, local: LocalTerms, multipliers: Array, kinetic: Array | float
) -> Preconditioner:
    """Build the preconditioner for the state whose local terms, chemical potentials and kinetic energy these are."""
    space = equation.space
    field = add([local.field, *(term.diagonal(local.wave) for term in equation.derivative_terms)])
    curvature = space.xp.maximum(field - space.per_component(multipliers), 0)
    curvature += 2 * local_stiffness(equation, local)
    return with_shift(equation, local, curvature, kinetic)


def with_shift(equation: Equation, local: LocalTerms, curvature: Array, kinetic: Array | float) -> Preconditioner:
    """Build the preconditioner for W = `curvature`."""
    space = equation.space
    shift, at_edge = _shift(equation, local, curvature, kinetic)
    if equation.problem.has_fine_structure:
        curvature = _averaged(equation, curvature, _HIGHEST_AVERAGED * at_edge, _STIFF_WAVES * shift)
        shift, _ = _shift(equation, local, curvature, kinetic)
    return Preconditioner(space.xp.sqrt(space.rounded(shift) / (space.rounded(shift) + curvature)), shift)


def _shift(equation: Equation, local: LocalTerms, curvature: Array, kinetic: Array | float) -> tuple[Array, Array]:
    """Return the shift, and the W that the cloud's edge runs into.

    The shift is the energy in the cloud or, if the other is far higher, as in a box trap, a few times their geometric
    mean.
    """
    space = equation.space
    xp = space.xp
    weighted = local.wave.density * curvature
    factors = (local.wave.density, weighted, weighted * curvature)
    first_moment, second_moment, third_moment = space.total([space.dots(one, curvature).sum() for one in factors])
    highest_kinetic = sum(axis.wavenumbers[-1] ** 2 for axis in space.axes)
    at_edge = xp.minimum(third_moment / (second_moment + 1e-300), highest_kinetic)
    inside = kinetic + first_moment
    return xp.maximum(inside, 4 * xp.sqrt(inside * at_edge) - 6 * inside), at_edge


def _averaged(equation: Equation, curvature: Array, ceiling: Array, cutoff: Array) -> Array:
    """Take the waves whose kinetic energy exceeds a cutoff out of the part of W below a ceiling.

    With a fine lattice in it, the scaling would mix long waves with short ones, and a descent take thirty times the
    steps. A thin barrier would raise the shift, and the decrement then understate the error.
    """
    space = equation.space
    xp = space.xp
    lower_part = xp.minimum(curvature, space.rounded(ceiling))
    squares = add(space.line(axis.wavenumbers**2, index, transposed=True) for index, axis in enumerate(space.axes))
    mean = space.synthesis(space.analysis(lower_part) * xp.exp(-squares / space.rounded(2 * cutoff)))
    return curvature - lower_part + xp.maximum(mean, 0)


def apply_preconditioner(
    equation: Equation, preconditioner: Preconditioner, field: Array, is_exact: bool = False
) -> Array:
    """Apply the preconditioner, and keep the part of the outcome that has the problem's parity.

    Unless it `is_exact`, as a solver with a short recurrence needs, it may work in single precision.
    """
    scaling, shift = preconditioner
    equation = equation if is_exact else for_preconditioning(equation)
    space = equation.space
    return scaling * _invert_kinetic(equation, space.rounded(scaling * field), space.rounded(shift))


def for_preconditioning(equation: Equation) -> Equation:
    """Return the equation in the precision that a preconditioner needs, whose errors do not reach the solution.

    A parity is kept by the preconditioner alone, and so takes all digits.
    """
    if equation.space.basis.size < _LEAST_SINGLE_POINTS or equation.problem.constraints.odd:
        return equation
    return replace(equation, space=equation.space.single)


def _invert_kinetic(equation: Equation, field: Array, shift: Array) -> Array:
    """Apply (shift + T)⁻¹."""
    space = equation.space
    half_inverse_masses = space.per_component(0.5 / equation.problem.masses)
    if equation.numbers.projected_square is not None:
        symbol = 1 / (shift + half_inverse_masses * equation.numbers.projected_square)
        return odd_part(equation, space.convolved(symbol, field, space.basis.shape))
    squares = [space.line(axis.wavenumbers**2, index, transposed=True) for index, axis in enumerate(space.axes)]
    coefficients = odd_coefficients(equation, space.analysis(field))
    coefficients *= 1 / add([shift, *(half_inverse_masses * square for square in squares)])
    return space.synthesis(coefficients)
