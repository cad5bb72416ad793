"""Averages over the walkers: energy, chemical potential, residual and the covariance gradient."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dgpe.network.estimators.hamiltonian import LocalTerms
from dgpe.parallel.mesh import Layout, all_reduce

# log ψ as a function of parameters (P,) and points (n, d).
Model = Callable[[Array, Array], Array]


class Averages(NamedTuple):
    energy: Array
    chemical_potential: Array
    residual: Array  # the variance of the local chemical potential
    kinetic: Array
    density: Array  # the mean of ρ under ρ^tempering


def walker_averages(terms: LocalTerms, counted: Array, tempering: float) -> tuple[Array, Averages]:
    """The weights (n,) for ρ, which sum to 1 over all devices, and the averages under them.

    With the weights `counted` (n,), the walkers follow ρ^tempering.
    """
    local, importance = terms.chemical_potential, counted * jnp.exp((1 - tempering) * terms.log_density)
    rows = jnp.stack([jnp.ones_like(local), terms.energy, local, local**2, terms.kinetic])
    sums, count, density = all_reduce((rows @ importance, counted.sum(), counted @ jnp.exp(terms.log_density)))
    _, energy, mean, square, kinetic = sums / sums[0]
    return importance / sums[0], Averages(energy, mean, jnp.maximum(square - mean**2, 0), kinetic, density / count)


def energy_gradient(
    model: Model, parameters: Array, points: Array, weights: Array, deviations: Array, layout: Layout
) -> tuple[Array, Array]:
    """∇E = 2 E[(μ_L − μ) O] and the mean score E[O], for O = ∂log ψ/∂θ; `deviations` (n,) is μ_L − μ."""

    def sums(points: Array, cotangents: Array) -> Array:
        _, pull_back = jax.vjp(lambda theta: model(theta, points), parameters)
        return jax.lax.map(lambda cotangent: pull_back(cotangent)[0], cotangents.T)

    cotangents = jnp.stack([2 * weights * deviations, weights], axis=1).astype(parameters.dtype)
    gradient, mean_score = all_reduce(layout.sum(sums, points, cotangents))
    return gradient, mean_score
