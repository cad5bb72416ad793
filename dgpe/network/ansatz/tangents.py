"""The linear map from a change in the parameters to the changes in the channels and their slopes, and its transpose."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from dgpe.network.ansatz.form import Frame
from dgpe.network.ansatz.perceptron import Linearized
from dgpe.network.ansatz.wavefunction import Channel, Wavefunction, each


class Tangents(NamedTuple):
    """`push_forward` maps a vector (P,) to values (channels, n) and slopes (channels, k, n); `pull_back` is its transpose."""

    push_forward: Callable[[Array], tuple[Array, Any]]
    pull_back: Callable[[Array, Any], Array]


def value_tangents(wavefunction: Wavefunction, parameters: Array, frame: Frame, points: Array) -> Tangents:
    """Without the slopes, which are None."""
    push_forward = jax.linearize(lambda theta: wavefunction.values(theta, frame, points), parameters)[1]
    pull_back = jax.linear_transpose(push_forward, parameters)
    return Tangents(lambda vector: (push_forward(vector), None), lambda by_value, _: pull_back(by_value)[0])


def slope_tangents(wavefunction: Wavefunction, parameters: Array, frame: Frame, points: Array) -> Tangents:
    """The perceptron's part is by hand, and what surrounds it by autodiff."""

    def linearize(channel: Channel) -> tuple[Linearized, Any, Any]:
        outer, weights = wavefunction.unpack(channel.parameters)
        network = wavefunction.linearized(weights, wavefunction.features(outer, channel, frame, points))[1]

        def around(outer: Any, slope: Array) -> tuple[Array, Array, Array]:
            features = wavefunction.features(outer, channel, frame, points)
            return features.total(), features.inputs(), wavefunction.seen(frame, points, features.gradient(slope))

        by_outer = jax.linearize(lambda outer: around(outer, network.slope), outer)[1]
        return network, by_outer, jax.linearize(lambda slope: around(outer, slope)[2], network.slope)[1]

    def push_forward(linear: tuple[Linearized, Any, Any], vector: Array) -> tuple[Array, Array]:
        (network, by_outer, by_slope), (outer_change, weight_change) = linear, wavefunction.unpack(vector)
        rest_change, input_change, gradient_change = by_outer(outer_change)
        value_change, slope_change = network.push_forward(weight_change, input_change)
        return rest_change + value_change, gradient_change + by_slope(slope_change)

    def pull_back(linear: tuple[Linearized, Any, Any], by_value: Array, by_gradient: Array) -> Array:
        (network, by_outer, by_slope), outer = linear, wavefunction.unpack(channels.parameters[0])[0]
        (pulled,) = jax.linear_transpose(by_slope, network.slope)(by_gradient)
        weights, by_inputs = network.pull_back(by_value, pulled)
        return wavefunction.pack(*jax.linear_transpose(by_outer, outer)((by_value, by_inputs, by_gradient)), weights)

    channels = wavefunction.split(parameters, frame)
    linear = each(linearize, channels)
    return Tangents(
        lambda vector: each(push_forward, linear, vector.reshape(channels.parameters.shape)),
        lambda by_value, by_gradient: each(pull_back, linear, by_value, by_gradient).ravel(),
    )
