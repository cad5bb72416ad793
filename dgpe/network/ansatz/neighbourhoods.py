"""The graph network for coordinates that can be told apart, as in a chain or a lattice: each sees its neighbours."""

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from dgpe.arrays import Array
from dgpe.network.ansatz.base import Name
from dgpe.network.ansatz.derivatives import differentiated
from dgpe.network.ansatz.graph import Descriptors, GraphNetwork
from dgpe.network.ansatz.layers import Layers
from dgpe.network.ansatz.one_body import one_body
from dgpe.network.ansatz.structure import AnsatzConstants

_MOST_SHELLS = 10  # nodes beyond so many steps along the graph count as one shell


class Neighbourhoods(GraphNetwork):
    """A node's inputs are its own coordinate and those of its neighbours, each in a place of its own.

    Its terms are also the products of its coordinate with those of each neighbour, and of each shell further out. So
    the long tail of a harmonic coupling needs no long list of neighbours.
    """

    def _selection(self, dtype: DTypeLike) -> np.ndarray:
        """Return which node is in which place of each node's inputs, (nodes, places, nodes). One may stay empty."""
        count = len(self.graph.axes)
        return (np.array(self.graph.neighbours)[..., None] == np.arange(count)).astype(dtype)

    def _partners(self, dtype: DTypeLike) -> np.ndarray:
        """Return the nodes of each neighbour's place and of each shell, in the same way."""
        selection = self._selection(dtype)
        steps = np.where(selection.any(axis=1), 0, np.minimum(self.graph.steps, _MOST_SHELLS))
        shells = steps[:, None] == np.unique(steps[steps > 0])[:, None]
        weights = shells / np.sqrt(np.maximum(shells.sum(axis=2, keepdims=True), 1))
        return np.concatenate([selection[:, 1:], weights.astype(dtype) / 2], axis=1)

    def _gathered(self, own: Array) -> Array:
        return jnp.tensordot(self._selection(own.dtype), own, 1).reshape(len(own), -1, own.shape[-1])

    def _products(self, own: Array, others: Array) -> Array:
        products = own[:, None] * jnp.tensordot(self._partners(own.dtype), others, 1)
        return products.reshape(len(own), -1, own.shape[-1]) / 2

    def describe(self, constants: AnsatzConstants, places: Array) -> Descriptors:
        own, terms, fixed = one_body(self.graph, constants, places)
        return Descriptors(self._gathered(own), jnp.concatenate([terms, self._products(own, own)], axis=1), fixed)

    def differentiate(self, constants: AnsatzConstants, places: Array) -> tuple[Array, Descriptors]:
        values, (slopes,), laplacians = differentiated(lambda moved: one_body(self.graph, constants, moved), places)
        own = values.inputs
        of_products = self._products(laplacians.inputs, own) + self._products(own, laplacians.inputs)
        terms = jnp.concatenate([laplacians.terms, of_products], axis=1)
        in_place = np.repeat(np.eye(len(self.graph.neighbours[0]), dtype=own.dtype), own.shape[1], axis=1)
        by_place = self._gathered(slopes.inputs) * in_place[:, None, :, None]
        return by_place, Descriptors(self._gathered(laplacians.inputs), terms, laplacians.fixed)

    def _prepared(self, layers: Layers, inputs: Array) -> tuple[Array, Array | float]:
        """A neighbour's angle counts from the node's own, since a coupling mostly depends on their difference."""
        if not self.graph.waves:
            return inputs, 0.0
        by_place = inputs.reshape(len(inputs), len(self.graph.neighbours[0]), -1, inputs.shape[-1])
        own, others = by_place[:, :1], by_place[:, 1:]
        cosines = others[:, :, -2:-1] * own[:, :, -2:-1] + others[:, :, -1:] * own[:, :, -1:]
        sines = others[:, :, -1:] * own[:, :, -2:-1] - others[:, :, -2:-1] * own[:, :, -1:]
        relative = jnp.concatenate([others[:, :, :-2], cosines, sines], axis=2)
        return jnp.concatenate([own, relative], axis=1).reshape(inputs.shape), 0.0

    def draw(self, name: Name, random: np.random.Generator) -> np.ndarray:
        """The first layer begins by heeding near neighbours more than far ones."""
        drawn = super().draw(name, random)
        if name not in (("first", "kernel"), ("gate", "kernel")):
            return drawn
        neighbours = np.array(self.graph.neighbours)
        steps = np.where(neighbours < 0, 0, np.take_along_axis(np.array(self.graph.steps), neighbours, 1)).max(axis=0)
        shares = np.repeat(0.5**steps, len(drawn) // len(steps))
        return drawn * (shares / np.sqrt(np.mean(shares**2)))[:, None, None]
