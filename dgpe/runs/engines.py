"""From a config to an engine and its own settings. Nothing else in `runs` knows which engine it serves.

The network's modules, and JAX with them, are imported only when it is used.
"""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dgpe.config.files import explicit_settings, flatten, stored_settings, with_defaults
from dgpe.config.schema import Config, Scales
from dgpe.engine import Engine
from dgpe.errors import InputError
from dgpe.grid import settings as grid_settings
from dgpe.grid.resolution import MAX_DIMENSION
from dgpe.model.guess import Guess, checked, read_guess
from dgpe.model.problem import Problem
from dgpe.parallel.launcher import own_cores
from dgpe.parallel.ranks import process_count
from dgpe.progress import Progress
from dgpe.runs.request import Request
from dgpe.store.directory import RunDirectory, digest
from dgpe.store.manifest import first_format, stored_domain
from dgpe.store.states import Checkpoint

# These have no bearing on the result.
INCIDENTAL = ("problem.", "run.max_seconds", "run.checkpoint_", "run.keep_checkpoints", "run.start_from", "run.engine")

_WALKERS_PER_CORE = 256

Mesh = Callable[[], Any]


def first_guess(request: Request) -> Guess | None:
    """ψ of `run.guess`, or of the run `run.start_from`."""
    run, problem = request.config.run, request.problem
    if run.guess is not None:
        return read_guess(run.guess, problem, request.config.problem.constants, request.folder)
    if run.start_from is None:
        return None
    from dgpe.runs.solution import load

    source = load(request.folder / run.start_from)
    if source._state.domain.dimension != problem.dimension:
        raise InputError("run.start_from: that run has another dimension. Start without it.")
    return checked(lambda points: source.psi(points).reshape(len(points), -1).T, problem, "run.start_from")


class NetworkKind:
    name, method = "network", "network"
    sections = tuple(Config.model_fields)
    # These shape the stored state, or define it.
    fixed: tuple[str, ...] = (
        *("scales.", "ansatz.", "run.seed", "run.precision", "run.guess", "normalization.components"),
        *("optimizer.method", "optimizer.gram", "optimizer.preconditioner", "optimizer.nystrom_rank"),
    )
    compact, always_checkpoints = False, True

    @staticmethod
    def shown(settings: dict[str, Any]) -> dict[str, Any]:
        """What `config.toml` has."""
        return settings

    @staticmethod
    def settings(config: Config) -> Any:
        from dgpe.network.settings import Settings

        run = config.run.model_dump(include={"seed", "precision", "max_steps", "tolerance", "accuracy"})
        return Settings(**{name: run[name] if name in run else getattr(config, name) for name in Settings._fields})

    @staticmethod
    def cores(request: Request) -> int:
        """How many CPU cores the run has a use for."""
        sampling = request.config.sampling
        walkers = sampling.walkers * (8 if request.config.run.accuracy else 1)
        return request.cores or max(1, min(own_cores(), walkers // _WALKERS_PER_CORE))

    @staticmethod
    def threads() -> Any:
        """A context. BLAS's idle threads spin on the devices' cores, and its last bits depend on their number."""
        import scipy.linalg  # noqa: F401, so that its BLAS is there to be limited
        from threadpoolctl import threadpool_limits

        return threadpool_limits(1, "blas")

    def check(self, request: Request, mesh: Mesh) -> None:
        from dgpe.network.engine import check_problem

        check_problem(request.problem)

    def complete(self, config: Config, problem: Problem, found: Any = None) -> Config:
        """The config with a value for every key that it leaves unset. `found` is the survey."""
        from dgpe.network.survey.defaults import derived
        from dgpe.network.survey.scales import survey

        found = found or survey(problem)
        config = with_defaults(config, {"scales": found.scales})
        return with_defaults(config, derived(self.settings(config), problem, found))

    def afresh(self, request: Request, config: Config, mesh: Mesh, is_new: bool) -> tuple[Request, Config, Any]:
        """The request with its final box, the completed config, and the first state."""
        from dgpe.grid.box import settled_box
        from dgpe.network import start
        from dgpe.network.pattern import find_pattern, needs_pattern
        from dgpe.network.survey.guessed import envelope_of, stripes_of
        from dgpe.network.survey.scales import survey

        problem = request.problem
        if is_new and problem.limits and (config.problem.sources or not problem.is_basic):
            problem = replace(problem, domain=settled_box(problem))
        request = request._replace(problem=problem)
        start.check_scales(config.scales, problem)
        source, found = self._source(request), survey(problem)
        guess = None if source else first_guess(request)
        if source:
            config = _adopt(config, start.inherited(source, problem.domain))
            start.check_scales(config.scales, problem)
        elif needs_pattern(problem) and config.run.guess is None:
            guess = find_pattern(problem, Scales(**found.scales), config.run.seed, guess)
        if guess:
            config = with_defaults(config, {"scales": envelope_of(guess, problem)})
            found.scales["wavevectors"] += stripes_of(guess, problem, config.scales)
        config = self.complete(config, problem, found)
        return request, config, start.first_arrays(self.settings(config), problem, mesh().size, source, guess)

    def _source(self, request: Request) -> Any:
        """The network of `run.start_from`, if this run can go on training it."""
        from dgpe.network.start import can_take_over
        from dgpe.runs.solution import read_stored

        run = request.config.run
        if run.start_from is None or run.guess is not None:
            return None
        directory = RunDirectory(request.folder / run.start_from)
        source = read_stored(directory, warnings.warn)[0] if directory.read_manifest()["kind"] == self.name else None
        return source if source and can_take_over(source, request.problem) else None

    def resumable(self, config: Config, problem: Problem, state: Checkpoint, mesh: Mesh) -> Any:
        from dgpe.network import start

        return start.resumed_arrays(self.settings(config), problem.domain, mesh().size, state.arrays)

    def digest(self, config: Config, problem: Problem) -> str:
        """Tells whether a stored result answers this config."""
        return digest({key: value for key, value in flatten(stored_settings(config)) if not key.startswith(INCIDENTAL)})

    def engine(self, request: Request, config: Config, arrays: Any, mesh: Mesh, progress: Progress) -> Engine:
        from dgpe.network.engine import NetworkEngine

        return NetworkEngine(request.problem, self.settings(config), mesh(), progress, arrays)

    def read(self, manifest: dict[str, Any], state: Checkpoint, log_norm: float, warn: Callable[[str], None]) -> Any:
        from dgpe.network.stored import Network

        if np.isnan(log_norm).any():
            warn(f"Step {state.step} is not evaluated, so ψ is only roughly normalised. Resume or evaluate the run.")
        settings = self.settings(Config(**manifest["settings"]))
        return Network.from_arrays(settings, stored_domain(manifest), state.arrays, log_norm)


class GridKind:
    """In its `short` form, that of `dgpe refine`, a small grid needs neither JAX nor Orbax."""

    name, method = "spectral", "spectral"
    sections = ("problem", "refine", "run")
    fixed: tuple[str, ...] = ("run.guess",)
    compact = True

    def __init__(self, short: bool = False) -> None:
        self.always_checkpoints = not short

    def shown(self, settings: dict[str, Any]) -> dict[str, Any]:
        run = {key: value for key, value in settings["run"].items() if key not in ("tolerance", "precision")}
        if not self.always_checkpoints:  # `dgpe run` takes this file too, on the engine that the problem calls for
            run = {key: run[key] for key in ("seed", "guess", "starts", "accuracy") if run.get(key)}
        return {"problem": settings["problem"], "refine": settings["refine"]} | ({"run": run} if run else {})

    def settings(self, request: Request, config: Config, mesh: Mesh) -> grid_settings.Settings:
        run, refine = config.run, config.refine
        several = process_count() > 1 or (self.always_checkpoints and mesh().size > 1)
        tolerance = (
            min(refine.tolerance, grid_settings.tolerance_for(run.accuracy)) if run.accuracy else refine.tolerance
        )
        return grid_settings.Settings(
            *(tolerance, refine.max_points, run.max_steps, run.seed),
            starts=run.starts or (1 if run.guess is not None else None),
            guess=partial(first_guess, request) if run.guess or run.start_from else None,
            host_limit=0 if several else grid_settings.HOST_LIMIT,
        )

    @staticmethod
    def cores(request: Request) -> int:
        """Its large products run on all cores without being sharded."""
        return 1

    threads = staticmethod(nullcontext)

    def check(self, request: Request, mesh: Mesh) -> None:
        from dgpe.grid.engine import check_fits

        if request.problem.dimension > MAX_DIMENSION:
            raise InputError(f"A grid works for problem.dimension ≤ {MAX_DIMENSION}. Use `dgpe run`, on the network.")
        check_fits(request.problem, self.settings(request, request.config, mesh), mesh)

    def complete(self, config: Config, problem: Problem) -> Config:
        return with_defaults(config, grid_settings.defaults(problem, config.run.accuracy))

    def afresh(self, request: Request, config: Config, mesh: Mesh, is_new: bool) -> tuple[Request, Config, Any]:
        first_guess(request)  # so that a bad one is refused before anything is written
        return request, self.complete(config, request.problem), None

    def resumable(self, config: Config, problem: Problem, state: Checkpoint, mesh: Mesh) -> Any:
        """None for format 1, which has ψ alone."""
        return state.arrays if "plan" in state.arrays else None

    def digest(self, config: Config, problem: Problem) -> str:
        usual = grid_settings.defaults(problem)["run"]["max_steps"]
        limits: dict[str, Any] = {
            "starts": config.run.starts,
            "max_steps": config.run.max_steps != usual and [config.run.max_steps],
        }
        limits["accuracy"] = config.run.accuracy
        return digest(config.refine.model_dump() | {key: value for key, value in limits.items() if value})

    def engine(self, request: Request, config: Config, arrays: Any, mesh: Mesh, progress: Progress) -> Engine:
        from dgpe.grid.engine import GridEngine

        return GridEngine(request.problem, self.settings(request, config, mesh), mesh, progress, arrays)

    def read(self, manifest: dict[str, Any], state: Checkpoint, log_norm: float, warn: Callable[[str], None]) -> Any:
        from dgpe.grid.stored import GridState

        return GridState.from_arrays(state.arrays, stored_domain(manifest))


Kind = NetworkKind | GridKind


def kind_for(request: Request) -> Kind:
    default = "network" if request.problem.is_basic or request.problem.dimension > 3 else "grid"
    return GridKind() if (request.config.run.engine or default) == "grid" else NetworkKind()


def kind_of(manifest: dict[str, Any]) -> Kind:
    return GridKind() if manifest["kind"] == GridKind.name else NetworkKind()


def inheritable(manifest: dict[str, Any]) -> dict[str, Any]:
    """The settings of a run that a resume takes over. A grid of format 1 stored the network's defaults too."""
    wanted = (
        ("refine",) if manifest["kind"] == GridKind.name and manifest["format"] == 1 else kind_of(manifest).sections
    )
    found = {name: values for name, values in manifest["settings"].items() if name in wanted and name != "problem"}
    if "run" in found:  # these hold for one job
        found["run"] = {key: value for key, value in found["run"].items() if key not in ("max_seconds", "start_from")}
    return found


def dated_faults(manifest: dict[str, Any], problem: Problem) -> list[str]:
    """What the engines of format 1 got wrong, and still bears on a run that began then."""
    if first_format(manifest) > 1:
        return []
    if manifest["kind"] == NetworkKind.name:
        singular = problem.dimension <= 32 and problem.roughness > 2
        return ["This run took its scales and its tolerance from a singularity of V"] * singular + [
            "This run may have kept the symmetry of its start, and be a saddle"
        ] * (not problem.is_convex and manifest["format"] == 1)
    unchecked = manifest["format"] == 1 and (not problem.is_convex or bool(problem.roughness))
    return ["This result was not checked for a saddle, nor for jumps or singularities of V"] * unchecked


def _adopt(config: Config, needed: dict[str, dict[str, Any]]) -> Config:
    """The config with the settings that another run's network depends on."""
    for section, given in explicit_settings(config).items():
        for key, value in given.items():
            if needed.get(section, {}).get(key, value) != value:
                raise InputError(f"run.start_from: that run has another {section}.{key}. Leave the key unset.")
    return with_defaults(config, needed)
