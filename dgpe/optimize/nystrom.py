"""The randomised Nyström preconditioner, from G ≈ U diag(Λ) Uᵀ."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from dgpe.optimize.gram import Product
from dgpe.parallel.mesh import all_reduce


class Nystrom(NamedTuple):
    basis: Array  # (r, P), orthonormal rows
    eigenvalues: Array  # (r,), descending


def sketch(key: Array, local_product: Product, previous: Nystrom) -> Nystrom:
    """A new approximation from r products and one all-reduce.

    The test matrix is the previous basis plus Gaussian noise, so refreshes act as a subspace iteration.
    """
    dtype, (_, size) = previous.basis.dtype, previous.basis.shape
    noise = jax.random.normal(key, previous.basis.shape, dtype) / size**0.5
    tests = jnp.linalg.qr((previous.basis + 0.1 * noise).T)[0].T
    images = all_reduce(lax.map(local_product, tests)).astype(jnp.float64)
    # The shift outweighs the round-off of the products, so that the core is positive definite.
    shift = 4 * jnp.finfo(dtype).eps * jnp.linalg.norm(images) + 1e-30
    images += shift * tests
    values, vectors = jnp.linalg.eigh(tests @ images.T)
    factor = (vectors / jnp.sqrt(jnp.maximum(values, shift / 2))).T @ images
    squares, rotation = jnp.linalg.eigh(factor @ factor.T)
    basis = (rotation / jnp.sqrt(squares)).T @ factor
    return Nystrom(basis[::-1].astype(dtype), jnp.maximum(squares - shift, 0)[::-1].astype(dtype))


def precondition(nystrom: Nystrom, damping: Array, vector: Array) -> Array:
    """Scale the captured eigenvalues of G + damping down to the smallest of them, and leave the rest."""
    values = nystrom.eigenvalues + damping
    # Beyond this ratio the subtraction below would lose positivity to round-off.
    ratios = jnp.maximum(values[-1] / values, 10 * jnp.finfo(vector.dtype).eps)
    return vector + ((ratios - 1) * (nystrom.basis @ vector)) @ nystrom.basis
