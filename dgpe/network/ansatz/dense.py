"""The dense network: one perceptron of all coordinates, with the features of `modules.py` around it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from jax import lax

from dgpe.arrays import Array
from dgpe.network.ansatz import sigmoids
from dgpe.network.ansatz.base import Ansatz, Channel, Jets, Name, Shapes, laplacian_directions
from dgpe.network.ansatz.curves import Features
from dgpe.network.ansatz.modules import BUMPS, FeatureMap
from dgpe.network.ansatz.perceptron import Linearized, Perceptron, Weights
from dgpe.network.ansatz.structure import AnsatzConstants, frequency_count, in_precision


class DenseNetwork(Ansatz):
    """It serves any problem: mixtures, nodes and vortices too. The perceptron's derivatives are written out by hand."""

    def _shapes(self) -> Shapes:
        self._feature_map = FeatureMap(self.settings)
        self._perceptron = Perceptron(self.structure.width, self.settings.depth)
        tree = jax.eval_shape(self._blank_tree, in_precision(self.blank_constants(), np.float32))
        return {name: leaf.shape for name, leaf in flatten_dict(tree).items()}

    def _blank_tree(self, constants: AnsatzConstants) -> dict[str, Any]:
        key = jax.random.key(0)
        point = jnp.zeros((len(self.periodic), 1), jnp.float32)
        singularities = constants.singularities[0]
        features, outer = self._feature_map.init_with_output(key, point, constants, point[0, 0], singularities)
        return {**outer["params"], "network": self._perceptron.init(key, features.inputs())["params"]}

    def draw(self, name: Name, random: np.random.Generator) -> np.ndarray:
        """At first each amplitude is the first envelope with its wall factor, and all else is zero."""
        shape = self.shapes[name]
        match name[-1]:
            case "factor":
                return np.eye(shape[0]) * 0.5**0.5
            case "concentration":
                return np.full(shape, 0.5)
            case "quadratic":
                return random.normal(1, 0.7, shape)
            case "bias":
                return random.normal(0, 0.3, shape)
            case "kernel" if name[-2] == "hidden_00":
                # The squares start with a large share, as a trapped cloud is nearly a function of them alone.
                squares = self.settings.quadratic_features
                d = len(self.periodic)
                rows = np.full(shape[0], (shape[0] - squares) ** -0.5 * (min(1, max(2 / d, 0.25)) if squares else 1))
                rows[shape[0] - squares :] = 0.5 * max(squares, 1) ** -0.5
                return random.normal(size=shape) * rows[:, None]
            case "kernel":
                return random.normal(0, max(shape[0], 1) ** -0.5, shape)
        return np.zeros(shape)

    @property
    def activations(self) -> int:
        settings = self.settings
        structure = self.structure
        waves = (3 + 2 * settings.overtones) * frequency_count(settings)
        bends = 2 * settings.profiles
        pairs = (BUMPS + 3) * (structure.differences + structure.distances)
        learned = sigmoids.COUNT * (structure.ridges + structure.quadrics) + len(self.periodic) * structure.quadrics
        return structure.channels * (
            structure.width * settings.depth + waves + pairs + learned + (5 + bends) * len(self.periodic) + 8
        )

    def unpack(self, parameters: Array) -> tuple[Weights, Weights]:
        """Turn one channel's parameters into two Flax trees: of the feature map, and of the perceptron."""
        outer = unflatten_dict(self.by_name(parameters))
        return outer, outer.pop("network")

    def pack(self, outer: Weights, weights: Weights) -> Array:
        """Undo `unpack`."""
        pieces = flatten_dict(outer | {"network": weights})
        return jnp.concatenate([pieces[name].ravel() for name in self.shapes])

    def features(self, outer: Weights, channel: Channel, constants: AnsatzConstants, points: Array) -> Any:
        """Evaluate a channel's feature map.

        Along odd axes it is even: it sees the mirror images on the positive side.
        """
        points = self.mirrored(constants, points)
        return self._feature_map.apply({"params": outer}, points, constants, channel.gate, channel.singularities)

    def linearized(self, weights: Weights, features: Features) -> tuple[Array, Linearized]:
        """Return a channel's values (n,), and its perceptron with all that its derivatives need."""
        value, layers = self._perceptron.apply({"params": weights}, features.inputs())
        return features.total() + value, Linearized.at(weights, layers)  # type: ignore[arg-type]

    def as_slopes(self, constants: AnsatzConstants, points: Array, gradients: Array) -> Array:
        """Turn the features' gradients (d, n) into slopes (k, n) at the points: mirrored back, and projected."""
        if self.structure.odd:
            gradients = jnp.where(self._odd & (self._from_mirrors(constants, points) < 0), -gradients, gradients)
        return gradients if constants.projection is None else constants.projection @ gradients

    def _value(self, channel: Channel, constants: AnsatzConstants, points: Array) -> Array:
        outer, weights = self.unpack(channel.parameters)
        features = self.features(outer, channel, constants, points)
        return features.total() + self._perceptron.apply({"params": weights}, features.inputs())[0]

    def _jets(self, channel: Channel, constants: AnsatzConstants, points: Array) -> Jets:
        """The perceptron's second derivatives take one pass for each direction, and the features' take none."""
        directions = laplacian_directions(constants, points)
        outer, weights = self.unpack(channel.parameters)
        features = self.features(outer, channel, constants, points)
        values, network = self.linearized(weights, features)
        laplacians = features.laplacian(network.slope, directions)

        def add(total: Array, direction: Array) -> tuple[Array, None]:
            return total + network.second_derivative(features.inputs_along(direction)), None

        zeros: Array = jnp.zeros_like(network.layers[-1])
        by_unit = lax.scan(add, zeros, directions)[0]
        slopes = self.as_slopes(constants, points, features.gradient(network.slope))
        return Jets(values, slopes, laplacians + jnp.ones(len(by_unit), by_unit.dtype) @ by_unit)
