"""Up to three dimensions, a grid solve tells how far off each of the network's values is."""

from functools import cached_property

import numpy as np

from dgpe.errors import InputError
from dgpe.grid.ground_state.serial import is_small, solve_serial
from dgpe.model.guess import Guess
from dgpe.model.potential.smoothness import Roughness
from dgpe.model.problem import Problem
from dgpe.model.results.estimate import Estimate
from dgpe.reading.checks import check_problem

_TOLERANCE = 1e-8
_MEAN_FIELD_TOLERANCE = 1e-6
_MEAN_FIELD_STARTS = 3


class GridReference:
    """The network's `Reference`. It works on the host of one rank. A grid is no judge of a singular V."""

    def __init__(self, problem: Problem, accuracy: float | None) -> None:
        self.problem = problem
        self.tolerance = max(min(_TOLERANCE, (accuracy or 1) / 10), 1e-13)
        self.is_competent = problem.dimension <= 3 and not problem.bosons and problem.roughness < Roughness.SINGULAR
        self._unique: dict[str, np.ndarray] | None = None

    @cached_property
    def is_sure(self) -> bool:
        problem = self.problem
        is_easy = not problem.roughness and not problem.attracts and problem.level is None
        return self.is_competent and is_easy and is_small(problem, 8)

    def prepare(self) -> None:
        """A unique ground state can be found before the network has."""
        if self.is_competent and self.problem.is_convex and self._unique is None:
            self._unique = self._solve(None)

    def estimates(self, psi: Guess) -> dict[str, np.ndarray]:
        self.prepare()
        if not self.is_competent or self._unique is not None:
            return self._unique or {}
        if self.problem.level is not None:  # which no start has a say in
            self._unique = self._solve(None)
            return self._unique
        return self._solve(psi)

    def mean_field(self, lines: list[np.ndarray]) -> tuple[Estimate, np.ndarray] | None:
        bosons = self.problem.bosons
        assert bosons
        try:
            check_problem(bosons.mean_field)
        except InputError:
            return None
        solution = solve_serial(bosons.mean_field, _MEAN_FIELD_TOLERANCE, None, starts=_MEAN_FIELD_STARTS)
        if solution is None or not solution.report.estimates:
            return None
        return solution.report.estimates["energy"].scaled(bosons.count), np.abs(solution.state.on_mesh(lines)[0]) ** 2

    def _solve(self, guess: Guess | None) -> dict[str, np.ndarray]:
        solution = solve_serial(self.problem, self.tolerance, (lambda: guess) if guess else None, starts=1)
        if solution is None or not solution.report.estimates:
            return {}
        report = solution.report
        named = report.estimates | report.lists | {"rms_size": report.rms_size}
        named |= {one.key: report.observables[one.name] for one in self.problem.observables}
        return {name: np.array(estimate).T for name, estimate in named.items() if name != "residual"}
