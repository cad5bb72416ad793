"""The small eigenvalue problem inside a block, solved a little at each step, so that its noise averages out."""

from typing import NamedTuple

import jax.numpy as jnp

from dgpe.arrays import Array
from dgpe.network.ansatz.structure import Factors

_SIGNIFICANT = 2  # times its noise: the gap from which two functions are told apart
_MOST_MIXING = 0.5  # of one function with all others, in a full step
_LONGEST_NEWTON_STEP = 0.2  # in norm, times the mode's peak
_SHAKING = 8  # which keeps the noise in a Newton step below 1/16, likewise
_MODE_ERROR = 0.3  # of its energy, in units of its residual over the range


class Spectrum(NamedTuple):
    """One step's estimates for K functions, with energies counted from the potential's floor."""

    overlaps: Array  # (K, K)
    matrix: Array  # (K, K): Λ, whose column k holds the image of function k
    residuals: Array  # (K,): the squared norm of the image less the energy times the function
    noise: Array  # (K,): of the entries in each column of Λ
    peaks: Array  # (K,): how much higher each function is than the state, at the same norm; at least 1

    @classmethod
    def of(cls, matrices: Array, fourth_powers: Array, level: int, walkers: int) -> "Spectrum":
        """Derive them from `Block.matrices`, and each function's ∫|f|⁴."""
        overlaps, with_images, _ = matrices
        norms, means, squares = jnp.diagonal(matrices, axis1=1, axis2=2).real
        residuals = jnp.maximum(squares / norms - (means / norms) ** 2, 0)
        heights = jnp.sqrt(fourth_powers.real) / norms
        peaks = jnp.maximum(heights / heights[level], 1)
        return cls(overlaps, jnp.linalg.solve(overlaps, with_images), residuals, jnp.sqrt(residuals / walkers), peaks)

    @property
    def energies(self) -> Array:
        """The diagonal of Λ."""
        return self.matrix.diagonal().real

    @property
    def range(self) -> Array:
        """The distance from the lowest energy to the highest."""
        return self.energies.max() - self.energies.min()


def _newton_step(spectrum: Spectrum, form: Factors) -> Array:
    """Return the weight of each mode in Newton's step for the state. It is cut where noise would shake the state."""
    level = form.level
    gaps = spectrum.energies - spectrum.energies[level]
    blur = jnp.hypot(
        _SHAKING * spectrum.noise[level] * spectrum.peaks, _MODE_ERROR * spectrum.residuals / spectrum.range
    )
    step = -spectrum.matrix[:, level] * gaps * form.is_neighbour / (gaps**2 + blur**2 + 1e-300)
    return step / jnp.maximum(1, jnp.linalg.norm(step * spectrum.peaks) / _LONGEST_NEWTON_STEP)


def mixing(spectrum: Spectrum, form: Factors, is_on_branch: Array) -> Array:
    """Return T, such that the functions U + UT are nearer to orthonormal eigenfunctions.

    Each pair is turned by about Jacobi's angle. If noise hides its gap, it is only made orthogonal. On a branch the
    state takes Newton's step instead, which leads to a saddle as well as to a minimum, and the others give way to it.
    """
    overlaps, matrix, _, noise, _ = spectrum
    count = len(noise)
    gaps = spectrum.energies[:, None] - spectrum.energies
    splitting = jnp.sqrt(gaps**2 + 4 * jnp.abs(matrix * matrix.T))
    blur = _SIGNIFICANT**2 * (noise[:, None] ** 2 + noise**2) + (1e-7 * spectrum.range) ** 2
    turns = -matrix * jnp.sign(gaps) * splitting / (splitting**2 + blur)
    norms = overlaps.diagonal().real
    shares = -overlaps / norms[:, None]
    change = turns + shares / 2 * blur / (splitting**2 + blur)
    on_branch = change.at[form.level].set(shares[form.level]).at[:, form.level].set(_newton_step(spectrum, form))
    change = jnp.where(is_on_branch, on_branch, change)
    change *= 1 - jnp.eye(count)
    change /= jnp.maximum(1, jnp.linalg.norm(change, axis=0) / _MOST_MIXING)
    return change + jnp.diag(jnp.minimum(norms**-0.5 - 1, 1))
