"""The small eigenvalue problem inside a block, solved a little at each step, so that its noise averages out."""

from typing import NamedTuple

import jax.numpy as jnp

from dgpe.arrays import Array

_SIGNIFICANT = 2  # times its noise: the gap from which two functions are told apart
_MOST_MIXING = 0.5  # of one function with all others, in a full step


class Spectrum(NamedTuple):
    """One step's estimates for K functions, with energies counted from the potential's floor."""

    overlaps: Array  # (K, K)
    matrix: Array  # (K, K): Λ, whose column k holds the image of function k
    residuals: Array  # (K,): the squared norm of the image less the energy times the function
    noise: Array  # (K,): of the entries in each column of Λ

    @classmethod
    def of(cls, matrices: Array, walkers: int) -> "Spectrum":
        """Derive them from `Block.matrices`."""
        overlaps, with_images, of_images = matrices
        norms, means, squares = jnp.diagonal(matrices, axis1=1, axis2=2).real
        residuals = jnp.maximum(squares / norms - (means / norms) ** 2, 0)
        return cls(overlaps, jnp.linalg.solve(overlaps, with_images), residuals, jnp.sqrt(residuals / walkers))

    @property
    def energies(self) -> Array:
        """The diagonal of Λ."""
        return self.matrix.diagonal().real

    @property
    def range(self) -> Array:
        """The distance from the lowest energy to the highest."""
        return self.energies.max() - self.energies.min()


def mixing(spectrum: Spectrum, level: int, is_on_branch: Array) -> Array:
    """Return T, such that the functions U + UT are nearer to orthonormal eigenfunctions.

    Each pair is turned by about Jacobi's angle. If noise hides its gap, it is only made orthogonal. On a branch the
    state takes Newton's step instead, which leads to a saddle as well as to a minimum, and the others give way to it.
    """
    overlaps, matrix, _, noise = spectrum
    count = len(noise)
    gaps = spectrum.energies[:, None] - spectrum.energies
    is_state = is_on_branch & (jnp.arange(count) == level)
    couplings = jnp.where(is_state, 0, 4 * jnp.abs(matrix * matrix.T))
    splitting = jnp.sqrt(gaps**2 + couplings)
    blur = _SIGNIFICANT**2 * (noise[:, None] ** 2 + noise**2) + (1e-7 * spectrum.range) ** 2
    turns = -matrix * jnp.sign(gaps) * splitting / (splitting**2 + blur)
    norms = overlaps.diagonal().real
    shares = -overlaps / norms[:, None]
    change = turns + jnp.where(is_state, 0, shares / 2 * blur / (splitting**2 + blur))
    change = jnp.where(is_state[:, None], shares, change) * (1 - jnp.eye(count))
    change /= jnp.maximum(1, jnp.linalg.norm(change, axis=0) / _MOST_MIXING)
    return change + jnp.diag(jnp.minimum(norms**-0.5 - 1, 1))
