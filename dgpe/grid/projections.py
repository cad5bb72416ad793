"""Keeping a field within the problem's constraints and symmetries. All of these run inside a program."""

from dgpe.arrays import Array
from dgpe.grid.equation import Equation


def tangent_part(
    equation: Equation, psi: Array, normal_matrix: Array, field: Array, keeps_phases: bool = True
) -> Array:
    """Return the part of a change of ψ that alters neither a fixed population nor a free phase.

    Args:
        normal_matrix: That of the constraints, at the populations of ψ.
        keeps_phases: Without this, only the populations are kept.
    """
    space = equation.space
    overlaps = space.dots(psi, field) if keeps_phases else space.real_dots(psi, field)
    return field - space.per_component(normal_matrix @ space.total(overlaps)) * psi


def normalised(equation: Equation, field: Array) -> Array:
    """Scale each component of a field so that the populations are those that the constraints ask for."""
    space = equation.space
    return space.per_component(equation.problem.constraints.factors(space.total(space.real_dots(field, field)))) * field


def allowed_part(equation: Equation, field: Array) -> Array:
    """Return the part of a field with the problem's winding, and without the components that must stay empty."""
    phase = equation.numbers.winding_phase
    constraints = equation.problem.constraints
    if phase is not None:
        field = phase * (equation.space.xp.conj(phase) * field).real
    return field * equation.space.per_component(constraints.occupied) if constraints.has_empty_components else field


def odd_coefficients(equation: Equation, coefficients: Array) -> Array:
    """Keep those of a field's transposed coefficients that are odd along each axis of the problem's `odd`."""
    space = equation.space
    for index in equation.problem.constraints.odd:
        coefficients = coefficients * space.line(space.axes[index].is_odd, index, transposed=True)
    return coefficients


def odd_part(equation: Equation, field: Array) -> Array:
    """Return the part of a field that is odd along those axes."""
    if not equation.problem.constraints.odd:
        return field
    return equation.space.synthesis(odd_coefficients(equation, equation.space.analysis(field)))
