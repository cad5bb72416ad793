"""The Gram product's rate, against that of a large matrix product."""

import time

import jax
import numpy as np

from benchmarks.speed.figure import Figure
from benchmarks.training import Training, paper_settings
from dgpe.network.training.metrics import Metric
from dgpe.parallel.devices.compiling import compile_later
from dgpe.parallel.devices.mesh import REPLICATED, SHARDED, all_reduce, over_devices, place

PRODUCTS = 10
SIDE = 2048


def gram_program(training):
    """A function that takes PRODUCTS products in a row, as PCG does, with the paper's metric."""
    steps, state, random, mesh = training.steps, training.state, np.random.default_rng(0), training.mesh
    weights = np.full(len(state.current.chains.walkers), steps.layout.count**-0.5, np.float32)

    def products(parameters, constants, walkers, weights):
        metric = Metric(weights[None, None], weights[None], walkers.T[None])
        local = steps.geometry(parameters, constants, walkers.T, metric, parameters[None]).implicit_local_product()

        def power(_, vector):
            image = all_reduce(local(vector))
            return image / jax.numpy.linalg.norm(image)

        return jax.lax.fori_loop(0, PRODUCTS, power, parameters)

    parameters = state.current.parameters + random.normal(0, 0.01, steps.wavefunction.size).astype(np.float32)
    arguments = (parameters, state.constants, state.current.chains.walkers, place(weights, mesh, SHARDED))
    jitted = jax.jit(over_devices(products, mesh, (REPLICATED, REPLICATED, SHARDED, SHARDED), REPLICATED))
    program = compile_later(jitted, *arguments, heavy=True).result()
    return lambda: program(*arguments), 16 * steps.layout.count * steps.wavefunction.size * PRODUCTS


def rates(works, repeats):
    """GFLOP/s for each (function, operations), taken in turns so that a busy machine slows all alike."""

    def rate(function, operations):
        start = time.perf_counter()
        jax.block_until_ready(function())
        return operations / (time.perf_counter() - start) / 1e9

    return np.array([[rate(*work) for work in works] for _ in range(repeats + 1)])[1:].T


def gram(_):
    trainings = {"the paper's network": Training("coupled8d", defaults=paper_settings("coupled8d"), compiled=False)}
    for width in (64, 128):
        trainings[f"width {width}"] = Training(
            "coupled8d", f"ansatz.width={width}", "sampling.walkers=8192", compiled=False
        )
    matrix = jax.numpy.asarray(np.random.default_rng(0).normal(size=(SIDE, SIDE)), np.float32)
    *ours, large = rates([*map(gram_program, trainings.values()), (lambda: matrix @ matrix, 2 * SIDE**3)], 5)
    for name, own in zip(trainings, ours):
        detail = f"{np.median(own):.0f} and {np.median(large):.0f} GFLOP/s"
        yield Figure(
            f"Gram product's rate over a large matrix product's, {name}", np.median(own / large), 0.6, None, detail
        )
