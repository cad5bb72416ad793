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
from jax import Array, lax

from dgpe.config.schema import AnsatzSettings
from dgpe.model.domain import Domain
from dgpe.network.ansatz.curves import Features
from dgpe.network.ansatz.form import Form, Frame, in_precision
from dgpe.network.ansatz.modules import BUMPS, Surroundings
from dgpe.network.ansatz.perceptron import Linearized, Perceptron, Weights


class Channel(NamedTuple):
    """What is one channel's own."""

    parameters: Any
    gate: Any  # 1 for an amplitude, else 0
    cusps: Array


class Jets(NamedTuple):
    """Values (…, n), gradients (…, k, n) and Laplacians (…, n), along the k rows of the projection if there is one."""

    values: Array
    slopes: Array
    laplacians: Array


class Wavefunction:
    """Points are columns (d, n), relative to the envelope's centre. Each channel has a network of its own.

    Checkpoints hold the flat vector: channel after channel, the arrays in the order of their names.
    """

    def __init__(self, settings: AnsatzSettings, periodic: tuple[bool, ...], form: Form) -> None:
        self.settings, self.periodic, self.form = settings, np.array(periodic), form
        self._surroundings, self._perceptron = Surroundings(settings), Perceptron(form.width, settings.depth)
        tree = jax.eval_shape(self._blank_tree, in_precision(self.blank_frame(), np.float32))
        self.shapes = {name: leaf.shape for name, leaf in sorted(flatten_dict(tree).items())}
        self._ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()])
        self.size = int(self._ends[-1]) * form.channels
        self.offset = int(self._ends[list(self.shapes).index(("network", "offset"))]) - 1  # its place in a channel
        # Jitted, so that the uses within a program share one trace.
        self.value = jax.jit(self._value)

    def __repr__(self) -> str:
        return f"Wavefunction({self.settings!r}, {self.periodic.tolist()}, {self.form})"

    def blank_frame(self) -> Frame:
        form, d, p = self.form, len(self.periodic), int(self.periodic.sum())
        count, w = form.components, d - p
        shapes = [(w, w), (p,), (d, self._frequency_count), (w,), (form.differences, d)]
        shapes += [(form.distances, form.distance_axes, d + 1), (count, form.distances), (), (count,), (count, d)]
        arrays = [np.zeros(shape) for shape in [*shapes, (count, len(form.planes), form.cores, 3)]]
        frame = Frame._make([*arrays, Domain(-np.ones(d), np.ones(d), self.periodic), None])
        return frame._replace(healing=np.ones(()), signs=np.ones(count))

    def _blank_tree(self, frame: Frame) -> dict[str, Any]:
        key, point = jax.random.key(0), jnp.zeros((len(self.periodic), 1), jnp.float32)
        features, outer = self._surroundings.init_with_output(key, point, frame, point[0, 0], frame.cusps[0])
        return {**outer["params"], "network": self._perceptron.init(key, features.inputs())["params"]}

    @property
    def _frequency_count(self) -> int:
        return 0 if self.settings.fourier == "none" else self.settings.fourier_features

    @property
    def activations(self) -> int:
        """The numbers that one point gives rise to in a forward pass."""
        settings, form = self.settings, self.form
        waves, bends = (3 + 2 * settings.overtones) * self._frequency_count, 2 * settings.profiles
        pairs = (BUMPS + 3) * (form.differences + form.distances)
        return form.channels * (form.width * settings.depth + waves + pairs + (5 + bends) * len(self.periodic) + 8)

    def layers(self) -> list[slice]:
        """The stretches of the parameter vector that belong to one layer each."""
        ends = {name[:2]: int(end) for name, end in zip(self.shapes, self._ends)}.values()
        bounds = sorted({0, *(start + end for start in range(0, self.size, self._ends[-1]) for end in ends)})
        return [slice(start, end) for start, end in pairwise(bounds)]

    def unpack(self, parameters: Array) -> tuple[Weights, Weights]:
        """One channel's trees: of the surroundings, and of the network."""
        pieces = zip(self.shapes.items(), jnp.split(parameters, self._ends[:-1]))
        outer = unflatten_dict({name: piece.reshape(shape) for (name, shape), piece in pieces})
        return outer, outer.pop("network")

    def pack(self, outer: Weights, weights: Weights) -> Array:
        pieces = flatten_dict(outer | {"network": weights})
        return jnp.concatenate([pieces[name].ravel() for name in self.shapes])

    def split(self, parameters: Array, frame: Frame, count: int | None = None) -> Channel:
        """The first `count` channels, stacked."""
        rows = parameters.reshape(self.form.channels, -1)[:count]
        gates = (np.arange(len(rows)) < self.form.components).astype(parameters.dtype)
        return Channel(rows, gates, jnp.pad(frame.cusps, [(0, len(rows) - len(frame.cusps)), (0, 0)]))

    def features(self, outer: Weights, channel: Channel, frame: Frame, points: Array) -> Any:
        """Channels are even along odd axes: they see the points' mirror images on the positive side."""
        if self.form.odd:
            points = jnp.where(self._odd, jnp.abs(self._from_mirrors(frame, points)), points)
        return self._surroundings.apply({"params": outer}, points, frame, channel.gate, channel.cusps)

    def linearized(self, weights: Weights, features: Features) -> tuple[Array, Linearized]:
        value, layers = self._perceptron.apply({"params": weights}, features.inputs())
        return features.total() + value, Linearized.at(weights, layers)  # type: ignore[arg-type]

    def seen(self, frame: Frame, points: Array, gradients: Array) -> Array:
        """The gradients (d, n) of the features as slopes at the points: mirrored back, and projected."""
        if self.form.odd:
            gradients = jnp.where(self._odd & (self._from_mirrors(frame, points) < 0), -gradients, gradients)
        return gradients if frame.projection is None else frame.projection @ gradients

    @property
    def _odd(self) -> np.ndarray:
        return np.isin(np.arange(len(self.periodic)), self.form.odd)[:, None]

    @staticmethod
    def _from_mirrors(frame: Frame, points: Array) -> Array:
        return frame.box.shortest(points.T).T

    def _value(self, channel: Channel, frame: Frame, points: Array) -> Array:
        outer, weights = self.unpack(channel.parameters)
        features = self.features(outer, channel, frame, points)
        return features.total() + self._perceptron.apply({"params": weights}, features.inputs())[0]

    def values(self, parameters: Array, frame: Frame, points: Array, count: int | None = None) -> Array:
        """Of the first `count` channels, (count, n)."""
        return each(lambda channel: self.value(channel, frame, points), self.split(parameters, frame, count))

    def jets(self, parameters: Array, frame: Frame, points: Array) -> Jets:
        """The network's bending takes one pass for each direction, so memory does not grow with d²."""
        directions = jnp.eye(len(points), dtype=points.dtype) if frame.projection is None else frame.projection

        def of_channel(channel: Channel) -> Jets:
            outer, weights = self.unpack(channel.parameters)
            features = self.features(outer, channel, frame, points)
            values, network = self.linearized(weights, features)
            laplacians = features.laplacian(network.slope, directions)

            def add(total: Array, direction: Array) -> tuple[Array, None]:
                return total + network.bending(features.inputs_along(direction)), None

            bending = lax.scan(add, jnp.zeros_like(network.layers[-1]), directions)[0]
            slopes = self.seen(frame, points, features.gradient(network.slope))
            return Jets(values, slopes, laplacians + jnp.ones(len(bending), bending.dtype) @ bending)

        return each(of_channel, self.split(parameters, frame))


def wavefunction_of(settings: AnsatzSettings, domain: Domain, form: Form) -> Wavefunction:
    """The same object for all settings that give the same functions."""
    shaping = settings.model_copy(update={"width": form.width, "fourier_bandwidth": 1.0})
    return _shared(shaping, tuple(domain.periodic.tolist()), form)


_shared = lru_cache(16)(Wavefunction)


def each(function: Callable[..., Any], *stacked: Any) -> Any:
    """`function` for each channel. A single one goes without the batch axis, which would slow its products."""
    if len(jax.tree.leaves(stacked)[0]) > 1:
        return jax.vmap(function)(*stacked)
    return jax.tree.map(lambda array: array[None], function(*jax.tree.map(lambda array: array[0], stacked)))
