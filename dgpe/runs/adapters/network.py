"""From a config to the network engine. Importing this module imports JAX."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np

from dgpe.config.files import ConfigTree, explicit_settings, flatten, stored_settings, with_defaults
from dgpe.config.schema import AnsatzSettings, Config, Scales
from dgpe.engine import Engine, MeshSource, StateArrays
from dgpe.errors import InputError
from dgpe.grid.ground_state.serial import settled_box
from dgpe.model.problem import Problem
from dgpe.network.engine import NetworkEngine, check_problem
from dgpe.network.initialisation import start
from dgpe.network.initialisation.survey.defaults import derived, for_hardware
from dgpe.network.initialisation.survey.guessed import envelope_of, stripes_of
from dgpe.network.initialisation.survey.scales import Survey
from dgpe.network.levels.engine import LevelEngine, guide_problem
from dgpe.network.levels.start import check_level_fits
from dgpe.network.settings import Settings as NetworkSettings
from dgpe.network.stored import Network
from dgpe.parallel.devices.hardware import Hardware
from dgpe.parallel.launch.launcher import own_cores
from dgpe.progress import Progress
from dgpe.runs.adapters.base import INCIDENTAL, EngineAdapter, FreshStart
from dgpe.runs.adapters.first_pattern import find_pattern
from dgpe.runs.adapters.grid_reference import GridReference
from dgpe.runs.guess import first_guess
from dgpe.runs.identity.request import Request
from dgpe.runs.results.stored import StoredRun
from dgpe.store.directory import RunDirectory, digest
from dgpe.store.manifest import NETWORK_KIND, read_manifest

_DENSE_KEYS = sorted(AnsatzSettings.model_fields.keys() - start.GRAPH_KEYS)
_WALKERS_PER_CORE = 256  # with fewer, the all-reduces cost more than a further core gains
_EXPECTED_GROWTH = 8  # of the walkers, in a run that asks for an accuracy
_GRID_IS_QUICKER = 'This runs on the network. For d ≤ 3 the grid is quicker: use refine, or set run.engine = "grid".'


class NetworkAdapter(EngineAdapter):
    """The neural engine."""

    name = NETWORK_KIND
    sections = tuple(Config.model_fields)
    fixed_keys = (
        *("scales.", "ansatz.", "run.seed", "run.precision", "run.guess", "normalization.components"),
        *("optimizer.method", "optimizer.gram", "optimizer.preconditioner", "optimizer.nystrom_rank"),
    )
    stores_compactly = False

    def unused_keys(self, request: Request) -> dict[str, str]:
        on_the_grid = 'the run is on the network. For the grid, set run.engine = "grid"'
        reasons = super().unused_keys(request) | dict.fromkeys(("refine", "run.starts"), on_the_grid)
        if request.problem.bosons or request.config.ansatz.kind == "graph":
            reasons |= {f"ansatz.{key}": "only a dense network has that" for key in _DENSE_KEYS}
        if request.problem.level is not None:
            reasons |= dict.fromkeys(("run.guess", "run.start_from"), "problem.level says which state is sought")
        if request.config.ansatz.module:
            reasons |= dict.fromkeys(("ansatz.width", "ansatz.depth"), "ansatz.module takes the place of the layers")
        return reasons

    def shown_settings(self, settings: ConfigTree) -> ConfigTree:
        if settings["ansatz"].get("kind") != "graph":
            return settings
        return settings | {"ansatz": {key: one for key, one in settings["ansatz"].items() if key not in _DENSE_KEYS}}

    def cores(self, request: Request) -> int:
        walkers = request.config.sampling.walkers
        if request.config.run.accuracy:
            walkers *= _EXPECTED_GROWTH
        return request.cores or max(1, min(own_cores(), walkers // _WALKERS_PER_CORE))

    def check(self, request: Request, mesh: MeshSource) -> None:
        check_problem(request.problem)
        check_level_fits(request.problem, Hardware.of(mesh()))
        start.check_kind(request.config.ansatz, guide_problem(request.problem))

    def complete(self, config: Config, problem: Problem) -> Config:
        guide = guide_problem(problem)
        surveyed = start.survey_of(guide)
        if config.ansatz.kind == "graph":
            surveyed = start.symmetrised(guide, surveyed)
        return _with_surveyed_defaults(config, problem, surveyed)

    def start_afresh(
        self, request: Request, config: Config, mesh: MeshSource, progress: Progress, is_new: bool
    ) -> FreshStart:
        problem = request.problem
        if problem.dimension <= 3 and config.run.engine is None and not problem.bosons:
            progress.advise(_GRID_IS_QUICKER)
        if is_new and problem.limits and not problem.bosons and (config.problem.sources or not problem.is_basic):
            problem = replace(problem, domain=settled_box(problem))
        request = request._replace(problem=problem)
        has_own_start = problem.level is None
        problem = guide_problem(problem)
        start.check_scales(config.scales, problem)
        source = self._network_to_take_over(request) if has_own_start else None
        surveyed = start.survey_of(problem)
        guess = None
        if has_own_start and not source:
            if problem.bosons and config.run.guess is None and config.run.start_from is not None:
                progress.say("That run's pairs differ too much from these. The first state is better without it.")
            else:
                guess = first_guess(request)
        if source:
            config = _with_inherited_keys(config, start.inherited(source, problem.domain))
            start.check_scales(config.scales, problem)
        elif start.needs_pattern(problem) and (config.run.guess is None or not has_own_start):
            guess = find_pattern(problem, Scales(**surveyed.scales), config.run.seed, guess)
        if config.ansatz.kind is None:
            config = with_defaults(config, {"ansatz": {"kind": start.choose_kind(config.ansatz, problem, surveyed)}})
        if config.ansatz.kind == "graph":
            surveyed = start.symmetrised(problem, surveyed)
        if guess and not problem.bosons:
            config = with_defaults(config, {"scales": envelope_of(guess, problem)})
            surveyed.scales["wavevectors"] += stripes_of(guess, problem, config.scales)
        learned = None
        if not source and start.needs_pursuit(config.ansatz, problem, surveyed):
            progress.say("Learning which coordinates the state depends on.")
            surveyed, learned = start.with_pursuit(problem, surveyed, mesh(), wants_state=guess is None)
        hardware = Hardware.of(mesh())
        config = _with_surveyed_defaults(with_defaults(config, for_hardware(hardware)), request.problem, surveyed)
        arrays = start.first_arrays(NetworkSettings.of(config), problem, hardware, source, guess, learned)
        return FreshStart(request, config, dict(arrays))

    def _network_to_take_over(self, request: Request) -> Network | None:
        """Return the network of `run.start_from`, if this run can go on training it."""
        run = request.config.run
        if run.start_from is None or run.guess is not None:
            return None
        directory = RunDirectory(request.folder / run.start_from)
        if read_manifest(directory)["kind"] != self.name:
            return None
        source = StoredRun.read(directory, warnings.warn).network(warnings.warn).guide()
        has_same_layers = source.wavefunction.structure.module == (request.config.ansatz.module or "")
        return source if has_same_layers and start.can_take_over(source, request.problem) else None

    def resumable(self, config: Config, problem: Problem, arrays: StateArrays, mesh: MeshSource) -> StateArrays:
        return start.resumed_arrays(NetworkSettings.of(config), problem.domain, Hardware.of(mesh()), arrays)

    def digest(self, config: Config, problem: Problem) -> str:
        settings = {key: value for key, value in flatten(stored_settings(config)) if not key.startswith(INCIDENTAL)}
        return digest(settings | {observable.key: None for observable in problem.observables})

    def engine(
        self, request: Request, config: Config, arrays: StateArrays, mesh: MeshSource, progress: Progress
    ) -> Engine:
        reference_of = partial(GridReference, accuracy=config.run.accuracy)
        on_host = {name: np.asarray(array) for name, array in arrays.items()}
        arguments = (request.problem, NetworkSettings.of(config), mesh(), progress)
        if request.problem.level is None:
            return NetworkEngine(*arguments, reference_of(request.problem), on_host)
        return LevelEngine(*arguments, reference_of, on_host)


def _with_surveyed_defaults(config: Config, problem: Problem, surveyed: Survey) -> Config:
    config = with_defaults(config, {"scales": surveyed.scales})
    return with_defaults(config, derived(NetworkSettings.of(config), problem, surveyed))


def _with_inherited_keys(config: Config, inherited: ConfigTree) -> Config:
    """Add the settings that another run's network depends on, and refuse a config that contradicts them."""
    for section, given in explicit_settings(config).items():
        for key, value in given.items():
            if inherited.get(section, {}).get(key, value) != value:
                raise InputError(f"run.start_from: that run has another {section}.{key}. Leave the key unset.")
    return with_defaults(config, inherited)
