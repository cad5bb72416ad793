"""The seconds of an iteration of `lattice3d` on 128³ cells, and of four whole transforms by each of several means.

It prints a line of JSON: python -m benchmarks.grid.iteration
"""

import json
import os
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import fft
from threadpoolctl import threadpool_limits

from benchmarks.common import case_file
from dgpe.grid.context import GridContext
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.space import Space
from dgpe.grid.ground_state.descent import Descent
from dgpe.grid.ground_state.descent_state import Purpose
from dgpe.grid.settings import GridSettings
from dgpe.parallel.devices.mesh import numerics
from dgpe.parallel.process.memory import keep_freed_memory
from dgpe.runs.identity.request import Request


def timed(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def iteration_seconds(problem, basis):
    """The median over a whole relaxation from a cold start, on the host, where a run would make it."""
    context = GridContext(problem, GridSettings(1e-9, basis.size, 0), None)
    descent = Descent.from_start(context, basis, 0, Purpose.POLISH, is_serial=False)
    laps = []
    while not descent.state.mode_search:
        laps.append(timed(partial(descent.advance, 1))[0])
    return np.median(laps)


def transforms(basis):
    """Each way to make one sine transform, or an FFT of the same size, in double precision on all cores."""
    cores = len(os.sched_getaffinity(0))
    field = np.random.default_rng(0).normal(size=(1, *basis.shape))
    periodic = np.pad(field[0], (0, 1))
    on_device = jax.device_put(field)
    by_xla = jax.jit(Space(basis, jnp).analysis)

    def by_threads_of_blas():
        matrix = fft.dst(np.eye(basis.shape[0]), 1, norm="ortho")
        with threadpool_limits(cores):
            values = field
            for _ in basis.shape:
                values = values.reshape(len(matrix), -1).T @ matrix

    return {
        "SciPy's sine transform": partial(fft.dstn, field[0], 1, workers=cores),
        "SciPy's real FFT": partial(fft.rfftn, periodic, workers=cores),
        "matrix products in XLA": lambda: by_xla(on_device).block_until_ready(),
        "matrix products in dgpe's threads": partial(Space(basis).analysis, field),
        "matrix products in BLAS's threads": by_threads_of_blas,
    }


def main():
    keep_freed_memory()
    problem = Request.read(case_file("lattice3d")).problem
    basis = Basis(problem.domain, (127,) * 3)
    with threadpool_limits(1), numerics():
        iteration = np.median([iteration_seconds(problem, basis) for _ in range(3)])
        means = {name: 4 * np.median([timed(one)[0] for _ in range(15)]) for name, one in transforms(basis).items()}
    print(json.dumps({"iteration": iteration, "transforms": means}))


if __name__ == "__main__":
    main()
