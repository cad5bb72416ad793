"""The problems that differ from one only in the values of some named parameters.

All numbers that depend on those make one **row**, which is cheap to compute. A compiled program takes a row, and makes
the arrays of the equation from it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array, ArrayLibrary
from dgpe.formulas.expressions import Node
from dgpe.formulas.parser import Formula
from dgpe.formulas.varying import Varying
from dgpe.model.dissipation import Reservoir
from dgpe.model.problem import Problem
from dgpe.model.terms.base import Term

# The values of parameters by name: numbers, or arrays of one shape. One that is missing keeps its present value.
Parameters = Mapping[str, Array | float]
ParameterPath = Callable[[np.ndarray], Parameters]  # gives them at times (n,)


class Slot(NamedTuple):
    """The place of an array in a row."""

    start: int
    shape: tuple[int, ...]

    def of(self, rows: Array) -> Array:
        """Take it out of a row, or out of each of some rows."""
        return rows[..., self.start : self.start + int(np.prod(self.shape))].reshape((*rows.shape[:-1], *self.shape))


class KernelMixture(NamedTuple):
    """The kernel of a non-local term, as a combination of those that it has for a few values of the parameters."""

    terms: tuple[Term, ...]  # with those values
    weights: Slot


@dataclass(frozen=True, eq=False)
class Family:
    """A problem as a function of its parameters, in the solver's units."""

    parameters: dict[str, float]  # their present values, in the units in which the settings have them
    problem: Problem  # with those values. Its V is only the part that no parameter enters.
    entries: tuple[Formula, ...]  # of a row, as formulas of the parameters
    parts: tuple[Node, ...]  # the first of those: the largest parts of `potentials` and profiles without a position
    potentials: tuple[Formula, ...]  # the rest of V: none, one for all components, or one for each
    edges: tuple[Formula, ...]  # the parts of those that jump at fixed places, which a grid averages over its cells
    term_numbers: tuple[dict[str, Slot], ...]  # those of each term that depend on a parameter
    stiffnesses: Slot | None  # mω², of shape (components, d), if the laboratory's trap does
    masses: Slot | None  # if they do
    reservoir: Slot | None  # all its numbers, if the problem is open
    varying_kernels: tuple[str, ...]  # the names of the terms whose kernel does. Each needs one of the `kernels`.
    kernels: dict[str, KernelMixture] = field(default_factory=dict)

    def row(self, xp: ArrayLibrary, parameters: Parameters) -> Array:
        """Evaluate the entries, along a last axis after those of the parameters."""
        zeros = xp.zeros(np.broadcast_shapes(*map(np.shape, parameters.values())))
        with np.errstate(all="ignore"):
            columns = [(entry.for_parameters(xp, parameters) + zeros)[..., None] for entry in self.entries]
        return xp.concatenate([xp.zeros((*zeros.shape, 0)), *columns], axis=-1)

    def masses_in(self, rows: Array) -> Array:
        """Return the masses that go with a row, or with each of some rows if they differ."""
        return self.masses.of(rows) if self.masses else self.problem.masses

    def reservoir_in(self, rows: Array) -> Reservoir | None:
        """Return the reservoir that goes with a row, or with each of some rows."""
        return Reservoir.of(self.reservoir.of(rows)) if self.reservoir else None

    def with_numbers(self, row: np.ndarray) -> Problem:
        """Return `problem` with the numbers that its terms have in a row."""
        changed = ({key: slot.of(row) for key, slot in slots.items()} for slots in self.term_numbers)
        terms = (term.with_numbers(numbers) for term, numbers in zip(self.problem.terms, changed))
        return replace(self.problem, terms=tuple(terms))

    def with_kernel(self, name: str, terms: tuple[Term, ...], weights: list[Varying]) -> "Family":
        """Return the family in which a term's kernel is that of each of `terms` times its weight, summed."""
        mixture = KernelMixture(terms, Slot(len(self.entries), (len(weights),)))
        entries = (*self.entries, *(Formula(weight.tree) for weight in weights))
        return replace(self, entries=entries, kernels=self.kernels | {name: mixture})
