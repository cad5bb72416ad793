"""The stored modes of a run, read back as functions of position."""

import numpy as np

from dgpe.engine import StateArrays
from dgpe.grid.ground_state.stored import GridState
from dgpe.grid.modes.progress import PLAN, SHAPES, STATE, ModeProgress
from dgpe.grid.records import codec
from dgpe.parallel.blocks import rows_of


class StoredModes:
    """u and v of each mode, which go with the run's ψ as `GridState` gives it. They are read when they are needed."""

    def __init__(self, arrays: StateArrays, state: GridState) -> None:
        self._arrays = {name: arrays[name] for name in (PLAN, STATE, SHAPES)}
        self._state = state
        self._block: np.ndarray | None = None

    def shape(self, number: int, half: int) -> GridState:
        """Return u of a mode for the `half` 0, and v for 1."""
        basis = codec.decode(ModeProgress, self._arrays[PLAN]).basis
        if self._block is None:
            psi = rows_of(self._arrays[STATE])  # type: ignore[arg-type]
            overlap = np.vdot(self._state.on_mesh([axis.points for axis in basis.axes]), psi)
            phases = (overlap / abs(overlap)) ** np.array([-1.0, 1.0]).reshape(2, *[1] * psi.ndim)
            vectors = rows_of(self._arrays[SHAPES]).reshape(-1, 2, *psi.shape)  # type: ignore[arg-type]
            self._block = np.array([_with_real_peak(vector * phases, psi * phases[0]) for vector in vectors])
        return GridState.from_values(basis, self._block[number, half])


def _with_real_peak(vector: np.ndarray, psi: np.ndarray) -> np.ndarray:
    """Choose a mode's free phase: its change of the densities, or else u, is largest at the time 0."""
    change = (psi.conj() * vector[0] + psi * vector[1]).ravel()
    if np.abs(change).max() < 1e-3 * np.abs(psi).max() * np.abs(vector).max():
        change = vector[0].ravel()
    return vector * np.exp(-1j * np.angle(change[np.abs(change).argmax()]))
