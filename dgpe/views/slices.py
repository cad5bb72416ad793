"""ψ on a rectangular cut through the box."""

import math
import warnings
from pathlib import Path

import numpy as np

from dgpe.runs.solution import Solution, load


def open_run(path: Path) -> Solution:
    solution = load(path)
    if solution.status != "converged":
        warnings.warn(f"{path} has the status {solution.status}: its state has not converged.", stacklevel=2)
    return solution


def psi_on_slice(solution: Solution, through: np.ndarray, axes: list[int], coordinates: list[np.ndarray]) -> np.ndarray:
    """ψ[i, j, …] where `axes` take the values in `coordinates`, and the other axes those of the point `through`."""
    shape, batch = [len(values) for values in coordinates], 2**22 // len(through)
    psi = np.empty(math.prod(shape))
    for start in range(0, len(psi), batch):
        indices = np.unravel_index(np.arange(start, min(start + batch, len(psi))), shape)
        points = np.tile(through, (len(indices[0]), 1))
        for axis, values, index in zip(axes, coordinates, indices):
            points[:, axis] = values[index]
        psi[start : start + batch] = solution.psi(points)
    return psi.reshape(shape)
