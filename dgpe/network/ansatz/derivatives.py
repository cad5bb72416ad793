"""The gradient of a function that maps points (n, d) to values (n,), each row on its own."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from dgpe.arrays import Array

Field = Callable[[Array], Array]


def with_gradient(field: Field, points: Array) -> tuple[Array, Array]:
    """Return a field's values (n,) and gradients (n, d)."""
    values, pull_back = jax.vjp(field, points)
    return values, pull_back(jnp.ones_like(values))[0]
