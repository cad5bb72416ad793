"""The sizes of a convolution, which doubles each axis with walls, and a quick way to make one on the host."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.discretisation.axis import DENSE_LIMIT, contract
from dgpe.grid.discretisation.basis import Basis


def transform_sizes(basis: Basis) -> tuple[int, ...]:
    """Return the size of the FFT along each axis."""
    from scipy.fft import next_fast_len

    return tuple(axis.size if axis.periodic else next_fast_len(2 * axis.size, real=True) for axis in basis.axes)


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
