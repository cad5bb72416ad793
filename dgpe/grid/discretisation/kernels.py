"""Kernels in Fourier space, on a grid that is doubled along each axis with walls so that no image is felt."""

import math
from collections.abc import Callable
from functools import cached_property, reduce

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.discretisation.axis import Axis, contract
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.convolution import transform_sizes
from dgpe.model.domain import Domain
from dgpe.model.radial import SURFACES, RadialFunction
from dgpe.model.terms.base import Term

_LOG_STEP = 0.3  # of the times of the heat kernels
# A long-ranged kernel's images are summed up to where a window, of this width over the period, has fallen to zero. The
# rest is so smooth that only its mean over the periodic axes counts.
_WINDOW_WIDTH = 1.6
_WINDOW_HALF_WIDTH = 4.6  # in widths, to each side of its middle
_TABLE_STEP = 0.25  # of k, times the radius of a kernel, at which a spline of degree 7 has eleven digits
_POINTS_AT_ONCE = 2**20
_PROBE_SIZES = (63, 15, 7)  # along each axis, in 1D, 2D and 3D
_PROBE_BOXES = (1, 1 / 3, 1 / 12)  # the smaller ones reach the shorter waves


def _frequencies(basis: Basis) -> list[np.ndarray]:
    lines = [2 * np.pi * np.fft.fftfreq(size, axis.spacing) for size, axis in zip(transform_sizes(basis), basis.axes)]
    return [*lines[:-1], np.abs(lines[-1][: len(lines[-1]) // 2 + 1])]


def split_size(basis: Basis) -> int:
    """Return the length of the axis along which a kernel is split: the second, or the only one."""
    return len(_frequencies(basis)[:2][-1])


class GridSpectrum:
    """The terms' `Spectrum` on a grid, for some `rows` of the second axis. The last axis has only k ≥ 0."""

    def __init__(self, basis: Basis, rows: slice = slice(None)) -> None:
        self.basis = basis
        self._sizes = transform_sizes(basis)
        self._rows = [rows if index == 1 else slice(None) for index in range(len(basis.axes))]
        self._lines = _frequencies(basis)

    @cached_property
    def wavenumbers(self) -> list[np.ndarray]:
        lines = [line[rows] for line, rows in zip(self._lines, self._rows)]
        return list(np.meshgrid(*lines, indexing="ij", sparse=True))

    def squared_along(self, direction: np.ndarray) -> np.ndarray:
        """The shortest wave of an even size is its own mirror image, so the mean over its two signs counts.

        With one sign alone the transform would not be Hermitian, which NumPy forgives, but cuFFT need not.
        """
        signed = np.zeros(())
        unsigned = np.zeros(())
        for share, k, size, axis in zip(direction, self.wavenumbers, self._sizes, self.basis.axes):
            is_shortest = np.abs(k) * axis.spacing > np.pi * (1 - 0.5 / size)
            signed = signed + share * np.where(is_shortest, 0, k)
            unsigned = unsigned + (share * np.where(is_shortest, k, 0)) ** 2
        return signed**2 + unsigned

    def heat_integral(self, weight: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The heat kernel is a product over the axes. Along one with walls, its factor is cut off beyond the box.

        That is exact for any density that the grid resolves. Where the integral diverges, the entry has no meaning.
        """
        basis = self.basis
        shortest = np.log(basis.spacings.min() ** 2) - 32
        longest = np.log(basis.domain.lengths.max() ** 2) + 56
        times = np.exp(np.arange(shortest, longest, _LOG_STEP))
        first, *others = (
            _heat(axis, size, line, times)[:, rows]
            for axis, size, line, rows in zip(basis.axes, self._sizes, self._lines, self._rows)
        )
        rest = reduce(
            lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(times), -1), others, np.ones((len(times), 1))
        )
        integral = (first.T * _LOG_STEP * times * weight(times)) @ rest
        return integral.reshape(first.shape[1], *(factor.shape[1] for factor in others))

    def radial(self, function: RadialFunction) -> np.ndarray:
        """Cut off beyond the box, a function has a smooth transform, however singular or long-ranged it is.

        That is sampled finely, taken to the distances between the grid's points, and from there to the doubled grid.
        See Vico, Greengard and Ferrando, "Fast convolution with free-space Green's functions".
        """
        from scipy.special import erfc

        domain = self.basis.domain
        diagonal = float(np.linalg.norm(domain.lengths))
        extent = function.extent(diagonal)
        if not domain.periodic.any():
            return self._within(function, min(extent, diagonal))
        width = _WINDOW_WIDTH * domain.lengths[domain.periodic].max()
        middle = diagonal + _WINDOW_HALF_WIDTH * width
        radius = middle + _WINDOW_HALF_WIDTH * width
        if extent < radius:
            return self._within(function, extent)
        near = self._within(function, radius, lambda r: erfc((r - middle) / width) / 2)
        return near + self._far_part(lambda r: function.finite(r) * erfc((middle - r) / width) / 2, diagonal)

    def _to_wavenumbers(self, index: int) -> np.ndarray:
        """The matrix from an even function's values, at 0, 1, 2, … spacings along an axis, to its transform."""
        axis = self.basis.axes[index]
        offsets = np.arange(axis.size)
        cosines = np.cos(np.outer(self._lines[index][self._rows[index]], offsets * axis.spacing))
        return cosines * np.where(offsets, 2, 1) * axis.spacing

    def _sampling(self, index: int, radius: float) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """Return the k ≥ 0 at which to sample along an axis, and the map from there to the grid's wavenumbers."""
        from scipy.fft import dct, fft, next_fast_len

        axis = self.basis.axes[index]
        along = index + 1
        size = self._sizes[index]
        orders = np.arange(len(self._lines[index]))[self._rows[index]]
        orders = np.minimum(orders, size - orders)
        if axis.periodic:
            return np.abs(self._lines[index][: size // 2 + 1]), lambda samples: samples.take(orders, along)
        half = next_fast_len(math.ceil(max(axis.length + radius, 2 * axis.length) / axis.spacing / 2), real=True)

        def to_grid(samples: np.ndarray) -> np.ndarray:
            near = dct(samples, 1, axis=along).take(np.arange(axis.size), along) / (2 * half)
            return 2 * fft(near, size, along).real.take(orders, along) - near.take([0], along)

        return np.linspace(0, np.pi / axis.spacing, half + 1), to_grid

    def _within(
        self, function: RadialFunction, radius: float, window: Callable[[np.ndarray], np.ndarray] | None = None
    ) -> np.ndarray:
        from scipy.interpolate import make_interp_spline

        lines, maps = zip(*(self._sampling(index, radius) for index in range(len(self._sizes))))
        highest = float(np.linalg.norm([line[-1] for line in lines]))
        transform = function.transform(radius, highest, window)
        table = np.linspace(0, highest, 16 + int(highest * radius / _TABLE_STEP))
        count = math.prod(map(len, lines))
        if count > len(table):
            values = transform(table)
            transform = make_interp_spline(np.append(-table[:0:-1], table), np.append(values[:0:-1], values), k=7)
        slabs = []
        for first in np.array_split(lines[0], min(1 + count // _POINTS_AT_ONCE, len(lines[0]))):
            sizes = np.sqrt(sum(k**2 for k in np.ix_(first, *lines[1:])))
            slab = transform(sizes.ravel()).reshape(1, *sizes.shape)
            slabs.append(reduce(lambda samples, to_grid: to_grid(samples), maps[1:], slab))
        return maps[0](np.concatenate(slabs, axis=1))[0]

    def _far_part(self, function: Callable[[np.ndarray], np.ndarray], diagonal: float) -> np.ndarray:
        """Transform a function that is smooth on the scale of the box, and zero within its diagonal."""
        axes = self.basis.axes
        periodic = int(self.basis.domain.periodic.sum())
        step = 0.01
        lengths = diagonal * np.exp(np.arange(-2, 200 / periodic, step))
        weights = SURFACES[periodic] * step * lengths**periodic

        def over_periodic_axes(offsets: np.ndarray) -> np.ndarray:
            return function(np.hypot(offsets[:, None], lengths)) @ weights

        of_offset = np.polynomial.Chebyshev.interpolate(over_periodic_axes, 32, (-diagonal, diagonal))
        offsets = [np.arange(1 if axis.periodic else axis.size) * axis.spacing for axis in axes]
        values: Array = of_offset(np.sqrt(sum(line**2 for line in np.ix_(*offsets))))
        for index, axis in enumerate(axes):
            is_mean = self._lines[index][self._rows[index], None] == 0
            values = contract(np, 1.0 * is_mean if axis.periodic else self._to_wavenumbers(index), values, index)
        return np.asarray(values)


def _heat(axis: Axis, size: int, line: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return one axis's factor, (times, wavenumbers).

    A narrow kernel needs no cutting, and a wide one is resolved by the grid.
    """
    exact = np.exp(-np.outer(times, line**2))
    if axis.periodic:
        return exact
    distances = np.fft.fftfreq(size) * size * axis.spacing
    sampled = np.fft.fft(np.expm1(-np.outer(1 / (4 * times), distances**2))).real[:, : len(line)]
    sampled[:, line == 0] += size  # the transform of the 1 that expm1 has taken off, for its digits
    sampled *= axis.spacing / np.sqrt(4 * np.pi * times)[:, None]
    return np.where(times[:, None] < axis.length * axis.spacing / (2 * np.pi), exact, sampled)


def kernel_probe(domain: Domain, term: Term) -> np.ndarray:
    """Return the values of a term's kernel on a few small grids. See `reading.kernels_in_time.KernelProbe`."""
    shape = [_PROBE_SIZES[domain.dimension - 1]] * domain.dimension
    boxes = (Domain(share * domain.lower, share * domain.upper, domain.periodic) for share in _PROBE_BOXES)
    return np.concatenate([term.kernel(GridSpectrum(Basis(box, shape))).ravel() for box in boxes])
