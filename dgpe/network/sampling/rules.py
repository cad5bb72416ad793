"""Randomised integration rules: ∫f is the expectation of Σᵢ exp(log_weightᵢ) f(pointᵢ)."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgpe.model.domain import Domain
from dgpe.network.sampling.mixture import Mixture, log_density, transform
from dgpe.network.sampling.sobol import sobol_points
from dgpe.parallel.compiling import computed_once


@dataclass(frozen=True)
class Rule:
    """`draw(key, mixture, indices)` gives points (n, d), all inside the box, and their log weights (n,)."""

    count: int
    draw: Callable[[Array, Mixture, Array], tuple[Array, Array]]


def adis_rule(domain: Domain, count: int, alpha: float) -> Rule:
    """Importance sampling from the defensive mixture, on scrambled Sobol points."""

    def draw(key: Array, mixture: Mixture, indices: Array) -> tuple[Array, Array]:
        dtype = mixture.means.dtype
        uniforms = sobol_points(key, indices, domain.dimension + 1).astype(dtype)
        points = transform(mixture, alpha, domain, jnp.minimum(uniforms, 1 - jnp.finfo(dtype).epsneg))
        log_weights = -log_density(mixture, alpha, domain, points) - float(np.log(count))
        return _discard(domain, points, log_weights, indices < count)

    return Rule(count, draw)


def grid_rule(domain: Domain, count: int) -> Rule:
    """The trapezoidal rule on a randomly shifted grid of about `count` points.

    Between walls the grid is even in t, with x = mean + width · sinh t: finest in the cloud, however large the box.
    """
    d = domain.dimension
    side = max(2, round(count ** (1 / d)))

    def draw(key: Array, mixture: Mixture, indices: Array) -> tuple[Array, Array]:
        mean = mixture.weights @ mixture.means
        width = 1.5 * jnp.sqrt(mixture.weights @ ((mixture.factors**2).sum(axis=2) + (mixture.means - mean) ** 2))
        cells = indices[:, None] // (side ** np.arange(d)).astype(np.uint32) % side
        cube = (cells + jax.random.uniform(key, (d,), jnp.float64)) / side
        start, end = jnp.arcsinh((domain.lower - mean) / width), jnp.arcsinh((domain.upper - mean) / width)
        growth = jnp.exp(start + (end - start) * cube)
        points = jnp.where(
            domain.periodic, domain.lower + domain.lengths * cube, mean + width * (growth - 1 / growth) / 2
        )
        spacing = jnp.where(domain.periodic, domain.lengths, width * (growth + 1 / growth) / 2 * (end - start)) / side
        return _discard(domain, points.astype(mean.dtype), jnp.log(spacing.prod(axis=1)), indices < side**d)

    return Rule(side**d, draw)


def _discard(domain: Domain, points: Array, log_weights: Array, wanted: Array) -> tuple[Array, Array]:
    """Give padding and points beyond the walls no weight, and a place where everything is finite."""
    keep = wanted & domain.contains(points)
    harmless = (domain.lower + 0.4871 * domain.lengths).astype(points.dtype)
    return computed_once(jnp.where(keep, points.T, harmless[:, None])).T, jnp.where(keep, log_weights, -jnp.inf)
