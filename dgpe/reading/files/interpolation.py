"""Interpolating a state that is given at points, along one axis, without losing its short waves."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

SPLINE_DEGREE = 9
_NEGLIGIBLE = 1e-10  # of the largest value, at a point that counts as a wall

# Maps places (n,) to the matrix (n, points) that takes the given values there.
Matrices = Callable[[np.ndarray], np.ndarray]


class Interpolation(NamedTuple):
    """One way to interpolate some values."""

    matrix: Matrices
    error: float  # an estimate, as a share of the largest value


def along_axis(points: np.ndarray, values: np.ndarray, is_periodic: bool) -> Interpolation:
    """Choose the best way for values (points, …). They stop one spacing short of the end, where they begin again.

    Evenly spaced values are a sum of waves, up to the shortest that they can hold. A spline damps those, but serves
    for any spacing, and better between walls unless the values continue smoothly through them.
    """
    values = values.reshape(len(points), -1) / (np.abs(values).max() + 1e-300)
    spacings = np.diff(points)
    if np.ptp(spacings) > 1e-4 * spacings.mean():  # which lets coordinates in single precision pass
        return _spline(points, values, is_periodic)
    if is_periodic:
        return _fourier_series(points, values)
    return min(_spline(points, values, is_periodic), _sine_series(points, values), key=lambda one: one.error)


def _spline(points: np.ndarray, values: np.ndarray, is_periodic: bool) -> Interpolation:
    from scipy.interpolate import make_interp_spline

    knots = np.append(points, 2 * points[-1] - points[-2])
    closed = np.eye(len(points))[np.arange(len(knots)) % len(points)]
    boundary = "periodic" if is_periodic else None
    spline, lower = (make_interp_spline(knots, closed, SPLINE_DEGREE - fewer, bc_type=boundary) for fewer in (0, 2))

    def matrix(places: np.ndarray) -> np.ndarray:
        return spline(places) * (is_periodic | ((places >= knots[0]) & (places <= knots[-1])))[:, None]

    between = (points[1:] + points[:-1]) / 2
    return Interpolation(matrix, float(np.abs((spline(between) - lower(between)) @ values).max()))


def _fourier_series(points: np.ndarray, values: np.ndarray) -> Interpolation:
    """Of the shortest wave on an even number of points only the cosine shows, and not which way it runs."""
    count = len(points)
    period = count * (points[-1] - points[0]) / (count - 1)

    def matrix(places: np.ndarray) -> np.ndarray:
        waves = np.exp(-2j * np.pi / period * np.outer(places - points[0], np.arange(count // 2 + 1)))
        return np.fft.irfft(waves, count)

    shortest = np.abs(np.fft.fft(values, axis=0)[[count // 2, -(count // 2)]]) / count
    return Interpolation(matrix, float(shortest.max()))


def _sine_series(points: np.ndarray, values: np.ndarray) -> Interpolation:
    """Each wall lies on the outermost point if the values vanish there, and else one spacing beyond it."""
    from scipy.fft import dst

    spacing = (points[-1] - points[0]) / (len(points) - 1)
    first, last = (int(np.abs(values[end]).max() < _NEGLIGIBLE) for end in (0, -1))
    inside = np.eye(len(points))[first : len(points) - last]
    lower = points[0] + (first - 1) * spacing
    length = (len(inside) + 1) * spacing
    analysis = dst(inside, 1, axis=0) / (len(inside) + 1)

    def matrix(places: np.ndarray) -> np.ndarray:
        angles = np.pi * np.clip((places - lower) / length, 0, 1)
        return np.sin(np.outer(angles, np.arange(1, len(inside) + 1))) @ analysis

    # Where the values do not vanish smoothly, many further waves are as large as the last two.
    return Interpolation(matrix, len(inside) * float(np.abs(analysis[-2:] @ values).max()))
