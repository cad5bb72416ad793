"""Exact solves with diagonal blocks of G + damping: a preconditioner with a block per layer, or the dense solve."""

import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from dgpe.arrays import Array


def factorize(blocks: list[Array], damping: Array) -> list[Array]:
    """Return the Cholesky factors of the damped blocks.

    The damping is at least the round-off of a block, which would otherwise be indefinite.
    """
    shifts = [jnp.maximum(damping, jnp.finfo(block.dtype).eps * jnp.trace(block)) for block in blocks]
    return [
        jnp.linalg.cholesky(block + shift * jnp.eye(len(block), dtype=block.dtype))
        for block, shift in zip(blocks, shifts)
    ]


def solve(factors: list[Array], layers: list[slice], vector: Array) -> Array:
    """Solve with each block, on its stretch of the vector. Factors that are still zero stand for the identity."""
    solved = jnp.concatenate([cho_solve((factor, True), vector[layer]) for factor, layer in zip(factors, layers)])
    return jnp.where(factors[0][0, 0] == 0, vector, solved)
