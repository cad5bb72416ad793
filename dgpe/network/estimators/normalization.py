"""log Z = log ∫ψ² during training: measured on a fresh rule each step, and filtered over steps.

Noise in Z acts as noise in β. The walkers predict how a step changes Z far more precisely than a rule measures
it, so a scalar Kalman filter can average many steps' measurements without lagging.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgpe.network.ansatz.derivatives import Field
from dgpe.network.sampling.mixture import Mixture
from dgpe.network.sampling.rules import Rule
from dgpe.parallel.mesh import Layout, all_reduce

# Sobol points and grids have less than the variance of independent samples; this is a cautious guess of how much.
_VARIANCE_REDUCTION = 10
_LEAST_GAIN = 0.05


class Norm(NamedTuple):
    log_value: Array
    variance: Array


def measure_norm(
    key: Array, log_psi: Field, guess: Array, rule: Rule, proposal: Mixture, layout: Layout
) -> tuple[Norm, Array]:
    """One measurement, and the weights (n,) of this device's points in it. `guess` only prevents overflow."""

    def weigh(indices: Array) -> Array:
        points, log_weights = rule.draw(key, proposal, indices)
        return jnp.exp((2 * log_psi(points) + log_weights).astype(jnp.float64) - guess)

    weights = layout.map(weigh, layout.indices())
    total, squares = all_reduce((weights.sum(), weights @ weights))
    variance = jnp.maximum(squares / total**2 - 1 / rule.count, 1e-14) / _VARIANCE_REDUCTION
    return Norm(guess + jnp.log(total), variance), weights


def combine(predicted: Norm, measured: Norm) -> Norm:
    surprise = measured.log_value - predicted.log_value
    # A measurement far outside both errors means that the prediction missed something, such as mass without walkers.
    variance = jnp.maximum(predicted.variance, surprise**2 / 100 - measured.variance)
    gain = jnp.maximum(variance / (variance + measured.variance), _LEAST_GAIN)
    return Norm(predicted.log_value + gain * surprise, gain * measured.variance)


def predict(norm: Norm, weights: Array, change: Array) -> Norm:
    """The norm after log ψ has changed by `change` (n,) at walkers with normalised `weights` (n,)."""
    ratios = jnp.exp(2 * change.astype(jnp.float64))
    mean, second, first, zeroth = all_reduce([weights @ ratios, *(weights**2 @ ratios**power for power in (2, 1, 0))])
    variance = jnp.maximum(second / mean**2 - 2 * first / mean + zeroth, 0)
    return Norm(norm.log_value + jnp.log(mean), norm.variance + 4 * variance)
