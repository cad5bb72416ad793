"""One axis of the grid: sines between walls, or a real Fourier series. Its operators are dense, or fast transforms."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from dgpe.arrays import Array, ArrayLibrary
from dgpe.parallel.process.threads import product, workers

DENSE_LIMIT = 320  # up to this size, a matrix product over many lines is quicker than an FFT
_SHORT_AXIS = 64  # up to this size, twice the products cost less than to part the real numbers from the imaginary

# The orthogonal `analysis` of values into coefficients, its inverse, and the first and the second derivative.
Operator = Literal["analysis", "synthesis", "first", "second"]


def good_size(least: float, periodic: bool) -> int:
    """Return the next odd size that is dense, or whose FFT has small prime factors only."""
    small_primes = 2 * 3 * 5 * 7 * 11 if periodic else 2 * 3 * 5 * 7
    size = math.ceil(least) | 1
    while size > DENSE_LIMIT and pow(small_primes, 40, size if periodic else size + 1) != 0:
        size += 2
    return size


def padded(xp: ArrayLibrary, array: Array, along: int, before: int, after: int) -> Array:
    """Add zeros at both ends of one axis. A negative number takes entries away."""
    array = cut(array, along, max(-before, 0), array.shape[along] - max(-after, 0))
    widths = [(max(before, 0), max(after, 0)) if index == along else (0, 0) for index in range(array.ndim)]
    return xp.pad(array, widths) if before > 0 or after > 0 else array


def cut(array: Array, along: int, start: int, stop: int | None, step: int = 1) -> Array:
    """Slice one axis."""
    return array[(slice(None),) * along + (slice(start, stop, step),)]


def _real_view(array: Array) -> np.ndarray:
    return np.ascontiguousarray(array).view(array.real.dtype)


def contract(xp: ArrayLibrary, matrix: Array, array: Array, along: int) -> Array:
    """Multiply the real `matrix` (m, n) into each line of `array` that runs along the axis `along`."""
    before = array.shape[:along]
    after = array.shape[along + 1 :]
    if array.dtype.kind == "c" and not isinstance(array, np.ndarray):
        return contract(xp, matrix, array.real, along) + 1j * contract(xp, matrix, array.imag, along)
    if array.dtype.kind == "c" and after:  # NumPy would make the matrix complex, and so do twice the work
        return contract(np, matrix, _real_view(array), along).view(np.promote_types(array.dtype, matrix.dtype))
    if array.dtype.kind == "c":
        columns = contract(np, matrix, array.reshape(-1, array.shape[-1]).T, 0)
        return np.ascontiguousarray(columns.T).reshape(*before, -1)
    if not after:
        return product(array.reshape(-1, array.shape[-1]), matrix.T).reshape(*before, -1)
    lines = array.reshape(-1, array.shape[along], math.prod(after))
    if xp is not np:
        matrix = xp.broadcast_to(matrix, (len(lines), *matrix.shape))  # or XLA would transpose the whole array
    return product(matrix, lines).reshape(*before, -1, *after)


def _along(line: Array, array: Array, along: int) -> Array:
    """Shape a line of factors so that it multiplies `array` along one axis, in the precision of that."""
    kind = np.complex64 if line.dtype.kind == "c" else np.float32
    precision = np.promote_types(np.finfo(array.dtype).dtype, kind)
    return line.astype(precision).reshape((-1,) + (1,) * (array.ndim - along - 1))


@dataclass(frozen=True)
class Axis:
    """`size` orthonormal functions, and as many evenly spaced points. A periodic axis has an odd size."""

    lower: float
    length: float
    periodic: bool
    size: int

    @property
    def cells(self) -> int:
        """The number of spacings in the length. Between walls, the walls themselves are no points."""
        return self.size if self.periodic else self.size + 1

    @property
    def is_dense(self) -> bool:
        """Whether its operators are matrices."""
        return self.size <= DENSE_LIMIT

    @property
    def spacing(self) -> float:
        """The distance between neighbouring points."""
        return self.length / self.cells

    @cached_property
    def points(self) -> np.ndarray:
        """The positions of the points."""
        return self.lower + self.spacing * (np.arange(self.size) + (0.5 if self.periodic else 1))

    @cached_property
    def wavenumbers(self) -> np.ndarray:
        """Those of the functions. They ascend, so that a larger basis begins with a smaller one."""
        order = np.arange(1, self.size + 1)
        return np.pi / self.length * (2 * (order // 2) if self.periodic else order)

    @property
    def highest_sixth(self) -> int:
        """The number of functions in the highest sixth of the wavenumbers. As many of them are odd as even."""
        return max(2, self.size // 12 * 2)

    @cached_property
    def frequencies(self) -> np.ndarray:
        """The wavenumbers of the plane waves that `filtered` works on."""
        return 2 * np.pi * np.fft.rfftfreq(self.size if self.periodic else 2 * self.cells, self.spacing)

    @property
    def is_odd(self) -> np.ndarray:
        """Whether each function changes sign under a reflection about x = 0, in a box that has that symmetry."""
        return np.arange(self.size) % 2 == 1

    def functions(self, x: Array, xp: ArrayLibrary = np) -> Array:
        """Evaluate the functions at x (n,), to an array (n, size) in the precision of x."""
        is_cosine = ~self.is_odd & self.periodic
        shifts = np.where(is_cosine, np.pi / 2, 0).astype(x.dtype)
        heights = np.sqrt(np.where(self.wavenumbers > 0, 2, 1) / self.length).astype(x.dtype)
        return heights * xp.sin((x[:, None] - self.lower) * self.wavenumbers.astype(x.dtype) + shifts)

    def interpolation(self, x: np.ndarray) -> Array:
        """Return the matrix (n, size) from values at the points to those at x."""
        return self._by_transforms("synthesis", np, self.functions(x) * self.spacing**0.5, 1)

    def projection(self, wider: "Axis") -> Array:
        """Return the matrix from values at the points to those on a wider axis, for a function that is 0 beyond walls.

        Unlike `interpolation`, it leaves no aliases of the kinks there.
        """
        q = wider.wavenumbers[:, None]
        half = self.length / 2
        overlaps = sum(
            -sign
            * np.cos(self.wavenumbers * half + sign * q * (self.lower + half - wider.lower))
            * np.sinc((self.wavenumbers + sign * q) * half / np.pi)
            for sign in (-1, 1)
        )
        of_values = self._by_transforms("synthesis", np, np.asarray(overlaps), 1)
        return (
            wider._by_transforms("synthesis", np, of_values, 0)
            * (self.length * self.spacing / wider.length / wider.spacing) ** 0.5
        )

    def integration_weights(self, lower: float, upper: float) -> np.ndarray:
        """Return the weights (3, size) that integrate a density times 1, u and u², with u counted from the middle.

        Between walls a density is a series of cosines, and the integrals run from `lower` to `upper`. Along a periodic
        axis it is a Fourier series, and they run over all of it.
        """
        k = self.frequencies[1:]
        length = self.length
        if self.periodic:
            half_step = np.exp(0.5j * k * self.spacing)  # by which the first point lies inside the box
            of_waves = half_step * np.array([0 * k, 1j * length / k, 2 * length / k**2])
            return np.fft.irfft(np.column_stack([[length, 0, length**3 / 12], of_waves]), self.size)

        def antiderivatives(x: float) -> np.ndarray:
            u = x - self.lower - length / 2
            sine = np.sin(k * (x - self.lower)) / k
            cosine = np.cos(k * (x - self.lower)) / k**2
            of_waves = np.array([sine, u * sine + cosine, (u**2 - 2 / k**2) * sine + 2 * u * cosine])
            return np.column_stack([[u, u**2 / 2, u**3 / 3], of_waves])

        return 2 * np.fft.irfft(antiderivatives(upper) - antiderivatives(lower), 2 * self.cells)[:, 1 : self.cells]

    def shares_between(self, lower: float, upper: float) -> np.ndarray:
        """Return the factor on each point that turns a sum over all into an integral between two places."""
        return self.integration_weights(lower, upper)[0] / self.spacing

    @cached_property
    def wall_slopes(self) -> Array:
        """The matrix (2, size) from values at the points to the slopes at the two walls, up to their sign."""
        if self.periodic:
            return np.zeros((2, self.size))
        signs = np.array([[1.0], [-1.0]]) ** np.arange(self.size)
        return self._by_transforms("synthesis", np, signs * self.wavenumbers * np.sqrt(2 / self.cells), 1)

    def apply(self, operator: Operator, xp: ArrayLibrary, array: Array, along: int) -> Array:
        """Apply an operator to each line of `array` that runs along the axis `along`."""
        if not self.is_dense:
            return self._by_transforms(operator, xp, array, along)
        if xp is np and array.dtype.kind == "c" and along == array.ndim - 1 and self.size <= _SHORT_AXIS:
            pairs = _real_view(array).reshape(-1, 2 * self.size)
            return product(pairs, self.matrix(operator, pairs.dtype, True)).view(array.dtype).reshape(array.shape)
        return contract(xp, self.matrix(operator, np.finfo(array.dtype).dtype), array, along)

    def carried_to(self, other: "Axis", xp: ArrayLibrary, array: Array, along: int) -> Array:
        """Take values to the points of an axis that differs only in its size. A smaller one keeps the long waves."""
        if other == self:
            return array
        coefficients = self.apply("analysis", xp, array, along) * (self.spacing / other.spacing) ** 0.5
        return other.apply("synthesis", xp, padded(xp, coefficients, along, 0, other.size - self.size), along)

    def matrix(self, operator: Operator, precision: np.dtype, for_pairs: bool = False) -> np.ndarray:
        """Return an operator's matrix, or the one that acts from the right on pairs of real and imaginary parts."""
        key = (operator, precision, for_pairs)
        if key not in self._matrices:
            matrix = self._by_transforms(operator, np, np.eye(self.size), 0)
            self._matrices[key] = np.ascontiguousarray(np.kron(matrix.T, np.eye(2)) if for_pairs else matrix, precision)
        return self._matrices[key]

    @cached_property
    def _matrices(self) -> dict[tuple[Operator, np.dtype, bool], np.ndarray]:
        return {}

    def filtered(self, symbol: Array, xp: ArrayLibrary, array: Array, along: int) -> Array:
        """Multiply each plane wave by its entry of `symbol`. Beyond walls, the values are continued by zeros."""
        if array.dtype.kind == "c":
            parts = self.filtered(symbol, xp, xp.stack([array.real, array.imag]), along + 1)
            return parts[0] + 1j * parts[1]
        count = self.size if self.periodic else 2 * self.cells
        if count % 2 == 0:  # The shortest wave has no sine. NumPy would drop an imaginary part, but cuFFT need not.
            symbol = xp.concatenate([symbol[:-1], symbol[-1:].real])
        waves = _along(symbol, array, along) * xp.fft.rfft(array, count, along)
        return cut(xp.fft.irfft(waves, count, along), along, 0, self.size)

    def _by_transforms(self, operator: Operator, xp: ArrayLibrary, array: Array, along: int) -> Array:
        if operator == "first":
            # Between walls this, unlike the derivative of the sine series, is antisymmetric.
            return self.filtered(1j * self.frequencies, xp, array, along)
        if array.dtype.kind == "c":
            parts = self._by_transforms(operator, xp, xp.stack([array.real, array.imag]), along + 1)
            return parts[0] + 1j * parts[1]
        if operator == "second":
            coefficients = self._by_transforms("analysis", xp, array, along)
            return self._by_transforms(
                "synthesis", xp, -_along(self.wavenumbers**2, array, along) * coefficients, along
            )
        if not self.periodic:
            return _sine_transform(xp, array, along)
        return self._fourier_transform(operator, xp, array, along)

    def _fourier_transform(self, operator: Operator, xp: ArrayLibrary, array: Array, along: int) -> Array:
        """Go between values and the coefficients of 1, sin, cos, sin 2, cos 2, …"""
        orders = np.arange(self.size // 2 + 1)
        # The points lie half a spacing into the box, which turns each wave by this phase.
        phases = np.exp(-1j * np.pi * orders / self.size)
        factors = _along(phases * np.sqrt(np.where(orders, 2, 1) / self.size), array, along)
        if operator == "analysis":
            waves = factors * xp.fft.rfft(array, axis=along)
            pairs = xp.stack([-waves.imag, waves.real], axis=along + 1)
            return cut(pairs.reshape(*array.shape[:along], self.size + 1, *array.shape[along + 1 :]), along, 1, None)
        pairs = padded(xp, array, along, 1, 0)
        waves = cut(pairs, along, 1, None, 2) - 1j * cut(pairs, along, 0, None, 2)
        return xp.fft.irfft(waves / factors, self.size, along)


def _sine_transform(xp: ArrayLibrary, array: Array, along: int) -> Array:
    """Apply the orthogonal DST-I, which is its own inverse."""
    size = array.shape[along]
    if xp is np and size > DENSE_LIMIT:
        from scipy.fft import dst

        return dst(array, 1, axis=along, norm="ortho", workers=workers(array.size))
    waves = xp.fft.rfft(padded(xp, array, along, 1, size + 1), axis=along)
    return cut(waves.imag, along, 1, size + 1) * -math.sqrt(2 / (size + 1))
