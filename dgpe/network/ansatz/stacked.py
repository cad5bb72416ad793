"""The perceptron's derivative by its weights in fewer, larger kernels, for a GPU that has few points to work on.

Such a GPU spends its time on launching kernels. Products that do not depend on each other are therefore made for all
layers at once, which costs some more passes over memory.
"""

from typing import NamedTuple

import jax.numpy as jnp

from dgpe.arrays import Array
from dgpe.network.ansatz.perceptron import Linearized, Weights


def _stack(matrices: list[Array]) -> Array:
    """Stack matrices, with rows of zeros below the shorter ones."""
    height = max(map(len, matrices))
    return jnp.stack([jnp.pad(matrix, [(0, height - len(matrix)), (0, 0)]) for matrix in matrices])


class Stacked(NamedTuple):
    """A `Linearized` with the same two maps, and its arrays of all layers in one."""

    network: Linearized
    inputs: Array  # of each layer: (depth, height, n)
    sensitivities: Array  # (depth, width, n)

    @classmethod
    def of(cls, network: Linearized) -> "Stacked":
        """Stack the arrays, once for all products."""
        return cls(network, _stack(network.layers[:-1]), jnp.stack(network.sensitivities))

    @property
    def slope(self) -> Array:
        """That of the network."""
        return self.network.slope

    def push_forward(self, change: Weights, input_change: Array) -> tuple[Array, Array]:
        """Do what `Linearized.push_forward` does."""
        kernels = _stack([change[name]["kernel"] for name in self.network.names])
        of_arguments = list(kernels.mT @ self.inputs)
        of_slopes = [slope[: len(inputs)] for slope, inputs in zip(kernels @ self.sensitivities, self.network.layers)]
        return self.network.propagate(change, input_change, of_arguments, of_slopes)

    def pull_back(self, by_value: Array, by_slope: Array) -> tuple[Weights, Array]:
        """Do what `Linearized.pull_back` does."""
        pulled, by_inputs, moved, by_arguments = self.network.propagate_back(by_value, by_slope)
        stacked = jnp.stack(by_arguments)
        by_kernels = self.inputs @ stacked.mT + _stack(moved) @ self.sensitivities.mT
        for name, inputs, by_kernel, by_bias in zip(self.network.names, moved, by_kernels, stacked.sum(axis=2)):
            pulled[name] = {"kernel": by_kernel[: len(inputs)], "bias": by_bias}
        return pulled, by_inputs
