"""Potentials other than formulas: quadratic forms and interpolated tables."""

import itertools
import math
from typing import Any

import numpy as np

from dgpe.arrays import Array, ArrayLibrary, Potential
from dgpe.errors import InputError


def quadratic_potential(rows: np.ndarray | list[list[float]], dimension: int) -> Potential:
    """Return V = ½ rᵀAr, for the symmetric matrix A with these rows."""
    key = "problem.potential.quadratic"
    if np.shape(np.array(rows, dtype=object)) != (dimension, dimension):
        shape = " × ".join(map(str, np.shape(np.array(rows, dtype=object))))
        raise InputError(f"{key} must be {dimension} × {dimension}, as dimension = {dimension}; its shape is {shape}.")
    matrix = np.array(rows, dtype=float)
    if not np.isfinite(matrix).all():
        raise InputError(f"{key} holds NaN or infinity.")
    asymmetry = np.abs(matrix - matrix.T)
    if asymmetry.max() > 1e-7 * np.abs(matrix).max():
        i, j = np.unravel_index(asymmetry.argmax(), matrix.shape)
        raise InputError(
            f"{key} is not symmetric: row {i + 1}, column {j + 1} is {matrix[i, j]}, "
            f"but row {j + 1}, column {i + 1} is {matrix[j, i]}."
        )
    return lambda xp, points: ((points @ matrix) * points).sum(axis=-1) / 2


def spline_potential(axes: list[np.ndarray], values: np.ndarray) -> Potential:
    """Return the tensor-product cubic spline through `values[i, j, k]`."""
    from scipy.interpolate import make_interp_spline

    knots = []
    coefficients = values
    for axis, coordinates in enumerate(axes):
        spline = make_interp_spline(coordinates, coefficients, k=3, axis=axis)
        knots.append(spline.t)
        coefficients = np.moveaxis(spline.c, 0, axis)

    def potential(xp: ArrayLibrary, points: Array) -> Any:
        starts, bases = zip(*(_cubic_basis(xp, xp.asarray(t), points[..., axis]) for axis, t in enumerate(knots)))
        table = xp.asarray(coefficients)
        return sum(
            table[tuple(start + offset for start, offset in zip(starts, offsets))]
            * math.prod(basis[offset] for basis, offset in zip(bases, offsets))
            for offsets in itertools.product(range(4), repeat=len(axes))
        )

    return potential


def nearest_potential(axes: list[np.ndarray], values: np.ndarray) -> Potential:
    """Return the potential that is constant on the cell around each point of a table."""
    edges = [(coordinates[1:] + coordinates[:-1]) / 2 for coordinates in axes]

    def potential(xp: ArrayLibrary, points: Array) -> Array:
        cells = (xp.searchsorted(xp.asarray(edge), points[..., axis], side="right") for axis, edge in enumerate(edges))
        return xp.asarray(values)[tuple(cells)]

    return potential


def _cubic_basis(xp: ArrayLibrary, knots: Array, x: Array) -> tuple[Array, list[Array]]:
    """Return the index of the first of the four B-splines that are non-zero at x, and their values (de Boor)."""
    span = xp.clip(xp.searchsorted(knots, x, side="right") - 1, 3, len(knots) - 5)
    basis = [xp.ones_like(x)]
    for degree in (1, 2, 3):
        raised = [xp.zeros_like(x)] * (degree + 1)
        for index, value in enumerate(basis):
            left = knots[span + index + 1 - degree]
            right = knots[span + index + 1]
            share = (x - left) / (right - left)
            raised[index] = raised[index] + (1 - share) * value
            raised[index + 1] = raised[index + 1] + share * value
        basis = raised
    return span - 3, basis
