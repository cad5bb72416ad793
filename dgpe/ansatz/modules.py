"""The Flax modules of log ψ = envelope + network(features) + wall factor.

Points have shape (n, d) and are relative to the envelope's centre. The modules declare shapes only;
`dgpe.ansatz.wavefunction` draws the first parameters on the host, which spares a compilation.
"""

from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from flax.linen.initializers import zeros
from jax import Array

from dgpe.config.schema import AnsatzSettings
from dgpe.problem.domain import Domain


class Frame(NamedTuple):
    """The untrained constants of the ansatz, for w axes with walls and p periodic ones."""

    whitening: Array  # (w, w): maps points to coordinates of unit covariance under the first envelope
    angular_widths: Array  # (p,): the first envelope's standard deviations, in radians
    wavevectors: Array  # (d, m), commensurate with the periodic axes
    wall_steepness: Array  # (w,)


def reluctance(dimension: int) -> float:
    """A factor on the parameters that come in numbers of order d: C off its diagonal, and the weights of coordinates.

    Each free direction takes up sampling noise, and above eight dimensions these would outnumber the walkers.
    Scaled down, they are held by the damping until the residual, and the noise with it, has fallen.
    """
    return min(1.0, 8 / dimension) ** 1.5


class Envelope(nn.Module):
    """−½|Cᵀu|² with C lower triangular, and −½ Σ κ (2 sin(θ/2)/σ)² on periodic axes. Also returns the squares."""

    @nn.compact
    def __call__(self, whitened: Array, chords_squared: Array) -> tuple[Array, Array]:
        factor = self.param("factor", zeros, (whitened.shape[1],) * 2)
        concentration = self.param("concentration", zeros, chords_squared.shape[1:])
        scales = np.eye(len(factor)) + reluctance(max(len(factor), 1)) * np.tri(len(factor), k=-1)
        squares = (whitened @ (factor * scales.astype(whitened.dtype))) ** 2
        log_envelope = -0.5 * (squares.sum(axis=1) + chords_squared @ concentration)
        return log_envelope, jnp.concatenate([squares, chords_squared / 2], axis=1)


class FourierFeatures(nn.Module):
    """cos and sin of k·r. Training moves k along the axes with walls only, so periods are kept."""

    trainable: bool

    @nn.compact
    def __call__(self, points: Array, whitened: Array, wavevectors: Array) -> Array:
        phases = points @ wavevectors
        if self.trainable:
            phases += whitened @ self.param("shift", zeros, (whitened.shape[1], wavevectors.shape[1]))
        return jnp.concatenate([jnp.cos(phases), jnp.sin(phases)], axis=1)


class Perceptron(nn.Module):
    width: int
    depth: int

    @nn.compact
    def __call__(self, features: Array) -> Array:
        for layer in range(self.depth):
            features = jnp.tanh(nn.Dense(self.width, name=f"hidden_{layer:02}")(features))
        return features @ self.param("output", zeros, (self.width,)) + self.param("offset", zeros, ())


class WallFactor(nn.Module):
    """Σ log tanh(k (L/π) sin(π t/L)), with t the distance from a wall.

    It has the profile of a healing layer for large k, and is the empty box's ground state for small k.
    """

    domain: Domain
    trainable: bool

    @nn.compact
    def __call__(self, points: Array, steepness: Array) -> Array:
        axes = self.domain.wall_axes
        lower, upper = (bound[axes].astype(points.dtype) for bound in (self.domain.lower, self.domain.upper))
        if self.trainable:
            steepness = steepness * jnp.exp(self.param("log_steepness", zeros, steepness.shape))
        # The nearer wall is used, which keeps the distance accurate in float32.
        distance = jnp.where(2 * points < lower + upper, points - lower, upper - points)
        radius = (upper - lower) / np.pi
        return jnp.log(jnp.tanh(steepness * radius * jnp.sin(distance / radius))).sum(axis=1)


class LogWavefunction(nn.Module):
    settings: AnsatzSettings
    domain: Domain

    @nn.compact
    def __call__(self, points: Array, frame: Frame) -> Array:
        settings, domain, d = self.settings, self.domain, self.domain.dimension
        walled = points[:, domain.wall_axes] if domain.periodic.any() else points
        angles = points[:, domain.periodic_axes] * (2 * np.pi / domain.lengths[domain.periodic]).astype(points.dtype)
        whitened = walled @ frame.whitening
        chords_squared = 2 * (1 - jnp.cos(angles))
        log_psi, squares = Envelope(name="envelope")(whitened, chords_squared / frame.angular_widths**2)

        features, whitened = [], whitened * reluctance(d)
        if settings.coordinates or settings.fourier == "none":
            widths = jnp.minimum(frame.angular_widths, 1)
            features += [whitened, jnp.sin(angles) / widths, chords_squared / (2 * widths)]
        if settings.fourier != "none":
            fourier = FourierFeatures(settings.fourier == "trainable", name="fourier")
            features.append(fourier(points, whitened, frame.wavevectors))
        inputs = jnp.concatenate(features, axis=1)
        if settings.shortcut:
            log_psi += inputs @ self.param("shortcut", zeros, inputs.shape[1:])
        if settings.quadratic_features:
            mixing = self.param("quadratic", zeros, (d, settings.quadratic_features))
            inputs = jnp.concatenate([inputs, (squares - 0.5) @ mixing / d**0.5], axis=1)

        log_psi += Perceptron(settings.width, settings.depth, name="network")(inputs)
        return log_psi + WallFactor(domain, settings.wall == "trainable", name="walls")(walled, frame.wall_steepness)
