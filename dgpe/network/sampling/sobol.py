"""Owen-scrambled Sobol points, computed from their index so that each device makes only its own."""

from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from dgpe.network.sampling.hashing import mix


def sobol_points(seeds: Any, indices: Any, most: int = 2**32) -> Any:
    """Points (dimension, n) in the open unit cube, in float64, for uint32 `indices` (n,) below `most`.

    Each axis has one of the uint32 `seeds`. NumPy and JAX arrays keep their type.
    """
    xp, words, seeds = indices.__array_namespace__(), 0, seeds[:, None]
    for byte, table in enumerate(_tables(len(seeds))[: -(-(most - 1).bit_length() // 8)]):
        words ^= xp.take(table, (indices >> 8 * byte) & 255, axis=1, mode="clip")
    # Each operation changes a bit as a function of the bits below it only. On the reversed digits, that is a
    # nested scramble (Burley, "Practical hash-based Owen scrambling", 2020).
    words = (words ^ (words * np.uint32(0x3D20ADEA))) + seeds
    words *= mix(seeds) | 1
    for factor in (0x05526C56, 0x53A22864):
        words ^= words * np.uint32(factor)
    return (_reverse_bits(words).astype(float) + 0.5) / 2**32


def host_points(dimension: int, count: int, seed: int) -> np.ndarray:
    """(count, dimension)."""
    seeds = np.random.default_rng(seed).integers(2**32, size=dimension, dtype=np.uint32)
    return sobol_points(seeds, np.arange(count, dtype=np.uint32), count).T


@cache
def _tables(dimension: int) -> np.ndarray:
    """(4, dimension, 256): what each byte of the index adds to the reversed digits."""
    directions = _reverse_bits(direction_numbers(dimension)).reshape(dimension, 4, 1, 8)
    bits = ((np.arange(256)[:, None] >> np.arange(8)) & 1).astype(np.uint32)
    return np.bitwise_xor.reduce(directions * bits, axis=3).swapaxes(0, 1)


def direction_numbers(dimension: int) -> np.ndarray:
    """(dimension, 32), from Joe and Kuo's table. SciPy has it, in a package that takes half a second to import."""
    with np.load(str(files("scipy") / "stats" / "_sobol_direction_numbers.npz")) as table:
        polynomials, starts = table["poly"][:dimension].tolist(), table["vinit"][:dimension].tolist()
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


def _reverse_bits(words: Any) -> Any:
    for shift, pattern in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF)):
        mask = np.uint32(pattern)
        words = ((words >> shift) & mask) | ((words & mask) << shift)
    return words
