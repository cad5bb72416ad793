"""A finished or paused run in memory: its results, and its state, modes and frames as functions of position."""

import html
import math
import os
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dgpe.arrays import Array
from dgpe.config.objects import RunInMemory
from dgpe.config.schema import Config
from dgpe.errors import DgpeError, ModuleNotGivenError
from dgpe.grid.ground_state.stored import GridState
from dgpe.grid.levels.stored import read_level
from dgpe.grid.modes.stored import StoredModes
from dgpe.model.domain import Domain
from dgpe.model.results.report import EXTRAS
from dgpe.parallel.process.caller_settings import library_defaults
from dgpe.runs.results.ensemble import Trajectories
from dgpe.runs.results.expectations import Expectations
from dgpe.runs.results.parts import Frame, Mode, State, Trajectory
from dgpe.runs.results.states import StoredState, density_of, evaluated, independent_samples
from dgpe.runs.results.stored import StoredRun
from dgpe.store.directory import RunDirectory
from dgpe.store.history import read_history
from dgpe.store.manifest import Manifest, open_box
from dgpe.store.result import UNKNOWN, Estimate, Result
from dgpe.store.states import loss_of_state
from dgpe.store.stored_frames import StoredFrames


class OpenedRun(RunInMemory):
    """All of `dgpe.Solution` but its pictures and exports, which stand on this. That class lists the attributes."""

    def __init__(
        self,
        result: Result,
        state: StoredState | DgpeError,
        history: dict[str, np.ndarray],
        shapes: StoredModes | None = None,
    ) -> None:
        self._result = result
        self._state_or_loss = state
        self._stored: StoredRun | None = None
        self._label = ""  # the folder, for a run that was loaded
        # The config as this process was given it, with any functions. Their code is the caller's, and may run.
        self._own_config: Config | None = None
        self.reason: str = result.reason
        self.status: str = result.status
        self.steps: int = result.steps
        self.warnings: list[str] = result.warnings
        self.history = history
        estimates = result.report.estimates
        self.energy: Estimate = estimates.get("energy", UNKNOWN)
        self.chemical_potential: Estimate = estimates.get("chemical_potential", UNKNOWN)
        self.kinetic: Estimate = estimates.get("kinetic", UNKNOWN)
        self.potential: Estimate = estimates.get("potential", UNKNOWN)
        self.interaction: Estimate = estimates.get("interaction", UNKNOWN)
        self.mean_square_radius: Estimate = estimates.get("mean_square_radius", UNKNOWN)
        self.residual: Estimate = estimates.get("residual", UNKNOWN)
        self.virial_ratio: Estimate = estimates.get("virial_ratio", UNKNOWN)
        self.peak_density: Estimate = estimates.get("peak_density", UNKNOWN)
        self.norm: Estimate = estimates.get("norm", Estimate(1.0, 0.0) if estimates else UNKNOWN)
        self.rms_size: list[Estimate] = result.report.rms_size
        self.laboratory: dict[str, Any] = result.laboratory
        self.observables: dict[str, Estimate] = result.report.observables
        self.condensate_fraction: Estimate = estimates.get("condensate_fraction", UNKNOWN)
        self.mean_field_energy: Estimate = estimates.get("mean_field_energy", UNKNOWN)
        self.angular_momentum: Estimate = estimates.get("angular_momentum", UNKNOWN)
        self.populations: list[Estimate] = result.report.lists.get(
            "populations", [estimates.get("norm", Estimate(1.0, 0.0))]
        )
        self.chemical_potentials: list[Estimate] = result.report.lists.get(
            "chemical_potentials", [self.chemical_potential]
        )
        self.vortices: int | None = result.report.facts.get("vortices")
        self.mean_vortices: Estimate = result.report.facts.get("mean_vortices", UNKNOWN)
        self.circulation: int | None = result.report.facts.get("circulation")
        self.component_sizes: list[Estimate] = result.report.lists.get("component_sizes", [])
        self.minima: list[dict[str, Any]] = result.report.facts.get("minima", [])
        records = enumerate(result.report.facts.get("modes", []))
        self.modes = [Mode(record, partial(shapes.shape, number)) for number, record in records] if shapes else []
        self.levels: list[Estimate] = result.report.lists.get("levels", [])
        self.gaps: list[Estimate] = result.report.lists.get("gaps", [])
        self.states: list[State] = []
        self.frames: list[Frame] = []
        self._stored_frames: StoredFrames | None = None
        self._ensemble: Trajectories | None = None
        self.trajectories: Sequence[Trajectory] = []
        self.zero_modes: int | None = result.report.facts.get("zero_modes")
        self.growth_rate: Estimate = result.report.facts.get("growth_rate", UNKNOWN)
        self.stability: str | None = result.report.facts.get("stability")
        vars(self).update({name: estimates[name] for name in EXTRAS if name in estimates})

    @cached_property
    def _whole_box(self) -> Domain:
        """The box that holds the last state and every frame."""
        last = self._state.domain
        of_frames = self._stored_frames.boxes() if self.frames and self._stored_frames else []
        if of_frames and open_box(self._contents.manifest):
            return last
        boxes = np.array([[last.lower, last.upper], *of_frames])
        return Domain(boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0), last.periodic)

    @classmethod
    def _of(
        cls,
        stored: StoredRun,
        warn: Callable[[str], None],
        frames: StoredFrames | None,
        own_config: Config | None = None,
    ) -> Self:
        """Open what a run has stored. `own_config` is given for a run that this process has carried out."""
        try:
            state: StoredState | DgpeError = stored.state(warn)
        except ModuleNotGivenError as error:
            warn(f"Only the results can be opened, and not ψ. {error}")
            state = error
        has_modes = "modes" in stored.result.report.facts and isinstance(state, GridState)
        shapes = StoredModes(stored.checkpoint.arrays, state) if has_modes else None  # type: ignore[arg-type]
        history = stored.history if frames is None else stored.history_of(frames, warn)
        run = cls(stored.result, state, history, shapes)
        run._stored = stored
        run._stored_frames = frames
        if run.levels:
            shared = (run._expectations, stored.length_in_micrometres())
            numbered = enumerate(stored.result.report.diagnostics.get("state_errors", []))
            run.states = [State(partial(run._level, number), error, *shared) for number, error in numbered]
        if frames is not None and "time" in history:
            errors = history.get("density_error", np.nan * history["time"])
            shared = (run._expectations, stored.length_in_micrometres())
            rows = enumerate(zip(history["time"].tolist(), errors.tolist()))
            run.frames = [
                Frame(time, partial(_frame_state, stored.manifest, frames, row), error, *shared)
                for row, (time, error) in rows
            ]
            if stored.trajectories:
                run._ensemble = Trajectories(frames.trajectories, stored.trajectories, history["time"], *shared)
                run.trajectories = run._ensemble
        run._own_config = own_config
        return run

    @classmethod
    @library_defaults()
    def _open(cls, path: str | os.PathLike[str]) -> Self:
        """Open a run directory. No code from it is run."""
        directory = RunDirectory(path)
        if loss := loss_of_state(directory):
            if not directory.result.exists():
                raise DgpeError(loss)
            warnings.warn(loss, stacklevel=2)
            run = cls(Result.read(directory.result), DgpeError(loss), read_history(directory.history))
        else:
            run = cls._of(StoredRun.read(directory, warnings.warn), warnings.warn, StoredFrames(directory.frames))
        run._label = str(path)
        return run

    def __getstate__(self) -> dict[str, object]:
        """Leave out the caller's functions, which pickle may refuse."""
        return vars(self) | {"_own_config": None}

    @property
    def _contents(self) -> StoredRun:
        if self._stored is None:
            raise DgpeError(str(self._state_or_loss))
        return self._stored

    @property
    def _expectations(self) -> Expectations:
        frames = self._stored_frames
        manifest = self._contents.manifest
        return Expectations(manifest, partial(_frame_state, manifest, frames, 0) if frames else None)

    def _write_into(self, folder: Path) -> None:
        self._contents.write(RunDirectory(folder))

    @property
    def _state(self) -> StoredState:
        if isinstance(self._state_or_loss, DgpeError):
            raise self._state_or_loss
        return self._state_or_loss

    def _level(self, number: int) -> StoredState:
        state: Any = self._state
        if isinstance(state, GridState):
            return read_level(self._contents.checkpoint.arrays, number)
        return state.level(number, self._result.report.diagnostics["level_norms"][number])

    def psi(self, points: ArrayLike) -> Array:
        """Evaluate the normalised wavefunction.

        JAX arrays keep their precision and can be differentiated. Anything else is evaluated in float64.

        Args:
            points: An array (…, d), in the solver's unit of length.

        Returns:
            An array (…), or (…, components) if there are several. It is zero beyond a wall.

        Raises:
            InputError: The last axis of `points` is not d long.

        Examples:
            >>> solution.psi([[0.0], [1.0]]).round(4)
            array([0.7511, 0.4556])
        """
        return evaluated(self._state, self._state.psi, points, 0)

    def log_psi(self, points: ArrayLike) -> Array:
        """Evaluate log ψ, which stays finite where ψ in many dimensions would underflow.

        Args:
            points: As for `psi`.

        Returns:
            An array shaped as for `psi`. It is complex if ψ has nodes or a phase, and −∞ beyond a wall.

        Raises:
            InputError: The last axis of `points` is not d long.

        Examples:
            >>> (solution.log_psi([1.0]) - solution.log_psi([0.0])).round(4).item()
            -0.5
        """
        return evaluated(self._state, self._state.log_psi, points, -math.inf)

    def density(self, points: ArrayLike, component: int | None = None) -> Array:
        """Evaluate |ψ|² or, for an ensemble, its mean.

        Args:
            points: As for `psi`.
            component: The number of one, from 0. By default the sum of all, which integrates to 1.

        Returns:
            An array (…).

        Raises:
            InputError: The last axis of `points` is not d long, or there is no such component.

        Examples:
            >>> solution.density([[0.0]]).round(4)
            array([0.5642])
        """
        if self._ensemble:
            return self._ensemble.mean_of(lambda state: np.asarray(density_of(state, points, component))).values
        return density_of(self._state, points, component)

    @library_defaults()
    def sample(self, count: int, seed: int = 0) -> np.ndarray:
        """Draw independent points from the density. Each is the end of its own Metropolis chain.

        For many strongly correlated coordinates, the points lie some moves apart on longer chains.

        Args:
            count: The number of points.
            seed: The same seed gives the same points.

        Returns:
            An array (count, d), in the solver's unit of length.

        Raises:
            InputError: `count` is negative or not whole.

        Examples:
            >>> solution.sample(10_000).var().round(1).item()
            0.5
        """
        return independent_samples(self._state, count, seed)

    def __repr__(self) -> str:
        return "\n".join([str(self._result), *(f"warning: {warning}" for warning in self.warnings)])

    def _repr_html_(self) -> str:
        rows = self._result.rows() + [("warning", warning) for warning in self.warnings]
        cell = '<t{0} style="text-align:left">{1}</t{0}>'.format
        body = "".join(f"<tr>{cell('h', html.escape(name))}{cell('d', html.escape(text))}</tr>" for name, text in rows)
        return f"<table>{body}</table><p>{html.escape(' '.join(self._result.notes()))}</p>"


def _frame_state(manifest: Manifest, frames: StoredFrames, number: int) -> GridState:
    stored = frames.read(number)
    return GridState.from_values(stored.basis, stored.psi, stored.phases, open_box(manifest))
