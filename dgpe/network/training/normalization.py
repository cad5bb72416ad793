"""log Zⱼ = log ∫|ψⱼ|² during training: measured on a fresh rule each step, and filtered over steps.

Noise in Z acts as noise in β. The walkers predict how a step changes Z far more precisely than a rule measures
it, so a Kalman filter for each component can average many steps' measurements without lagging.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from dgpe.arrays import Array
from dgpe.network.sampling.mixture import Mixture
from dgpe.network.sampling.rules import Rule
from dgpe.parallel.devices.mesh import AXIS, Layout, all_reduce

# Sobol points and grids have less than the variance of independent samples; this is a cautious guess of how much.
_VARIANCE_REDUCTION = 10
_LEAST_GAIN = 0.05


class Norm(NamedTuple):
    """An estimate of log Zⱼ for each component, and its variance."""

    log_value: Array  # (C,)
    variance: Array


def measure_norm(
    key: Array, log_moduli: Callable[[Array], Array], guess: Array | None, rule: Rule, proposal: Mixture, layout: Layout
) -> tuple[Norm, Array]:
    """Measure log Z on one draw of a rule. Also returns the weights (n,) of this device's points.

    Args:
        log_moduli: Maps points (d, n) to log |ψⱼ|, of shape (C, n).
        guess: Of log Z. It only prevents overflow. Without one, the largest weight does, at the cost of a collective.
    """

    def weigh(indices: Array) -> Array:
        points, log_weights = rule.draw(key, proposal, indices)
        return (2 * log_moduli(points) + log_weights).astype(jnp.float64)

    logs = layout.map(weigh, layout.indices(), axis=-1)
    guess = lax.pmax(logs.max(axis=1), AXIS) if guess is None else guess
    weights = jnp.exp(logs - guess[:, None])
    total, squares = all_reduce((weights.sum(axis=1), (weights**2).sum(axis=1)))
    variance = jnp.maximum(squares / total**2 - 1 / rule.count, 1e-14) / _VARIANCE_REDUCTION
    return Norm(guess + jnp.log(total), variance), weights.sum(axis=0)


def combine(predicted: Norm, measured: Norm) -> Norm:
    """Average a prediction with a measurement, by the update of a Kalman filter."""
    surprise = measured.log_value - predicted.log_value
    # A measurement far outside both errors means that the prediction missed something, such as mass without walkers.
    variance = jnp.maximum(predicted.variance, surprise**2 / 100 - measured.variance)
    gain = jnp.maximum(variance / (variance + measured.variance), _LEAST_GAIN)
    return Norm(predicted.log_value + gain * surprise, gain * measured.variance)


def predict(norm: Norm, weights: Array, change: Array) -> Norm:
    """Return the norm after log |ψⱼ| has changed by `change`, at walkers with each density's `weights`.

    Both have the shape (C, n).
    """
    moved = weights * jnp.exp(2 * change.astype(jnp.float64))
    old, new, *squares = all_reduce(jnp.stack([weights, moved, moved**2, moved * weights, weights**2]).sum(axis=2))
    variance = jnp.maximum(squares[0] / new**2 - 2 * squares[1] / (new * old) + squares[2] / old**2, 0)
    return Norm(norm.log_value + jnp.log(new / old), norm.variance + 4 * variance)
