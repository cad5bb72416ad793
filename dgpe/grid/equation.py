"""The problem on one grid: its fixed structure, and the tree of numbers on which the operators depend."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Concatenate, NamedTuple

import numpy as np

from dgpe.arrays import Array
from dgpe.formulas.parser import Formula
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.cells import mean_potential
from dgpe.grid.discretisation.comoving import Comoving
from dgpe.grid.discretisation.kernels import GridSpectrum, split_size
from dgpe.grid.discretisation.space import Arguments, Output, Space
from dgpe.model.dissipation import Reservoir
from dgpe.model.family import Family
from dgpe.model.problem import Problem
from dgpe.model.terms.base import Term, TermNumbers


class Numbers(NamedTuple):
    """All that the operators depend on besides ψ. It is a tree of arrays, which JAX can trace and differentiate."""

    potential: Array  # V less the floor: a field with one component, or one for each
    terms: tuple[TermNumbers, ...]  # of each term of the problem
    kernels: dict[str, Array]  # the transposed Fourier transform of each non-local term's kernel, by the term's name
    projected_square: Array | None = None  # |Pk|², transposed, if the problem has a projection P
    winding_phase: Array | None = None  # the field exp(imθ), if the problem has a winding m
    profiles: tuple[Array, ...] = ()  # a field with one component for each of the problem's
    edges: tuple[Array, ...] = ()  # the same for each of a family's
    comoving: Comoving | None = None  # the grid's coordinates, unless they are the laboratory's
    reservoir: Reservoir | None = None  # of an open system
    absorber: tuple[Array, ...] = ()  # the W beyond an open box along each axis, shaped to multiply a field


@dataclass(frozen=True, eq=False)
class Equation:
    """A problem on a grid. The functions in `operators` take one, and read every number from its `numbers`.

    So `operators.energy(equation.with_numbers(numbers), psi)` is a pure function of `numbers` and `psi`.
    """

    problem: Problem
    space: Space
    floor: float  # from which V, and so every energy, is counted
    numbers: Numbers
    family: Family | None = None  # if the numbers are only those that no parameter of this family enters
    _programs: dict[Callable, Callable] = field(default_factory=dict, repr=False)

    @classmethod
    def tabulate(cls, problem: Problem, space: Space, floor: float = 0.0) -> "Equation":
        """Evaluate the problem's potential and kernels on a grid."""
        basis = space.basis
        numbers = Numbers(
            potential=space.build(lambda rows: _potential(problem, basis, rows) - floor),
            terms=tuple(term.numbers() for term in problem.terms),
            kernels={term.name: tabulated_kernel(term, space, basis) for term in problem.terms if term.is_nonlocal},
            profiles=tuple(
                space.build(partial(tabulated_profile, problem, profile, basis)) for profile in problem.profiles
            ),
        )
        if problem.projection is not None:
            squares = space.build(partial(_projected_square, problem.projection, basis), split_size(basis))
            numbers = numbers._replace(projected_square=squares)
        if winding := problem.constraints.winding:
            phase = partial(_winding_phase, winding, basis.spacings[0])
            numbers = numbers._replace(winding_phase=space.build(partial(basis.tabulate, phase)))
        return cls(problem, space, floor, numbers)

    def with_numbers(self, numbers: Numbers) -> "Equation":
        """Return the same equation with other numbers, such as another V or β."""
        return replace(self, numbers=numbers)

    def coordinates(self) -> list[Array]:
        """Return the positions of the points along each axis, shaped to multiply a field. Runs inside a program."""
        lines = [self.space.line(axis.points, index) for index, axis in enumerate(self.space.axes)]
        comoving = self.numbers.comoving
        return [comoving.position(*line) for line in enumerate(lines)] if comoving else lines

    def in_single_precision(self) -> "Equation":
        """Return the equation for fields in single precision. Runs inside a program."""
        single = self.space.single
        return Equation(self.problem, single, self.floor, single.rounded_tree(self.numbers))

    @cached_property
    def terms(self) -> list[Term]:
        """The problem's terms, with this equation's numbers."""
        return [
            term.with_numbers(numbers) for term, numbers in zip(self.problem.terms, self.numbers.terms, strict=True)
        ]

    @cached_property
    def derivative_terms(self) -> list[Term]:
        """The terms with derivatives, which are linear in ψ."""
        return [term for term in self.terms if term.order]

    @cached_property
    def local_terms(self) -> list[Term]:
        """The terms without derivatives."""
        return [term for term in self.terms if not term.order]

    def as_pure(self, program: Callable[..., Output]) -> Callable[..., Output]:
        """Turn a program of an equation into one of its numbers."""
        return lambda numbers, *arguments: program(self.with_numbers(numbers), *arguments)

    def run(
        self,
        program: Callable[Concatenate["Equation", Arguments], Output],
        /,
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> Output:
        """Run `program(equation, *arguments)` from the host. On devices it is compiled once, for any numbers."""
        return self.space.awaited(self.launch(program, *arguments, **keywords))

    def launch(
        self,
        program: Callable[Concatenate["Equation", Arguments], Output],
        /,
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> Output:
        """Do the same, but do not wait. Another program may take the fields at once."""
        if self.space.xp is np:
            return program(self, *arguments, **keywords)
        if program not in self._programs:
            # The compiled program must not refer to this equation, or its tables would outlive it.
            structure = Equation(self.problem, self.space, self.floor, Numbers(np.zeros(0), (), {}), self.family)
            self._programs.setdefault(program, self.space.compiled(structure.as_pure(program)))
        return self._programs[program](self.numbers, *arguments, **keywords)


def _potential(problem: Problem, basis: Basis, rows: slice) -> np.ndarray:
    return mean_potential(problem, basis, rows) if problem.roughness else basis.tabulate(problem.values, rows)


def tabulated_profile(problem: Problem, profile: Formula, basis: Basis, rows: slice) -> np.ndarray:
    """Evaluate a formula on some rows. One that jumps is averaged over the cells, as such a V is."""
    as_potential = replace(problem, given_potentials=(profile,), barriers=())
    return (
        basis.tabulate(as_potential.values, rows) if profile.continuous else mean_potential(as_potential, basis, rows)
    )


def tabulated_kernel(term: Term, space: Space, basis: Basis) -> Array:
    """Evaluate the kernel of a non-local term, for a grid of the space's shape."""
    return space.build(lambda rows: term.kernel(GridSpectrum(basis, rows)), split_size(basis))


def _projected_square(projection: np.ndarray, basis: Basis, rows: slice) -> np.ndarray:
    wavenumbers = GridSpectrum(basis, rows).wavenumbers
    projected = [sum(entry * k for entry, k in zip(row, wavenumbers)) for row in projection]
    return np.sum(np.square(projected), axis=0)[None]


def _winding_phase(winding: int, spacing: float, points: np.ndarray) -> np.ndarray:
    """It is zero on the axis, where θ has no value."""
    z = points[:, 0] + 1j * points[:, 1]
    return np.where(np.abs(z) > 1e-9 * spacing, np.exp(1j * winding * np.angle(z)), 0)
