"""The proposal of adaptive defensive importance sampling (ADIS): q = α Σₖ πₖ N(mₖ, LₖLₖᵀ) + (1 − α)/volume.

It is adaptive since the Gaussians are fitted to the walkers, and defensive since the uniform part bounds the weights.
See the paper's section "Hybrid sampling strategy".

Along a periodic axis a Gaussian is wrapped around, and independent of the other axes. Inside these functions the points
are columns, so that vector instructions run along the long side of each array.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import logsumexp

from dgpe.arrays import Array
from dgpe.model.domain import Domain
from dgpe.parallel.devices.compiling import computed_once, for_each_matrix
from dgpe.parallel.devices.mesh import Layout, all_reduce

# A wrapped Gaussian this wide, in radians, is nearly uniform, and five images sum it to 1e-8.
MAX_ANGULAR_WIDTH = 2.5
_IMAGES = np.arange(-2, 3)


class Mixture(NamedTuple):
    """The K Gaussians of the proposal: πₖ, mₖ and Lₖ."""

    weights: Array  # (K,)
    means: Array  # (K, d)
    factors: Array  # (K, d, d), lower triangular


def normal_quantiles(uniforms: Array) -> Array:
    """Turn uniform numbers into standard normal ones, which are finite for 0 and 1 too."""
    most = 1 - jnp.finfo(uniforms.dtype).epsneg
    return 2**0.5 * jax.lax.erf_inv(jnp.clip(2 * uniforms - 1, -most, most))


def transform(mixture: Mixture, alpha: float, domain: Domain, uniforms: Array) -> Array:
    """Turn uniform numbers (n, d + 1) into points (n, d) that follow q. Some may lie beyond the walls."""
    columns = computed_once(uniforms.T)
    choice = columns[0]
    cube = columns[1:]
    component = (choice >= alpha * jnp.cumsum(mixture.weights)[:-1, None]).sum(axis=0)
    candidates = mixture.means[..., None] + mixture.factors @ normal_quantiles(cube)
    gaussian = jnp.where(jnp.arange(len(candidates))[:, None, None] == component, candidates, 0).sum(axis=0)
    uniform = domain.lower[:, None].astype(cube.dtype) + domain.lengths[:, None].astype(cube.dtype) * cube
    return domain.wrap(computed_once(jnp.where(choice < alpha, gaussian, uniform)).T)


def log_density(mixture: Mixture, alpha: float, domain: Domain, points: Array) -> Array:
    """Return log q at points (n, d) inside the box."""
    gaussians = logsumexp(_log_components(mixture, domain, points), axis=0)
    with np.errstate(divide="ignore"):
        log_alpha = float(np.log(alpha))
        log_rest = float(np.log(1 - alpha))
    return jnp.logaddexp(log_alpha + gaussians, (log_rest - jnp.log(domain.lengths).sum()).astype(points.dtype))


def _log_components(mixture: Mixture, domain: Domain, points: Array) -> Array:
    """log πₖ Nₖ(point), shape (K, n)."""
    d = domain.dimension
    identity = jnp.eye(d, dtype=points.dtype)
    inverses = for_each_matrix(lambda factor: solve_triangular(factor, identity, lower=True), mixture.factors)
    offsets = points.T - mixture.means[..., None]
    standard = inverses @ (domain.shortest(offsets.mT).mT if domain.periodic.any() else offsets)
    widths = jnp.diagonal(mixture.factors, axis1=1, axis2=2)
    exponent = -0.5 * (standard**2).sum(axis=1)
    if domain.periodic.any():
        axes = domain.periodic_axes
        nearest = standard[:, axes]
        period = (domain.lengths[axes].astype(points.dtype) / widths[:, axes])[..., None]
        images = sum(jnp.exp(-int(n) * period * (nearest + int(n) * period / 2)) for n in _IMAGES)
        exponent += jnp.log(images).sum(axis=1)
    return (
        exponent + (jnp.log(mixture.weights) - jnp.log(widths).sum(axis=1) - d / 2 * float(np.log(2 * np.pi)))[:, None]
    )


def refit(mixture: Mixture, domain: Domain, layout: Layout, walkers: Array, counted: Array) -> Mixture:
    """Take one relaxed step of expectation-maximisation on the sharded walkers, whose weights `counted` (n,) are at
    most 1.
    """
    dtype = walkers.dtype
    d = domain.dimension
    fundamentals = (2 * np.pi / domain.lengths).astype(dtype)

    def moments(columns: Array, counted: Array) -> tuple[Array, ...]:
        shares = counted[None]
        offsets = columns - mixture.means[..., None]
        if len(offsets) > 1:
            shares *= jax.nn.softmax(_log_components(mixture, domain, columns.T), axis=0)
        weighted = shares[:, None] * offsets
        angles = (offsets * fundamentals[:, None])[:, domain.periodic_axes]
        circular = [jnp.einsum("kn,kin->ki", shares, f(angles)) for f in (lambda a: 2 * jnp.sin(a / 2) ** 2, jnp.sin)]
        return shares.sum(axis=1), weighted.sum(axis=2), weighted @ offsets.mT, *circular

    counts, first, second, versines, sines = all_reduce(layout.sum(moments, walkers.T, counted))
    # The old component enters as further walkers. This smooths the fit and keeps the covariance positive definite.
    prior = counts + 8 * d
    total = counts + prior
    old = mixture.factors @ mixture.factors.mT
    shift = first / total[:, None]
    covariance = (second + prior[:, None, None] * old) / total[:, None, None] - shift[:, :, None] * shift[:, None, :]
    if domain.periodic.any():
        axes = domain.periodic_axes
        scale = fundamentals[domain.periodic]
        versine = (versines - prior[:, None] * jnp.expm1(-old[:, axes, axes] * scale**2 / 2)) / total[:, None]
        sine = sines / total[:, None]
        variance = jnp.minimum(-jnp.log1p(versine * (versine - 2) + sine**2), MAX_ANGULAR_WIDTH**2) / scale**2
        shift = jnp.asarray(shift).at[:, axes].set(jnp.arctan2(sine, 1 - versine) / scale)
        covariance = (covariance * np.outer(~domain.periodic, ~domain.periodic)).at[:, axes, axes].set(variance)
    weights = counts / counts.sum() + mixture.weights + 0.02 / len(counts)
    factors = for_each_matrix(jnp.linalg.cholesky, covariance * (1 + 1e-6 * jnp.eye(d, dtype=dtype)))
    return Mixture(weights / weights.sum(), domain.wrap(mixture.means + shift), factors)


def local_factor(mixture: Mixture) -> Array:
    """Return the Cholesky factor of the mean covariance within a component: the shape of a local move."""
    return jnp.linalg.cholesky(jnp.einsum("k,kij,klj->il", mixture.weights, mixture.factors, mixture.factors))


def axis_widths(mixture: Mixture) -> Array:
    """Return the standard deviation of the whole mixture along each axis."""
    offsets = mixture.means - mixture.weights @ mixture.means
    return jnp.sqrt(mixture.weights @ ((mixture.factors**2).sum(axis=2) + offsets**2))
