"""A state's values between the points of its grid."""

from collections.abc import Sequence

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.equation import Equation

_MOST_PLANE_CELLS = 512  # along each axis of a plane
_OFFSET = 0.382  # of a plane's points from the box's, so that none lies on an axis of symmetry


def _interpolated(equation: Equation, psi: Array, matrices: Sequence[Array]) -> tuple[None, Array]:
    return None, equation.space.total(equation.space.contracted(psi, dict(enumerate(matrices))))


def sampled(equation: Equation, psi: Array, coordinates: Sequence[np.ndarray]) -> np.ndarray:
    """Interpolate ψ at all combinations of a few coordinates along each axis, to an array on the host."""
    matrices = [axis.interpolation(x) for axis, x in zip(equation.space.axes, coordinates)]
    return np.asarray(equation.run(_interpolated, psi, matrices)[1])


def plane_lines(equation: Equation, points_per_cell: int) -> list[np.ndarray]:
    """Return evenly spaced coordinates along the first two axes."""
    lines = []
    box = equation.problem.inside or equation.space.basis.domain
    for axis, lower, length in zip(equation.space.axes[:2], box.lower, box.lengths):
        count = points_per_cell * min(axis.cells, _MOST_PLANE_CELLS)
        lines.append(lower + length * (np.arange(count) + _OFFSET) / count)
    return lines


def sampled_plane(
    equation: Equation, psi: Array, across: Sequence[np.ndarray], points_per_cell: int
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return each component in the first plane, at one coordinate of each further axis, and that plane's two lines."""
    lines = plane_lines(equation, points_per_cell)
    return sampled(equation, psi, [*lines, *across]).reshape(len(psi), *map(len, lines)), lines
