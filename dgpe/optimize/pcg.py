"""Preconditioned conjugate gradients."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from dgpe.optimize.gram import Product


class _Iterate(NamedTuple):
    count: Array
    solution: Array
    residual: Array
    direction: Array
    size: Array  # residualᵀ M⁻¹ residual


def pcg(product: Product, right_side: Array, precondition: Product, tolerance: float, limit: int) -> tuple[Array, Array]:
    """Solve Ax = b from x = 0, with one product per iteration. Returns x and the number of iterations.

    It stops when the residual, in the preconditioner's norm, has fallen by `tolerance`.
    """
    first = precondition(right_side)
    start = _Iterate(jnp.int32(0), jnp.zeros_like(right_side), right_side, first, right_side @ first)
    goal = max(tolerance, float(jnp.finfo(right_side.dtype).eps)) ** 2 * start.size

    def iterate(old: _Iterate) -> _Iterate:
        image = product(old.direction)
        curvature = old.direction @ image
        # Only round-off can make the curvature non-positive; the solve then ends where it is.
        length = jnp.where(curvature <= 0, 0, old.size / curvature)
        residual = old.residual - length * image
        preconditioned = precondition(residual)
        size = jnp.where(curvature <= 0, 0, residual @ preconditioned)
        direction = preconditioned + size / old.size * old.direction
        return _Iterate(old.count + 1, old.solution + length * old.direction, residual, direction, size)

    end = lax.while_loop(lambda now: (now.count < limit) & (now.size > goal), iterate, start)
    return end.solution, end.count
