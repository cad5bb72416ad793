"""Preconditioned conjugate gradients (PCG), replicated on all devices."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from dgpe.arrays import Array
from dgpe.network.training.gram import Product
from dgpe.parallel.devices.mesh import all_reduce


class _Iterate(NamedTuple):
    number: Array
    solution: Array
    residual: Array
    direction: Array
    size: Array  # residualᵀ M⁻¹ residual
    goal: Array
    going: Array  # the same on all devices


def pcg(
    local_product: Product,
    damping: Array,
    right_side: Array,
    start: Array,
    precondition: Product,
    tolerance: float,
    limit: int,
) -> tuple[Array, Array]:
    """Solve (G + damping)x = b from x = `start`, where Gv is the sum of `local_product(v)` over the devices.

    It stops when the residual, in the preconditioner's norm, has fallen by `tolerance`. Each device finds that out
    for itself, so its vote to stop travels with the next product, which it then need not compute. Returns x and
    the number of iterations, each of which takes one all-reduce.
    """
    reduction = jnp.maximum(tolerance, jnp.finfo(right_side.dtype).eps).astype(right_side.dtype) ** 2

    def iterate(old: _Iterate) -> _Iterate:
        # Pass −1 moves from zero to the start, so that the program holds the product only once.
        opening = old.number < 0
        wanted = old.size > old.goal
        share = lax.cond(wanted, local_product, jnp.zeros_like, old.direction)
        image, votes = all_reduce((share, 1 - wanted.astype(share.dtype)))
        image = image + damping * old.direction
        going = votes == 0
        curvature = old.direction @ image
        # Only round-off can make the curvature non-positive; the solve then ends where it is.
        broken = ((curvature <= 0) & ~opening) | ~going
        length = jnp.where(opening, 1, jnp.where(broken, 0, old.size / curvature))
        residual = old.residual - length * image
        preconditioned = precondition(residual)
        size = jnp.where(broken, 0, residual @ preconditioned)
        direction = preconditioned + jnp.where(opening, 0, size / old.size) * old.direction
        goal = jnp.where(opening, reduction * size, old.goal)
        return _Iterate(
            old.number + going, old.solution + length * old.direction, residual, direction, size, goal, going
        )

    one = jnp.ones((), right_side.dtype)
    first = _Iterate(jnp.int32(-1), jnp.zeros_like(right_side), right_side, start, one, 0 * one, jnp.ones((), bool))
    end = lax.while_loop(lambda now: (now.number < limit) & now.going, iterate, first)
    return end.solution, end.number
