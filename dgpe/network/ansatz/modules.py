"""The Flax modules around the network. A channel is envelope + linear terms + network(features) + wall factor.

Only an amplitude has the envelope, the singularities and the wall factor: `gate` is 1 for it, and 0 for other channels.
The modules declare shapes only; `initial.py` draws the first parameters on the host, which spares a compilation.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from flax.linen.initializers import zeros

from dgpe.arrays import Array
from dgpe.config.schema import AnsatzSettings
from dgpe.network.ansatz import sigmoids
from dgpe.network.ansatz.curves import Curves, Distances, Features, Quadrics, Ridges
from dgpe.network.ansatz.structure import AnsatzConstants

BUMPS = 20  # in the function of each difference or distance
_CUSP_RANGE = 0.5  # in units of the distance's spread


def parameter_scale(dimension: int) -> float:
    """Return a factor on the parameters that come in numbers of order d: C off its diagonal, and the weights of
    coordinates.

    Each free direction takes up sampling noise, and above eight dimensions these would outnumber the walkers. Scaled
    down, they are held by the damping until the residual, and the noise with it, has fallen.
    """
    return min(1.0, 8 / dimension) ** 1.5


def factor_scales(size: int) -> np.ndarray:
    """Return what multiplies each of the envelope's parameters, to give its triangular factor C."""
    return np.eye(size) + parameter_scale(max(size, 1)) * np.tri(size, k=-1)


def _input(coordinates: Ridges | Distances, function: Callable[[Array], Array]) -> Curves:
    return Curves(coordinates, function, jnp.zeros(len(coordinates.values), coordinates.values.dtype))


class Envelope(nn.Module):
    """−½|Cᵀu|² with C lower triangular, and −½ Σ κ (2 sin(θ/2)/σ)² on periodic axes."""

    @nn.compact
    def __call__(self, whitened: Ridges, angles: Ridges, angular_widths: Array, gate: Array) -> list[Curves]:
        size = len(whitened.values)
        factor = self.param("factor", zeros, (size, size))
        concentration = self.param("concentration", zeros, angular_widths.shape)
        turn = (factor * factor_scales(size).astype(factor.dtype)).T
        ridges = Ridges(turn @ whitened.values, turn @ whitened.directions)
        return [
            Curves(ridges, jnp.square, jnp.full(size, -0.5 * gate)),
            Curves(angles, lambda angle: (1 - jnp.cos(angle)) / angular_widths[:, None] ** 2, -gate * concentration),
        ]


class FourierFeatures(nn.Module):
    """The phases k·r. Training moves k along the axes with walls only, so periods are kept."""

    trainable: bool

    @nn.compact
    def __call__(self, points: Array, whitened: Ridges, wavevectors: Array) -> Ridges:
        directions = wavevectors.T
        if self.trainable:
            directions += self.param("shift", zeros, (len(whitened.values), len(directions))).T @ whitened.directions
        return Ridges.of(directions, points)


class Overtones(nn.Module):
    """A linear function of cos and sin of 2k·r, 3k·r and so on: what a wave in V gives rise to on its own."""

    count: int

    @nn.compact
    def __call__(self, phases: Ridges) -> Curves:
        def multiples(phase: Array) -> Array:
            waves = [(jnp.ones_like(phase), jnp.zeros_like(phase)), (jnp.cos(phase), jnp.sin(phase))]
            for _ in range(self.count):
                waves.append(tuple(2 * waves[1][0] * now - before for before, now in zip(*waves[-2:])))  # type: ignore[arg-type]
            return jnp.stack([wave for pair in waves[2:] for wave in pair], axis=1)

        amplitudes = self.param("amplitudes", zeros, (self.count, 2 * len(phases.values)))
        amplitudes /= np.arange(2, self.count + 2, dtype=amplitudes.dtype)[:, None]
        return Curves(phases, multiples, amplitudes.reshape(2 * self.count, -1).T)


class Profiles(nn.Module):
    """A sum of functions of one coordinate each, made of `count` smooth bends that go on as straight lines.

    The coordinates are the box's axes, and as many directions that start as the envelope's axes and are trained.
    """

    count: int

    @nn.compact
    def __call__(self, points: Array, axes: np.ndarray, whitened: Ridges, whitening: Array) -> Curves:
        widths = jnp.linalg.norm(whitening / (whitening**2).sum(axis=0), axis=1)
        turned = whitened.directions + self.param("turn", zeros, (len(axes),) * 2) @ whitened.directions
        knots = np.linspace(-3.5, 3.5, self.count).astype(points.dtype)[:, None]
        amplitudes = self.param("amplitudes", zeros, (2 * len(axes) * self.count,))
        ridges = Ridges.of(jnp.concatenate([axes / widths[:, None], turned]), points)
        return Curves(ridges, lambda t: jnp.sqrt(3 + (t[:, None] - knots) ** 2) - 2, amplitudes.reshape(-1, self.count))


def _bumps(positions: Array) -> Array:
    """Gaussians (r, BUMPS, n) that cover the interval from −1 to 1."""
    centers = np.linspace(-1, 1, BUMPS, dtype=positions.dtype)[:, None]
    return jnp.exp(-(((positions[:, None] - centers) * (BUMPS / 3.4)) ** 2))


def _rounded(distance: Array) -> Array:
    """The distance without its cusp: its square near zero."""
    return distance**2 / (_CUSP_RANGE + distance)


class Pairs(nn.Module):
    """An input of the network, and a function of its own, for each difference and distance that V depends on."""

    @nn.compact
    def __call__(
        self, points: Array, constants: AnsatzConstants, singularities: Array
    ) -> tuple[list[Curves], list[Curves]]:
        inputs = []
        others = []
        share = min(1.0, 8 / (len(constants.differences) + len(constants.distances))) ** 0.5
        if count := len(constants.differences):
            ridges = Ridges.of(constants.differences, points)
            amplitudes = self.param("of_differences", zeros, (count, BUMPS)) / 2
            inputs.append(_input(ridges, lambda t: share * (1 / (1 + t**2) - 0.5)))
            others.append(Curves(ridges, lambda t: _bumps(t / jnp.sqrt(5 + t**2)), amplitudes))
        if count := len(constants.distances):
            lengths = Distances.of(constants.distances, points)
            amplitudes = self.param("of_distances", zeros, (count, BUMPS)) / 8
            inputs.append(_input(lengths, lambda s: 2 * share * (_rounded(s) - 0.6)))
            others.append(Curves(lengths, lambda s: _bumps(1 - 2 / (1 + _rounded(s))), amplitudes))
            cusps, powers = singularities
            others.append(Curves(lengths, lambda s: s - _rounded(s), cusps))
            others.append(Curves(lengths, jnp.log, powers))
        return inputs, others


class LearnedTerms(nn.Module):
    """A profile along each of the ridges and quadrics that were found before training, and a linear function.

    Training moves the coordinates too. They depend on the axes with walls only.
    """

    @nn.compact
    def __call__(self, points: Array, whitened: Ridges, constants: AnsatzConstants) -> list[Curves]:
        size = len(whitened.values)
        scale = parameter_scale(size)
        homogeneous = jnp.concatenate([points, jnp.ones_like(points[:1])])
        to_whitened = jnp.pad(whitened.directions, [(0, 1), (0, 1)]).at[-1, -1].set(1)
        terms = [Curves(whitened, jnp.positive, self.param("tilt", zeros, (size,)))]
        if count := len(constants.ridges):
            rows = constants.ridges + scale * self.param("turn", zeros, (count, size)) @ to_whitened[:-1]
            terms.append(self._profiles("of_ridges", Ridges(rows @ homogeneous, rows[:, :-1])))
        if count := len(constants.quadrics):
            change = to_whitened[:-1].T @ self.param("bend", zeros, (count, size, size + 1)) @ to_whitened
            matrices = constants.quadrics + scale / (2 * size**0.5) * (change + change.mT)
            terms.append(self._profiles("of_quadrics", Quadrics.of(matrices, homogeneous)))
        return terms

    def _profiles(self, name: str, coordinates: Ridges | Quadrics) -> Curves:
        amplitudes = self.param(name, zeros, (len(coordinates.values), sigmoids.COUNT))
        weights = amplitudes @ sigmoids.WEIGHTS_OF_AMPLITUDES.astype(amplitudes.dtype)
        return Curves(coordinates, partial(sigmoids.profiles, 0, weights), jnp.ones(len(weights), weights.dtype))


class WallFactor(nn.Module):
    """Σ log tanh(k (L/π) sin(π t/L)), with t the distance from a wall.

    It has the profile of a healing layer for large k, and is the empty box's ground state for small k.
    """

    trainable: bool

    @nn.compact
    def __call__(self, points: Array, axes: np.ndarray, constants: AnsatzConstants, gate: Array) -> Curves:
        walls = constants.box.wall_axes
        steepness = constants.wall_steepness
        lower, upper = (bound[walls, None].astype(points.dtype) for bound in (constants.box.lower, constants.box.upper))
        if self.trainable:
            steepness = steepness * jnp.exp(self.param("log_steepness", zeros, steepness.shape))

        def factor(x: Array) -> Array:
            # The nearer wall is used, which keeps the distance accurate in float32.
            distance = jnp.where(2 * x < lower + upper, x - lower, upper - x)
            radius = (upper - lower) / np.pi
            return jnp.log(jnp.tanh(steepness[:, None] * radius * jnp.sin(distance / radius)))

        return Curves(Ridges(points[walls], jnp.asarray(axes)), factor, jnp.full(len(axes), gate))


class FeatureMap(nn.Module):
    """Maps points (d, n) to all that surrounds one channel's perceptron: its inputs, and what adds to its output."""

    settings: AnsatzSettings

    @nn.compact
    def __call__(self, points: Array, constants: AnsatzConstants, gate: Array, singularities: Array) -> Features:
        settings = self.settings
        box = constants.box
        d = len(points)
        walls, rings = (np.eye(d, dtype=points.dtype)[axes] for axes in (box.wall_axes, box.periodic_axes))
        whitened = Ridges.of(constants.whitening.T @ walls, points)
        fundamentals = (2 * np.pi / box.lengths[box.periodic_axes, None]).astype(points.dtype)
        angles = Ridges(points[box.periodic_axes] * fundamentals, rings * fundamentals)
        squares = Envelope(name="envelope")(whitened, angles, constants.angular_widths, gate)
        others = [WallFactor(settings.wall == "trainable", name="walls")(points, walls, constants, gate)]
        if settings.profiles and len(walls):
            others.append(Profiles(settings.profiles, name="profiles")(points, walls, whitened, constants.whitening))
        if len(constants.ridges) or len(constants.quadrics):
            others += LearnedTerms(name="learned")(points, whitened, constants)

        plain = []
        whitened = Ridges(*(part * parameter_scale(d) for part in whitened))
        if settings.coordinates or settings.fourier == "none":
            widths = jnp.minimum(constants.angular_widths[:, None], 1)
            waves = (lambda angle: jnp.sin(angle) / widths, lambda angle: (1 - jnp.cos(angle)) / widths)
            plain += [_input(whitened, jnp.positive), *map(partial(_input, angles), waves)]
        if settings.fourier != "none":
            fourier = FourierFeatures(settings.fourier == "trainable", name="fourier")
            phases = fourier(points, whitened, constants.wavevectors)
            plain += [_input(phases, jnp.cos), _input(phases, jnp.sin)]
            if settings.overtones:
                others.append(Overtones(settings.overtones, name="overtones")(phases))
        if len(constants.differences) or len(constants.distances):
            inputs, functions = Pairs(name="pairs")(points, constants, singularities)
            plain = plain + inputs
            others = others + functions
        if settings.shortcut:
            ends = np.cumsum([len(curves.weights) for curves in plain])
            shortcut = jnp.split(self.param("shortcut", zeros, (int(ends[-1]),)), ends[:-1])
            plain = [replace(curves, weights=weights) for curves, weights in zip(plain, shortcut)]
        mixing = jnp.zeros((0, d), points.dtype)
        if settings.quadratic_features:
            mixing = self.param("quadratic", zeros, (d, settings.quadratic_features)).T / d**0.5
        plain, squares, others = ([one for one in family if len(one.weights)] for family in (plain, squares, others))
        return Features(plain, squares, others, mixing)
