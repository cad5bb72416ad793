"""Up to three dimensions, a grid solve tells how far off each of the network's values is."""

from typing import Any

import numpy as np

from dgpe.grid.serial import is_small, solve_serial
from dgpe.model.problem import Problem
from dgpe.model.report import Report
from dgpe.model.smoothness import Roughness
from dgpe.network.stored import Network

_TOLERANCE = 1e-8


def is_sure(problem: Problem) -> bool:
    """Whether the grid's word will be so precise that the network needs no estimate of its own."""
    return problem.dimension <= 3 and not problem.roughness and not problem.attracts and is_small(problem, 8)


class Referee:
    """It works on the host of one rank. A grid is no judge of a singular V."""

    def __init__(self, problem: Problem, accuracy: float | None) -> None:
        self.problem, self.tolerance = problem, max(min(_TOLERANCE, (accuracy or 1) / 10), 1e-13)
        self.is_competent = problem.dimension <= 3 and problem.roughness < Roughness.SINGULAR
        self._unique: dict[str, Any] | None = None

    def prepare(self) -> None:
        """A unique ground state can be found before the network has."""
        if self.is_competent and self.problem.is_convex and self._unique is None:
            self._unique = self._solve(None)

    def estimates(self, network: Network) -> dict[str, Any]:
        """Values and errors, stacked, by name: of the minimum nearest to the network, if one is found."""
        self.prepare()
        if not self.is_competent or self._unique is not None:
            return self._unique or {}
        return self._solve(lambda: lambda points: network.psi(points).T)

    def _solve(self, guess: Any) -> dict[str, Any]:
        solution = solve_serial(self.problem, self.tolerance, guess, starts=1)
        report = solution.report if solution else Report()
        named = report.estimates | report.lists | ({"rms_size": report.rms_size} if report.estimates else {})
        return {name: np.array(estimate).T for name, estimate in named.items() if name != "residual"}
