"""The problem on one grid: the terms' energies and actions, the symmetry, and the preconditioner."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dgpe.grid import convolution
from dgpe.grid.cells import mean_potential
from dgpe.grid.space import Program, Space
from dgpe.model.problem import Problem
from dgpe.model.terms.base import Term, add


class Local(NamedTuple):
    """The terms without derivatives, for one ψ."""

    energies: Any  # this part's share, for each of them
    action: Any
    field: Any  # the multiplicative part of the action
    wave: Any


class Equation:
    """Holds the tables. Its methods that take them run inside a program. V counts from `floor`."""

    def __init__(self, problem: Problem, space: Space, floor: float) -> None:
        self.problem, self.space, self.floor, self.constraints = problem, space, floor, problem.constraints
        self.linear_terms = [term for term in problem.terms if term.order]
        self.local_terms = [term for term in problem.terms if not term.order]
        self._programs: dict[Any, Program] = {}

    @cached_property
    def tables(self) -> dict[str, Any]:
        problem, basis = self.problem, self.space.basis

        def potential(rows: slice) -> np.ndarray:
            values = mean_potential(problem, basis, rows) if problem.roughness else basis.tabulate(problem.values, rows)
            return values - self.floor

        def phase(points: np.ndarray) -> np.ndarray:
            z = points[:, 0] + 1j * points[:, 1]
            return np.exp(1j * (problem.constraints.winding or 0) * np.angle(z)) * (
                np.abs(z) > 1e-9 * basis.spacings[0]
            )

        tables = {"potential": self.space.build(potential)}
        if problem.constraints.winding:
            tables["phase"] = self.space.build(lambda rows: basis.tabulate(phase, rows))
        return tables

    @cached_property
    def kernels(self) -> dict[str, Any]:
        basis = self.space.basis
        projection: Any = self.problem.projection

        def projected(rows: slice) -> Any:
            lines = convolution.wavenumbers(basis, rows)
            return sum(sum(entry * k for entry, k in zip(row, lines)) ** 2 for row in projection)

        def of_term(term: Term) -> Any:
            return lambda rows: term.kernel(
                convolution.wavenumbers(basis, rows), convolution.inverse_square(basis, rows)
            )

        parts = {term.name: of_term(term) for term in self.problem.terms if type(term).kernel is not Term.kernel}
        parts |= {} if projection is None else {"projection": projected}
        return {
            name: self.space.build(lambda rows, part=part: part(rows)[None], convolution.split_size(basis))  # type: ignore[misc]
            for name, part in parts.items()
        }

    def run(self, function: Any, fields: Any, numbers: Any = (), more: Any = None) -> Any:
        """`function(equation, data, fields, numbers)` as a program. `more` are further tables."""
        if function not in self._programs:
            self._programs[function] = self.space.compiled(self.program(function))
        return self._programs[function](self.tables | (more or {}), self.kernels, fields, numbers)

    def program(self, function: Any) -> Program:
        return lambda tables, kernels, fields, numbers: function(self, tables | kernels, fields, numbers)

    def each(self, numbers: Any) -> Any:
        return numbers.reshape((-1,) + (1,) * len(self.space.axes))

    def linear(self, data: Any, psi: Any) -> Any:
        """The action of the terms with derivatives."""
        wave: Any = GridWave(self, data, psi, measured=False)
        return add(term(wave).action for term in self.linear_terms)

    def local(self, data: Any, psi: Any, measured: bool = True) -> Local:
        wave: Any = GridWave(self, data, psi, measured)
        parts = [term(wave) for term in self.local_terms]
        field = add(part.field for part in parts)
        return Local([part.energy for part in parts], add([field * psi, *(part.action for part in parts)]), field, wave)

    def curvature(self, local: Local, multipliers: Any, kinetic: Any) -> tuple[Any, Any]:
        """W, the part of the Hessian that is local and positive; and the preconditioner's shift.

        That is the energy in the cloud or, if the cloud's edge runs into a far higher W, such as a box trap's, a
        few times the geometric mean of the two.
        """
        space, xp, wave = self.space, self.space.xp, local.wave
        stiffness = add(term.stiffness(wave) for term in self.local_terms)
        weight = xp.maximum(local.field - self.each(multipliers), 0) + 2 * xp.maximum(stiffness, 0)
        weighted = wave.density * weight
        pairs = (wave.density, weight), (weighted, weight), (weighted * weight, weight)
        first, second, third = space.total([space.dots(*pair).sum() for pair in pairs])
        edge = xp.minimum(third / (second + 1e-300), sum(axis.wavenumbers[-1] ** 2 for axis in space.axes))
        inside = kinetic + first
        return weight, xp.maximum(inside, 4 * xp.sqrt(inside * edge) - 6 * inside)

    def constrained(self, data: Any, field: Any) -> Any:
        """Its part with the right winding, and without components that must stay empty."""
        if self.constraints.winding:
            field = data["phase"] * (self.space.xp.conj(data["phase"]) * field).real
        return field if self.constraints.occupied.all() else field * self.each(self.constraints.occupied)

    def smoothed(self, data: Any, field: Any, shift: Any) -> Any:
        """(shift + kinetic)⁻¹ times the part of the field that has the right parity."""
        space, inverse_masses = self.space, self.each(0.5 / self.problem.masses)
        if self.problem.projection is not None:
            symbol = 1 / (shift + inverse_masses * data["projection"])
            return self.odd_part(space.convolved(symbol, field, space.basis.shape))
        squares = [inverse_masses * space.line(axis.wavenumbers**2, i, True) for i, axis in enumerate(space.axes)]
        return space.synthesis(self._masked(space.analysis(field)) / sum(squares, shift))

    def odd_part(self, field: Any) -> Any:
        return self.space.synthesis(self._masked(self.space.analysis(field))) if self.constraints.odd else field

    def _masked(self, coefficients: Any) -> Any:
        for index in self.constraints.odd:
            coefficients = coefficients * self.space.line(self.space.axes[index].is_odd, index, True)
        return coefficients


class GridWave:
    """What the grid supplies to the terms. Unless `measured`, their energies are skipped."""

    def __init__(self, equation: Equation, data: Any, psi: Any, measured: bool = True) -> None:
        self.space, self.xp, self.data, self.psi, self.measured = equation.space, equation.space.xp, data, psi, measured

    @cached_property
    def density(self) -> Any:
        return self.psi.real**2 + self.psi.imag**2 if self.psi.dtype.kind == "c" else self.psi * self.psi

    @cached_property
    def total(self) -> Any:
        return self.density if len(self.psi) == 1 else self.density.sum(axis=0, keepdims=True)

    def potential(self) -> Any:
        return self.data["potential"]

    def coordinate(self, axis: int) -> Any:
        return self.space.line(self.space.axes[axis].points, axis)

    def derivative(self, axis: int) -> Any:
        return self.space.apply("first", self.psi, axis)

    def laplacian(self) -> Any:
        if "projection" in self.data:
            return -self.space.convolved(self.data["projection"], self.psi, self.space.basis.shape)
        return add(self.space.apply("second", self.psi, index) for index in range(len(self.space.axes)))

    def convolve(self, term: Term, values: Any) -> Any:
        return self.space.convolved(self.data[term.name], values, convolution.transform_sizes(self.space.basis))

    def mean(self, field: Any) -> Any:
        if not self.measured:
            return 0.0
        density = self.total if len(field) == 1 else self.density
        return self.space.dots(density, self.xp.broadcast_to(field, density.shape)).sum()

    def overlap(self, action: Any) -> Any:
        return self.space.dots(self.psi, action).real.sum() if self.measured else 0.0
