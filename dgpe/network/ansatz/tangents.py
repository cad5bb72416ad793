"""The linear map from a change in the parameters to the changes in log ψ and ∇log ψ, and its transpose."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dgpe.network.ansatz.modules import Frame
from dgpe.network.ansatz.perceptron import Linearized
from dgpe.network.ansatz.wavefunction import Wavefunction


class Tangents(NamedTuple):
    """For n points: `push_forward` maps a vector (P,) to u (n,) and ∇u (d, n), and `pull_back` is its transpose."""

    push_forward: Callable[[Array], tuple[Array, Any]]
    pull_back: Callable[[Array, Any], Array]


def value_tangents(wavefunction: Wavefunction, parameters: Array, frame: Frame, points: Array) -> Tangents:
    """Without ∇u, which is None."""
    push_forward = jax.linearize(lambda theta: wavefunction.log_psi(theta, frame, points), parameters)[1]
    pull_back = jax.linear_transpose(push_forward, parameters)
    return Tangents(lambda vector: (push_forward(vector), None), lambda by_value, _: pull_back(by_value)[0])


def slope_tangents(wavefunction: Wavefunction, parameters: Array, frame: Frame, points: Array) -> Tangents:
    """The perceptron's part is by hand, and what surrounds it by autodiff."""
    (outer, weights), columns = wavefunction.unpack(parameters), points.T
    (rest, inputs), to_points = jax.vjp(lambda x: wavefunction.surroundings(outer, frame, x), columns)
    network = Linearized.at(weights, wavefunction.network(weights, inputs)[1])

    def at_fixed_slope(outer: Any) -> tuple[Array, Array, Array]:
        outputs, pull_back = jax.vjp(lambda x: wavefunction.surroundings(outer, frame, x), columns)
        return *outputs, *pull_back((jnp.ones_like(rest), network.slope))

    def through_inputs(slope: Array) -> Array:
        return to_points((jnp.zeros_like(rest), slope))[0]

    push_outer = jax.linearize(at_fixed_slope, outer)[1]

    def push_forward(vector: Array) -> tuple[Array, Array]:
        outer_change, weight_change = wavefunction.unpack(vector)
        rest_change, input_change, gradient_change = push_outer(outer_change)
        value_change, slope_change = network.push_forward(weight_change, input_change)
        return rest_change + value_change, gradient_change + through_inputs(slope_change)

    def pull_back(by_value: Array, by_gradient: Array) -> Array:
        (by_slope,) = jax.linear_transpose(through_inputs, inputs)(by_gradient)
        by_weights, by_inputs = network.pull_back(by_value, by_slope)
        (by_outer,) = jax.linear_transpose(push_outer, outer)((by_value, by_inputs, by_gradient))
        return wavefunction.pack(by_outer, by_weights)

    return Tangents(push_forward, pull_back)
