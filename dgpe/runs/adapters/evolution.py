"""From a config to the engine of real time."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from operator import mul
from pathlib import Path

import numpy as np

from dgpe.config.files import ConfigTree, stored_settings
from dgpe.config.schema import Config, EvolutionSettings
from dgpe.engine import Engine, MeshSource, StateArrays
from dgpe.errors import InputError
from dgpe.formulas.user_functions import black_boxes
from dgpe.grid.adaptivity.resolution import first_basis
from dgpe.grid.discretisation.basis import on_mesh
from dgpe.grid.discretisation.kernels import kernel_probe
from dgpe.grid.ensemble import progress as ensembles
from dgpe.grid.ensemble.waves import Waves, check_cutoff
from dgpe.grid.evolution.engine import EvolutionEngine
from dgpe.grid.evolution.grids import fewest_steps
from dgpe.grid.evolution.progress import PLAN, MotionProgress
from dgpe.grid.evolution.settings import EnsembleSettings, MotionSettings
from dgpe.grid.ground_state.stored import GridState
from dgpe.grid.records import codec
from dgpe.limits import MAX_TIME_STEPS
from dgpe.model.guess import SampledState, StateFormulas
from dgpe.model.potential.smoothness import Roughness
from dgpe.model.problem import Problem
from dgpe.model.schedule import Schedule
from dgpe.parallel.launch.launcher import own_cores
from dgpe.progress import Progress
from dgpe.reading.build import term_inputs
from dgpe.reading.guess import is_file, read_export, read_formulas
from dgpe.reading.in_time.dissipation import read_noise
from dgpe.reading.in_time.schedule import read_schedule
from dgpe.reading.observables import read_observables
from dgpe.runs.adapters.base import FreshStart
from dgpe.runs.adapters.grid import GridAdapter
from dgpe.runs.guess import stored_guess
from dgpe.runs.identity.manifest import relocate_potentials
from dgpe.runs.identity.request import Request, describe_file, squeezed
from dgpe.runs.results.opened import OpenedRun
from dgpe.store.directory import RunDirectory, digest
from dgpe.store.frames import FrameFolder, TemporaryFrames
from dgpe.store.manifest import EVOLUTION_KIND, read_manifest
from dgpe.store.result import current_result

_MAX_DIMENSION = 3
_KEYS_OF_THE_SEARCH = ("run.guess", "run.starts", "run.seed", "run.max_steps", "run.accuracy", "refine.tolerance")
_KEYS_OF_OPEN_SYSTEMS = {
    *("loss", "lifetime", "two_body_loss", "three_body_loss", "pump"),
    *("damping", "chemical_potential", "absorb", "noise"),
}
_NOTABLE_INTERPOLATION = 10  # tolerances, by which a first state may be off between its points without a warning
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
        self._own_folder = Path()

    def open(self, directory: RunDirectory, is_temporary: bool) -> None:
        self.frames = (
            TemporaryFrames(directory.history) if is_temporary else FrameFolder(directory.frames, directory.history)
        )
        self._own_folder = directory.path

    @property
    def origin_tolerance(self) -> float:  # type: ignore[override]
        """A motion takes its first state as it is."""
        return self._asked.tolerance

    def _names_another_run(self, request: Request) -> bool:
        start_from = request.config.run.start_from
        return start_from is not None and RunDirectory(request.folder / start_from).path != self._own_folder

    def unused_keys(self, request: Request) -> dict[str, str]:
        reasons = super().unused_keys(request)
        reasons.pop("run.start_from", None)
        reasons["run.accuracy"] = "it bears on the first state alone. For the motion, set evolution.tolerance"
        section = request.config.evolution
        if self._names_another_run(request) or (section and section.initial is not None):
            reasons |= dict.fromkeys(_KEYS_OF_THE_SEARCH, "the first state is given, and no ground state is sought")
        if section and section.noise:
            reasons.pop("run.seed", None)
        return reasons

    def cores(self, request: Request) -> int:
        section = request.config.evolution
        return (request.cores or own_cores()) if section and section.noise else 1

    def shown_settings(self, settings: ConfigTree) -> ConfigTree:
        return super().shown_settings(settings) | {"evolution": settings["evolution"]}

    def check(self, request: Request, mesh: MeshSource) -> None:
        problem = request.problem
        section = request.config.evolution
        if problem.dimension > _MAX_DIMENSION:
            raise InputError(f"Real time needs problem.dimension ≤ {_MAX_DIMENSION}; it is {problem.dimension}.")
        if section is None:
            raise InputError("The config has no [evolution]. Add that section, with a duration such as duration = 10.")
        duration = problem.units.duration(section.duration, "evolution.duration", request.config.problem.constants)
        if not duration > 0:
            raise InputError(f"evolution.duration = {section.duration} must be positive.")
        if section.initial is not None and self._names_another_run(request):
            raise InputError("evolution.initial and --start-from both give the first state. Leave one out.")
        _check_open_walls(problem, section)
        super().check(request, mesh)
        _check_steps(problem, duration, section)
        probe = partial(kernel_probe, problem.domain)
        schedule = read_schedule(request.config.problem, problem, section, duration, request.folder, probe)
        tolerance = section.tolerance or _default_tolerance([problem, *schedule.extremes])
        stored_tolerance = section.tolerance or _default_tolerance([problem, *schedule.samples])  # as format 3 has it
        formulas = _formulas(request, section, schedule)
        spacing = f"{duration / section.frames:.10g}"
        observables = read_observables(request.config, problem, request.folder, schedule.constants)
        keys = [observable.key for observable in observables]
        ensemble = None
        if section.noise:
            noise = read_noise(section.noise, schedule, term_inputs(request.config.problem))
            ensemble = EnsembleSettings(noise, section.noise.trajectories, request.config.run.seed)
            keys += [f"{duration:.10g}", str(ensemble.seed)]
            check_cutoff(Waves(problem.domain, problem.masses, noise.cutoff), request.config.refine.max_points)
        identity = digest([_described(request, section, schedule), stored_tolerance, spacing, *keys])
        initial, about_initial = _initial(request, section, tolerance)
        may_loosen = section.tolerance is None
        self._asked = MotionSettings(
            schedule, section.frames, tolerance, identity, initial, formulas, may_loosen, observables, ensemble
        )
        self.warnings = [*schedule.warnings, *about_initial]
        if not self.frames.path.exists() or isinstance(self.frames, TemporaryFrames):
            self.frames.check_room_here(section.frames + 1, first_basis(problem).size * problem.components)

    def start_afresh(
        self, request: Request, config: Config, mesh: MeshSource, progress: Progress, is_new: bool
    ) -> FreshStart:
        if request.config.run.start_from:
            _state_of(request)  # so that a bad one is refused before anything is written
        return super().start_afresh(request, config, mesh, progress, is_new)

    def relocate(self, settings: ConfigTree, request: Request, add: Callable[[Path], str]) -> None:
        section = settings["evolution"]
        if is_file(section.get("initial")):
            section["initial"] = add(request.folder / section["initial"])
        if "potential" in section["changes"]:
            relocate_potentials(section["changes"], self._asked.schedule.problem.data_files, add)

    def resumable(self, config: Config, problem: Problem, arrays: StateArrays, mesh: MeshSource) -> StateArrays:
        if ensembles.PLAN in arrays:
            _check_same_ensemble(codec.decode(ensembles.EnsembleProgress, arrays[ensembles.PLAN]), self._asked)
            return arrays
        if PLAN not in arrays:
            return {} if self._asked.read_first_state or RunDirectory(self._own_folder).first_state.exists() else arrays
        progress = codec.decode(MotionProgress, arrays[PLAN])
        if progress.identity != self._asked.identity or progress.frames > self._asked.frames + 1:
            raise InputError(
                "The run directory was started with another [evolution] or [observables]. A run goes on only to a "
                f"longer duration, with its frames still {progress.spacing / problem.units.time:.6g} apart: raise "
                "evolution.frames in proportion. Restore the rest to resume, or choose another folder for a new run. "
                "From Python, `expect` measures further observables on its frames."
            )
        return arrays

    def digest(self, config: Config, problem: Problem) -> str:
        counts = [self._asked.frames, *([self._asked.ensemble.trajectories] if self._asked.ensemble else [])]
        return digest([super().digest(config, problem), self._asked.identity, *counts])

    def engine(
        self, request: Request, config: Config, arrays: StateArrays, mesh: MeshSource, progress: Progress
    ) -> Engine:
        settings = self._settings(request, config, mesh)
        asked = self._asked
        if request.config.run.start_from:
            asked = asked._replace(read_first_state=partial(_state_of, request))
            self.warnings = [
                *self.warnings,
                *_about_origin(RunDirectory(request.folder / request.config.run.start_from)),
            ]
        problem = replace(request.problem, observables=()) if request.problem.observables else request.problem
        if asked.ensemble:
            from dgpe.grid.ensemble.engine import EnsembleEngine

            return EnsembleEngine(problem, settings, mesh, progress, asked, self.frames, arrays)
        return EvolutionEngine(problem, settings, mesh, progress, asked, self.frames, arrays)


def _check_same_ensemble(progress: ensembles.EnsembleProgress, asked: MotionSettings) -> None:
    if asked.ensemble is None or progress.identity != asked.identity:
        raise InputError(
            "The run directory was started with another [evolution], [observables] or run.seed. An ensemble goes on "
            "only to more evolution.noise.trajectories. Restore the rest to resume, or choose another folder."
        )
    if progress.done > asked.ensemble.trajectories:
        raise InputError(
            f"The run directory has {progress.done} trajectories already. Raise evolution.noise.trajectories to that "
            "many or more, or choose another folder."
        )


def _check_open_walls(problem: Problem, section: EvolutionSettings) -> None:
    if section.absorb and problem.limits:
        raise InputError("evolution.absorb opens the walls of problem.domain. Give that box.")
    if section.absorb and problem.domain.periodic.all():
        raise InputError("evolution.absorb opens the walls of the box, and this one has none. Change problem.boundary.")


def _check_steps(problem: Problem, duration: float, section: EvolutionSettings) -> None:
    steps = fewest_steps(problem, first_basis(problem), duration)
    if steps > MAX_TIME_STEPS:
        raise InputError(
            f"evolution.duration = {section.duration} would take {steps:.0e} time steps or more; the limit is "
            f"{MAX_TIME_STEPS:.0e}. Shorten it, and check its unit."
        )


def _initial(
    request: Request, section: EvolutionSettings, tolerance: float
) -> tuple[Callable[[], SampledState] | None, list[str]]:
    """Read `evolution.initial`, and return warnings. Formulas multiply a uniform state."""
    if section.initial is None:
        return None, []
    if not is_file(section.initial):
        return partial(SampledState.uniform, request.problem), []
    function, error = read_export(request.folder / str(section.initial), request.problem, "evolution.initial")
    warning = (
        f"evolution.initial has too few points for its shortest waves, or is not smooth: between them it is uncertain "
        f"by about {error:.0e} of its peak, which the error bars do not cover. Give it on more points."
    )
    return lambda: function, [warning] if error > _NOTABLE_INTERPOLATION * tolerance else []


def _about_origin(origin: RunDirectory) -> list[str]:
    result = current_result(origin, read_manifest(origin))
    norm = result.report.estimates.get("norm") if result else None
    if norm and abs(norm.value - 1) > max(3 * norm.error, 1e-6):
        return [
            f"The first state is normalised, although that run has ended with {norm.value:.4g} times its atoms. Unless "
            "this problem has that many, raise that run's evolution.duration instead."
        ]
    if result and result.status == "converged":
        return []
    ending = f"has ended as {result.status_text}: {result.reason}" if result else "has not finished"
    return [f"The first state is that of a run which {ending}. The error bars do not cover the error of that state."]


def _default_tolerance(problems: list[Problem]) -> float:
    roughness = min(max(problem.roughness for problem in problems), Roughness.JUMPS)
    return _TOLERANCES[roughness][problems[0].dimension - 1]


def _formulas(request: Request, section: EvolutionSettings, schedule: Schedule) -> StateFormulas | None:
    """Return the product of those that the first state has."""
    given = {"imprint": section.imprint, "initial": None if is_file(section.initial) else section.initial}
    may_be_0 = schedule.problem.dissipation is not None and schedule.problem.dissipation.has_source
    factors = [
        read_formulas(texts, request.problem, request.config.problem.constants, f"evolution.{name}", may_be_0)
        for name, texts in given.items()
        if texts is not None
    ]
    return reduce(mul, factors) if factors else None


def _state_of(request: Request) -> SampledState:
    """Return the state of `run.start_from`, in the units of this problem."""
    source = OpenedRun._open(request.folder / str(request.config.run.start_from))
    guess = stored_guess(source, request.problem)
    laboratory = request.problem.laboratory
    ratio = 1e6 * laboratory.length / source.laboratory["length_unit_um"] if laboratory and source.laboratory else 1
    state = source._state
    if state.components != request.problem.components:
        raise InputError(f"--start-from: that run has {state.components} component(s), and so must this problem.")
    evaluate = replace(state, is_nodeless=False).on_mesh if isinstance(state, GridState) else partial(on_mesh, guess)
    spacings = state.spacings / ratio if isinstance(state, GridState) else np.full(request.problem.dimension, np.inf)
    return SampledState(lambda lines: evaluate([ratio * line for line in lines]), spacings)


def _described(request: Request, section: EvolutionSettings, schedule: Schedule) -> object:
    """Describe the changes and the first state, free of spelling and of paths."""
    changes = stored_settings(request.config)["evolution"]["changes"]
    files = [describe_file(file) for file in schedule.problem.data_files if file]
    if files and "potential" in changes:
        changes["potential"] = files
    initial = describe_file(request.folder / str(section.initial)) if is_file(section.initial) else section.initial
    values = schedule.at(0.0).fingerprint()[:8] if callable(section.changes.get("potential")) else []
    in_time = [repr(one) for potential in schedule.family.potentials for one in black_boxes(potential.tree)]
    described = [changes, initial, section.imprint, [f"{value:.6g}" for value in values], *in_time * (not files)]
    if of_open := section.model_dump(include=_KEYS_OF_OPEN_SYSTEMS, exclude_defaults=True):
        of_open.get("noise", {}).pop("trajectories", None)
        described.append(of_open)
    return squeezed(described)
