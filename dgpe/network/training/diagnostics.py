"""How good a preconditioner is: the two measures of the paper's appendix."""

import jax.numpy as jnp
from jax import lax

from dgpe.arrays import Array
from dgpe.network.training.gram import Product
from dgpe.network.training.nystrom import Nystrom


def hutchinson_error(product: Product, nystrom: Nystrom, probes: Array) -> Array:
    """Return the mean of ‖Gz − Ĝz‖/‖Gz‖ over the probes (m, P), for the Nyström approximation Ĝ."""
    exact = lax.map(product, probes)
    approximate = (probes @ nystrom.basis.T * nystrom.eigenvalues) @ nystrom.basis
    return (jnp.linalg.norm(exact - approximate, axis=1) / jnp.linalg.norm(exact, axis=1)).mean()


def lanczos_condition(product: Product, precondition: Product, start: Array, iterations: int) -> Array:
    """Return a lower bound on the preconditioned operator's condition number, from that many Lanczos iterations."""

    def iterate(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], tuple[Array, Array]]:
        previous, current, preconditioned = carry
        length = jnp.sqrt(current @ preconditioned)
        current = current / length
        preconditioned = preconditioned / length
        image = product(preconditioned)
        diagonal = preconditioned @ image
        following = image - diagonal * current - length * previous
        return (current, following, precondition(following)), (diagonal, length)

    first: tuple[Array, Array, Array] = (jnp.zeros_like(start), start, precondition(start))
    _, (diagonals, lengths) = lax.scan(iterate, first, length=iterations)
    values = jnp.linalg.eigvalsh(jnp.diag(diagonals) + jnp.diag(lengths[1:], 1) + jnp.diag(lengths[1:], -1))
    return values[-1] / values[0]
