"""Linear maps from ψ along one axis to what an observable is a function of: other points, wavenumbers, another grid.

A map is a function on the host, of an array and of the axis along which it acts. The first axis of that array counts
the components, since the phases of a comoving grid differ between them. A program takes the map as a matrix.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss

from dgpe.arrays import Array, ArrayLibrary
from dgpe.grid.discretisation.axis import Axis, contract, good_size, padded
from dgpe.grid.discretisation.cells import lagrange, sparse_product
from dgpe.parallel.process.threads import product, workers

if TYPE_CHECKING:
    from scipy.sparse import csr_array

LineMap = Callable[[np.ndarray, int], np.ndarray]

_STENCIL = np.arange(-5.0, 7)  # of the local polynomials, in spacings
_OVERSAMPLING = 4  # at which those follow all waves of ψ
_GAUSS_NODES = 12  # for each wavelength of a product's shortest wave, which integrate it to all digits


class Nodes(NamedTuple):
    """Evenly spaced positions or wavenumbers, and how ψ is found there."""

    axis: Axis
    map: LineMap | None  # or None if they are the grid's own points
    is_discrete: bool = False  # whether nothing lies between them, as with the wavenumbers of a periodic axis
    is_one_fft: bool = False  # whether the map is, which on the host is quicker than its matrix

    @property
    def points(self) -> np.ndarray:
        """The nodes. Discrete ones are rounded, so that one which a formula names is met exactly."""
        return np.round(self.axis.points, 11) if self.is_discrete else self.axis.points


@lru_cache(64)
def _of_unit_length(periodic: bool, size: int) -> Axis:
    """Axes of any length share the matrices of their transforms."""
    return Axis(0.0, 1.0, periodic, size)


def _finer(axis: Axis, fineness: float) -> Axis:
    return axis if fineness == 1 else replace(axis, size=good_size(fineness * axis.size + 1, axis.periodic))


def _resampled(old: Axis, new: Axis, values: np.ndarray, along: int) -> np.ndarray:
    if old is new:
        return values
    old, new = (_of_unit_length(axis.periodic, axis.size) for axis in (old, new))
    return np.asarray(old.carried_to(new, np, values, along))


def _times(factors: np.ndarray, values: np.ndarray, along: int) -> np.ndarray:
    """Multiply by factors (components, n) along one axis."""
    return values * np.expand_dims(factors, [other for other in range(1, values.ndim) if other != along])


def _turns(phases: np.ndarray | None, x: np.ndarray) -> np.ndarray:
    """Evaluate exp(iS) at x, to an array (components, n). `phases` (3, components) has the coefficients of S."""
    return np.ones((1, len(x))) if phases is None else np.exp(1j * np.polynomial.polynomial.polyval(x, phases))


def local_interpolation(axis: Axis, x: np.ndarray, parity: int) -> "csr_array":
    """Return the sparse matrix from values at the points to those of local polynomials at x.

    Args:
        parity: 1 for values that are even about a wall, as densities are, and −1 for those that are odd.
    """
    from scipy.sparse import csr_array

    places = (x - axis.points[0]) / axis.spacing
    entries = lagrange(_STENCIL, places - np.floor(places))
    targets = (np.floor(places)[:, None] + _STENCIL).astype(int)
    if axis.periodic:
        targets %= axis.size
    else:
        from_wall = (targets + 1) % (2 * axis.cells)
        entries *= np.where(from_wall > axis.cells, parity, 1) * (from_wall % axis.cells > 0)
        targets = np.clip(np.minimum(from_wall, 2 * axis.cells - from_wall) - 1, 0, axis.size - 1)
    return csr_array((entries.ravel(), targets.ravel(), len(_STENCIL) * np.arange(len(x) + 1)), (len(x), axis.size))


def positions(axis: Axis, fineness: float, phases: np.ndarray | None) -> Nodes:
    """Return points that are so many times closer than the axis's own."""
    fine = _finer(axis, fineness)

    def at_points(values: np.ndarray, along: int) -> np.ndarray:
        values = _resampled(axis, fine, values, along)
        return values if phases is None else _times(_turns(phases, fine.points), values, along)

    return Nodes(fine, None if fine is axis and phases is None else at_points)


def wavenumbers(axis: Axis, fineness: float, phases: np.ndarray | None) -> Nodes:
    """Return wavenumbers, with the Fourier transform of ψ as their map. Beyond walls, ψ is zero.

    With the `fineness` they grow closer, and more slowly further out. A phase that spreads the waves over a wide range
    also makes their distribution smooth, so that it takes hardly more nodes.
    """
    from scipy.fft import fft, next_fast_len

    middle = 0.0
    fine = axis
    count = axis.size
    if not axis.periodic:
        ends = np.array([[axis.lower], [axis.lower + axis.length]])
        flows = np.zeros(1) if phases is None else phases[1] + 2 * phases[2] * ends
        least_spread = np.ptp(flows, axis=0).min() * axis.spacing / (2 * np.pi)  # over the range of the grid's waves
        middle = (flows.max() + flows.min()) / 2
        fine = _finer(axis, fineness / (2 if fineness >= 2 else 1) + np.ptp(flows) * axis.spacing / (2 * np.pi))
        count = math.ceil(fineness * fine.cells / max(least_spread, 1)) | 1
        while next_fast_len(count) > count:
            count += 2
    step = 2 * np.pi / (count * fine.spacing)
    lowest = middle - count // 2 * step
    factors = _turns(phases, fine.points) * np.exp(-1j * lowest * fine.points) * fine.spacing / (2 * np.pi) ** 0.5

    def transform(values: np.ndarray, along: int) -> np.ndarray:
        values = _times(factors, _resampled(axis, fine, values, along), along)
        if fine.size > count:
            values = np.asarray(padded(np, values, along, 0, -fine.size % count))
            values = values.reshape(*values.shape[:along], -1, count, *values.shape[along + 1 :]).sum(axis=along)
        return fft(values, count, along, overwrite_x=True, workers=workers(values.size))

    return Nodes(Axis(middle - count * step / 2, count * step, True, count), transform, axis.periodic, fine is axis)


def projection(axis: Axis, target: Axis, phases: np.ndarray | None) -> Nodes:
    """Return the points of another axis, with the projection of ψ on that one's functions as their map."""
    if axis == target and phases is None:
        return Nodes(target, None)
    lower = max(axis.lower, target.lower)
    length = max(min(axis.lower + axis.length, target.lower + target.length) - lower, 0)
    flow = 0 if phases is None else np.abs(phases[1] + 2 * phases[2] * [[lower], [lower + length]]).max()
    panels = 1 + int(length * (1 / axis.spacing + 1 / target.spacing + flow / np.pi) / 2)
    nodes, weights = leggauss(_GAUSS_NODES)
    x = lower + length * (np.arange(panels)[:, None] + (nodes + 1) / 2).ravel() / panels
    fine, fine_target = (_finer(one, _OVERSAMPLING) for one in (axis, target))
    factors = _turns(phases, x) * np.tile(weights, panels) * length / (2 * panels * fine_target.spacing)

    def project(values: np.ndarray, along: int) -> np.ndarray:
        at_nodes = sparse_product(local_interpolation(fine, x, -1), _resampled(axis, fine, values, along), along)
        spread = sparse_product(local_interpolation(fine_target, x, -1).T, _times(factors, at_nodes, along), along)
        return _resampled(fine_target, target, spread, along)

    return Nodes(target, project)


def as_matrix(line_map: LineMap, axis: Axis) -> np.ndarray:
    """Return the matrices (components, nodes, points) of a map, or one for all components."""
    return line_map(np.eye(axis.size)[None], 1)


def mapped(xp: ArrayLibrary, line_map: LineMap | Array, values: Array, along: int) -> Array:
    """Apply a map, or its matrices."""
    if callable(line_map):
        return line_map(np.asarray(values), along)
    if len(line_map) > 1:
        return xp.concatenate([mapped(xp, line_map[j : j + 1], values[j : j + 1], along) for j in range(len(values))])
    if line_map.dtype.kind == "c" and xp is np and along == 1:
        return product(line_map[0], values.reshape(*values.shape[:2], -1)).reshape(len(values), -1, *values.shape[2:])
    if line_map.dtype.kind == "c":
        return mapped(xp, line_map.real, values, along) + 1j * mapped(xp, line_map.imag, values, along)
    return contract(xp, line_map[0], values, along)
