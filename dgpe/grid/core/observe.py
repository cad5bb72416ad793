"""Measuring a state. An observable is a function of a wave, so a new one needs no change here."""

from collections.abc import Callable, Sequence
from functools import cached_property

from dgpe.arrays import Array
from dgpe.grid.equation import Equation
from dgpe.grid.operators import GridWave
from dgpe.model.terms.base import TermValue


class ObservedWave(GridWave):
    """A wave that also knows the terms of the energy, which are evaluated once for all observables."""

    def __init__(self, equation: Equation, psi: Array) -> None:
        super().__init__(equation, psi)
        self._equation = equation

    @cached_property
    def term_values(self) -> list[TermValue]:
        """Those of the problem's terms, in their order. Energies count from the equation's floor."""
        return [term(self) for term in self._equation.terms]


# Gives a small array that is an integral over the grid: the share of it that this part of the grid has.
Observable = Callable[[ObservedWave], Array]


def observe(equation: Equation, psi: Array, observables: Sequence[Observable]) -> list[Array]:
    """Return the value of each observable. ψ is taken as it is, whatever its norm."""
    wave = ObservedWave(equation, psi)
    return equation.space.total([observable(wave) for observable in observables])
