"""Hamiltonian Monte Carlo."""

import jax.numpy as jnp
from jax import lax

from dgpe.arrays import Array
from dgpe.network.ansatz.derivatives import Field, with_gradient

TARGET_ACCEPTANCE = 0.75


def propose(
    log_target: Field, points: Array, current: Array, noise: Array, factor: Array, *, leapfrog_steps: int
) -> tuple[Array, Array, Array]:
    """Propose leapfrog trajectories, in the form of `metropolis.propose`.

    `noise` is the momenta, and `factor` times its transpose is the inverse mass matrix.
    """
    # Each entry is (drift, kick). The first has no drift, so that the force appears once in the program.
    schedule = jnp.array([(0, 0.5), *[(1, 1)] * (leapfrog_steps - 1), (1, 0.5)], points.dtype)

    def leap(carry: tuple[Array, Array, Array], lengths: Array) -> tuple[tuple[Array, Array, Array], None]:
        positions, momenta, _ = carry
        positions = positions + lengths[0] * momenta @ factor.T
        values, forces = with_gradient(log_target, positions)
        return (positions, momenta + lengths[1] * forces @ factor, values), None

    (proposals, momenta, proposed), _ = lax.scan(leap, (points, noise, current), schedule)
    return proposals, proposed, proposed - current + ((noise**2).sum(axis=1) - (momenta**2).sum(axis=1)) / 2
