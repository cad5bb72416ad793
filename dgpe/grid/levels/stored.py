"""The stored levels of a linear equation, read back as functions of position."""

from dgpe.engine import StateArrays
from dgpe.grid.ground_state.stored import GridState
from dgpe.grid.records.ground_state import read_grid
from dgpe.parallel.blocks import rows_of


def read_level(arrays: StateArrays, number: int) -> GridState:
    """Return the state of one level from the arrays of a finished run. Its largest value is positive."""
    components = arrays["psi"].shape[0]
    block = rows_of(arrays["mode"])  # type: ignore[arg-type]
    return GridState.with_real_peak(read_grid(arrays)[0], block[number * components : (number + 1) * components])
