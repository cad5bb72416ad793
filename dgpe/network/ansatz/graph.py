"""The network on the graph of V: log ψ is a sum over nodes, of one small network of what each node sees.

    log ψ = Σᵢ [fixedᵢ + w·termsᵢ + network(inputsᵢ)]

The inputs, the terms and the fixed part are the node's **descriptors**, and have no parameters. So the Laplacian
needs, for each node, only the few directions that its descriptors depend on, and the scores need no pass through them.
"""

import math
from abc import abstractmethod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dgpe.arrays import Array
from dgpe.network.ansatz.base import Ansatz, Channel, Jets, Name, Shapes
from dgpe.network.ansatz.derivatives import second_derivative
from dgpe.network.ansatz.layers import Layers, class_sums, node_products
from dgpe.network.ansatz.structure import AnsatzConstants, Graph, in_precision

_FIRST_GAIN = 0.6  # the spread of a first layer's outputs before training, for inputs of spread 1


class Descriptors(NamedTuple):
    """What each node sees, in arrays (nodes, features, n)."""

    inputs: Array  # of its network
    terms: Array  # of which log ψ has a linear function
    fixed: Array  # which log ψ has as it is: the first envelope, the walls, and any cusps


class GraphNetwork(Ansatz):
    """One positive ψ. A subclass says what the descriptors are."""

    is_sum_over_nodes = True

    @property
    def graph(self) -> Graph:
        """The nodes, and which of them are joined."""
        assert self.structure.graph
        return self.structure.graph

    @abstractmethod
    def describe(self, constants: AnsatzConstants, places: Array) -> Descriptors:
        """Return the descriptors, for the places (nodes, axes, n) of the nodes."""

    @abstractmethod
    def differentiate(self, constants: AnsatzConstants, places: Array) -> tuple[Array, Descriptors]:
        """Return the slopes of the inputs, (directions, nodes, features, n), and the Laplacians of all descriptors.

        Each node has directions of its own: the coordinates that it sees.
        """

    def _prepared(self, layers: Layers, inputs: Array) -> tuple[Array, Array | float]:
        """Return what the first layer takes, and anything that this step adds to log ψ."""
        return inputs, 0.0

    def _network(self, layers: Layers, inputs: Array) -> Array:
        """Every layer adds to log ψ. The first is gated, since a ground state is rich in products of coordinates."""
        width = self.structure.width
        if not width:
            return 0 * inputs[0, 0]
        inputs, total = self._prepared(layers, inputs)
        hidden = jnp.tanh(layers.linear("first", inputs, width)) * layers.linear("gate", inputs, width)
        total = total + layers.readout("of_first", hidden)
        for number in range(1, self.settings.depth):
            hidden = jnp.tanh(layers.linear(f"hidden_{number:02}", hidden, width))
            total = total + layers.readout(f"of_hidden_{number:02}", hidden)
        return total

    def _total(self, layers: Layers, descriptors: Descriptors) -> Array:
        inputs, terms, fixed = descriptors
        constant = jnp.tensordot(np.ones(fixed.shape[:2], fixed.dtype), fixed, 2)
        return constant + layers.readout("terms", terms) + self._network(layers, inputs)

    def _places(self, points: Array) -> Array:
        axes = np.array(self.graph.axes)
        return (points if (axes.ravel() == np.arange(axes.size)).all() else points[axes]).reshape(*axes.shape, -1)

    def descriptors(self, constants: AnsatzConstants, points: Array) -> Descriptors:
        """Return what each node sees at the points (d, n)."""
        return self.describe(constants, self._places(points))

    def _blank_descriptors(self) -> Descriptors:
        point = jax.ShapeDtypeStruct((*np.shape(self.graph.axes), 1), np.float32)
        return jax.eval_shape(self.describe, in_precision(self.blank_constants(), np.float32), point)

    def _shapes(self) -> Shapes:
        self._blank = self._blank_descriptors()
        layers = Layers(self.graph.classes, None)
        jax.eval_shape(lambda descriptors: self._total(layers, descriptors), self._blank)
        return layers.shapes

    def draw(self, name: Name, random: np.random.Generator) -> np.ndarray:
        shape = self.shapes[name]
        if name[-1] == "kernel":
            return random.normal(0, (_FIRST_GAIN if name[0] in ("first", "gate") else 1) / shape[0] ** 0.5, shape)
        if name[-1] == "bias":
            return np.repeat(random.normal(0, 0.5, (shape[0], 1)), shape[1], axis=1)
        return np.zeros(shape)

    @property
    def activations(self) -> int:
        hidden = len(self.graph.axes) * self.structure.width * (self.settings.depth + 2)
        return hidden + sum(part.size for part in self._blank)

    @property
    def multiplications(self) -> int:
        return len(self.graph.axes) * sum(math.prod(shape[:-1]) for shape in self.shapes.values())

    def _value(self, channel: Channel, constants: AnsatzConstants, points: Array) -> Array:
        layers = Layers(self.graph.classes, self.by_name(channel.parameters))
        return self._total(layers, self.descriptors(constants, points))

    def _jets(self, channel: Channel, constants: AnsatzConstants, points: Array) -> Jets:
        """By the chain rule, ΔF(D) = F′·ΔD + Σₖ ∂ₖD·F″·∂ₖD."""
        layers = Layers(self.graph.classes, self.by_name(channel.parameters))
        places = self._places(points)
        descriptors = self.describe(constants, places)
        slopes, laplacians = self.differentiate(constants, places)
        first_order = jax.jvp(lambda moved: self._total(layers, moved), (descriptors,), (laplacians,))[1]

        def add(total: Array, slope: Array) -> tuple[Array, None]:
            return total + second_derivative(
                lambda moved: self._network(layers, moved), descriptors.inputs, slope
            ), None

        return Jets(*self.with_slopes(channel, constants, points), lax.scan(add, first_order, slopes)[0])

    def _sensitivities(
        self, channel: Channel, constants: AnsatzConstants, points: Array
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        """Return the inputs of each map, and the derivatives of log ψ by its outputs."""
        weights = self.by_name(channel.parameters)
        descriptors = self.descriptors(constants, points)
        plain = Layers(self.graph.classes, weights)
        self._total(plain, descriptors)

        def probed(probes: dict[str, Array]) -> Array:
            return self._network(Layers(self.graph.classes, weights, probes), descriptors.inputs).sum()

        return plain.inputs, jax.grad(probed)(jax.tree.map(jnp.zeros_like, plain.outputs))

    def scores(
        self, channel: Channel, constants: AnsatzConstants, points: Array, by_value: Array, direction: Array | None
    ) -> Array:
        def sensitivities(moved: Array) -> tuple[dict[str, Array], dict[str, Array]]:
            return self._sensitivities(channel, constants, moved)

        if direction is None:
            (inputs, backward), changes = sensitivities(points), None
        else:
            (inputs, backward), changes = jax.jvp(sensitivities, (points,), (direction,))

        def of_form(part: int, layer: str) -> Array:
            values = (inputs, backward)[part][layer]
            values = values * jnp.tile(by_value, values.shape[-1] // len(by_value))
            return values + changes[part][layer] if changes else values

        def of_array(layer: str, kind: str) -> Array:
            if kind != "kernel":
                return class_sums(np.array(self.graph.classes), of_form(kind == "bias", layer))
            of_change = [(changes[0][layer], backward[layer])] if changes else []
            return node_products([(inputs[layer], of_form(1, layer)), *of_change])

        pieces = [of_array(*name) for name in self.shapes]
        # A layer that acts along each axis has that many columns for a point.
        columns = [piece.reshape(-1, piece.shape[-1] // len(by_value), len(by_value)) for piece in pieces]
        return jnp.concatenate([piece.sum(axis=1) for piece in columns])
