"""The norm-DNN baseline: an MLP, a normalisation layer, the energy on fixed collocation points, and Adam."""

import time

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

from dgpe.network.ansatz.derivatives import with_gradient
from dgpe.parallel.devices.compiling import compile_later


class _Network(nn.Module):
    @nn.compact
    def __call__(self, scaled):
        features = 3 * scaled
        for _ in range(5):
            features = jnp.tanh(nn.Dense(50)(features))
        # A positive start, which vanishes on the walls and has the width of a cloud, as our own ansatz has.
        output = 1 + nn.Dense(1, kernel_init=nn.initializers.zeros)(features)[:, 0]
        return output * ((1 - scaled**2) * jnp.exp(-4 * scaled**2)).prod(axis=1)


def train_norm_dnn(problem, side, seconds, rates):
    """For each learning rate: log |ψ| as a function, and the steps taken in `seconds`, on sideᵈ points."""
    domain, network, beta = problem.domain, _Network(), problem.beta.item()
    axes = [(np.arange(side) + 0.5) / side] * problem.dimension
    points = domain.lower + domain.lengths * np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, problem.dimension)
    potential, cell = problem.values(points)[0].astype(np.float32), float(domain.lengths.prod()) / len(points)
    middle, half = (np.float32(array) for array in ((domain.lower + domain.upper) / 2, domain.lengths / 2))
    adam = optax.scale_by_adam()

    def psi(parameters, x):
        return network.apply(parameters, (x - middle) / half)

    def energy(parameters):
        values, slopes = with_gradient(lambda x: psi(parameters, x), points.astype(np.float32))
        norm = cell * values @ values
        linear = (slopes**2).sum() / 2 + potential @ values**2
        return cell * (linear / norm + beta / 2 * (values**4).sum() / norm**2)

    def step(parameters, state, rate):
        direction, state = adam.update(jax.grad(energy)(parameters), state)
        return jax.tree.map(lambda value, change: value - rate * change, parameters, direction), state

    first = jax.jit(network.init)(jax.random.key(0), points[:1].astype(np.float32))
    program = compile_later(jax.jit(step), first, adam.init(first), np.float32(0)).result()
    evaluate = jax.jit(psi)
    for rate in rates:
        parameters, state, start, steps = first, adam.init(first), time.perf_counter(), 0
        while (used := (time.perf_counter() - start) / seconds) < 1:
            decayed = np.float32(rate * (1 + np.cos(np.pi * used)) / 2)
            parameters, state = jax.block_until_ready(program(parameters, state, decayed))
            steps += 1
        yield lambda x, parameters=parameters: np.log(np.abs(np.float64(evaluate(parameters, np.float32(x))))), steps
