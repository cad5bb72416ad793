"""The potential and its gradient for host code, from one compiled function."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from dgpe.model.problem import Problem
from dgpe.model.wells import PROBE_SIZE, Probe
from dgpe.network.ansatz.derivatives import with_gradient


def make_probe(problem: Problem) -> Probe:
    """Values (n,) and gradients (n, d), for n a multiple of PROBE_SIZE. At a cusp, the gradient is given as zero."""
    compiled = jax.jit(partial(with_gradient, partial(problem.potentials[0], jnp)))

    def probe(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = zip(*map(compiled, points.reshape(-1, PROBE_SIZE, problem.dimension)))
        return np.concatenate(values), np.nan_to_num(np.concatenate(slopes), posinf=0, neginf=0)

    return probe
