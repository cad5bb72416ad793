"""Cheap random bits that are a function of a key and an index, so that no device needs those of another.

A key is two uint32 words. It compiles to a few instructions, where threefry is a loop at each use.
"""

import numpy as np
from jax.typing import DTypeLike

from dgpe.arrays import Array

_GOLDEN = np.uint32(0x9E3779B9)


def mix(words: Array) -> Array:
    """Apply a bijection of uint32 in which each bit depends on all."""
    for factor in (0x7FEB352D, 0x846CA68B):
        words = (words ^ (words >> 16)) * np.uint32(factor)
    return words ^ (words >> 16)


def seeds_of(key: Array, count: int) -> Array:
    """Return `count` words that are as good as independent."""
    return mix(mix(key[0] + _GOLDEN * np.arange(1, count + 1, dtype=np.uint32)) ^ key[1])


def split(key: Array, count: int) -> Array:
    """Return the next key and `count` keys for use now, as (1 + count, 2).

    The keys count upwards, so they do not cycle.
    """
    xp = key.__array_namespace__()
    following = key + np.array([0x3C6EF372 + 1, 0x1B873593], np.uint32)
    return xp.concatenate([following[None], seeds_of(mix(key), 2 * count).reshape(count, 2)])


def random_words(key: Array, indices: Array, count: int) -> Array:
    """Return random uint32 of shape (count, n), for uint32 `indices` (n,)."""
    return mix(mix(mix(indices ^ key[0]) + key[1]) ^ seeds_of(key[::-1], count)[:, None])


def random_uniforms(key: Array, indices: Array, count: int, dtype: DTypeLike) -> Array:
    """Return random numbers of shape (count, n), strictly between 0 and 1."""
    return ((random_words(key, indices, count) >> 9).astype(dtype) + 0.5) / 2**23


def random_signs(key: Array, indices: Array, count: int) -> Array:
    """Return random ±1 as int8, of shape (n, count)."""
    return 1 - 2 * (random_words(key, indices, count).T >> 31).astype(np.int8)
