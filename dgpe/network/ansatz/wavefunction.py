"""The ansatz as a function of one flat parameter vector, and its starting point."""

import math
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from jax import Array

from dgpe.config.schema import AnsatzSettings, Scales
from dgpe.model.domain import Domain
from dgpe.network.ansatz.modules import Frame, Surroundings
from dgpe.network.ansatz.perceptron import Perceptron, Weights


class Wavefunction:
    """log ψ(parameters, frame, points), unnormalised, for points relative to the envelope's centre.

    Checkpoints hold the flat vector: the arrays in the order of their names.
    """

    def __init__(self, settings: AnsatzSettings, domain: Domain) -> None:
        self.settings, self.domain = settings, domain
        self._surroundings = Surroundings(settings, domain)
        self._perceptron = Perceptron(settings.width, settings.depth)
        w, p, d = len(domain.wall_axes), len(domain.periodic_axes), domain.dimension
        shapes = [(w, w), (p,), (d, self._frequency_count), (w,)]
        self.frame_shapes = Frame(*(jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes))  # type: ignore[arg-type]
        tree = jax.eval_shape(self._blank_tree, self.frame_shapes)
        self._shapes = {name: leaf.shape for name, leaf in sorted(flatten_dict(tree).items())}
        self._ends = np.cumsum([math.prod(shape) for shape in self._shapes.values()])
        self.size = int(self._ends[-1])
        # Jitted, so that the many uses within a step share one trace.
        self.log_psi = jax.jit(self._log_psi)

    def _blank_tree(self, frame: Frame) -> dict[str, Any]:
        key, point = jax.random.key(0), jnp.zeros((self.domain.dimension, 1), jnp.float32)
        (_, inputs), outer = self._surroundings.init_with_output(key, point, frame)
        return {**outer["params"], "network": self._perceptron.init(key, inputs)["params"]}

    @property
    def _frequency_count(self) -> int:
        return 0 if self.settings.fourier == "none" else self.settings.fourier_features

    @property
    def activations(self) -> int:
        """The numbers that one point gives rise to in a forward pass."""
        settings = self.settings
        waves, bends = (3 + 2 * settings.overtones) * self._frequency_count, 2 * settings.profiles
        return settings.width * settings.depth + waves + (5 + bends) * self.domain.dimension + 8

    def layers(self) -> list[slice]:
        """The stretches of the parameter vector that belong to one layer each."""
        ends = {name[:2]: int(end) for name, end in zip(self._shapes, self._ends)}
        bounds = sorted({0, *ends.values()})
        return [slice(start, end) for start, end in pairwise(bounds)]

    def unpack(self, parameters: Array) -> tuple[Weights, Weights]:
        """The trees of the surroundings and of the network."""
        pieces = zip(self._shapes.items(), jnp.split(parameters, self._ends[:-1]))
        outer = unflatten_dict({name: piece.reshape(shape) for (name, shape), piece in pieces})
        return outer, outer.pop("network")

    def pack(self, outer: Weights, weights: Weights) -> Array:
        pieces = flatten_dict(outer | {"network": weights})
        return jnp.concatenate([pieces[name].ravel() for name in self._shapes])

    def surroundings(self, outer: Weights, frame: Frame, columns: Array) -> Any:
        return self._surroundings.apply({"params": outer}, columns, frame)

    def network(self, weights: Weights, inputs: Array) -> Any:
        return self._perceptron.apply({"params": weights}, inputs)

    def _log_psi(self, parameters: Array, frame: Frame, points: Array) -> Array:
        outer, weights = self.unpack(parameters)
        rest, inputs = self.surroundings(outer, frame, points.T)
        return rest + self.network(weights, inputs)[0]

    def initial_parameters(self, random: np.random.Generator) -> np.ndarray:
        """Parameters for which ψ is the first envelope times the wall factor."""
        return np.concatenate([self._draw(name, shape, random).ravel() for name, shape in self._shapes.items()])

    def _draw(self, name: tuple[str, ...], shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
        d = self.domain.dimension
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
                rows = np.full(shape[0], (shape[0] - squares) ** -0.5 * (min(1, max(2 / d, 0.25)) if squares else 1))
                rows[shape[0] - squares :] = 0.5 * max(squares, 1) ** -0.5
                return random.normal(size=shape) * rows[:, None]
            case "kernel":
                return random.normal(0, shape[0] ** -0.5, shape)
        return np.zeros(shape)

    def initial_frame(self, scales: Scales, random: np.random.Generator) -> Frame:
        domain, covariance = self.domain, np.array(scales.covariance)
        variances, directions = np.linalg.eigh(covariance[np.ix_(domain.wall_axes, domain.wall_axes)])
        fundamentals = 2 * np.pi / domain.lengths

        shape = (self._frequency_count, domain.dimension)
        wavevectors = random.normal(0, 2 * np.pi * self.settings.fourier_bandwidth, shape)
        known = np.reshape(scales.wavevectors, (-1, domain.dimension))[: len(wavevectors)]
        wavevectors[: len(known)] = known
        wavevectors = np.where(domain.periodic, np.round(wavevectors / fundamentals) * fundamentals, wavevectors)
        arrays: list[Any] = [
            directions / np.sqrt(variances),
            (np.sqrt(np.diag(covariance)) * fundamentals)[domain.periodic],
            wavevectors.T,
            np.full(len(variances), scales.energy**0.5),
        ]
        return Frame(*arrays)
