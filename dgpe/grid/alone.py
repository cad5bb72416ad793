"""A grid solve of limited size in the service of another engine: on one host, and without a run directory."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from dgpe.grid import resolution
from dgpe.grid.engine import GridEngine
from dgpe.grid.settings import Settings, defaults
from dgpe.grid.stored import GridState
from dgpe.model.guess import Guess
from dgpe.model.problem import Problem
from dgpe.model.report import Report
from dgpe.parallel.ranks import solo
from dgpe.parallel.signals import StopRequest
from dgpe.parallel.watch import Watch
from dgpe.progress import Progress

_POINTS, _STEPS = 2**19, 10**5


class Solved(NamedTuple):
    """Both are empty if the problem needs a larger grid, or has no solution."""

    report: Report
    state: GridState | None


def is_small(problem: Problem, room: float) -> bool:
    """Whether its first grid could grow by this factor."""
    return room * resolution.first_basis(problem).size <= _most_points(problem)


def _most_points(problem: Problem) -> int:
    return _POINTS // (4 if problem.roughness else 1)


def solve_alone(
    problem: Problem, tolerance: float, guess: Callable[[], Guess] | None, starts: int | None = None, seed: int = 0
) -> Solved:
    """In the problem's box as it is. A rough V gets no tighter a tolerance than it has by default."""
    problem, most = replace(problem, limits=None), _most_points(problem)
    if not is_small(problem, 2):
        return Solved(Report(), None)
    tolerance = max(tolerance, defaults(problem)["refine"]["tolerance"] * bool(problem.roughness))
    with solo():
        engine = GridEngine(problem, Settings(tolerance, most, _STEPS, seed, starts, guess), lambda: None, Progress())
        engine.prepare(watch := Watch(StopRequest()))
        while not (ending := engine.ending()):
            engine.advance()
        if ending.status == "diverged":
            return Solved(Report(), None)
        return Solved(engine.measure(watch, {}), GridState.from_arrays(engine.arrays(), problem.domain))
