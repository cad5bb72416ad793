"""Spatial derivatives of a function that maps points (n, d) to values (n,), each row on its own."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

Field = Callable[[Array], Array]


def with_gradient(field: Field, points: Array) -> tuple[Array, Array]:
    """Values (n,) and gradients (n, d)."""
    values, pull_back = jax.vjp(field, points)
    return values, pull_back(jnp.ones_like(values))[0]


def with_laplacian(field: Field, points: Array) -> tuple[Array, Array, Array]:
    """Values (n,), gradients (n, d) and Laplacians (n,). One axis at a time, so memory does not grow with d²."""
    (values, gradients), push_forward = jax.linearize(lambda x: with_gradient(field, x), points)

    def add_axis(total: Array, unit: Array) -> tuple[Array, None]:
        return total + push_forward(jnp.broadcast_to(unit, points.shape))[1] @ unit, None

    laplacians, _ = lax.scan(add_axis, jnp.zeros_like(values), jnp.eye(points.shape[1], dtype=points.dtype))
    return values, gradients, laplacians
