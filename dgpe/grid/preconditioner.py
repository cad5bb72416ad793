"""The preconditioner of the grid's minimiser: s (s + W)^-½ (s + T)⁻¹ (s + W)^-½.

T is the kinetic operator, W the part of the Hessian that is local and positive, and s a shift near their mean. It
approximates the inverse Hessian where either T or W dominates. All of this runs inside a program.
"""

from typing import NamedTuple

from dgpe.arrays import Array
from dgpe.grid.equation import Equation
from dgpe.grid.operators import LocalTerms
from dgpe.grid.projections import odd_coefficients, odd_part
from dgpe.model.terms.base import add


class Preconditioner(NamedTuple):
    """What the preconditioner takes from a state."""

    local_curvature: Array  # the field W
    shift: Array  # s


def preconditioner_at(equation: Equation, local: LocalTerms, multipliers: Array, kinetic: float) -> Preconditioner:
    """Build the preconditioner for the state whose local terms, chemical potentials and kinetic energy these are.

    The shift is the energy in the cloud or, if the cloud's edge runs into a far higher W, such as a box trap's, a few
    times the geometric mean of the two.
    """
    space = equation.space
    xp = space.xp
    stiffness = add(term.stiffness(local.wave) for term in equation.local_terms)
    curvature = xp.maximum(local.field - space.per_component(multipliers), 0) + 2 * xp.maximum(stiffness, 0)

    weighted = local.wave.density * curvature
    factors = (local.wave.density, weighted, weighted * curvature)
    first_moment, second_moment, third_moment = space.total([space.dots(one, curvature).sum() for one in factors])
    highest_kinetic = sum(axis.wavenumbers[-1] ** 2 for axis in space.axes)
    at_edge = xp.minimum(third_moment / (second_moment + 1e-300), highest_kinetic)
    inside = kinetic + first_moment
    return Preconditioner(curvature, xp.maximum(inside, 4 * xp.sqrt(inside * at_edge) - 6 * inside))


def apply_preconditioner(equation: Equation, preconditioner: Preconditioner, field: Array) -> Array:
    """Apply the preconditioner, and keep the part of the outcome that has the problem's parity."""
    shift = preconditioner.shift
    outer = equation.space.xp.sqrt(shift / (shift + preconditioner.local_curvature))
    return outer * _invert_kinetic(equation, outer * field, shift)


def _invert_kinetic(equation: Equation, field: Array, shift: Array) -> Array:
    """Apply (shift + T)⁻¹."""
    space = equation.space
    half_inverse_masses = space.per_component(0.5 / equation.problem.masses)
    if equation.numbers.projected_square is not None:
        symbol = 1 / (shift + half_inverse_masses * equation.numbers.projected_square)
        return odd_part(equation, space.convolved(symbol, field, space.basis.shape))
    squares = [space.line(axis.wavenumbers**2, index, transposed=True) for index, axis in enumerate(space.axes)]
    symbol = add([shift, *(half_inverse_masses * square for square in squares)])
    return space.synthesis(odd_coefficients(equation, space.analysis(field)) / symbol)
