"""Cheap random bits that are a function of an index."""

import jax.numpy as jnp
import numpy as np
from jax import Array


def mix(words: Array) -> Array:
    """A bijection of uint32 in which each bit depends on all."""
    for factor in (0x7FEB352D, 0x846CA68B):
        words = (words ^ (words >> 16)) * np.uint32(factor)
    return words ^ (words >> 16)


def random_signs(seed: Array, indices: Array, count: int) -> Array:
    """±1 as int8, with a row of `count` for each of the uint32 `indices`."""
    words = mix(mix(indices ^ seed)[:, None] + jnp.arange(count, dtype=jnp.uint32))
    return 1 - 2 * (words >> 31).astype(jnp.int8)
