"""A state's values between the points of its grid."""

from collections.abc import Sequence

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.equation import Equation


def _interpolated(equation: Equation, psi: Array, matrices: Sequence[Array]) -> tuple[None, Array]:
    return None, equation.space.total(equation.space.contracted(psi, dict(enumerate(matrices))))


def sampled(equation: Equation, psi: Array, coordinates: Sequence[np.ndarray]) -> np.ndarray:
    """Interpolate ψ at all combinations of a few coordinates along each axis, to an array on the host."""
    matrices = [axis.interpolation(x) for axis, x in zip(equation.space.axes, coordinates)]
    return np.asarray(equation.run(_interpolated, psi, matrices)[1])
