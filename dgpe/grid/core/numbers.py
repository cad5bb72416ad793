"""From named parameters to the arrays of the equation on a grid."""

from dataclasses import replace

import numpy as np

from dgpe.arrays import Array
from dgpe.errors import InputError
from dgpe.formulas.expressions import PARAMETER_AXIS, replaced
from dgpe.formulas.parser import Formula
from dgpe.grid.discretisation.space import Space
from dgpe.grid.equation import Equation, tabulated_kernel
from dgpe.model.family import Family, Parameters
from dgpe.model.terms.base import add


def tabulate(family: Family, space: Space, floor: float = 0.0) -> Equation:
    """Evaluate all of a family that no parameter enters. The kernels of a mixture are there under numbered names."""
    for name in family.varying_kernels:
        if name not in family.kernels:
            raise InputError(f"The shape of the term '{name}' can change in time, but not with a free parameter.")
    equation = Equation.tabulate(family.problem, space, floor)
    kernels = dict(equation.numbers.kernels)
    for name, mixture in family.kernels.items():
        kernels |= {f"{name} {index}": tabulated_kernel(term, space) for index, term in enumerate(mixture.terms)}
    return replace(equation, numbers=equation.numbers._replace(kernels=kernels), family=family)


def numbers(equation: Equation, parameters: Parameters) -> Equation:
    """Return the member of a family that has these values of the parameters. The equation is that of `tabulate`."""
    return for_row(equation, family_of(equation).row(equation.space.xp, parameters))


def family_of(equation: Equation) -> Family:
    """Return the family that an equation was tabulated for."""
    assert equation.family is not None
    return equation.family


def varying_fields(equation: Equation, row: Array) -> list[Array]:
    """Evaluate the potentials that have parameters, and then such profiles: at the points, even if they jump."""
    family = family_of(equation)
    space = equation.space
    coordinates = [space.line(axis.points, index) for index, axis in enumerate(space.axes)]
    arguments = [*coordinates, *(row[index] for index in range(len(family.parts)))]
    as_axes = {part: ("axis", index) for index, part in enumerate(family.parts, len(coordinates))}
    formulas = [*family.potentials, *(one for one in equation.problem.profiles if PARAMETER_AXIS in one.axes)]
    values = (Formula(replaced(formula.tree, as_axes)).at(space.xp, arguments) for formula in formulas)
    # Slabs are padded with points at 0, where a formula need not be finite.
    is_point = space.line(np.ones(space.basis.shape[0]), 0) > 0
    return [space.xp.where(is_point, field, 0.0) for field in values]


def for_row(equation: Equation, row: Array, fields: list[Array] | None = None) -> Equation:
    """Return the member of a family that has this row, whose `varying_fields` may be known already."""
    family = family_of(equation)
    space = equation.space
    steady = equation.numbers
    varying = iter(varying_fields(equation, row) if fields is None else fields)
    potentials = [steady.potential]
    if parts := [next(varying) for _ in family.potentials]:
        potentials.append(space.xp.concatenate(space.xp.broadcast_arrays(*parts)) if len(parts) > 1 else parts[0])
    if family.stiffnesses:
        coordinates = (space.line(axis.points, index) for index, axis in enumerate(space.axes))
        pairs = zip(family.stiffnesses.of(row).T, coordinates)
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
        profiles=tuple(next(varying) if PARAMETER_AXIS in formula.axes else table for formula, table in profiles),
    )
    return replace(equation, numbers=changed, family=None)
