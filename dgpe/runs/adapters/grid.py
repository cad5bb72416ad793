"""From a config to the grid engine."""

from functools import partial
from typing import ClassVar

from dgpe.config.files import ConfigTree, explicit_settings, with_defaults
from dgpe.config.schema import Config
from dgpe.engine import Engine, MeshSource, StateArrays
from dgpe.errors import InputError
from dgpe.grid.adaptivity.resolution import MAX_DIMENSION
from dgpe.grid.discretisation.placement import Placement
from dgpe.grid.ground_state.engine import check_fits
from dgpe.grid.levels.engine import check_level_fits, grid_engine
from dgpe.grid.records import ground_state as records
from dgpe.grid.settings import GridSettings, defaults, tolerance_for
from dgpe.model.problem import Problem
from dgpe.parallel.devices.hardware import Hardware
from dgpe.parallel.launch.gpus import visible_gpus
from dgpe.parallel.ranks import process_count
from dgpe.progress import Progress
from dgpe.runs.adapters.base import EngineAdapter, FreshStart
from dgpe.runs.guess import first_guess, given_state
from dgpe.runs.identity.request import Request
from dgpe.store.directory import digest
from dgpe.store.manifest import GRID_KIND

# The keys under [run] that mean the same on both engines, and so go into a config that either may be given.
_SHARED_RUN_KEYS = ("seed", "guess", "start_from", "starts", "accuracy")
_NETWORK_SECTIONS = ("scales", "ansatz", "sampling", "normalization", "optimizer", "evaluation")
_NETWORK_RUN_KEYS = ("engine", "max_steps", "tolerance", "precision")  # in a config that is meant for the network


class GridAdapter(EngineAdapter):
    """The spectral engine. In its `short` form, that of `dgpe refine`, a small grid needs neither JAX nor Orbax."""

    name = GRID_KIND
    sections: ClassVar[tuple[str, ...]] = ("problem", "refine", "run", "observables")
    fixed_keys = ("run.guess",)
    stores_compactly = True

    def __init__(self, short: bool = False) -> None:
        self.always_uses_jax = not short
        self._is_short = short

    def unused_keys(self, request: Request) -> dict[str, str]:
        reasons = {name: reason for name, reason in super().unused_keys(request).items() if name not in self.sections}
        for_network = (*_NETWORK_SECTIONS, "run.tolerance", "run.precision")
        reasons |= dict.fromkeys(for_network, "the run is on the grid, and not on the network")
        if request.config.run.engine == "network":
            reasons["run.engine"] = "this command always works on the grid"
        if request.problem.level is not None:
            reasons |= dict.fromkeys(self._own_starts(request), "problem.level says which state is sought")
        if not request.wants_grid:
            reasons["run.max_steps"] = (
                "it counts the network's steps in a config of this problem. For the grid's, set run.engine = \"grid\""
            )
        return reasons

    def _own_starts(self, request: Request) -> list[str]:
        """List the keys of the starts, but for those that a command on a run sets, and a motion's first state."""
        run = request.config.run
        is_own_origin = run.start_from not in (None, str(request.folder)) and self.name == GRID_KIND
        return ["run.guess", *["run.start_from"] * is_own_origin, *["run.starts"] * (run.starts != 1)]

    def restricted(self, request: Request) -> Request:
        """`dgpe run` keeps all keys, for a later `dgpe modes` of its folder."""
        if not self._is_short:
            return request
        given = explicit_settings(request.config)
        if not request.wants_grid:
            given["run"] = {key: value for key, value in given.get("run", {}).items() if key not in _NETWORK_RUN_KEYS}
        return request._replace(config=Config(**{name: given[name] for name in self.sections if name in given}))

    def shown_settings(self, settings: ConfigTree) -> ConfigTree:
        run = {key: value for key, value in settings["run"].items() if key not in ("tolerance", "precision")}
        if not self.always_uses_jax:  # `dgpe run` takes this file too, on the engine that the problem calls for
            run = {key: run[key] for key in _SHARED_RUN_KEYS if run.get(key)}
        shown: ConfigTree = {name: settings[name] for name in ("problem", "observables", "refine") if name in settings}
        return shown | {"run": run} if run else shown

    def saves_slabs(self, config: Config) -> bool:
        return config.problem.dimension > 1

    def _settings(self, request: Request, config: Config, mesh: MeshSource) -> GridSettings:
        run = config.run
        if self.always_uses_jax or process_count() > 1:
            has_gpus = Hardware.of(mesh()).is_gpu
            has_several_devices = mesh().size > 1
        else:  # JAX is started only if a grid turns out large enough
            gpus = len(visible_gpus())
            has_gpus = gpus > 0
            has_several_devices = gpus > 1
        tolerance = config.refine.tolerance
        if run.accuracy:
            tolerance = min(tolerance, tolerance_for(run.accuracy))
        return GridSettings(
            tolerance=tolerance,
            max_points=config.refine.max_points,
            max_steps=run.max_steps,
            seed=run.seed,
            starts=run.starts or (1 if run.guess is not None else None),
            read_guess=partial(first_guess, request) if run.guess or request.config.run.start_from else None,
            read_given_state=partial(given_state, request),
            placement=Placement.on(has_gpus, has_several_devices, request.problem.is_convex),
        )

    def check(self, request: Request, mesh: MeshSource) -> None:
        if request.problem.dimension > MAX_DIMENSION:
            raise InputError(f"A grid works for problem.dimension ≤ {MAX_DIMENSION}. Use `dgpe run`, on the network.")
        settings = self._settings(request, request.config, mesh)
        check_level_fits(request.problem, settings, mesh)
        check_fits(request.problem, settings, mesh)

    def complete(self, config: Config, problem: Problem) -> Config:
        return with_defaults(config, defaults(problem, config.run.accuracy))

    def start_afresh(
        self, request: Request, config: Config, mesh: MeshSource, progress: Progress, is_new: bool
    ) -> FreshStart:
        first_guess(request)  # so that a bad one is refused before anything is written
        return FreshStart(request, self.complete(config, request.problem), {})

    def resumable(self, config: Config, problem: Problem, arrays: StateArrays, mesh: MeshSource) -> StateArrays:
        """Format 1 has ψ alone, and so starts afresh."""
        return arrays if records.PLAN in arrays else {}

    def digest(self, config: Config, problem: Problem) -> str:
        """Limits count only if they are set, so that the digest is that of format 1, which had none."""
        limits: dict[str, object] = {"starts": config.run.starts, "accuracy": config.run.accuracy}
        limits["observables"] = [observable.key for observable in problem.observables]
        if config.run.max_steps != defaults(problem)["run"]["max_steps"]:
            limits["max_steps"] = [config.run.max_steps]
        return digest(config.refine.model_dump() | {key: value for key, value in limits.items() if value})

    def engine(
        self, request: Request, config: Config, arrays: StateArrays, mesh: MeshSource, progress: Progress
    ) -> Engine:
        return grid_engine(request.problem, self._settings(request, config, mesh), mesh, progress, arrays)
