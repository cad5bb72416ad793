"""From a config to the engine of real time."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from dgpe.config.files import ConfigTree, stored_settings
from dgpe.config.schema import Config, EvolutionSettings
from dgpe.engine import Engine, MeshSource, StateArrays
from dgpe.errors import InputError
from dgpe.grid.basis import on_mesh
from dgpe.grid.evolution.driven import kernel_probe
from dgpe.grid.evolution.engine import EvolutionEngine
from dgpe.grid.evolution.progress import PLAN, MotionProgress
from dgpe.grid.evolution.settings import MotionSettings
from dgpe.grid.resolution import first_basis
from dgpe.grid.stored import GridState
from dgpe.model.guess import MeshFunction
from dgpe.model.problem import Problem
from dgpe.model.schedule import Schedule
from dgpe.model.smoothness import Roughness
from dgpe.progress import Progress
from dgpe.reading.guess import is_file, read_export, read_formulas
from dgpe.reading.schedule import read_schedule
from dgpe.runs.grid_adapter import GridAdapter
from dgpe.runs.guess import stored_guess
from dgpe.runs.manifest import FIRST_STATE, relocate_potentials
from dgpe.runs.opened import OpenedRun
from dgpe.runs.request import Request, describe_file, squeezed
from dgpe.store.directory import RunDirectory, digest
from dgpe.store.frames import FrameFolder, TemporaryFrames
from dgpe.store.manifest import EVOLUTION_KIND

_MAX_DIMENSION = 3
# In 1D, 2D and 3D. At a kink or a jump of V, the density's error falls only as a low power of the grid's spacing.
_TOLERANCES = {
    Roughness.SMOOTH: (1e-5, 1e-5, 1e-5),
    Roughness.KINKS: (1e-5, 1e-3, 1e-2),
    Roughness.JUMPS: (1e-3, 1e-2, 1e-2),
}


class EvolutionAdapter(GridAdapter):
    """The first state, and then its motion. One adapter serves one run, whose changes it reads in `check`."""

    name = EVOLUTION_KIND
    sections = (*GridAdapter.sections, "evolution")
    keeps_failures = True
    _asked: MotionSettings

    def __init__(self) -> None:
        super().__init__(short=True)
        self.frames: FrameFolder = FrameFolder(Path())
        self._first_run = Path()

    def open(self, directory: RunDirectory, is_temporary: bool) -> None:
        self.frames = (
            TemporaryFrames(directory.history) if is_temporary else FrameFolder(directory.frames, directory.history)
        )
        self._first_run = directory.path / FIRST_STATE

    def shown_settings(self, settings: ConfigTree) -> ConfigTree:
        return super().shown_settings(settings) | {"evolution": settings["evolution"]}

    def check(self, request: Request, mesh: MeshSource) -> None:
        problem = request.problem
        section = request.config.evolution
        if problem.dimension > _MAX_DIMENSION:
            raise InputError(f"Real time needs problem.dimension ≤ {_MAX_DIMENSION}; it is {problem.dimension}.")
        if section is None:
            raise InputError("The config has no [evolution]. Add that section, with a duration such as duration = 10.")
        duration = problem.units.duration(section.duration, "evolution.duration")
        if not duration > 0:
            raise InputError(f"evolution.duration = {section.duration} must be positive.")
        if section.initial is not None and request.config.run.start_from:
            raise InputError("evolution.initial and --start-from both give the first state. Leave one out.")
        super().check(request, mesh)
        probe = partial(kernel_probe, problem.domain)
        schedule = read_schedule(request.config.problem, problem, section.changes, duration, request.folder, probe)
        tolerance = section.tolerance or _default_tolerance(problem, schedule)
        imprint = None if section.imprint is None else _formulas(request, section.imprint, "evolution.imprint")
        identity = digest([_described(request, section, schedule), tolerance, f"{duration / section.frames:.10g}"])
        first_state = self._first_state(request, section)
        self._asked = MotionSettings(schedule, section.frames, tolerance, identity, first_state, imprint)
        self.warnings = schedule.warnings
        if not self.frames.path.exists() or isinstance(self.frames, TemporaryFrames):
            self.frames.check_room_here(section.frames + 1, first_basis(problem).size * problem.components)

    def _first_state(self, request: Request, section: EvolutionSettings) -> Callable[[], MeshFunction] | None:
        if section.initial is not None:
            if is_file(section.initial):
                function = read_export(request.folder / str(section.initial), request.problem, "evolution.initial")
            else:
                function = _formulas(request, section.initial, "evolution.initial")
            return lambda: function
        if self._first_run.exists():
            return partial(_state_of, request, self._first_run)
        if request.config.run.start_from:
            return partial(_state_of, request, request.folder / request.config.run.start_from)
        return None

    def relocate(self, settings: ConfigTree, request: Request, add: Callable[[Path], str]) -> None:
        section = settings["evolution"]
        section["tolerance"] = self._asked.tolerance
        if is_file(section.get("initial")):
            section["initial"] = add(request.folder / section["initial"])
        if "potential" in section["changes"]:
            relocate_potentials(section["changes"], self._asked.schedule.problem.data_files, add)

    def resumable(self, config: Config, problem: Problem, arrays: StateArrays, mesh: MeshSource) -> StateArrays:
        if PLAN not in arrays:
            return {} if self._asked.read_first_state else arrays
        progress = MotionProgress.from_array(np.asarray(arrays[PLAN]))
        if progress.identity != self._asked.identity or progress.frames > self._asked.frames + 1:
            raise InputError(
                "The run directory was started with another [evolution]. A run goes on only to a longer duration, with "
                f"its frames still {progress.spacing / problem.units.time:.6g} apart: raise evolution.frames in "
                "proportion. Restore the rest to resume, or choose another folder for a new run."
            )
        return arrays

    def digest(self, config: Config, problem: Problem) -> str:
        return digest([super().digest(config, problem), self._asked.identity, self._asked.frames])

    def engine(
        self, request: Request, config: Config, arrays: StateArrays, mesh: MeshSource, progress: Progress
    ) -> Engine:
        settings = self._settings(request, config, mesh)
        return EvolutionEngine(request.problem, settings, mesh, progress, self._asked, self.frames, arrays)


def _default_tolerance(first: Problem, schedule: Schedule) -> float:
    problems = [first, *map(schedule.at, schedule.sample_times)]
    roughness = min(max(problem.roughness for problem in problems), Roughness.JUMPS)
    return _TOLERANCES[roughness][first.dimension - 1]


def _formulas(request: Request, texts: str | list[str], key: str) -> MeshFunction:
    return partial(on_mesh, read_formulas(texts, request.problem, request.config.problem.constants, key))


def _state_of(request: Request, run: Path) -> MeshFunction:
    """Return the state of a run, in the units of this problem."""
    source = OpenedRun._open(run)
    guess = stored_guess(source, request.problem)
    laboratory = request.problem.laboratory
    ratio = 1e6 * laboratory.length / source.laboratory["length_unit_um"] if laboratory and source.laboratory else 1
    state = source._state
    if state.components != request.problem.components:
        raise InputError(f"--start-from: that run has {state.components} component(s), and so must this problem.")
    evaluate = replace(state, is_nodeless=False).on_mesh if isinstance(state, GridState) else partial(on_mesh, guess)
    return lambda lines: evaluate([ratio * line for line in lines])


def _described(request: Request, section: EvolutionSettings, schedule: Schedule) -> object:
    """Describe the changes and the first state, free of spelling and of paths."""
    changes = stored_settings(request.config)["evolution"]["changes"]
    files = [describe_file(file) for file in schedule.problem.data_files if file]
    if files and "potential" in changes:
        changes["potential"] = files
    initial = describe_file(request.folder / str(section.initial)) if is_file(section.initial) else section.initial
    values = schedule.at(0.0).fingerprint()[:8] if callable(section.changes.get("potential")) else []
    return squeezed([changes, initial, section.imprint, [f"{value:.6g}" for value in values]])
