"""A path through a family of problems: its parameters as functions of the time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dgpe.formulas.expressions import Node, evaluate
from dgpe.model.family import Family, ParameterPath
from dgpe.model.problem import Problem

_MOST_PULSES = 4
SAME_TIME = 1e-12  # of the duration: times that are closer differ by round-off


@dataclass(frozen=True, eq=False)
class Schedule:
    """The Hamiltonian from the time 0 to `duration`, in the solver's units."""

    duration: float
    family: Family
    parameters: ParameterPath
    controls: dict[str, Node]  # those of the parameters that the user gave, as formulas of the time
    at: Callable[[float], Problem]  # reads the problem of one time anew, with plain numbers
    stops: np.ndarray  # the ends of the pieces of time in which all numbers are smooth and slow
    warnings: tuple[str, ...]
    constants: dict[str, float]  # of the formulas, of which the time and those that change are parameters

    @property
    def problem(self) -> Problem:
        """That of the family, which has the box, the units and the terms of all times."""
        return self.family.problem

    def piece_after(self, time: float) -> tuple[float, float]:
        """Return the ends of the piece that lies ahead."""
        index = int(np.searchsorted(self.stops[:-1], time + SAME_TIME * self.duration, "right"))
        return (self.stops[index - 1] if index else 0.0), self.stops[index]

    def row(self, time: float) -> np.ndarray:
        """Return the family's row at a time."""
        return np.ravel(self.family.row(np, self.parameters(np.array([time]))))

    @cached_property
    def samples(self) -> list[Problem]:
        """The problem at a few times: near both ends, and two in between."""
        return list(map(self.at, self.duration * np.array([1e-6, 0.382, 0.707, 1 - 1e-6])))

    @cached_property
    def extremes(self) -> list[Problem]:
        """Those, and the problem at the height of each of the first few pulses that they miss."""
        if not self.controls:
            return self.samples
        lengths = np.diff(self.stops, prepend=0)
        middles = self.stops - lengths / 2
        paths = {name: evaluate(tree, np, [middles]) + 0 * middles for name, tree in self.controls.items()}
        rows = np.abs(np.nan_to_num(self.family.row(np, paths)))
        is_pulse = rows.max(axis=0) > 2 * lengths @ rows / self.duration
        return [*self.samples, *map(self.at, np.unique(middles[rows.argmax(axis=0)[is_pulse]])[:_MOST_PULSES])]
