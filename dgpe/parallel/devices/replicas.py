"""Keeping replicated values the same on all devices, inside `shard_map`.

Each device computes them for itself, and two GPUs may differ in the last bit. A branch on such a value would leave
some devices waiting in a collective that the others never enter.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dgpe.parallel.devices.mesh import AXIS, Tree


def unanimous(flag: Array) -> Array:
    """Tell whether a flag is true on every device."""
    return lax.psum(jnp.int32(~flag), AXIS) == 0


def _words(tree: Tree) -> Array:
    return jnp.concatenate([lax.bitcast_convert_type(leaf, jnp.uint32).ravel() for leaf in jax.tree.leaves(tree)])


def mended(tree: Tree) -> tuple[Tree, Array]:
    """Return the first device's tree of 32- and 64-bit numbers, and whether another's differed.

    It takes an all-reduce of two numbers, and one of the tree only if they show a difference.
    """
    if lax.axis_size(AXIS) == 1:
        return tree, jnp.zeros((), bool)
    words = _words(tree)
    checksum = (words * (2 * jnp.arange(len(words), dtype=jnp.uint32) + 1)).sum(dtype=jnp.uint32)
    highest, complement = lax.pmax(jnp.stack([checksum, ~checksum]), AXIS)

    def from_first() -> Any:
        shared = lax.psum(jnp.where(lax.axis_index(AXIS) == 0, words, 0), AXIS)
        leaves, structure = jax.tree.flatten(tree)
        ends = list(np.cumsum([leaf.size * leaf.dtype.itemsize // 4 for leaf in leaves])[:-1])
        parts = [
            part.reshape((*leaf.shape, 2) if leaf.dtype.itemsize == 8 else leaf.shape)
            for part, leaf in zip(jnp.split(shared, ends), leaves)
        ]
        return jax.tree.unflatten(
            structure, [lax.bitcast_convert_type(part, leaf.dtype) for part, leaf in zip(parts, leaves)]
        )

    differed = highest != ~complement
    return lax.cond(differed, from_first, lambda: tree), differed
