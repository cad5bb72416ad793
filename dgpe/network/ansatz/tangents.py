"""The linear map from a change in the parameters to the changes in the channels and their slopes, and its transpose."""

from dataclasses import dataclass
from typing import Any

import jax
from jax import Array

from dgpe.network.ansatz.form import Frame
from dgpe.network.ansatz.perceptron import Linearized
from dgpe.network.ansatz.wavefunction import Channel, Wavefunction, each


@dataclass(frozen=True)
class ValueTangents:
    """`at` gives a tree of arrays that holds the map at some points (d, n), and which the other methods take.

    `push_forward` maps a vector (P,) to values (channels, n), and to slopes (channels, k, n), which here are None.
    """

    wavefunction: Wavefunction
    parameters: Array
    frame: Frame

    def at(self, points: Array) -> Any:
        return jax.linearize(lambda theta: self.wavefunction.values(theta, self.frame, points), self.parameters)[1]

    def push_forward(self, linear: Any, vector: Array) -> tuple[Array, Any]:
        return linear(vector), None

    def pull_back(self, linear: Any, by_value: Array, by_slope: Any) -> Array:
        return jax.linear_transpose(linear, self.parameters)(by_value)[0]


class SlopeTangents(ValueTangents):
    """The perceptron's part is by hand, and what surrounds it by autodiff."""

    def at(self, points: Array) -> Any:
        wavefunction, frame = self.wavefunction, self.frame

        def linearize(channel: Channel) -> tuple[Linearized, Any, Any]:
            outer, weights = wavefunction.unpack(channel.parameters)
            features = wavefunction.features(outer, channel, frame, points)
            network = wavefunction.linearized(weights, features)[1]

            def around(outer: Any) -> tuple[Array, Array, Array]:
                moved = wavefunction.features(outer, channel, frame, points)
                return moved.total(), moved.inputs(), wavefunction.seen(frame, points, moved.gradient(network.slope))

            by_slope = jax.linearize(lambda s: wavefunction.seen(frame, points, features.gradient(s)), network.slope)
            return network, jax.linearize(around, outer)[1], by_slope[1]

        return each(linearize, wavefunction.split(self.parameters, frame))

    def push_forward(self, linear: Any, vector: Array) -> tuple[Array, Any]:
        def of_channel(linear: Any, vector: Array) -> tuple[Array, Array]:
            (network, by_outer, by_slope), (outer_change, weight_change) = linear, self.wavefunction.unpack(vector)
            rest_change, input_change, gradient_change = by_outer(outer_change)
            value_change, slope_change = network.push_forward(weight_change, input_change)
            return rest_change + value_change, gradient_change + by_slope(slope_change)

        return each(of_channel, linear, vector.reshape(self.wavefunction.form.channels, -1))

    def pull_back(self, linear: Any, by_value: Array, by_slope: Any) -> Array:
        def of_channel(linear: Any, parameters: Array, by_value: Array, by_gradient: Array) -> Array:
            (network, by_outer, by_slope), outer = linear, self.wavefunction.unpack(parameters)[0]
            weights, by_inputs = network.pull_back(
                by_value, *jax.linear_transpose(by_slope, network.slope)(by_gradient)
            )
            (pulled,) = jax.linear_transpose(by_outer, outer)((by_value, by_inputs, by_gradient))
            return self.wavefunction.pack(pulled, weights)

        return each(of_channel, linear, self.parameters.reshape(len(by_value), -1), by_value, by_slope).ravel()
