"""V at the network's points, in a small program of its own: all others then serve any trap."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.stages import Wrapped

from dgpe.arrays import Array
from dgpe.config.schema import Scales
from dgpe.model.problem import Problem
from dgpe.parallel.devices.mesh import COLUMNS, over_devices


def potential_program(problem: Problem, scales: Scales, mesh: Mesh, with_slope: bool = False) -> Wrapped:
    """Jit the map from sharded points (d, n), relative to the centre, to V above its floor, of shape (C, n).

    `with_slope` stacks r·∇V below it, which gives the shape (2C, n).
    """
    center = np.array(scales.center)

    def values(points: Array) -> Array:
        stacked = jnp.stack([potential(jnp, points.T + center) for potential in problem.potentials])
        return jnp.broadcast_to(stacked - scales.potential_floor, (problem.components, points.shape[1]))

    def potential(points: Array) -> Array:
        points = points.astype(jnp.float64)
        if not with_slope:
            return values(points)
        levels, slopes = jax.jvp(values, (points,), (points,))
        return jnp.concatenate([levels, jnp.where(jnp.isfinite(slopes), slopes, 0)])

    return jax.jit(over_devices(potential, mesh, COLUMNS, COLUMNS))
