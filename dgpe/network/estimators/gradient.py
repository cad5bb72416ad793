"""Averages over the walkers: energy, chemical potential, residual and the covariance gradient."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dgpe.model.constraints import Constraints
from dgpe.network.ansatz.form import Form
from dgpe.network.estimators.hamiltonian import Local, overlaps
from dgpe.parallel.mesh import Layout, all_reduce

# The channels (channels, n) as a function of parameters (P,) and points (d, n).
Model = Callable[[Array, Array], Array]


class Averages(NamedTuple):
    energy: Array
    chemical_potential: Array
    residual: Array  # Σⱼ ∫|Hψⱼ − μⱼψⱼ|²: for one real component, the variance of the local chemical potential
    kinetic: Array


class Errors(NamedTuple):
    """How far ψ is from a solution, at this device's walkers."""

    weights: Array  # (n,): under which the masses sum to 1 over all devices
    residuals: Array  # (C, n): Hψⱼ − μⱼψⱼ
    normal_matrix: Array  # (C, C): of the constraints


def walker_averages(local: Local, importance: Array, constraints: Constraints) -> tuple[Errors, Averages]:
    """With the weights `importance` (n,), the walkers follow the guide."""
    action, count = local.action, len(local.spinor)
    rows = [local.masses, overlaps(local.spinor, action), overlaps(action, action)]
    sums = all_reduce(jnp.concatenate([*rows, local.energies.sum(axis=0)[None], local.energies[:1]]) @ importance)
    total = sums[:count].sum()
    (populations, means, squares), (energy, kinetic) = sums[:-2].reshape(3, count) / total, sums[-2:] / total
    normal = constraints.normal_matrix(populations)
    multipliers = normal @ means
    residual = jnp.maximum(squares.sum() - multipliers @ (2 * means - multipliers * populations), 0)
    errors = Errors(importance / total, action - multipliers[:, None] * local.spinor, normal)
    return errors, Averages(energy, means.sum(), residual, kinetic)


def by_channel(form: Form, local: Local, cotangents: Array) -> Array:
    """The real (channels, n) whose product with a change in the channels is Re Σⱼ conj(cotangentⱼ)·δlog ψⱼ."""
    if not form.free_phase:
        return cotangents.real
    moves = [] if local.cores is None else list(overlaps(cotangents, local.cores.responses))
    return jnp.concatenate([cotangents.real, cotangents.imag, *moves])


def energy_gradient(
    model: Model, form: Form, parameters: Array, points: Array, local: Local, errors: Errors, layout: Layout
) -> tuple[Array, Array]:
    """∇E = 2 Re⟨∂ψ/∂θ, Hψ − μψ⟩, and the mean scores (C, P): what the constraints take from each log ψⱼ."""

    def sums(points: Array, cotangents: Array) -> Array:
        _, pull_back = jax.vjp(lambda theta: model(theta, points), parameters)
        return jax.lax.map(lambda cotangent: pull_back(cotangent)[0], cotangents)

    rows = [2 * jnp.conj(local.spinor) * errors.residuals, *(errors.normal_matrix[..., None] * local.masses)]
    cotangents = jnp.stack([by_channel(form, local, row * errors.weights) for row in rows]).astype(parameters.dtype)
    found = all_reduce(layout.sum(sums, points, cotangents))
    return found[0], found[1:]
