"""The potential and its gradient for host code, from one compiled function."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from dgpe.arrays import Array
from dgpe.model.potential.wells import PROBE_SIZE, Probe
from dgpe.model.problem import Problem
from dgpe.network.ansatz.derivatives import with_gradient
from dgpe.parallel.devices.compiling import compile_later


def make_probe(problem: Problem) -> Probe:
    """Compile the values (n,) and gradients (n, d) of what holds the first component, for n a multiple of PROBE_SIZE.

    At a cusp, the gradient is given as zero.
    """

    def confinement(points: Array) -> Array:
        return jnp.asarray(problem.potentials[0](jnp, points) - problem.centrifugal_potential(points)[0])

    program = jax.jit(partial(with_gradient, confinement))
    compiled = compile_later(program, np.zeros((PROBE_SIZE, problem.dimension))).result()

    def probe(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = zip(*map(compiled, points.reshape(-1, PROBE_SIZE, problem.dimension)))
        return np.concatenate(values), np.nan_to_num(np.concatenate(slopes), posinf=0, neginf=0)

    return probe
