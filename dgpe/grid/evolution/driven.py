"""The equation on a grid at any time, from a row of its schedule."""

from functools import partial
from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array
from dgpe.formulas.expressions import TIME_AXIS, replaced
from dgpe.formulas.parser import Formula
from dgpe.grid.basis import Basis
from dgpe.grid.equation import Equation
from dgpe.grid.space import Space
from dgpe.grid.spectrum import GridSpectrum, split_size
from dgpe.model.domain import Domain
from dgpe.model.schedule import Schedule
from dgpe.model.terms.base import Term, add

_PROBE_SIZES = (63, 15, 7)  # along each axis, in 1D, 2D and 3D
_PROBE_BOXES = (1, 1 / 3, 1 / 12)  # the smaller ones reach the shorter waves


def kernel_probe(domain: Domain, term: Term) -> np.ndarray:
    """Return the values of a term's kernel on a few small grids. See `reading.schedule.KernelProbe`."""
    shape = [_PROBE_SIZES[domain.dimension - 1]] * domain.dimension
    boxes = (Domain(share * domain.lower, share * domain.upper, domain.periodic) for share in _PROBE_BOXES)
    return np.concatenate([term.kernel(GridSpectrum(Basis(box, shape))).ravel() for box in boxes])


def _kernel(term: Term, basis: Basis, rows: slice) -> np.ndarray:
    return term.kernel(GridSpectrum(basis, rows))


class Drive(NamedTuple):
    """What changes of an equation."""

    schedule: Schedule

    def tabulate(self, space: Space, floor: float) -> Equation:
        """Evaluate all that does not change. A kernel that does is there as all of its parts, under numbered names."""
        equation = Equation.tabulate(self.schedule.problem, space, floor)
        kernels = dict(equation.numbers.kernels)
        for name, kernel in self.schedule.kernels.items():
            for index, term in enumerate(kernel.terms):
                kernels[f"{name} {index}"] = space.build(partial(_kernel, term, space.basis), split_size(space.basis))
        return equation.with_numbers(equation.numbers._replace(kernels=kernels))

    def fields(self, equation: Equation, row: Array) -> list[Array]:
        """Evaluate the potentials that change, and then such profiles. This and `at` run inside a program."""
        schedule = self.schedule
        space = equation.space
        coordinates = [space.line(axis.points, index) for index, axis in enumerate(space.axes)]
        arguments = [*coordinates, *(row[index] for index in range(len(schedule.parts)))]
        as_axes = {part: ("axis", index) for index, part in enumerate(schedule.parts, len(coordinates))}
        formulas = [*schedule.potentials, *(one for one in equation.problem.profiles if TIME_AXIS in one.axes)]
        values = (Formula(replaced(formula.tree, as_axes)).at(space.xp, arguments) for formula in formulas)
        # Slabs are padded with points at 0, where a formula need not be finite.
        is_point = space.line(np.ones(space.basis.shape[0]), 0) > 0
        return [space.xp.where(is_point, field, 0.0) for field in values]

    def at(self, equation: Equation, row: Array, fields: list[Array] | None = None) -> Equation:
        """Return the equation with the numbers of one time, whose `fields` may be known already."""
        schedule = self.schedule
        space = equation.space
        numbers = equation.numbers
        changing = iter(self.fields(equation, row) if fields is None else fields)
        potentials = [numbers.potential]
        if parts := [next(changing) for _ in schedule.potentials]:
            potentials.append(space.xp.concatenate(space.xp.broadcast_arrays(*parts)) if len(parts) > 1 else parts[0])
        if schedule.stiffnesses:
            coordinates = (space.line(axis.points, index) for index, axis in enumerate(space.axes))
            pairs = zip(schedule.stiffnesses.of(row).T, coordinates)
            potentials.append(add(space.per_component(stiffness / 2) * x**2 for stiffness, x in pairs))
        profiles = zip(equation.problem.profiles, numbers.profiles)
        kernels = {
            name: add(
                weight * numbers.kernels[f"{name} {index}"] for index, weight in enumerate(kernel.weights.of(row))
            )
            for name, kernel in schedule.kernels.items()
        }
        changed = numbers._replace(
            potential=add(potentials),
            terms=tuple(
                steady | {key: slot.of(row) for key, slot in slots.items()}
                for steady, slots in zip(numbers.terms, schedule.term_numbers)
            ),
            kernels=numbers.kernels | kernels,
            profiles=tuple(next(changing) if TIME_AXIS in formula.axes else table for formula, table in profiles),
        )
        return equation.with_numbers(changed)
