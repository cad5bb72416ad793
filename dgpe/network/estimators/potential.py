"""V at the network's points, in a small program of its own: all others then serve any trap."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgpe.config.schema import Scales
from dgpe.model.problem import Problem
from dgpe.parallel.mesh import COLUMNS, over_devices


def potential_program(problem: Problem, scales: Scales, mesh: Any, with_slope: bool = False) -> Any:
    """Maps points (d, n), relative to the centre, to V above its floor (C, n); or to that and r·∇V, stacked."""
    center = np.array(scales.center)

    def values(points: Array) -> Array:
        found = jnp.stack([potential(jnp, points.T + center) for potential in problem.potentials])
        return jnp.broadcast_to(found - scales.potential_floor, (problem.components, points.shape[1]))

    def potential(points: Array) -> Array:
        points = points.astype(jnp.float64)
        if not with_slope:
            return values(points)
        found, slopes = jax.jvp(values, (points,), (points,))
        return jnp.concatenate([found, jnp.where(jnp.isfinite(slopes), slopes, 0)])

    return jax.jit(over_devices(potential, mesh, COLUMNS, COLUMNS))
