"""ψ on a rectangular cut through the box."""

import math
import warnings
from pathlib import Path

import numpy as np

from dgpe.errors import DgpeError
from dgpe.grid.ground_state.stored import GridState
from dgpe.runs.results.opened import OpenedRun
from dgpe.runs.results.states import StoredState, evaluated
from dgpe.store.directory import RunDirectory
from dgpe.store.states import loss_of_state


def open_run(path: Path) -> OpenedRun:
    """Load a run whose wavefunction is needed."""
    if loss := loss_of_state(RunDirectory(path)):
        raise DgpeError(loss)
    return OpenedRun._open(path)


def warn_unless_converged(run: OpenedRun) -> None:
    """Warn of a state that is about to be shown or exported as if it were final."""
    if run.status != "converged":
        name = run._label or "this run"
        warnings.warn(f"The state of {name} has not converged: {run.reason}.", stacklevel=2)


def _on_grid(state: GridState, through: np.ndarray, axes: list[int], coordinates: list[np.ndarray]) -> np.ndarray:
    lines = [coordinates[axes.index(axis)] if axis in axes else through[[axis]] for axis in range(len(through))]
    ordered = np.moveaxis(state.on_mesh(lines), [axis + 1 for axis in axes], range(1, len(axes) + 1))
    return ordered.reshape(-1, *map(len, coordinates))


def on_slice(state: StoredState, through: np.ndarray, axes: list[int], coordinates: list[np.ndarray]) -> np.ndarray:
    """Return ψ[component, i, j, …] where `axes` take the `coordinates`, and the others those of the point `through`."""
    shape = [len(values) for values in coordinates]
    batch = 2**22 // len(through)
    if isinstance(state, GridState):
        return _on_grid(state, through, axes, coordinates)
    parts = []
    for start in range(0, math.prod(shape), batch):
        indices = np.unravel_index(np.arange(start, min(start + batch, math.prod(shape))), shape)
        points = np.tile(through, (len(indices[0]), 1))
        for axis, values, index in zip(axes, coordinates, indices):
            points[:, axis] = values[index]
        parts.append(np.asarray(evaluated(state, state.psi, points, 0)).reshape(len(points), -1))
    return np.concatenate(parts).T.reshape(-1, *shape)
