"""The engine of `dgpe modes`: the grid engine finds the state, and a `ModeSearch` then goes on from it."""

from pathlib import Path

from dgpe.engine import MeshSource, PartialEvaluation, StateArrays
from dgpe.errors import InputError
from dgpe.grid.ground_state.engine import GridEngine
from dgpe.grid.levels.engine import grid_engine
from dgpe.grid.modes.progress import BLOCK, PLAN, SHAPES, STATE, ModeProgress, ModeSettings, Phase
from dgpe.grid.modes.report import add_modes
from dgpe.grid.modes.search import ModeSearch
from dgpe.grid.records import codec
from dgpe.grid.settings import GridSettings
from dgpe.model.problem import Problem
from dgpe.model.results.report import Ending, Report
from dgpe.parallel.process.watch import Watch
from dgpe.progress import Progress

_ACTIVITIES = {
    Phase.RELAXING: "converging the state",
    Phase.CURVATURES: "counting negative directions",
    Phase.MODES: "modes",
    Phase.DONE: "modes",
}


class ModesEngine:
    """Its steps count on from those of the state. In their rows, the residual is the error of the worst frequency."""

    columns = GridEngine.columns

    def __init__(
        self,
        problem: Problem,
        settings: GridSettings,
        mesh: MeshSource,
        progress: Progress,
        asked: ModeSettings,
        arrays: StateArrays | None = None,
    ) -> None:
        self.ground = grid_engine(problem, settings, mesh, progress, arrays)
        self._stored = arrays or {}
        self.asked = asked
        self.search: ModeSearch | None = None

    @property
    def step(self) -> int:
        return self.ground.step

    @property
    def energy_scale(self) -> float:
        return self.ground.energy_scale

    def prepare(self, watch: Watch) -> None:
        arrays, self._stored = self._stored, {}
        self.ground.prepare(watch)
        if PLAN in arrays and self.ground.has_state:
            progress = codec.decode(ModeProgress, arrays[PLAN])
            search = self.search = ModeSearch(self.ground.context, progress, arrays[STATE], arrays.get(BLOCK))  # type: ignore[arg-type]
            search.shapes = search.equation.space.adopt(arrays[SHAPES]) if SHAPES in arrays else None  # type: ignore[arg-type]
            search.ask(self.asked)

    def review(self) -> None:
        """All decisions are taken within the steps."""

    def ending(self) -> Ending | None:
        of_state = self.ground.ending()
        if not self.ground.has_state or of_state is None:
            return of_state
        progress = self.search.progress if self.search else None
        if progress is None or progress.phase is not Phase.DONE:
            return None
        if progress.obstacle:
            return Ending("max_steps", f"the modes miss modes.tolerance, since {progress.obstacle}")
        return Ending(of_state.status, f"{of_state.reason}; the modes on {progress.basis}")

    def advance(self, most: int) -> list[tuple[float, ...]]:
        if not self.ground.has_state:
            return self.ground.advance(most)
        if self.search is None:
            self.search = ModeSearch.begin(self.ground.context, self.ground.stationary_state(), self.asked)
        search = self.search
        basis = search.progress.basis
        self.ground.say_once(f"Modes on the grid {basis}")
        error = search.advance()
        self.ground.state.step += 1
        last = self.ground.descent.state.last
        assert last is not None
        return [(last.energy, last.chemical_potential, min(error, self.energy_scale), basis.size)]

    def describe(self, row: dict[str, float]) -> str:
        if self.search is None:
            return self.ground.describe(row)
        progress = self.search.progress
        return f"step {row['step']}  grid {progress.basis}  {_ACTIVITIES[progress.phase]}  error {row['residual']:.1e}"

    def arrays(self) -> StateArrays:
        arrays = self.ground.arrays()
        if search := self.search:
            shapes = search.shapes if search.progress.phase is Phase.DONE else None
            fields = {STATE: search.psi, BLOCK: search.block, SHAPES: shapes}
            arrays |= {name: search.equation.space.store(field) for name, field in fields.items() if field is not None}
            arrays[PLAN] = codec.encode(search.progress)
        return arrays

    def measure(self, watch: Watch, partial: PartialEvaluation) -> Report:
        """Without a stationary state this raises an error. The state is stored by then."""
        if self.search is None:
            ending = self.ground.ending()
            error = InputError(
                f"The state is not stationary, so it has no modes: {ending.reason if ending else ''}. Raise "
                "run.max_steps or refine.tolerance, and run the same command again."
            )
            error.on_all_ranks = True
            raise error
        report = self.ground.measure(watch, partial)
        add_modes(report, self.search.progress, self.ground.problem, self.ground.descent.state.diagnostics)
        return report

    def profile(self, folder: Path) -> None:
        self.ground.profile(folder)
