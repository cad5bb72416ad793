"""The network's channels as functions of one flat parameter vector."""

import math
from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from jax import lax

from dgpe.arrays import Array
from dgpe.config.schema import AnsatzSettings
from dgpe.model.domain import Domain
from dgpe.network.ansatz import sigmoids
from dgpe.network.ansatz.curves import Features
from dgpe.network.ansatz.modules import BUMPS, FeatureMap
from dgpe.network.ansatz.perceptron import Linearized, Perceptron, Weights
from dgpe.network.ansatz.structure import AnsatzConstants, AnsatzStructure, in_precision
from dgpe.parallel.devices.mesh import Result


class Channel(NamedTuple):
    """What belongs to one output of the network, or to a stack of them."""

    parameters: Array
    gate: Array  # 1 for an amplitude, else 0
    singularities: Array  # (2, distances): the cusps and the powers


class Jets(NamedTuple):
    """Values (…, n), gradients (…, k, n) and Laplacians (…, n), along the k rows of the projection if there is one."""

    values: Array
    slopes: Array
    laplacians: Array


class Wavefunction:
    """The ansatz: a network for each channel, evaluated at points (d, n) relative to the envelope's centre.

    Checkpoints hold the flat vector of its P = `size` parameters: channel after channel, the arrays in the order of
    their names.
    """

    def __init__(self, settings: AnsatzSettings, periodic: tuple[bool, ...], structure: AnsatzStructure) -> None:
        self.settings = settings
        self.periodic = np.array(periodic)
        self.structure = structure
        self._feature_map = FeatureMap(settings)
        self._perceptron = Perceptron(structure.width, settings.depth)
        tree = jax.eval_shape(self._blank_tree, in_precision(self.blank_constants(), np.float32))
        self.shapes = {name: leaf.shape for name, leaf in sorted(flatten_dict(tree).items())}
        self._ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()])
        self.size = int(self._ends[-1]) * structure.channels
        self.offset = int(self._ends[list(self.shapes).index(("network", "offset"))]) - 1  # its place in a channel
        # Jitted, so that the uses within a program share one trace.
        self.value = jax.jit(self._value)

    def __repr__(self) -> str:
        return f"Wavefunction({self.settings!r}, {self.periodic.tolist()}, {self.structure})"

    def blank_constants(self) -> AnsatzConstants:
        """Return constants of the right shapes, to be filled in."""
        structure = self.structure
        d = len(self.periodic)
        periodic_axes = int(self.periodic.sum())
        wall_axes = d - periodic_axes
        return AnsatzConstants(
            whitening=np.zeros((wall_axes, wall_axes)),
            angular_widths=np.zeros(periodic_axes),
            wavevectors=np.zeros((d, self._frequency_count)),
            wall_steepness=np.zeros(wall_axes),
            differences=np.zeros((structure.differences, d)),
            distances=np.zeros((structure.distances, structure.distance_axes, d + 1)),
            cusps=np.zeros((structure.components, structure.distances)),
            powers=np.zeros((structure.components, structure.distances)),
            ridges=np.zeros((structure.ridges, d + 1)),
            quadrics=np.zeros((structure.quadrics, d + 1, d + 1)),
            healing=np.ones(()),
            signs=np.ones(structure.components),
            currents=np.zeros((structure.components, d)),
            cores=np.zeros((structure.components, len(structure.planes), structure.cores, 3)),
            box=Domain(-np.ones(d), np.ones(d), self.periodic),
        )

    def _blank_tree(self, constants: AnsatzConstants) -> dict[str, Any]:
        key = jax.random.key(0)
        point = jnp.zeros((len(self.periodic), 1), jnp.float32)
        singularities = constants.singularities[0]
        features, outer = self._feature_map.init_with_output(key, point, constants, point[0, 0], singularities)
        return {**outer["params"], "network": self._perceptron.init(key, features.inputs())["params"]}

    @property
    def _frequency_count(self) -> int:
        return 0 if self.settings.fourier == "none" else self.settings.fourier_features

    @property
    def activations(self) -> int:
        """How many numbers one point gives rise to in a forward pass."""
        settings = self.settings
        structure = self.structure
        waves = (3 + 2 * settings.overtones) * self._frequency_count
        bends = 2 * settings.profiles
        pairs = (BUMPS + 3) * (structure.differences + structure.distances)
        learned = sigmoids.COUNT * (structure.ridges + structure.quadrics) + len(self.periodic) * structure.quadrics
        return structure.channels * (
            structure.width * settings.depth + waves + pairs + learned + (5 + bends) * len(self.periodic) + 8
        )

    def layers(self) -> list[slice]:
        """Return the stretches of the parameter vector that belong to one layer each."""
        ends = {name[:2]: int(end) for name, end in zip(self.shapes, self._ends)}.values()
        bounds = sorted({0, *(start + end for start in range(0, self.size, self._ends[-1]) for end in ends)})
        return [slice(start, end) for start, end in pairwise(bounds)]

    def unpack(self, parameters: Array) -> tuple[Weights, Weights]:
        """Turn one channel's parameters into two Flax trees: of the feature map, and of the perceptron."""
        pieces = zip(self.shapes.items(), jnp.split(parameters, self._ends[:-1]))
        outer = unflatten_dict({name: piece.reshape(shape) for (name, shape), piece in pieces})
        return outer, outer.pop("network")

    def pack(self, outer: Weights, weights: Weights) -> Array:
        """Undo `unpack`."""
        pieces = flatten_dict(outer | {"network": weights})
        return jnp.concatenate([pieces[name].ravel() for name in self.shapes])

    def split(self, parameters: Array, constants: AnsatzConstants, count: int | None = None) -> Channel:
        """Return the first `count` channels, stacked."""
        rows = parameters.reshape(self.structure.channels, -1)[:count]
        gates = (np.arange(len(rows)) < self.structure.components).astype(parameters.dtype)
        others = len(rows) - self.structure.components
        return Channel(rows, gates, jnp.pad(constants.singularities, [(0, others), (0, 0), (0, 0)]))

    def features(self, outer: Weights, channel: Channel, constants: AnsatzConstants, points: Array) -> Any:
        """Evaluate a channel's feature map.

        Along odd axes it is even: it sees the mirror images on the positive side.
        """
        if self.structure.odd:
            points = jnp.where(self._odd, jnp.abs(self._from_mirrors(constants, points)), points)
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

    @property
    def _odd(self) -> np.ndarray:
        return np.isin(np.arange(len(self.periodic)), self.structure.odd)[:, None]

    @staticmethod
    def _from_mirrors(constants: AnsatzConstants, points: Array) -> Array:
        return constants.box.shortest(points.T).T

    def _value(self, channel: Channel, constants: AnsatzConstants, points: Array) -> Array:
        outer, weights = self.unpack(channel.parameters)
        features = self.features(outer, channel, constants, points)
        return features.total() + self._perceptron.apply({"params": weights}, features.inputs())[0]

    def values(self, parameters: Array, constants: AnsatzConstants, points: Array, count: int | None = None) -> Array:
        """Evaluate the first `count` channels, to an array (count, n)."""
        return per_channel(
            lambda channel: self.value(channel, constants, points), self.split(parameters, constants, count)
        )

    def jets(self, parameters: Array, constants: AnsatzConstants, points: Array) -> Jets:
        """Evaluate all channels with their gradients and Laplacians.

        The perceptron's second derivatives take one pass for each direction, so memory does not grow with d².
        """
        directions = jnp.eye(len(points), dtype=points.dtype) if constants.projection is None else constants.projection

        def of_channel(channel: Channel) -> Jets:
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

        return per_channel(of_channel, self.split(parameters, constants))


def wavefunction_of(settings: AnsatzSettings, domain: Domain, structure: AnsatzStructure) -> Wavefunction:
    """Return the ansatz. It is the same object for all settings that give the same functions, so traces are shared."""
    shaping = settings.model_copy(update={"width": structure.width, "fourier_bandwidth": 1.0})
    return _shared(shaping, tuple(domain.periodic.tolist()), structure)


_shared = lru_cache(16)(Wavefunction)


def per_channel(function: Callable[..., Result], *stacked: Any) -> Result:
    """Map a function over stacked channels. A single one goes without the batch axis, which would slow its products."""
    if len(jax.tree.leaves(stacked)[0]) > 1:
        return jax.vmap(function)(*stacked)
    return jax.tree.map(lambda array: array[None], function(*jax.tree.map(lambda array: array[0], stacked)))
