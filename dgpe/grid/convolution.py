"""Kernels in Fourier space, on a grid that is doubled along each axis with walls so that no image is felt."""

from collections.abc import Sequence
from functools import lru_cache, reduce

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.axis import DENSE_LIMIT, Axis, contract
from dgpe.grid.basis import Basis


def transform_sizes(basis: Basis) -> tuple[int, ...]:
    """Return the size of the FFT along each axis."""
    from scipy.fft import next_fast_len

    return tuple(axis.size if axis.periodic else next_fast_len(2 * axis.size, real=True) for axis in basis.axes)


def _frequencies(basis: Basis) -> list[np.ndarray]:
    lines = [2 * np.pi * np.fft.fftfreq(size, axis.spacing) for size, axis in zip(transform_sizes(basis), basis.axes)]
    return [*lines[:-1], np.abs(lines[-1][: len(lines[-1]) // 2 + 1])]


def split_size(basis: Basis) -> int:
    """Return the length of the axis along which a kernel is split: the second, or the only one."""
    return len(_frequencies(basis)[:2][-1])


def wavenumbers(basis: Basis, rows: slice) -> list[np.ndarray]:
    """Return the FFT's wavenumbers along each axis, shaped to broadcast. `rows` selects along the second axis."""
    lines = [line[rows] if index == 1 else line for index, line in enumerate(_frequencies(basis))]
    return list(np.meshgrid(*lines, indexing="ij", sparse=True))


def inverse_square(basis: Basis, rows: slice) -> np.ndarray:
    """Return 1/k² for a cloud without images across walls, exact for any density that the grid resolves.

    It is the integral over t of the heat kernel exp(−k²t), which is a product over the axes. Along an axis with walls,
    each factor is cut off beyond the length of the box. The entry at k = 0 has no meaning.
    """
    step = 0.3
    times = np.exp(
        np.arange(np.log(basis.spacings.min() ** 2) - 32, np.log(basis.domain.lengths.max() ** 2) + 56, step)
    )
    factors = [
        _heat(axis, size, line, times)
        for axis, size, line in zip(basis.axes, transform_sizes(basis), _frequencies(basis))
    ]
    first, second, *others = factors
    rest = reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(times), -1), [second[:, rows], *others])
    return ((first.T * step * times) @ rest).reshape(first.shape[1], -1, *(factor.shape[1] for factor in others))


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


def has_short_axes(basis: Basis) -> bool:
    """Tell whether `mirrored_convolution` is quicker on the host than FFTs are."""
    return max(basis.shape) <= DENSE_LIMIT


def mirrored_convolution(symbol: np.ndarray, field: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
    """Do what `Space.convolved` does, for a kernel that is even along each axis, by products with real matrices.

    Such a kernel multiplies the cosine and the sine of a wavenumber alike, and mixes neither. The matrices skip the
    zeros that pad the field.
    """
    longest_first = np.argsort(field.shape[1:])[::-1]  # since each product doubles the array
    matrices = [_real_transforms(count, size, field.dtype) for count, size in zip(field.shape[1:], sizes)]
    waves: Array = field
    for index in longest_first:
        waves = contract(np, matrices[index][0], waves, index + 1)
    halves = [size // 2 + 1 for size in sizes]
    factors = symbol[(slice(None), *(part for half in halves for part in (None, slice(half))))]
    paired = waves.reshape(len(field), *(length for half in halves for length in (2, half)))
    paired *= factors
    for index in longest_first[::-1]:
        waves = contract(np, matrices[index][1], waves, index + 1)
    return np.asarray(waves)


@lru_cache(32)
def _real_transforms(count: int, size: int, precision: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrix from `count` values, padded to `size`, to their cosines and then sines, and the one back."""
    orders = np.arange(size // 2 + 1)
    angles = 2 * np.pi / size * (np.outer(orders, np.arange(count)) % size)
    weights = np.where(2 * orders % size == 0, 1, 2) / size
    forward = np.concatenate([np.cos(angles), np.sin(angles)])
    return forward.astype(precision), np.ascontiguousarray(forward.T * np.tile(weights, 2), precision)
