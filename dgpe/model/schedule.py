"""A problem whose numbers change in time.

At each time they are one **row**: the parts of the formulas that depend on the time alone, and then all other
numbers that change. So a compiled loop needs only a table of rows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array
from dgpe.formulas.expressions import Node
from dgpe.formulas.parser import Formula
from dgpe.model.piecewise import TimeFunction
from dgpe.model.problem import Problem
from dgpe.model.terms.base import Term


class Slot(NamedTuple):
    """The place of an array in a row."""

    start: int
    shape: tuple[int, ...]

    def of(self, rows: Array) -> Array:
        """Take it out of a row, or out of each of some rows."""
        return rows[..., self.start : self.start + int(np.prod(self.shape))].reshape((*rows.shape[:-1], *self.shape))


class ChangingKernel(NamedTuple):
    """The kernel of a non-local term, as a combination of those that it has at a few times."""

    terms: tuple[Term, ...]  # at those times
    weights: Slot


@dataclass(frozen=True, eq=False)
class Schedule:
    """The Hamiltonian from the time 0 to `duration`, in the solver's units."""

    duration: float
    problem: Problem  # whose V is the part that does not change, and whose profiles may have parameters
    at: Callable[[float], Problem]  # gives the problem at one time, with plain numbers
    rows: TimeFunction
    stops: np.ndarray  # the ends of the pieces of time in which all numbers are smooth and slow
    parts: tuple[Node, ...]  # of the formulas, that depend on the time alone
    potentials: tuple[Formula, ...]  # the rest of V, with parameters: none, one for all components, or one for each
    term_numbers: tuple[dict[str, Slot], ...]  # those of each term that change
    kernels: dict[str, ChangingKernel]  # by the term's name
    stiffnesses: Slot | None  # mω², of shape (components, d), if the laboratory's trap changes
    masses: Slot | None  # if they change
    warnings: tuple[str, ...]

    def with_numbers_at(self, time: float) -> Problem:
        """Return `problem` with the numbers that its terms have at a time. This is far quicker than `at`."""
        row = self.rows(np.array([time]))[0]
        changed = ({key: slot.of(row) for key, slot in slots.items()} for slots in self.term_numbers)
        terms = (term.with_numbers(term.numbers() | numbers) for term, numbers in zip(self.problem.terms, changed))
        return replace(self.problem, terms=tuple(terms))

    @property
    def sample_times(self) -> np.ndarray:
        """A few times at which to examine the problem: near both ends, and two in between."""
        return self.duration * np.array([1e-6, 0.382, 0.707, 1 - 1e-6])
