"""Randomised integration rules: ∫f is the expectation of Σᵢ exp(log_weightᵢ) f(pointᵢ)."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from dgpe.arrays import Array
from dgpe.model.domain import Domain
from dgpe.network.sampling.hashing import seeds_of
from dgpe.network.sampling.mixture import Mixture, axis_widths, log_density, normal_quantiles, transform
from dgpe.network.sampling.sobol import sobol_points
from dgpe.parallel.devices.compiling import computed_once

Count = int | Array


@dataclass(frozen=True)
class Rule:
    """A rule with `count` points, which may be an argument of the program.

    `draw(key, mixture, indices)` gives those of these indices: points (d, n), all inside the box, and log weights (n,).
    """

    count: Count
    draw: Callable[[Array, Mixture, Array], tuple[Array, Array]]


def _uniforms(key: Array, indices: Array, count: Count, dimension: int, dtype: DTypeLike) -> Array:
    points = sobol_points(seeds_of(key, dimension), indices, count if isinstance(count, int) else 2**32)
    return jnp.minimum(points.astype(dtype), 1 - jnp.finfo(dtype).epsneg)


def adis_rule(domain: Domain, count: Count, alpha: float) -> Rule:
    """Return the rule of adaptive defensive importance sampling (ADIS): scrambled Sobol points that follow q, weighted
    by 1/q.
    """

    def draw(key: Array, mixture: Mixture, indices: Array) -> tuple[Array, Array]:
        uniforms = _uniforms(key, indices, count, domain.dimension + 1, mixture.means.dtype)
        points = transform(mixture, alpha, domain, uniforms.T)
        return _finish(domain, points.T, -log_density(mixture, alpha, domain, points), indices, count)

    return Rule(count, draw)


def radial_rule(domain: Domain, count: Count, law: Array) -> Rule:
    """Return a rule for one cloud between walls: a direction and a radius, in the frame of the mixture's first
    Gaussian.

    Most of an integrand's variation is with the radius, which gets the best Sobol axis to itself. Its logarithm is
    logistic, with the location and scale in `law`, so the weights stay bounded in the core and in the tails.
    """
    d = domain.dimension

    def draw(key: Array, mixture: Mixture, indices: Array) -> tuple[Array, Array]:
        factor = mixture.factors[0]
        uniforms = _uniforms(key, indices, count, d + 1, jnp.float64)
        inner = jnp.log(uniforms[0])
        outer = jnp.log1p(-uniforms[0])
        log_radii = law[0] + law[1] * (inner - outer)
        normals = computed_once(normal_quantiles(computed_once(uniforms[1:].astype(factor.dtype))))
        lengths = jnp.exp(log_radii).astype(factor.dtype) / jnp.sqrt(jnp.ones(d, factor.dtype) @ normals**2)
        log_sphere = np.log(2) + d / 2 * np.log(np.pi) - jax.lax.lgamma(d / 2)
        log_volume = log_sphere + jnp.log(law[1]) + jnp.log(jnp.diagonal(factor).astype(jnp.float64)).sum()
        points = mixture.means[0][:, None] + factor @ (normals * lengths)
        return _finish(domain, points, log_volume + d * log_radii - inner - outer, indices, count)

    return Rule(count, draw)


def grid_side(count: int, dimension: int) -> int:
    """Return the side of a grid with about `count` points."""
    return max(2, round(count ** (1 / dimension)))


def grid_rule(domain: Domain, side: Count) -> Rule:
    """Return the trapezoidal rule on a randomly shifted grid.

    Between walls the grid is even in t, with x = mean + width · sinh t: finest in the cloud, however large the box.
    """
    d = domain.dimension
    periodic = domain.periodic[:, None]

    def draw(key: Array, mixture: Mixture, indices: Array) -> tuple[Array, Array]:
        mean = mixture.weights @ mixture.means
        width = 1.5 * axis_widths(mixture)
        lower = domain.lower[:, None]
        upper = domain.upper[:, None]
        mean = mean[:, None]
        width = width[:, None]
        cells = jnp.stack([indices // jnp.uint32(side**axis) % jnp.uint32(side) for axis in range(d)])
        cube = (cells + (seeds_of(key, d)[:, None].astype(jnp.float64) + 0.5) / 2**32) / side
        start = jnp.arcsinh((lower - mean) / width)
        end = jnp.arcsinh((upper - mean) / width)
        growth = computed_once(jnp.exp(start + (end - start) * cube))
        points = jnp.where(periodic, lower + (upper - lower) * cube, mean + width * (growth - 1 / growth) / 2)
        lengths = jnp.where(periodic, upper - lower, width * (growth + 1 / growth) / 2 * (end - start))
        return _finish(domain, points.astype(mean.dtype), jnp.log(lengths.prod(axis=0)), indices, side**d)

    return Rule(side**d, draw)


def _finish(domain: Domain, points: Array, log_volumes: Array, indices: Array, count: Count) -> tuple[Array, Array]:
    """Give padding and points beyond the walls no weight, and a place where everything is finite."""
    keep = (indices < count) & domain.contains(points.T)
    harmless = domain.lower + (0.4871 - 0.1 * np.arange(domain.dimension) ** 2 / domain.dimension**2) * domain.lengths
    points = computed_once(jnp.where(keep, points, harmless[:, None].astype(points.dtype)))
    return points, jnp.where(keep, log_volumes.astype(jnp.float64) - jnp.log(jnp.float64(count)), -jnp.inf)
