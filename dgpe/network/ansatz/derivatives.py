"""Derivatives of functions that treat each point on its own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dgpe.arrays import Array

Field = Callable[[Array], Array]


def with_gradient(field: Field, points: Array) -> tuple[Array, Array]:
    """Return a field's values (n,), and its gradients in the shape of the points."""
    values, pull_back = jax.vjp(field, points)
    return values, pull_back(jnp.ones_like(values))[0]


def second_derivative(field: Field, points: Array, direction: Array) -> Array:
    """Differentiate a field twice along a direction, which has the shape of the points."""
    return jax.jvp(lambda moved: jax.jvp(field, (moved,), (direction,))[1], (points,), (direction,))[1]


class Differentiated(NamedTuple):
    """A function of vectors with its derivatives. Each is a tree of arrays, as the function returns it."""

    values: Any
    slopes: list[Any]  # along each axis
    laplacians: Any


def differentiated(function: Callable[[Array], Any], vectors: Array) -> Differentiated:
    """Differentiate a function that treats each of the vectors (m, axes, n) on its own, in one pass for each axis."""
    slopes = []
    curvatures = []
    for unit in np.eye(vectors.shape[1], dtype=vectors.dtype):
        along = (jnp.broadcast_to(unit[:, None], vectors.shape),)
        (values, slope), (_, curvature) = jax.jvp(
            lambda moved, along=along: jax.jvp(function, (moved,), along), (vectors,), along
        )
        slopes.append(slope)
        curvatures.append(curvature)
    return Differentiated(values, slopes, jax.tree.map(lambda *parts: sum(parts[1:], parts[0]), *curvatures))
