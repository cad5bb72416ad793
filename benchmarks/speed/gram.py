"""The Gram product's rate, against that of a large matrix product."""

import time
from functools import partial

import jax
import numpy as np

from benchmarks.speed.figure import Figure
from benchmarks.training import Training, paper_settings
from dgpe.network.ansatz.derivatives import with_gradient
from dgpe.network.optimize.gram import Geometry
from dgpe.network.optimize.metrics import Metric
from dgpe.network.state import place
from dgpe.parallel.compiling import compile_later
from dgpe.parallel.mesh import REPLICATED, SHARDED, all_reduce, over_devices

PRODUCTS = 10
SIDE = 3072


def gram_program(training, product_of):
    """A function that takes PRODUCTS products in a row, as PCG does."""
    stepper, state, random = training.stepper, training.state, np.random.default_rng(0)
    weights = np.full(len(state.current.chains.walkers), 1 / stepper.layout.count, np.float32)

    def products(parameters, frame, points, weights):
        at = (stepper.wavefunction, frame, parameters, points)
        local = product_of(Geometry(*at, Metric(weights, weights, points), parameters, stepper.layout, stepper.blocks))

        def power(_, vector):
            image = all_reduce(local(vector))
            return image / jax.numpy.linalg.norm(image)

        return jax.lax.fori_loop(0, PRODUCTS, power, parameters)

    parameters = state.current.parameters + random.normal(0, 0.01, stepper.wavefunction.size).astype(np.float32)
    arguments = (parameters, state.frame, state.current.chains.walkers, place(weights, stepper.mesh, SHARDED))
    jitted = jax.jit(over_devices(products, stepper.mesh, (REPLICATED, REPLICATED, SHARDED, SHARDED), REPLICATED))
    program = compile_later(jitted, *arguments, heavy=True).result()
    return lambda: program(*arguments)


def rates(works, repeats):
    """GFLOP/s for each (function, operations), taken in turns so that a busy machine slows all alike."""

    def rate(function, operations):
        start = time.perf_counter()
        jax.block_until_ready(function())
        return operations / (time.perf_counter() - start) / 1e9

    return np.array([[rate(*work) for work in works] for _ in range(repeats + 1)])[1:].T


def by_autodiff(geometry):
    def outputs(parameters):
        return with_gradient(partial(geometry.wavefunction.log_psi, parameters, geometry.frame), geometry.points)

    push_forward = jax.linearize(outputs, geometry.parameters)[1]

    def product(vector):
        values, slopes = push_forward(vector)
        by_value, by_slope = geometry.metric.apply(values, slopes.T)
        return jax.linear_transpose(push_forward, vector)((by_value, by_slope.T))[0]

    return product


def gram(_):
    training = Training("coupled8d", defaults=paper_settings("coupled8d"), compiled=False)
    operations = 16 * training.stepper.layout.count * training.stepper.wavefunction.size * PRODUCTS
    matrix = jax.numpy.asarray(np.random.default_rng(0).normal(size=(SIDE, SIDE)), np.float32)
    works = [(gram_program(training, kind), operations) for kind in (Geometry.implicit_local_product, by_autodiff)]
    ours, plain, large = rates([*works, (lambda: matrix @ matrix, 2 * SIDE**3)], 7)
    detail = f"{np.median(ours):.0f} and {np.median(large):.0f} GFLOP/s; plain autodiff: {np.median(plain / large):.2f}"
    yield Figure("Gram product's rate over a large matrix product's", np.median(ours / large), 0.6, None, detail)
