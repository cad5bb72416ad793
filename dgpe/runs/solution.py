"""A finished or paused run, as users see it from Python."""

import html
import math
import os
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from dgpe.arrays import Array, ArrayLibrary
from dgpe.errors import DgpeError, InputError
from dgpe.grid.modes.stored import StoredModes
from dgpe.grid.stored import GridState
from dgpe.model.domain import Domain
from dgpe.model.report import EXTRAS
from dgpe.parallel.guest import library_defaults
from dgpe.runs.stored import StoredRun
from dgpe.store.directory import RunDirectory
from dgpe.store.frames import FrameFolder, StoredFrame
from dgpe.store.history import read_history
from dgpe.store.result import UNKNOWN, Estimate, Result
from dgpe.store.states import loss_of_state

_ACCEPTED_JUMPS = 12  # on average, after which a chain of independent proposals has forgotten its start
_MOST_JUMPS = 500


class StoredState(Protocol):
    """A network or a grid solution."""

    @property
    def domain(self) -> Domain:
        """The box."""

    @property
    def center(self) -> np.ndarray:
        """A point in the middle of the cloud."""

    @property
    def chunk(self) -> int:
        """The number of points to evaluate at once."""

    @property
    def components(self) -> int:
        """The number of components."""

    def psi(self, points: Array) -> Array:
        """Evaluate the normalised ψ at points (n, d) inside the box, to an array (n, components)."""

    def log_psi(self, points: Array) -> Array:
        """Evaluate log ψ in the same way."""

    def propose(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draw points (count, d) from something near the density, and return them with its logarithm there."""


class Mode:
    """A Bogoliubov mode, which changes ψ by u·exp(−iωt) + v̄·exp(iω̄t).

    Attributes:
        frequency: Re ω. It is negative if the mode lowers the energy.
        growth_rate: Im ω.
        symmetry: Its angular momentum `m`, and the parity ±1 of its change of the density along `x`, `y` and `z`, as
            far as it has those.
    """

    def __init__(self, record: dict[str, Any], shape: Callable[[int], GridState]) -> None:
        self.frequency: Estimate = record["frequency"]
        self.growth_rate: Estimate = record["growth_rate"]
        self.symmetry: dict[str, int] = record["symmetry"]
        self._shape = shape

    def u(self, points: ArrayLike) -> Array:
        """Evaluate u, as `Solution.psi` does ψ. ∫|u|² − |v|² is 1, or for a mode that grows ∫|u|² + |v|²."""
        shape = self._shape(0)
        return _evaluated(shape, shape.psi, points, 0)

    def v(self, points: ArrayLike) -> Array:
        """Evaluate v in the same way."""
        shape = self._shape(1)
        return _evaluated(shape, shape.psi, points, 0)

    def __repr__(self) -> str:
        return f"Mode(frequency {self.frequency}, growth rate {self.growth_rate}, symmetry {self.symmetry})"


class Frame:
    """The state of a motion at one time. It is read from the disk when it is evaluated.

    Attributes:
        time: In the unit of `t`.
    """

    def __init__(self, time: float, read: Callable[[], StoredFrame]) -> None:
        self.time = time
        self._read = read

    @property
    def _state(self) -> GridState:
        stored = self._read()
        return GridState.from_values(stored.basis, stored.psi)

    def psi(self, points: ArrayLike) -> Array:
        """Evaluate ψ, as `Solution.psi` does."""
        state = self._state
        return _evaluated(state, state.psi, points, 0)

    def density(self, points: ArrayLike, component: int | None = None) -> Array:
        """Evaluate |ψ|², as `Solution.density` does."""
        return _density(self._state, points, component)

    def __repr__(self) -> str:
        return f"Frame(time {self.time:g})"


class Solution:
    """The result of a run, and its wavefunction. A quantity that was not measured is NaN."""

    def __init__(
        self,
        result: Result,
        state: StoredState | DgpeError,
        history: dict[str, np.ndarray],
        shapes: StoredModes | None = None,
        frames: FrameFolder | None = None,
    ) -> None:
        self._result = result
        self._state_or_loss = state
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
        self.rms_size: list[Estimate] = result.report.rms_size
        self.laboratory: dict[str, Any] = result.laboratory
        self.angular_momentum: Estimate = estimates.get("angular_momentum", UNKNOWN)
        self.populations: list[Estimate] = result.report.lists.get("populations", [Estimate(1.0, 0.0)])
        self.chemical_potentials: list[Estimate] = result.report.lists.get(
            "chemical_potentials", [self.chemical_potential]
        )
        self.vortices: int | None = result.report.facts.get("vortices")
        self.circulation: int | None = result.report.facts.get("circulation")
        self.component_sizes: list[Estimate] = result.report.lists.get("component_sizes", [])
        self.minima: list[dict[str, Any]] = result.report.facts.get("minima", [])
        records = enumerate(result.report.facts.get("modes", []))
        self.modes = [Mode(record, partial(shapes.shape, number)) for number, record in records] if shapes else []
        times = enumerate(history.get("time", np.zeros(0)).tolist())
        self.frames = [Frame(time, partial(frames.read, number)) for number, time in times] if frames else []
        self.zero_modes: int | None = result.report.facts.get("zero_modes")
        self.growth_rate: Estimate = result.report.facts.get("growth_rate", UNKNOWN)
        self.stability: str | None = result.report.facts.get("stability")
        vars(self).update({name: estimates[name] for name in EXTRAS if name in estimates})

    @property
    def _state(self) -> StoredState:
        if isinstance(self._state_or_loss, DgpeError):
            raise self._state_or_loss
        return self._state_or_loss

    def psi(self, points: ArrayLike) -> Array:
        """Evaluate the normalised wavefunction at points (n, d), or at one point (d,), to (n,) or (n, components).

        JAX arrays keep their precision and can be differentiated. Anything else is evaluated in float64, in chunks.
        """
        return _evaluated(self._state, self._state.psi, points, 0)

    def log_psi(self, points: ArrayLike) -> Array:
        """Evaluate log ψ, which is complex where ψ has nodes or a phase, and −∞ beyond a wall."""
        return _evaluated(self._state, self._state.log_psi, points, -math.inf)

    def density(self, points: ArrayLike, component: int | None = None) -> Array:
        """Evaluate |ψ|² of all components, which integrates to 1, or of one."""
        return _density(self._state, points, component)

    @library_defaults()
    def sample(self, count: int, seed: int = 0) -> np.ndarray:
        """Draw independent points (count, d) from the density, each the end of its own Metropolis chain of jumps."""
        random = np.random.default_rng(seed)
        points = np.zeros((count, self._state.domain.dimension))
        log_weights = np.full(count, -np.inf)
        moves = 0.0
        for _ in range(_MOST_JUMPS):
            candidates, log_proposal = self._state.propose(count, random)
            candidate_weights = (
                np.logaddexp.reduce(2 * self.log_psi(candidates).real.reshape(count, -1), axis=1) - log_proposal
            )
            accepted = candidate_weights > log_weights + np.log(random.random(count))
            points[accepted] = candidates[accepted]
            log_weights[accepted] = candidate_weights[accepted]
            moves += accepted.sum()
            if moves >= _ACCEPTED_JUMPS * count and np.isfinite(log_weights).all():
                return points
        warnings.warn("The proposal fits the density poorly, so these samples are biased.", stacklevel=2)
        return points

    def __repr__(self) -> str:
        return "\n".join([str(self._result), *(f"warning: {warning}" for warning in self.warnings)])

    def _repr_html_(self) -> str:
        rows = self._result.rows() + [("warning", warning) for warning in self.warnings]
        cell = '<t{0} style="text-align:left">{1}</t{0}>'.format
        body = "".join(f"<tr>{cell('h', html.escape(name))}{cell('d', html.escape(text))}</tr>" for name, text in rows)
        return f"<table>{body}</table><p>{html.escape(' '.join(self._result.notes()))}</p>"


@library_defaults(keeps_mesh=True)
def _evaluated(state: StoredState, function: Callable[[Array], Array], points: ArrayLike, beyond_walls: float) -> Array:
    xp = _library(points)
    array = np.asarray(points, float) if xp is np else xp.asarray(points) * 1.0
    domain = state.domain
    if array.shape[-1:] != (domain.dimension,):
        raise InputError(f"points must have shape (n, {domain.dimension}), not {array.shape}.")
    rows = array.reshape(-1, domain.dimension)
    is_outside = (~domain.contains(rows) & ~xp.isnan(rows).any(axis=1))[:, None]
    rows = xp.where(is_outside, ((domain.lower + domain.upper) / 2).astype(rows.dtype), rows)
    chunk = state.chunk
    components = state.components
    chunks = [function(rows[start : start + chunk]) for start in range(0, len(rows), chunk)]
    values = xp.where(is_outside, beyond_walls, xp.concatenate([xp.zeros((0, components), rows.dtype), *chunks]))
    return values.reshape(array.shape[:-1] if components == 1 else (*array.shape[:-1], components))


@library_defaults(keeps_mesh=True)
def _density(state: StoredState, points: ArrayLike, component: int | None) -> Array:
    count = state.components
    psi = _evaluated(state, state.psi, points, 0)
    if component is not None and component not in range(count):
        raise InputError(f"component = {component}: this state has the components 0 to {count - 1}.")
    squares = psi.real**2 + psi.imag**2
    if count == 1:
        return squares
    return squares.sum(axis=-1) if component is None else squares[..., component]


def _library(points: ArrayLike) -> ArrayLibrary:
    jax = sys.modules.get("jax")
    return jax.numpy if jax and isinstance(points, jax.Array) else np


@library_defaults()
def load(path: str | os.PathLike[str]) -> Solution:
    """Open a run directory of `solve` or `refine`, on any machine. No code from it is run."""
    directory = RunDirectory(path)
    if loss := loss_of_state(directory):
        if not directory.result.exists():
            raise DgpeError(loss)
        warnings.warn(loss, stacklevel=2)
        return Solution(Result.read(directory.result), DgpeError(loss), read_history(directory.history))
    return solution_of(StoredRun.read(directory, warnings.warn), warnings.warn, FrameFolder(directory.frames))


def solution_of(stored: StoredRun, warn: Callable[[str], None], frames: FrameFolder | None) -> Solution:
    """Make the solution of what a run has stored."""
    state = stored.state(warn)
    has_modes = "modes" in stored.result.report.facts and isinstance(state, GridState)
    shapes = StoredModes(stored.checkpoint.arrays, state) if has_modes else None  # type: ignore[arg-type]
    return Solution(stored.result, state, stored.history, shapes, frames)
