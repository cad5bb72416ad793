"""The tanh network, and its derivative by the weights, written out by hand.

Each point is a column. The Gram product is little else than `push_forward` and `pull_back`: four matrix products a
layer each, with fewer passes over memory between them than autodiff makes.
"""

from typing import Any, NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from flax.linen.initializers import zeros

from dgpe.arrays import Array

# The tree of a module's parameters, or a change in them.
Weights = dict[str, Any]


class _Layer(nn.Module):
    width: int

    @nn.compact
    def __call__(self, inputs: Array) -> Array:
        kernel = self.param("kernel", zeros, (len(inputs), self.width))
        bias = self.param("bias", zeros, (self.width,))
        return jnp.tanh(kernel.T @ inputs + bias[:, None])


class Perceptron(nn.Module):
    """Maps inputs (m, n) to values (n,). Also returns the inputs and each layer's outputs."""

    width: int
    depth: int

    @nn.compact
    def __call__(self, inputs: Array) -> tuple[Array, list[Array]]:
        layers = [inputs]
        for layer in range(self.depth):
            layers.append(_Layer(self.width, name=_name(layer))(layers[-1]))
        return self.param("output", zeros, (self.width,)) @ layers[-1] + self.param("offset", zeros, ()), layers


def _name(layer: int) -> str:
    return f"hidden_{layer:02}"


def _transposed(kernel: Array) -> Array:
    """As a copy. XLA would fold `.T` into the product, for which a CPU then has only a slower routine."""
    places = np.arange(kernel.size, dtype=np.int32).reshape(kernel.shape).T
    return jnp.ravel(kernel).at[places].get(mode="promise_in_bounds")


class Linearized(NamedTuple):
    """The network about given weights and inputs. Its outputs are the value and the slope, ∂value/∂inputs."""

    weights: Weights
    layers: list[Array]
    sensitivities: list[Array]  # ∂value/∂z, for the argument z of each tanh
    transposes: list[Array]  # of the kernels
    slope: Array  # (m, n)

    @classmethod
    def at(cls, weights: Weights, layers: list[Array]) -> "Linearized":
        """Run the backward pass, given the outputs of all layers."""
        sensitivities: list[Array] = []
        slope = weights["output"][:, None]
        for layer in reversed(range(len(layers) - 1)):
            sensitivities.insert(0, slope * (1 - layers[layer + 1] ** 2))
            slope = weights[_name(layer)]["kernel"] @ sensitivities[0]
        transposes = [_transposed(weights[_name(layer)]["kernel"]) for layer in range(len(sensitivities))]
        return cls(weights, layers, sensitivities, transposes, slope)

    def second_derivative(self, input_change: Array) -> Array:
        """Differentiate the value twice along a line of inputs.

        The result, (width, n), is yet to be summed over units.
        """
        total = 0 * self.layers[-1]
        moved = input_change
        for layer in range(len(self.transposes)):
            argument = self.transposes[layer] @ moved
            outputs = self.layers[layer + 1]
            total -= 2 * outputs * self.sensitivities[layer] * argument**2
            moved = argument * (1 - outputs**2)
        return total

    def push_forward(self, change: Weights, input_change: Array) -> tuple[Array, Array]:
        """Return the changes in the value (n,) and the slope (m, n), for changes in the weights and the inputs."""
        arguments = []
        moved = input_change
        for layer, (name, _) in enumerate(self._kernels()):
            by_weights = _transposed(change[name]["kernel"]) @ self.layers[layer] + change[name]["bias"][:, None]
            arguments.append(by_weights + self.transposes[layer] @ moved)
            moved = arguments[-1] * (1 - self.layers[layer + 1] ** 2)
        value = self.weights["output"] @ moved + change["output"] @ self.layers[-1] + change["offset"]
        slope = change["output"][:, None]
        for layer, (name, kernel) in reversed(list(enumerate(self._kernels()))):
            slope = kernel @ self._back(layer, slope, arguments[layer])
            slope += change[name]["kernel"] @ self.sensitivities[layer]
        return value, slope

    def pull_back(self, by_value: Array, by_slope: Array) -> tuple[Weights, Array]:
        """Apply the transpose of `push_forward`."""
        arguments = []
        moved = [by_slope]
        for layer in range(len(self.transposes)):
            arguments.append(self.transposes[layer] @ moved[-1])
            moved.append(arguments[-1] * (1 - self.layers[layer + 1] ** 2))
        ones = jnp.ones_like(by_value)  # a product is quicker than a sum over columns
        pulled: Weights = {"output": self.layers[-1] @ by_value + moved[-1] @ ones, "offset": by_value.sum()}
        by_layer = self.weights["output"][:, None] * by_value
        for layer, (name, kernel) in reversed(list(enumerate(self._kernels()))):
            by_argument = self._back(layer, by_layer, arguments[layer])
            by_kernel = self.layers[layer] @ by_argument.T + moved[layer] @ self.sensitivities[layer].T
            pulled[name] = {"kernel": by_kernel, "bias": by_argument @ ones}
            by_layer = kernel @ by_argument
        return pulled, by_layer

    def _kernels(self) -> list[tuple[str, Array]]:
        return [(name, self.weights[name]["kernel"]) for name in map(_name, range(len(self.sensitivities)))]

    def _back(self, layer: int, change: Array, argument_change: Array) -> Array:
        """The change in a sensitivity, from those in ∂value/∂output and in the argument: tanh″ = −2·tanh·tanh′."""
        outputs = self.layers[layer + 1]
        return (1 - outputs**2) * change - 2 * outputs * self.sensitivities[layer] * argument_change
