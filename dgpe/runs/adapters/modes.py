"""From a config to the engine that finds Bogoliubov modes."""

from contextlib import suppress
from typing import Any

from dgpe.config.files import ConfigTree, with_defaults
from dgpe.config.schema import Config, ModesSettings
from dgpe.engine import Engine, MeshSource, StateArrays
from dgpe.errors import DgpeError, InputError
from dgpe.grid.adaptivity.resolution import first_basis
from dgpe.grid.context import GridContext
from dgpe.grid.modes.engine import ModesEngine
from dgpe.grid.modes.progress import PLAN, ModeSettings
from dgpe.grid.modes.search import check_memory
from dgpe.model.problem import Problem
from dgpe.progress import Progress
from dgpe.runs.adapters.grid import GridAdapter
from dgpe.runs.identity.request import Request
from dgpe.store.directory import RunDirectory, digest
from dgpe.store.manifest import GRID_KIND, read_manifest
from dgpe.store.states import read_state

_MAX_DIMENSION = 3


def _asked(config: Config) -> ModeSettings:
    section = config.modes or ModesSettings()
    return ModeSettings(section.count, section.tolerance)


def stored_modes(directory: RunDirectory) -> dict[str, Any] | None:
    """Return the section `[modes]` of the run in a folder, if that has found modes or is on its way to them."""
    with suppress(DgpeError):  # a folder that is no sound run is reported when it is opened
        manifest = read_manifest(directory)
        section = manifest["settings"].get("modes")
        if manifest["kind"] == GRID_KIND and section and PLAN in read_state(directory, lambda _: None).arrays:
            return section
    return None


class ModesAdapter(GridAdapter):
    """The grid's state, and then its modes. The run directory is that of a grid run, with more in it."""

    sections = (*GridAdapter.sections, "modes")

    def __init__(self) -> None:
        super().__init__(short=True)

    def shown_settings(self, settings: ConfigTree) -> ConfigTree:
        return super().shown_settings(settings) | {"modes": settings["modes"]}

    def check(self, request: Request, mesh: MeshSource) -> None:
        problem = request.problem
        if problem.dimension > _MAX_DIMENSION:
            raise InputError(f"Modes need a grid, and problem.dimension ≤ {_MAX_DIMENSION}; it is {problem.dimension}.")
        super().check(request, mesh)
        context = GridContext(problem, self._settings(request, request.config, mesh), mesh)
        check_memory(context, first_basis(problem), _asked(request.config).count)

    def complete(self, config: Config, problem: Problem) -> Config:
        return with_defaults(super().complete(config, problem), {"modes": {}})

    def digest(self, config: Config, problem: Problem) -> str:
        return digest([super().digest(config, problem), vars(_asked(config))])

    def engine(
        self, request: Request, config: Config, arrays: StateArrays, mesh: MeshSource, progress: Progress
    ) -> Engine:
        settings = self._settings(request, config, mesh)
        return ModesEngine(request.problem, settings, mesh, progress, _asked(config), arrays)
