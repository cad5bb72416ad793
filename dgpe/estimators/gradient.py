"""Averages over the walkers: energy, chemical potential, residual and the covariance gradient."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dgpe.estimators.terms import LocalTerms
from dgpe.parallel.mesh import Layout, all_reduce

# log ψ as a function of parameters (P,) and points (n, d).
Model = Callable[[Array, Array], Array]


class Averages(NamedTuple):
    energy: Array
    chemical_potential: Array
    residual: Array  # the variance of the local chemical potential
    kinetic: Array


def walker_averages(terms: LocalTerms, tempering: float, present: Array) -> tuple[Array, Averages]:
    """Weights (n,) that turn walkers from ρ^tempering into a sample of ρ and sum to 1 over devices, and averages."""
    weights = present * jnp.exp((1 - tempering) * terms.log_density)
    local = terms.chemical_potential
    sums = all_reduce(jnp.stack([jnp.ones_like(local), terms.energy, local, local**2, terms.kinetic]) @ weights)
    _, energy, mean, square, kinetic = sums / sums[0]
    return weights / sums[0], Averages(energy, mean, jnp.maximum(square - mean**2, 0), kinetic)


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
