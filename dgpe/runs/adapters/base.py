"""What a run needs to know about an engine before that engine exists: how to turn a config into it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import ClassVar, NamedTuple

from dgpe.config.files import ConfigTree
from dgpe.config.schema import Config
from dgpe.engine import Engine, MeshSource, StateArrays
from dgpe.model.problem import Problem
from dgpe.progress import Progress
from dgpe.reading.observables import names_initial_state
from dgpe.runs.identity.request import Request
from dgpe.store.directory import RunDirectory
from dgpe.store.manifest import EVOLUTION_KIND

# The keys that begin like these have no bearing on a result, or are compared in another way.
INCIDENTAL = (
    *("problem.", "observables."),
    *("run.max_seconds", "run.checkpoint_", "run.keep_checkpoints", "run.start_from", "run.engine"),
)


class FreshStart(NamedTuple):
    """How a run begins that has no state of its own yet."""

    request: Request  # with the box that the run will have
    config: Config  # with a value for every key
    arrays: StateArrays  # the first state, or nothing if the engine makes that itself


class EngineAdapter(ABC):
    """Connects the run loop to one engine. Nothing else in `runs` needs to know which engine it serves."""

    name: ClassVar[str]  # `kind` in run.json, and `method` in result.json
    sections: ClassVar[tuple[str, ...]]  # of the config, that the engine reads
    fixed_keys: ClassVar[tuple[str, ...]]  # prefixes of the keys that shape the stored state, and so cannot change
    stores_compactly: ClassVar[bool]  # whether a finished state that is not sharded also goes into psi.npz

    # Without this, JAX starts only when a field needs it, and no checkpoint is written at the first or last step.
    always_uses_jax = True
    keeps_failures = False  # whether the state of a run that has diverged is saved too
    warnings: Sequence[str] = ()  # about the engine's own sections of the config, once they are checked

    # The distance between two states up to which they are one `run.start_from`: both then lead to the same minimum.
    origin_tolerance = 0.03

    def unused_keys(self, request: Request) -> dict[str, str]:
        """Say which sections and keys have no effect on this request, each with a clause that gives the reason."""
        reasons = {
            "modes": "only `dgpe modes` and `dgpe sweep` find modes",
            "evolution": "only `dgpe evolve` and `dgpe sweep` follow a motion",
        }
        if request.config.run.guess is not None:
            reasons["run.start_from"] = "run.guess gives the state to start from"
        if self.name != EVOLUTION_KIND:
            initial = (name for name, one in (request.config.observables or {}).items() if names_initial_state(one))
            reasons |= {f"observables.{name}": "only a motion has an initial state" for name in initial}
        return reasons

    def restricted(self, request: Request) -> Request:
        """Leave out of a request what must not reach the engine."""
        return request

    def open(self, directory: RunDirectory, is_temporary: bool) -> None:  # noqa: B027, since few engines need it
        """Learn where the run is kept, before any other call. See `solve.run`."""

    def relocate(self, settings: ConfigTree, request: Request, add: Callable[[Path], str]) -> None:  # noqa: B027
        """Point the engine's own keys that name files at the copies which `add` makes."""

    def shown_settings(self, settings: ConfigTree) -> ConfigTree:
        """Choose the settings that go into the run's `config.toml`."""
        return settings

    def cores(self, request: Request) -> int:
        """Return the number of CPU cores that the run can use as devices."""
        return 1

    def saves_slabs(self, config: Config) -> bool:
        """Tell whether each of several ranks writes a part of the checkpoints."""
        return False

    @abstractmethod
    def check(self, request: Request, mesh: MeshSource) -> None:
        """Refuse a problem that the engine cannot solve, before anything is written."""

    @abstractmethod
    def complete(self, config: Config, problem: Problem) -> Config:
        """Give every key that the config leaves unset the default that suits the problem."""

    @abstractmethod
    def start_afresh(
        self, request: Request, config: Config, mesh: MeshSource, progress: Progress, is_new: bool
    ) -> FreshStart:
        """Prepare a run without a stored state. Only one that `is_new` may still change its automatic box."""

    @abstractmethod
    def resumable(self, config: Config, problem: Problem, arrays: StateArrays, mesh: MeshSource) -> StateArrays:
        """Return the state to go on from, or nothing if the stored one cannot be continued."""

    @abstractmethod
    def digest(self, config: Config, problem: Problem) -> str:
        """Hash the settings that bear on the result, to tell whether a stored result answers this config."""

    @abstractmethod
    def engine(
        self, request: Request, config: Config, arrays: StateArrays, mesh: MeshSource, progress: Progress
    ) -> Engine:
        """Make the engine, in the state `arrays`."""
