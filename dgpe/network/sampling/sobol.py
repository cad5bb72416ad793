"""Owen-scrambled Sobol points, computed from their index so that each device makes only its own."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.stats import qmc

from dgpe.network.sampling.hashing import mix

_BITS = 16


def sobol_points(key: Array, indices: Array, dimension: int) -> Array:
    """Points in (0, 1)^dimension, float64, for uint32 `indices` (n,). Each run of 2¹⁶ is scrambled on its own."""
    words = jnp.zeros((dimension, len(indices)), jnp.uint32)
    for bit, direction in enumerate(_reversed_directions(dimension)):
        words ^= ((indices >> bit) & 1) * direction[:, None]
    seeds = mix(jax.random.bits(key, (dimension, 1), jnp.uint32) ^ mix(indices >> _BITS))
    # Each operation changes a bit as a function of the bits below it only. On the reversed digits, that is a
    # nested scramble (Burley, "Practical hash-based Owen scrambling", 2020).
    words = (words ^ (words * np.uint32(0x3D20ADEA))) + seeds
    words *= mix(seeds) | 1
    for factor in (0x05526C56, 0x53A22864):
        words ^= words * np.uint32(factor)
    return (_reverse_bits(words).astype(jnp.float64).T + 0.5) / 2**32


@cache
def _reversed_directions(dimension: int) -> np.ndarray:
    """Direction numbers (16, dimension). In SciPy's Gray-code order, number b is point 2^(b+1) − 1."""
    engine, directions = qmc.Sobol(dimension, scramble=False), []
    for bit in range(_BITS):
        engine.fast_forward(2 ** (bit + 1) - 1 - engine.num_generated)
        directions.append(engine.random(1)[0])
    return _reverse_bits((np.array(directions) * 2**32).astype(np.uint32))  # type: ignore[arg-type, return-value]


def _reverse_bits(words: Array) -> Array:
    for shift, pattern in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF)):
        mask = np.uint32(pattern)
        words = ((words >> shift) & mask) | ((words & mask) << shift)
    return words
