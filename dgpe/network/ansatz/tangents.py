"""The linear map from a change in the parameters to the changes in the channels and their slopes, and its transpose."""

from dataclasses import dataclass
from typing import Any

import jax

from dgpe.arrays import Array
from dgpe.network.ansatz.base import Ansatz, Channel, per_channel
from dgpe.network.ansatz.dense import DenseNetwork
from dgpe.network.ansatz.perceptron import Linearized, Weights
from dgpe.network.ansatz.stacked import Stacked
from dgpe.network.ansatz.structure import AnsatzConstants

# A tree of arrays and linear maps, whose form is each class's own.
Linearisation = Any


@dataclass(frozen=True)
class ValueTangents:
    """The derivative of the channels by the parameters, J = ∂channels/∂θ, as an operator."""

    wavefunction: Ansatz
    parameters: Array
    constants: AnsatzConstants
    stacks_layers: bool = False  # which saves launches on a GPU

    def at(self, points: Array) -> Linearisation:
        """Return a tree of arrays that holds the map at some points (d, n), for the other methods to take."""
        return jax.linearize(lambda theta: self.wavefunction.values(theta, self.constants, points), self.parameters)[1]

    def push_forward(self, linear: Linearisation, vector: Array) -> tuple[Array, Array | None]:
        """Map a vector (P,) to the changes in the values (channels, n) and, if wanted, the slopes (channels, k, n)."""
        return linear(vector), None

    def pull_back(self, linear: Linearisation, by_value: Array, by_slope: Array | None) -> Array:
        """Apply the transpose of `push_forward`."""
        return jax.linear_transpose(linear, self.parameters)(by_value)[0]


class SlopeTangents(ValueTangents):
    """Also has K = ∂∇channels/∂θ, which a Sobolev metric needs."""

    def at(self, points: Array) -> Linearisation:
        def with_slopes(parameters: Array) -> tuple[Array, Array]:
            channels = self.wavefunction.split(parameters, self.constants)
            return per_channel(lambda one: self.wavefunction.with_slopes(one, self.constants, points), channels)

        return jax.linearize(with_slopes, self.parameters)[1]

    def push_forward(self, linear: Linearisation, vector: Array) -> tuple[Array, Array | None]:
        return linear(vector)

    def pull_back(self, linear: Linearisation, by_value: Array, by_slope: Array | None) -> Array:
        return jax.linear_transpose(linear, self.parameters)((by_value, by_slope))[0]


class DenseTangents(ValueTangents):
    """The `SlopeTangents` of the dense network, with the perceptron's part by hand."""

    wavefunction: DenseNetwork

    def at(self, points: Array) -> Linearisation:
        wavefunction = self.wavefunction
        constants = self.constants

        def linearize(channel: Channel) -> tuple[Linearized | Stacked, Any, Any]:
            outer, weights = wavefunction.unpack(channel.parameters)
            features = wavefunction.features(outer, channel, constants, points)
            network = wavefunction.linearized(weights, features)[1]

            def around(outer: Weights) -> tuple[Array, Array, Array]:
                moved = wavefunction.features(outer, channel, constants, points)
                return (
                    moved.total(),
                    moved.inputs(),
                    wavefunction.as_slopes(constants, points, moved.gradient(network.slope)),
                )

            by_slope = jax.linearize(
                lambda s: wavefunction.as_slopes(constants, points, features.gradient(s)), network.slope
            )
            return Stacked.of(network) if self.stacks_layers else network, jax.linearize(around, outer)[1], by_slope[1]

        return per_channel(linearize, wavefunction.split(self.parameters, constants))

    def push_forward(self, linear: Linearisation, vector: Array) -> tuple[Array, Array | None]:
        def of_channel(linear: Linearisation, vector: Array) -> tuple[Array, Array]:
            network, by_outer, by_slope = linear
            outer_change, weight_change = self.wavefunction.unpack(vector)
            rest_change, input_change, gradient_change = by_outer(outer_change)
            value_change, slope_change = network.push_forward(weight_change, input_change)
            return rest_change + value_change, gradient_change + by_slope(slope_change)

        return per_channel(of_channel, linear, vector.reshape(self.wavefunction.structure.channels, -1))

    def pull_back(self, linear: Linearisation, by_value: Array, by_slope: Array | None) -> Array:
        def of_channel(linear: Linearisation, parameters: Array, by_value: Array, by_gradient: Array) -> Array:
            network, by_outer, by_slope = linear
            outer = self.wavefunction.unpack(parameters)[0]
            weights, by_inputs = network.pull_back(
                by_value, *jax.linear_transpose(by_slope, network.slope)(by_gradient)
            )
            (pulled,) = jax.linear_transpose(by_outer, outer)((by_value, by_inputs, by_gradient))
            return self.wavefunction.pack(pulled, weights)

        return per_channel(of_channel, linear, self.parameters.reshape(len(by_value), -1), by_value, by_slope).ravel()


def tangents_of(
    wavefunction: Ansatz, parameters: Array, constants: AnsatzConstants, with_slopes: bool, stacks_layers: bool
) -> ValueTangents:
    """Return the quickest form of the map that an ansatz has."""
    kind = DenseTangents if isinstance(wavefunction, DenseNetwork) else SlopeTangents
    return (kind if with_slopes else ValueTangents)(wavefunction, parameters, constants, stacks_layers)
