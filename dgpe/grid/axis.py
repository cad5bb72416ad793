"""One axis of the grid: sines between walls, or a real Fourier series. Its operators are dense, or fast transforms."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dgpe.parallel.launcher import own_cores

# Up to this size, a matrix product over many lines is quicker than an FFT.
DENSE_LIMIT = 320


def good_size(least: float, periodic: bool) -> int:
    """The next odd size that is dense, or whose FFT has small factors only."""
    size = int(np.ceil(least)) | 1
    while size > DENSE_LIMIT and pow(2 * 3 * 5 * 7 * (11 if periodic else 1), 40, size + (not periodic)):
        size += 2
    return size


def workers(size: int) -> int:
    """Threads for SciPy's transforms."""
    return 1 if size < 2**15 else min(own_cores(), 16)


def padded(xp: Any, array: Any, along: int, before: int, after: int) -> Any:
    widths = [(before, after) if index == along else (0, 0) for index in range(array.ndim)]
    return xp.pad(array, widths) if before or after else array


def cut(array: Any, along: int, start: int, stop: int | None, step: int = 1) -> Any:
    return array[(slice(None),) * along + (slice(start, stop, step),)]


def contract(xp: Any, matrix: np.ndarray, array: Any, along: int) -> Any:
    """The real `matrix` (m, n) times each line of `array` that runs along the axis `along`."""
    before, after = array.shape[:along], array.shape[along + 1 :]
    if array.dtype.kind == "c" and xp is not np:
        return contract(xp, matrix, array.real, along) + 1j * contract(xp, matrix, array.imag, along)
    if array.dtype.kind == "c" and after:
        return contract(np, matrix, np.ascontiguousarray(array).view(float), along).view(complex)
    if not after:
        return (array.reshape(-1, array.shape[-1]) @ matrix.T).reshape(*before, -1)
    lines = array.reshape(-1, array.shape[along], int(np.prod(after)))
    if xp is not np:
        matrix = xp.broadcast_to(matrix, (len(lines), *matrix.shape))  # or XLA would transpose the whole array
    return (matrix @ lines).reshape(*before, -1, *after)


@dataclass(frozen=True)
class Axis:
    """`size` orthonormal functions, and as many evenly spaced points. A periodic axis has an odd size."""

    lower: float
    length: float
    periodic: bool
    size: int

    @property
    def cells(self) -> int:
        return self.size + (not self.periodic)

    @property
    def spacing(self) -> float:
        return self.length / self.cells

    @property
    def points(self) -> np.ndarray:
        return self.lower + self.spacing * (np.arange(self.size) + (0.5 if self.periodic else 1))

    @property
    def wavenumbers(self) -> np.ndarray:
        """Ascending, so that a larger basis begins with a smaller one."""
        order = np.arange(1, self.size + 1)
        return np.pi / self.length * (2 * (order // 2) if self.periodic else order)

    @property
    def is_odd(self) -> np.ndarray:
        """Whether each function changes sign under a reflection about x = 0, in a box that has that symmetry."""
        return np.arange(self.size) % 2 == 1

    def functions(self, x: Any, xp: Any = np) -> Any:
        """Their values (n, size) at x (n,)."""
        shifts = np.pi / 2 * ~self.is_odd * self.periodic
        heights = np.sqrt(np.where(self.wavenumbers > 0, 2, 1) / self.length)
        wavenumbers, shifts, heights = (array.astype(x.dtype) for array in (self.wavenumbers, shifts, heights))
        return heights * xp.sin((x[:, None] - self.lower) * wavenumbers + shifts)

    def interpolation(self, x: np.ndarray) -> np.ndarray:
        """The matrix (n, size) from values at the points to those at x."""
        return self.fast("synthesis", np, self.functions(x) * self.spacing**0.5, 1)

    def wall_slopes(self) -> np.ndarray:
        """The matrix (2, size) from values at the points to the slopes at the two walls, up to their sign."""
        signs = np.array([[1.0], [-1.0]]) ** np.arange(self.size) * (not self.periodic)
        return self.fast("synthesis", np, signs * self.wavenumbers * np.sqrt(2 / self.cells), 1)

    def apply(self, operator: str, xp: Any, array: Any, along: int) -> Any:
        """One of: the orthogonal `analysis` into coefficients, their `synthesis`, `first` and `second` derivative."""
        if self.size > DENSE_LIMIT:
            return self.fast(operator, xp, array, along)
        if operator not in self._matrices:
            self._matrices[operator] = np.ascontiguousarray(self.fast(operator, np, np.eye(self.size), 0))
        return contract(xp, self._matrices[operator], array, along)

    @cached_property
    def _matrices(self) -> dict[str, np.ndarray]:
        return {}

    @property
    def frequencies(self) -> np.ndarray:
        """The wavenumbers of `filtered`."""
        return 2 * np.pi * np.fft.rfftfreq(self.size if self.periodic else 2 * self.cells, self.spacing)

    def filtered(self, symbol: Any, xp: Any, array: Any, along: int) -> Any:
        """With a factor on each wave. Beyond walls, the values are continued by zeros."""
        if array.dtype.kind == "c":
            return self.filtered(symbol, xp, array.real, along) + 1j * self.filtered(symbol, xp, array.imag, along)
        count = self.size if self.periodic else 2 * self.cells
        waves = symbol.reshape((-1,) + (1,) * (array.ndim - along - 1)) * xp.fft.rfft(array, count, along)
        return cut(xp.fft.irfft(waves, count, along), along, 0, self.size)

    def fast(self, operator: str, xp: Any, array: Any, along: int) -> Any:
        if array.dtype.kind == "c":
            return self.fast(operator, xp, array.real, along) + 1j * self.fast(operator, xp, array.imag, along)
        n, shape = self.size, (-1,) + (1,) * (array.ndim - along - 1)
        if operator == "second":
            curved = -(self.wavenumbers**2).reshape(shape) * self.fast("analysis", xp, array, along)
            return self.fast("synthesis", xp, curved, along)
        if operator == "first":
            # Between walls this, unlike the derivative of the sine series, is antisymmetric.
            return self.filtered(1j * self.frequencies, xp, array, along)
        if not self.periodic:
            return _sine_transform(xp, array, along)
        orders = np.arange(n // 2 + 1)
        turn = (np.exp(-1j * np.pi * orders / n) * np.sqrt(np.where(orders, 2, 1) / n)).reshape(shape)
        if operator == "analysis":
            waves = turn * xp.fft.rfft(array, axis=along)
            pairs = xp.stack([-waves.imag, waves.real], axis=along + 1)
            return cut(pairs.reshape(*array.shape[:along], n + 1, *array.shape[along + 1 :]), along, 1, None)
        pairs = padded(xp, array, along, 1, 0)
        return xp.fft.irfft((cut(pairs, along, 1, None, 2) - 1j * cut(pairs, along, 0, None, 2)) / turn, n, along)


def _sine_transform(xp: Any, array: Any, along: int) -> Any:
    """The orthogonal DST-I, which is its own inverse."""
    n = array.shape[along]
    if xp is np and n > DENSE_LIMIT:
        from scipy.fft import dst

        return dst(array, 1, axis=along, norm="ortho", workers=workers(array.size))
    waves = xp.fft.rfft(padded(xp, array, along, 1, n + 1), axis=along)
    return cut(waves.imag, along, 1, n + 1) * -np.sqrt(2 / (n + 1))
