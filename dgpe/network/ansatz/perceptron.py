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


def _sum_over_points(array: Array) -> Array:
    """As a product, which a CPU does faster than a sum over columns."""
    return array @ jnp.ones(array.shape[1], array.dtype)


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

    @property
    def names(self) -> list[str]:
        """Those of the hidden layers."""
        return [_name(layer) for layer in range(len(self.sensitivities))]

    def push_forward(self, change: Weights, input_change: Array) -> tuple[Array, Array]:
        """Return the changes in the value (n,) and the slope (m, n), for changes in the weights and the inputs."""
        kernels = [change[name]["kernel"] for name in self.names]
        of_arguments = [_transposed(kernel) @ inputs for kernel, inputs in zip(kernels, self.layers)]
        of_slopes = [kernel @ sensitivity for kernel, sensitivity in zip(kernels, self.sensitivities)]
        return self.propagate(change, input_change, of_arguments, of_slopes)

    def propagate(
        self, change: Weights, input_change: Array, of_arguments: list[Array], of_slopes: list[Array]
    ) -> tuple[Array, Array]:
        """Finish `push_forward`, given what each kernel's change does to its own layer's argument and slope."""
        arguments = []
        moved = input_change
        for layer, name in enumerate(self.names):
            arguments.append(of_arguments[layer] + change[name]["bias"][:, None] + self.transposes[layer] @ moved)
            moved = arguments[-1] * (1 - self.layers[layer + 1] ** 2)
        value = self.weights["output"] @ moved + change["output"] @ self.layers[-1] + change["offset"]
        slope = change["output"][:, None]
        for layer, name in reversed(list(enumerate(self.names))):
            slope = self.weights[name]["kernel"] @ self._back(layer, slope, arguments[layer]) + of_slopes[layer]
        return value, slope

    def pull_back(self, by_value: Array, by_slope: Array) -> tuple[Weights, Array]:
        """Apply the transpose of `push_forward`."""
        pulled, by_inputs, moved, by_arguments = self.propagate_back(by_value, by_slope)
        for layer, name in enumerate(self.names):
            by_kernel = self.layers[layer] @ by_arguments[layer].T + moved[layer] @ self.sensitivities[layer].T
            pulled[name] = {"kernel": by_kernel, "bias": _sum_over_points(by_arguments[layer])}
        return pulled, by_inputs

    def propagate_back(self, by_value: Array, by_slope: Array) -> tuple[Weights, Array, list[Array], list[Array]]:
        """Begin `pull_back`.

        Returns what belongs to the output layer and to the inputs, and for each hidden layer what belongs to its slope
        and to its argument.
        """
        arguments = []
        moved = [by_slope]
        for layer in range(len(self.transposes)):
            arguments.append(self.transposes[layer] @ moved[-1])
            moved.append(arguments[-1] * (1 - self.layers[layer + 1] ** 2))
        pulled = {"output": self.layers[-1] @ by_value + _sum_over_points(moved[-1]), "offset": by_value.sum()}
        by_arguments: list[Array] = []
        by_layer = self.weights["output"][:, None] * by_value
        for layer, name in reversed(list(enumerate(self.names))):
            by_arguments.insert(0, self._back(layer, by_layer, arguments[layer]))
            by_layer = self.weights[name]["kernel"] @ by_arguments[0]
        return pulled, by_layer, moved[:-1], by_arguments

    def _back(self, layer: int, change: Array, argument_change: Array) -> Array:
        """The change in a sensitivity, from those in ∂value/∂output and in the argument: tanh″ = −2·tanh·tanh′."""
        outputs = self.layers[layer + 1]
        return (1 - outputs**2) * change - 2 * outputs * self.sensitivities[layer] * argument_change
