"""The random numbers of a trajectory, and what the truncated Wigner method adds to a loss."""

import math
from enum import IntEnum

import jax.numpy as jnp
import numpy as np
from jax import lax

from dgpe.arrays import Array
from dgpe.grid.operators import GridWave
from dgpe.model.dissipation import Dissipation
from dgpe.model.terms.base import add
from dgpe.parallel.devices.compiling import computed_once

Key = tuple[Array, Array]  # two words of 32 bits

_ROTATIONS = ((17, 29, 16, 24), (13, 15, 26, 6))  # in the even groups of rounds, and in the odd ones


class Use(IntEnum):
    """Each has random numbers of its own. Stored ensembles depend on these values."""

    VACUUM = 0
    RESERVOIR = 1
    LOSS = 2
    MEASUREMENT = 3


def threefry(key: Key, first: Array, second: Array) -> Key:
    """Encrypt two words by Threefry-2x32-20, of Salmon, Moraes, Dror and Shaw, "Parallel random numbers".

    This is JAX's generator. Written out, it needs no loop on a CPU, and stays the same in every release.
    """
    keys = (*key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    first = first + keys[0]
    second = second + keys[1]
    for group in range(1, 6):
        for turn in _ROTATIONS[group % 2]:
            first = first + second
            second = ((second << turn) | (second >> (32 - turn))) ^ first
        first = first + keys[group % 3]
        second = second + keys[(group + 1) % 3] + np.uint32(group)
    return first, second


def key_of(seed: Array, trajectory: Array, use: Use) -> Key:
    """Return the key of one use in one trajectory. The seed is two words."""
    return threefry((seed[0], seed[1]), trajectory, jnp.uint32(use))


def white_noise(key: Key, index: Array | int, shape: tuple[int, ...]) -> Array:
    """Return the parts of complex normal numbers of this shape, whose squared modulus has the mean 1."""
    words = threefry(key, jnp.arange(2 * math.prod(shape), dtype=jnp.uint32), jnp.asarray(index, jnp.uint32))[0]
    uniforms = ((words >> 9).astype(jnp.float32) + 0.5) / 2**22 - 1
    return computed_once(lax.erf_inv(uniforms)).astype(float).reshape(2 * shape[0], *shape[1:])


def growth_by_ordering(dissipation: Dissipation, wave: GridWave, vacuum: Array) -> Array:
    """Return what makes a loss act on the atoms alone, and not on the half quanta, to first order in those.

    `vacuum` is the density of one quantum in each wave. For Γ = Kρ, this turns ρ into ρ − vacuum.
    """
    slopes = dissipation.slopes
    parts = [vacuum * dissipation.evaluated(wave, [row[j] for j, row in enumerate(slopes)])]
    for k in range(len(slopes)):
        slope = dissipation.evaluated(wave, [row[k] for row in slopes])
        curvature = dissipation.evaluated(wave, [row[k].derivative(k) for row in slopes])
        parts.append(vacuum[k] * (slope + wave.density[k] * curvature))
    return add(parts) / 4


def noise_of_losses(dissipation: Dissipation, wave: GridWave, white: Array) -> Array:
    """Give complex white noise the covariance Dⱼₖ = ½(Γⱼδⱼₖ + ψⱼψ̄ₖ ∂Γⱼ/∂ρₖ) at each point, by Cholesky's method.

    That is the noise of collisions which take some atoms out at once. A gain has as much as a loss of the same size.
    """
    losses = dissipation.evaluated(wave, dissipation.losses)
    slopes = [dissipation.evaluated(wave, row) for row in dissipation.slopes]
    psi = wave.psi
    factor: dict[tuple[int, int], Array] = {}
    noises = []
    for j in range(len(psi)):
        variance = jnp.abs(losses[j] + wave.density[j] * slopes[j][j]) / 2
        for k in range(j):
            covariance = psi[j] * psi[k].conj() * (slopes[j][k] + slopes[k][j]) / 4
            covariance -= sum(factor[j, earlier] * factor[k, earlier].conj() for earlier in range(k))
            entry = covariance / (factor[k, k] + 1e-150)
            factor[j, k] = entry * jnp.minimum(1, jnp.sqrt(variance) / (jnp.abs(entry) + 1e-150))
            variance = jnp.maximum(variance - jnp.abs(factor[j, k]) ** 2, 0)
        factor[j, j] = jnp.sqrt(variance)
        noises.append(add(factor[j, k] * white[k] for k in range(j + 1)))
    return jnp.stack(noises)
