"""From named parameters to the arrays of the equation on a grid."""

from dataclasses import replace
from functools import partial

import numpy as np

from dgpe.arrays import Array, ArrayLibrary, Potential
from dgpe.errors import InputError
from dgpe.formulas.expressions import PARAMETER_AXIS, replaced, without_radius
from dgpe.formulas.parser import Formula
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.space import Space
from dgpe.grid.equation import Equation, tabulated_kernel, tabulated_profile
from dgpe.model.family import Family, Parameters
from dgpe.model.terms.base import add


def tabulate(family: Family, space: Space, floor: float = 0.0) -> Equation:
    """Evaluate all of a family that no parameter enters. The kernels of a mixture are there under numbered names."""
    for name in family.varying_kernels:
        if name not in family.kernels:
            raise InputError(f"The shape of the term '{name}' can change in time, but not with a free parameter.")
    equation = Equation.tabulate(family.problem, space, floor)
    kernels = tabulated_kernels(family, space, space.basis) if family.kernels else equation.numbers.kernels
    edges = (space.build(partial(tabulated_profile, family.problem, edge, space.basis)) for edge in family.edges)
    return replace(equation, numbers=equation.numbers._replace(kernels=kernels, edges=tuple(edges)), family=family)


def tabulated_kernels(family: Family, space: Space, basis: Basis) -> dict[str, Array]:
    """Evaluate the kernels of a family, for a grid of the space's shape."""
    terms = {term.name: term for term in family.problem.terms if term.is_nonlocal and term.name not in family.kernels}
    for name, mixture in family.kernels.items():
        terms |= {f"{name} {index}": term for index, term in enumerate(mixture.terms)}
    return {name: tabulated_kernel(term, space, basis) for name, term in terms.items()}


def numbers(equation: Equation, parameters: Parameters) -> Equation:
    """Return the member of a family that has these values of the parameters. The equation is that of `tabulate`."""
    return for_row(equation, family_of(equation).row(equation.space.xp, parameters))


def family_of(equation: Equation) -> Family:
    """Return the family that an equation was tabulated for."""
    assert equation.family is not None
    return equation.family


def varying_fields(equation: Equation, row: Array) -> list[Array]:
    """Evaluate the potentials that have parameters, and then such profiles. A jump that moves is taken at the points.

    In comoving coordinates all profiles vary, and the rest of V comes first.
    """
    family = family_of(equation)
    space = equation.space
    coordinates = equation.coordinates()
    arguments = [*coordinates, *(row[index] for index in range(len(family.parts))), *equation.numbers.edges]
    known = [*family.parts, *(edge.tree for edge in family.edges)]
    as_axes = {part: ("axis", index) for index, part in enumerate(known, len(coordinates))}
    formulas = [*family.potentials, *(one for one in equation.problem.profiles if _varies(equation, one))]
    values = [Formula(replaced(formula.tree, as_axes)).at(space.xp, arguments) for formula in formulas]
    if equation.numbers.comoving:
        rows = [_on_lines(space.xp, potential, coordinates) for potential in equation.problem.potentials]
        values.insert(0, space.xp.concatenate(space.xp.broadcast_arrays(*rows)) - equation.floor)
    # Slabs are padded with points at 0, where a formula need not be finite.
    is_point = space.line(np.ones(space.basis.shape[0]), 0) > 0
    return [space.xp.where(is_point, field, 0.0) for field in values]


def _on_lines(xp: ArrayLibrary, potential: Potential, coordinates: list[Array]) -> Array:
    """Evaluate a potential at all combinations of some coordinates. A formula needs no list of the points for that."""
    dimension = len(coordinates)
    if isinstance(potential, Formula):
        return Formula(without_radius(potential.tree, dimension)).at(xp, coordinates) + 0 * coordinates[0]
    points = xp.stack(xp.broadcast_arrays(*coordinates), axis=-1)
    return potential(xp, points.reshape(-1, dimension)).reshape(points.shape[:-1])


def _varies(equation: Equation, profile: Formula) -> bool:
    return PARAMETER_AXIS in profile.axes or equation.numbers.comoving is not None


def for_row(equation: Equation, row: Array, fields: list[Array] | None = None) -> Equation:
    """Return the member of a family that has this row, whose `varying_fields` may be known already."""
    family = family_of(equation)
    space = equation.space
    steady = equation.numbers
    varying = iter(varying_fields(equation, row) if fields is None else fields)
    potentials = [next(varying) if steady.comoving else steady.potential]
    if parts := [next(varying) for _ in family.potentials]:
        potentials.append(space.xp.concatenate(space.xp.broadcast_arrays(*parts)) if len(parts) > 1 else parts[0])
    if family.stiffnesses:
        pairs = zip(family.stiffnesses.of(row).T, equation.coordinates())
        potentials.append(add(space.per_component(stiffness / 2) * x**2 for stiffness, x in pairs))
    profiles = zip(equation.problem.profiles, steady.profiles)
    kernels = {
        name: add(weight * steady.kernels[f"{name} {index}"] for index, weight in enumerate(mixture.weights.of(row)))
        for name, mixture in family.kernels.items()
    }
    changed = steady._replace(
        potential=add(potentials),
        terms=tuple(
            own | {key: slot.of(row) for key, slot in slots.items()}
            for own, slots in zip(steady.terms, family.term_numbers)
        ),
        kernels=steady.kernels | kernels,
        profiles=tuple(next(varying) if _varies(equation, formula) else table for formula, table in profiles),
        reservoir=family.reservoir_in(row),
    )
    return replace(equation, numbers=changed, family=None)
