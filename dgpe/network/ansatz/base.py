"""What training and measurement ask of an ansatz. Only its values are its own work: all derivatives have defaults."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dgpe.arrays import Array
from dgpe.config.schema import AnsatzSettings
from dgpe.network.ansatz.derivatives import second_derivative, with_gradient
from dgpe.network.ansatz.structure import AnsatzConstants, AnsatzStructure, blank_constants
from dgpe.parallel.devices.mesh import Result

Name = tuple[str, ...]  # of an array of parameters: its path in a tree
Shapes = dict[Name, tuple[int, ...]]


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


class Ansatz(ABC):
    """A network for each channel, evaluated at points (d, n) relative to the envelope's centre.

    A subclass gives the shapes of one channel's parameters, their first values, and the channel's value. It may replace
    any of the derivatives by a quicker form. Checkpoints hold the flat vector of the P = `size` parameters: channel
    after channel, the arrays in the order of their names.
    """

    # Whether log ψ is a sum of many small terms. One random direction at a walker then stands for its whole gradient
    # in the metric, and a CPU takes the walkers in blocks that fit its cache.
    is_sum_over_nodes: ClassVar[bool] = False

    def __init__(self, settings: AnsatzSettings, periodic: tuple[bool, ...], structure: AnsatzStructure) -> None:
        self.settings = settings
        self.periodic = np.array(periodic)
        self.structure = structure
        self.shapes = dict(sorted(self._shapes().items()))
        self._ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()])
        self.size = int(self._ends[-1]) * self.networks
        # Jitted, so that the uses within a program share one trace.
        self.value = jax.jit(self._value)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.settings!r}, {self.periodic.tolist()}, {self.structure})"

    @abstractmethod
    def _shapes(self) -> Shapes:
        """Return the shapes of one channel's parameters."""

    @abstractmethod
    def draw(self, name: Name, random: np.random.Generator) -> np.ndarray:
        """Return the first value of one array of parameters."""

    @abstractmethod
    def _value(self, channel: Channel, constants: AnsatzConstants, points: Array) -> Array:
        """Evaluate one channel, to an array (n,)."""

    @property
    @abstractmethod
    def activations(self) -> int:
        """How many numbers one point gives rise to in a forward pass."""

    @property
    def networks(self) -> int:
        """How many sets of the `shapes` the parameters hold."""
        return self.structure.channels

    @property
    def multiplications(self) -> int:
        """How many products of two numbers that pass takes."""
        return self.size

    @property
    def offset(self) -> int | None:
        """The place in a channel of the parameter that is added to its value, if there is one."""
        ends = dict(zip(self.shapes, self._ends.tolist()))
        return ends["network", "offset"] - 1 if ("network", "offset") in ends else None

    def blank_constants(self) -> AnsatzConstants:
        """Return constants of the right shapes, to be filled in."""
        return blank_constants(self.settings, self.periodic, self.structure)

    def layers(self) -> list[slice]:
        """Return the stretches of the parameter vector that belong to one layer each."""
        ends = {name[:2]: int(end) for name, end in zip(self.shapes, self._ends)}.values()
        bounds = sorted({0, *(start + end for start in range(0, self.size, self._ends[-1]) for end in ends)})
        return [slice(start, end) for start, end in pairwise(bounds)]

    def by_name(self, parameters: Array) -> dict[Name, Array]:
        """Turn one channel's parameters into their arrays."""
        pieces = zip(self.shapes.items(), parameters.__array_namespace__().split(parameters, self._ends[:-1]))
        return {name: piece.reshape(shape) for (name, shape), piece in pieces}

    def split(self, parameters: Array, constants: AnsatzConstants, count: int | None = None) -> Channel:
        """Return the first `count` channels, stacked."""
        rows = parameters.reshape(self.structure.channels, -1)[:count]
        gates = (np.arange(len(rows)) < self.structure.components).astype(parameters.dtype)
        others = len(rows) - self.structure.components
        return Channel(rows, gates, jnp.pad(constants.singularities, [(0, others), (0, 0), (0, 0)]))

    def values(self, parameters: Array, constants: AnsatzConstants, points: Array, count: int | None = None) -> Array:
        """Evaluate the first `count` channels, to an array (count, n)."""
        return per_channel(
            lambda channel: self.value(channel, constants, points), self.split(parameters, constants, count)
        )

    @property
    def _odd(self) -> np.ndarray:
        return np.isin(np.arange(len(self.periodic)), self.structure.odd)[:, None]

    @staticmethod
    def _from_mirrors(constants: AnsatzConstants, points: Array) -> Array:
        return constants.box.shortest(points.T).T

    def mirrored(self, constants: AnsatzConstants, points: Array) -> Array:
        """Return the points' mirror images on the positive side of each odd axis, of which a channel is a function."""
        return (
            jnp.where(self._odd, jnp.abs(self._from_mirrors(constants, points)), points)
            if self.structure.odd
            else points
        )

    def with_slopes(self, channel: Channel, constants: AnsatzConstants, points: Array) -> tuple[Array, Array]:
        """Return a channel's values (n,) and slopes (k, n)."""
        values, gradients = with_gradient(partial(self.value, channel, constants), points)
        return values, gradients if constants.projection is None else constants.projection @ gradients

    def jets(self, parameters: Array, constants: AnsatzConstants, points: Array) -> Jets:
        """Evaluate all channels with their gradients and Laplacians."""
        return per_channel(lambda channel: self._jets(channel, constants, points), self.split(parameters, constants))

    def _jets(self, channel: Channel, constants: AnsatzConstants, points: Array) -> Jets:
        """The Laplacian takes one pass for each direction, so memory does not grow with d²."""
        values, slopes = self.with_slopes(channel, constants, points)

        def add(total: Array, direction: Array) -> tuple[Array, None]:
            along = jnp.broadcast_to(direction[:, None], points.shape)
            return total + second_derivative(partial(self.value, channel, constants), points, along), None

        return Jets(values, slopes, lax.scan(add, 0 * values, laplacian_directions(constants, points))[0])

    def scores(
        self, channel: Channel, constants: AnsatzConstants, points: Array, by_value: Array, direction: Array | None
    ) -> Array:
        """Differentiate by_value·channel + direction·∇channel by the channel's parameters, at each point by itself.

        `by_value` has the shape (n,), `direction` (d, n), and the result (parameters, n).
        """

        def form(parameters: Array, point: Array, by_value: Array, direction: Array | None) -> Array:
            value = partial(self.value, channel._replace(parameters=parameters), constants)
            changes = (value(point), 0) if direction is None else jax.jvp(value, (point,), (direction,))
            return (by_value * changes[0] + changes[1]).sum()

        singly = jax.tree.map(lambda array: array[..., None, :], (points, by_value, direction))
        return jax.vmap(partial(jax.grad(form), channel.parameters), in_axes=-1, out_axes=1)(*singly)


def laplacian_directions(constants: AnsatzConstants, points: Array) -> Array:
    """Return the directions (k, d) whose second derivatives make up the Laplacian."""
    return jnp.eye(len(points), dtype=points.dtype) if constants.projection is None else constants.projection


def per_channel(function: Callable[..., Result], *stacked: Any) -> Result:
    """Map a function over stacked channels. A single one goes without the batch axis, which would slow its products."""
    if len(jax.tree.leaves(stacked)[0]) > 1:
        return jax.vmap(function)(*stacked)
    return jax.tree.map(lambda array: array[None], function(*jax.tree.map(lambda array: array[0], stacked)))
