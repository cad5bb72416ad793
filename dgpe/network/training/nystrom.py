"""The randomised Nyström preconditioner, from G ≈ U diag(Λ) Uᵀ.

See Frangella, Tropp and Udell, "Randomized Nyström Preconditioning".
"""

from typing import NamedTuple

import jax.numpy as jnp

from dgpe.arrays import Array
from dgpe.network.sampling.hashing import random_signs
from dgpe.network.training.gram import Product
from dgpe.parallel.devices.mesh import all_reduce


class Nystrom(NamedTuple):
    """An approximation of G of rank r: Uᵀ and Λ."""

    basis: Array  # (r, P), orthonormal rows
    eigenvalues: Array  # (r,), descending


def sketch(key: Array, local_products: Product, previous: Nystrom) -> Nystrom:
    """Make a new approximation, with one all-reduce. `local_products` takes all r test vectors at once, as rows.

    The test matrix is the previous basis plus noise, so refreshes act as a subspace iteration.
    """
    dtype = previous.basis.dtype
    rank, size = previous.basis.shape
    noise = random_signs(key, jnp.arange(rank, dtype=jnp.uint32), size).astype(dtype) / size**0.5
    tests = previous.basis + 0.1 * noise
    tests /= jnp.linalg.norm(tests, axis=1, keepdims=True)
    if 8 * rank > size:  # few random vectors in many dimensions are orthogonal enough as they are
        tests = jnp.linalg.qr(tests.T)[0].T
    images = all_reduce(local_products(tests)).astype(jnp.float64)
    # The shift outweighs the round-off of the products, so that the core is positive definite.
    shift = 4 * jnp.finfo(dtype).eps * jnp.linalg.norm(images) + 1e-30
    images += shift * tests
    values, vectors = jnp.linalg.eigh(tests @ images.T)
    factor = (vectors / jnp.sqrt(jnp.maximum(values, shift / 2))).T @ images
    squares, rotation = jnp.linalg.eigh(factor @ factor.T)
    basis = (rotation / jnp.sqrt(squares)).T @ factor
    return Nystrom(basis[::-1].astype(dtype), jnp.maximum(squares - shift, 0)[::-1].astype(dtype))


def precondition(nystrom: Nystrom, damping: Array, vector: Array) -> Array:
    """Apply the Nyström preconditioner of G + λI to a vector.

    This is (Λ_r + λ) U (Λ + λ)⁻¹ Uᵀ v + (I − U Uᵀ) v. It scales the captured eigenvalues down to the smallest of them,
    and leaves the rest.

    Args:
        nystrom: Uᵀ, of shape (r, P), and Λ, descending.
        damping: λ > 0.
        vector: v, of shape (P,).
    """
    values = nystrom.eigenvalues + damping
    # Beyond this ratio the subtraction below would lose positivity to round-off.
    ratios = jnp.maximum(values[-1] / values, 10 * jnp.finfo(vector.dtype).eps)
    return vector + ((ratios - 1) * (nystrom.basis @ vector)) @ nystrom.basis
