"""What a motion and an ensemble share: the grid engine finds any ground state, and they set out from that."""

from abc import ABC, abstractmethod
from pathlib import Path

from dgpe.engine import MeshSource, PartialEvaluation, StateArrays
from dgpe.errors import DgpeError
from dgpe.grid.adaptivity import resolution
from dgpe.grid.adaptivity.refiner import Growth
from dgpe.grid.context import GridContext
from dgpe.grid.evolution import first_state
from dgpe.grid.evolution.grids import Grids
from dgpe.grid.evolution.settings import MotionSettings, Recorder
from dgpe.grid.ground_state.engine import GridEngine
from dgpe.grid.levels.engine import grid_engine
from dgpe.grid.records import ground_state as records
from dgpe.grid.settings import GridSettings
from dgpe.model.problem import Problem
from dgpe.model.results.report import Ending, Report
from dgpe.parallel.process.watch import Watch
from dgpe.progress import Progress

_HAS_SET_OUT = (
    "The motion has set out already, so a new refine.tolerance, run.accuracy or run.starts has no effect on it. "
    "For those, choose another folder."
)
_DEGENERATE = (
    "The first state is one of several with the same energy, such as mirror images, and run.seed has chosen it. The "
    "motion may depend on that choice. Make it yourself with run.guess."
)


class MotionEngine(ABC):
    """See `dgpe.engine.Engine` for the methods without a docstring."""

    plan_name: str  # of the array that a checkpoint has once the motion has set out
    energy_scale = 1.0

    def __init__(
        self,
        problem: Problem,
        settings: GridSettings,
        mesh: MeshSource,
        progress: Progress,
        asked: MotionSettings,
        recorder: Recorder,
        arrays: StateArrays | None = None,
    ) -> None:
        self.problem = problem
        self.asked = asked
        self.progress = progress
        self.recorder = recorder
        of_ground = arrays if arrays and records.PLAN in arrays else None
        self.ground = None if asked.read_first_state else grid_engine(problem, settings, mesh, progress, of_ground)
        self.grids = Grids(GridContext(asked.schedule.problem, settings, mesh, is_moving=True), asked.schedule)
        self.time_columns = ("time", "time_ms") if problem.laboratory else ("time",)
        self._stored = arrays or {}

    @property
    @abstractmethod
    def step(self) -> int: ...

    @abstractmethod
    def describe(self, row: dict[str, float]) -> str: ...

    @abstractmethod
    def _set_out(self) -> None:
        """Begin at the time 0, once any ground state is found."""

    @abstractmethod
    def _resume(self, arrays: StateArrays) -> None:
        """Go on from a checkpoint that has the plan."""

    def prepare(self, watch: Watch) -> None:
        stored, self._stored = self._stored, {}
        self._watch = watch
        if self.ground:
            self.ground.prepare(watch, may_reopen=self.plan_name not in stored)
            sought, asked = self.ground.state.demands, self.ground.settings
            if (sought.tolerance, sought.starts) != (asked.tolerance, asked.starts):
                self.progress.warn(_HAS_SET_OUT)
        if self.plan_name in stored:
            self._resume(stored)
        elif not self.ground:
            self._set_out()

    def review(self) -> None:  # noqa: B027
        """All decisions are taken within the steps."""

    def profile(self, folder: Path) -> None:  # noqa: B027
        """There is nothing to add to the result's timings."""

    def seek_first_state(self, most: int) -> list[tuple[float, ...]]:
        """Take steps towards the ground state, or set out from it. Neither has a row in the history."""
        assert self.ground is not None
        if self.ground.has_state:
            self._set_out()
        else:
            self.show(dict(zip(self.ground.columns, self.ground.advance(most)[-1])))
        return []

    def lack_of_first_state(self) -> Ending | None:
        """Return the ending of a run whose search has found none."""
        assert self.ground is not None
        of_ground = self.ground.ending()
        if of_ground is None or self.ground.has_state:
            return None
        return Ending("diverged", f"there is no first state: {of_ground.reason}")

    def first_state(self, tolerance: float, may_loosen: bool) -> first_state.FirstState:
        """Make it, on a grid that resolves it to this tolerance."""
        make: first_state.Maker
        if self.ground:
            _finish(self.ground)
            state = self.ground.stationary_state()
            growth = Growth(first_state.basis_for_ground_state(self.grids, state, tolerance))
            make = first_state.GroundState(self.ground.context, state, tolerance)
        else:
            assert self.asked.read_first_state is not None
            given = self.asked.read_first_state()
            growth = first_state.basis_for_samples(self.grids, given, resolution.first_basis(self.problem), tolerance)
            make = first_state.from_function(given.on_mesh)
        return first_state.prepare(self.grids, make, self.asked.formulas, growth, tolerance, may_loosen)

    def times_of(self, time: float) -> list[float]:
        """Return the values of the `time_columns`."""
        laboratory = self.problem.laboratory
        return [time / self.problem.units.time, *([1e3 * time / laboratory.angular_frequency] if laboratory else [])]

    def show(self, figures: dict[str, float]) -> None:
        """Tell of a step that has no row."""
        row = {"step": self.step, "seconds": self._watch.request.elapsed} | figures
        self.progress.step(row, self.describe(row))

    def with_first_state(self, report: Report, watch: Watch, partial: PartialEvaluation) -> Report:
        """Add to a report what speaks against the ground state."""
        if self.ground and (ending := self.ground.ending()):
            of_ground = self.ground.measure(watch, partial)
            ending = of_ground.objection or ending
            if ending.status != "converged":
                report.objection = Ending("max_steps", f"the first state has not converged: {ending.reason}")
            report.warnings += [f"Of the first state: {text}" for text in of_ground.warnings]
            if of_ground.diagnostics.get("degenerate") and self.ground.settings.read_guess is None:
                report.warnings.append(_DEGENERATE)
        return report


def _finish(ground: GridEngine) -> None:
    """A motion of format 3 may have lost the state that it set out from, or left that half refined."""
    while not (ending := ground.ending()):
        ground.advance(ground.settings.max_steps)
    if not ground.has_state:
        raise DgpeError(f"The motion cannot begin again, since there is no first state: {ending.reason}.")
