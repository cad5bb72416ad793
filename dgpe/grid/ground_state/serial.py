"""Grid solves of limited size in the service of another engine: on one host, and without a run directory."""

from collections.abc import Callable
from typing import NamedTuple, NoReturn

from dgpe.grid.adaptivity import resolution
from dgpe.grid.context import GridContext
from dgpe.grid.discretisation.placement import UNLIMITED, Placement
from dgpe.grid.ground_state.descent import Descent
from dgpe.grid.ground_state.descent_state import Outcome, Purpose
from dgpe.grid.ground_state.stored import GridState
from dgpe.grid.levels.engine import grid_engine
from dgpe.grid.settings import GridSettings, defaults
from dgpe.model.domain import Domain
from dgpe.model.guess import Guess
from dgpe.model.problem import Problem
from dgpe.model.results.report import Report
from dgpe.parallel.process.signals import StopRequest
from dgpe.parallel.process.watch import Watch
from dgpe.parallel.ranks import solo
from dgpe.progress import Progress

_MOST_POINTS = 2**19
_MOST_ROUGH_POINTS = 2**17  # each of which costs many evaluations of V
_MOST_POINTS_FOR_A_BOX = 2**18
_MOST_STEPS = 10**5
_BOX_TOLERANCE = 1e-6


class SerialSolution(NamedTuple):
    """The outcome of `solve_serial`."""

    report: Report
    state: GridState


def _no_devices() -> NoReturn:
    raise AssertionError("a serial solve stays on the host")


def _settings(tolerance: float, max_points: int) -> GridSettings:
    return GridSettings(tolerance, max_points, _MOST_STEPS, placement=Placement(host_limit=UNLIMITED))


def _most_points(problem: Problem) -> int:
    return _MOST_ROUGH_POINTS if problem.roughness else _MOST_POINTS


def is_small(problem: Problem, room: float) -> bool:
    """Tell whether a serial solve's first grid could grow by this factor."""
    return room * resolution.first_basis(problem).size <= _most_points(problem)


def solve_serial(
    problem: Problem,
    tolerance: float,
    read_guess: Callable[[], Guess] | None,
    starts: int | None = None,
    seed: int = 0,
) -> SerialSolution | None:
    """Solve a problem, or return None if it needs a larger grid, or has no solution.

    A rough V gets no tighter a tolerance than it has by default.
    """
    if not is_small(problem, 2):
        return None
    if problem.roughness:
        tolerance = max(tolerance, defaults(problem)["refine"]["tolerance"])
    settings = _settings(tolerance, _most_points(problem))._replace(seed=seed, starts=starts, read_guess=read_guess)
    watch = Watch(StopRequest())
    with solo():
        engine = grid_engine(problem, settings, _no_devices, Progress(), None)
        engine.prepare(watch)
        while not (ending := engine.ending()):
            engine.advance(_MOST_STEPS)
        if ending.status == "diverged":
            return None
        state = GridState.from_arrays(engine.arrays(), problem.domain, problem.constraints.winding)
        return SerialSolution(engine.measure(watch, {}), state)


def settled_box(problem: Problem) -> Domain:
    """Widen an automatic box wherever the cloud of a rough solve reaches it, unless even that solve would be large."""
    basis = resolution.first_basis(problem)
    if basis.size > _MOST_POINTS_FOR_A_BOX:
        return problem.domain
    context = GridContext(problem, _settings(_BOX_TOLERANCE, _MOST_POINTS_FOR_A_BOX), _no_devices)
    descent = Descent.from_start(context, basis, 0, Purpose.IDENTIFY, is_serial=False, is_known=lambda _: True)
    descent.state.may_cut_box = False
    while not descent.state.outcome:
        descent.advance(_MOST_STEPS)
    return problem.domain if descent.state.outcome is Outcome.UNBOUND else descent.state.basis.domain
