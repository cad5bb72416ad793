"""Owen-scrambled Sobol points, computed from their index so that each device makes only its own."""

from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from dgpe.arrays import Array, library_of
from dgpe.network.sampling.hashing import mix

_SCIPY_TABLE = "_sobol_direction_numbers.npz"
_READ_DIRECTIONS = 13  # the highest degree among the polynomials of the first 1111 axes


def sobol_points(seeds: Array, indices: Array, most: int = 2**32) -> Any:
    """Return points (dimension, n) in the open unit cube, in float64, for uint32 `indices` (n,) below `most`.

    Each axis has one of the uint32 `seeds`. NumPy and JAX arrays keep their type.
    """
    xp = library_of(indices)
    seeds = seeds[:, None]
    words = xp.zeros((), np.uint32)
    for byte, table in enumerate(_tables(len(seeds))[: -(-(most - 1).bit_length() // 8)]):
        words = words ^ xp.take(table, (indices >> 8 * byte) & 255, axis=1, mode="clip")
    # Each operation changes a bit as a function of the bits below it only. On the reversed digits, that is a
    # nested scramble (Burley, "Practical hash-based Owen scrambling", 2020).
    words = (words ^ (words * np.uint32(0x3D20ADEA))) + seeds
    words *= mix(seeds) | 1
    for factor in (0x05526C56, 0x53A22864):
        words ^= words * np.uint32(factor)
    return (_reverse_bits(words).astype(float) + 0.5) / 2**32


def host_points(dimension: int, count: int, seed: int) -> np.ndarray:
    """Return scrambled Sobol points (count, dimension) as a NumPy array."""
    seeds = np.random.default_rng(seed).integers(2**32, size=dimension, dtype=np.uint32)
    return sobol_points(seeds, np.arange(count, dtype=np.uint32), count).T


@cache
def _tables(dimension: int) -> np.ndarray:
    """(4, dimension, 256): what each byte of the index adds to the reversed digits."""
    directions = _reverse_bits(direction_numbers(dimension)).reshape(dimension, 4, 1, 8)
    bits = ((np.arange(256)[:, None] >> np.arange(8)) & 1).astype(np.uint32)
    return np.bitwise_xor.reduce(directions * bits, axis=3).swapaxes(0, 1)


def direction_numbers(dimension: int) -> np.ndarray:
    """Return Joe and Kuo's direction numbers, of shape (dimension, 32).

    SciPy has them in a package that takes half a second to import, so its private table is read where it can be.
    """
    try:
        with np.load(str(files("scipy") / "stats" / _SCIPY_TABLE)) as table:
            return _from_polynomials(table["poly"][:dimension].tolist(), table["vinit"][:dimension].tolist())
    except (OSError, KeyError):
        return _from_scipy_points(dimension)


def _from_scipy_points(dimension: int) -> np.ndarray:
    """Recover the numbers through SciPy's public interface.

    Its point 2^(k+1) − 1 is direction number k. Skipping to it takes time in proportion, so only the first are read:
    along an axis whose polynomial has the degree s, each further one is a fixed sum over the s before it.
    """
    from scipy.stats import qmc

    sequence = qmc.Sobol(dimension, scramble=False, bits=32)
    leading = np.rint(sequence.random(2**_READ_DIRECTIONS)[2 ** np.arange(1, _READ_DIRECTIONS + 1) - 1] * 2**32)
    starts = leading.T.astype(np.int64) >> np.arange(31, 31 - _READ_DIRECTIONS, -1)
    return _from_polynomials(_primitive_polynomials(dimension), starts.tolist())


def _primitive_polynomials(count: int) -> list[int]:
    """List 1, and then the primitive polynomials over GF(2) in ascending order, each as the bits of an integer."""
    polynomials = [1]
    candidate = 3
    while len(polynomials) < count:
        degree = candidate.bit_length() - 1
        power = 1
        order = 0
        while order == 0 or power != 1:  # multiply by x until that gives 1 again
            power <<= 1
            power ^= candidate * (power >> degree)
            order += 1
        if order == 2**degree - 1:
            polynomials.append(candidate)
        candidate += 2
    return polynomials


def _from_polynomials(polynomials: list[int], starts: list[list[int]]) -> np.ndarray:
    """Continue each axis's first numbers by the recurrence of its polynomial."""
    rows = [[1] * 32]
    for polynomial, start in zip(polynomials[1:], starts[1:]):
        degree = polynomial.bit_length() - 1
        row = start[:degree]
        while len(row) < 32:
            number = row[-degree]
            for back in range(1, degree + 1):
                number ^= (polynomial >> (degree - back) & 1) * (row[-back] << back)
            row.append(number)
        rows.append(row)
    return (np.array(rows) << np.arange(31, -1, -1)).astype(np.uint32)


def _reverse_bits(words: Array) -> Any:
    for shift, pattern in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF)):
        mask = np.uint32(pattern)
        words = ((words >> shift) & mask) | ((words & mask) << shift)
    return words
