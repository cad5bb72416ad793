"""The Flax modules around the network in log ψ = envelope + linear terms + network(features) + wall factor.

Points are relative to the envelope's centre, and are the columns of a (d, n) array, so that vector instructions run
along its long side. The modules declare shapes only; `wavefunction.py` draws the first parameters on the
host, which spares a compilation.
"""

from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from flax.linen.initializers import zeros
from jax import Array

from dgpe.config.schema import AnsatzSettings
from dgpe.model.domain import Domain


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
        factor = self.param("factor", zeros, (len(whitened),) * 2)
        concentration = self.param("concentration", zeros, (len(chords_squared),))
        scales = np.eye(len(factor)) + reluctance(max(len(factor), 1)) * np.tri(len(factor), k=-1)
        squares = ((factor * scales.astype(whitened.dtype)).T @ whitened) ** 2
        log_envelope = -0.5 * (squares.sum(axis=0) + concentration @ chords_squared)
        return log_envelope, jnp.concatenate([squares, chords_squared / 2])


class FourierFeatures(nn.Module):
    """cos and sin of k·r. Training moves k along the axes with walls only, so periods are kept."""

    trainable: bool

    @nn.compact
    def __call__(self, points: Array, whitened: Array, wavevectors: Array) -> Array:
        phases = wavevectors.T @ points
        if self.trainable:
            phases += self.param("shift", zeros, (len(whitened), wavevectors.shape[1])).T @ whitened
        return jnp.concatenate([jnp.cos(phases), jnp.sin(phases)])


class Overtones(nn.Module):
    """A linear function of cos and sin of 2k·r, 3k·r and so on: what a wave in V gives rise to on its own."""

    count: int

    @nn.compact
    def __call__(self, waves: Array) -> Array:
        cosines, sines = jnp.split(waves, 2)
        before, now = jnp.concatenate([jnp.ones_like(cosines), jnp.zeros_like(sines)]), waves
        total = jnp.zeros_like(waves[0])
        for order, amplitudes in enumerate(self.param("amplitudes", zeros, (self.count, len(waves))), 2):
            before, now = now, 2 * jnp.tile(cosines, (2, 1)) * now - before
            total += (amplitudes / order) @ now
        return total


class Profiles(nn.Module):
    """A sum of functions of one coordinate each, made of `count` smooth bends that go on as straight lines.

    The coordinates are the box's axes, and as many directions that start as the envelope's axes and are trained.
    """

    count: int

    @nn.compact
    def __call__(self, points: Array, whitened: Array, whitening: Array) -> Array:
        widths = jnp.linalg.norm(whitening / (whitening**2).sum(axis=0), axis=1)
        turned = whitened + self.param("turn", zeros, (len(points),) * 2) @ whitened
        knots = np.linspace(-3.5, 3.5, self.count).astype(points.dtype)
        offsets = jnp.concatenate([points / widths[:, None], turned])[:, None] - knots[:, None]
        bends = jnp.sqrt(3 + offsets.reshape(-1, points.shape[1]) ** 2) - 2
        return self.param("amplitudes", zeros, (len(bends),)) @ bends


class WallFactor(nn.Module):
    """Σ log tanh(k (L/π) sin(π t/L)), with t the distance from a wall.

    It has the profile of a healing layer for large k, and is the empty box's ground state for small k.
    """

    domain: Domain
    trainable: bool

    @nn.compact
    def __call__(self, points: Array, steepness: Array) -> Array:
        axes = self.domain.wall_axes
        lower, upper = (bound[axes, None].astype(points.dtype) for bound in (self.domain.lower, self.domain.upper))
        if self.trainable:
            steepness = steepness * jnp.exp(self.param("log_steepness", zeros, steepness.shape))
        # The nearer wall is used, which keeps the distance accurate in float32.
        distance = jnp.where(2 * points < lower + upper, points - lower, upper - points)
        radius = (upper - lower) / np.pi
        return jnp.log(jnp.tanh(steepness[:, None] * radius * jnp.sin(distance / radius))).sum(axis=0)


class Surroundings(nn.Module):
    """All of log ψ but the network (n,), and the network's inputs (m, n)."""

    settings: AnsatzSettings
    domain: Domain

    @nn.compact
    def __call__(self, points: Array, frame: Frame) -> tuple[Array, Array]:
        settings, domain, d = self.settings, self.domain, self.domain.dimension
        walled = points[domain.wall_axes] if domain.periodic.any() else points
        fundamentals = (2 * np.pi / domain.lengths[domain.periodic]).astype(points.dtype)
        angles, angular_widths = points[domain.periodic_axes] * fundamentals[:, None], frame.angular_widths[:, None]
        whitened = frame.whitening.T @ walled
        chords_squared = 2 * (1 - jnp.cos(angles))
        log_psi, squares = Envelope(name="envelope")(whitened, chords_squared / angular_widths**2)

        if settings.profiles and len(walled):
            log_psi += Profiles(settings.profiles, name="profiles")(walled, whitened, frame.whitening)

        features, whitened = [], whitened * reluctance(d)
        if settings.coordinates or settings.fourier == "none":
            widths = jnp.minimum(angular_widths, 1)
            features += [whitened, jnp.sin(angles) / widths, chords_squared / (2 * widths)]
        if settings.fourier != "none":
            fourier = FourierFeatures(settings.fourier == "trainable", name="fourier")
            features.append(fourier(points, whitened, frame.wavevectors))
            if settings.overtones:
                log_psi += Overtones(settings.overtones, name="overtones")(features[-1])
        inputs = jnp.concatenate(features)
        if settings.shortcut:
            log_psi += self.param("shortcut", zeros, (len(inputs),)) @ inputs
        if settings.quadratic_features:
            mixing = self.param("quadratic", zeros, (d, settings.quadratic_features))
            inputs = jnp.concatenate([inputs, (mixing.T / d**0.5) @ (squares - 0.5)])

        walls = WallFactor(domain, settings.wall == "trainable", name="walls")
        return log_psi + walls(walled, frame.wall_steepness), inputs
