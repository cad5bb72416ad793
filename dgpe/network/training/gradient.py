"""Averages over the walkers: energy, chemical potential, residual and the covariance gradient."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from dgpe.arrays import Array
from dgpe.model.constraints import Constraints
from dgpe.network.ansatz.structure import AnsatzStructure
from dgpe.network.hamiltonian import LocalValues, overlaps
from dgpe.parallel.devices.mesh import Layout, all_reduce

# The channels (channels, n) as a function of parameters (P,) and points (d, n).
Model = Callable[[Array, Array], Array]


class Averages(NamedTuple):
    """The walkers' estimates, with energies counted from the potential's floor."""

    energy: Array
    chemical_potential: Array
    residual: Array  # Σⱼ ∫|Hψⱼ − μⱼψⱼ|²: for one real component, the variance of the local chemical potential
    kinetic: Array


class Residuals(NamedTuple):
    """How far ψ is from a solution, at this device's walkers."""

    weights: Array  # (n,): under which the masses sum to 1 over all devices
    values: Array  # (C, n): Hψⱼ − μⱼψⱼ
    normal_matrix: Array  # (C, C): of the constraints


def walker_averages(local: LocalValues, importance: Array, constraints: Constraints) -> tuple[Residuals, Averages]:
    """Average over all devices' walkers, which follow the guide if they are weighted by `importance` (n,)."""
    action = local.action
    count = len(local.spinor)
    rows = [local.densities, overlaps(local.spinor, action), overlaps(action, action)]
    sums = all_reduce(jnp.concatenate([*rows, local.energies.sum(axis=0)[None], local.kinetic[None]]) @ importance)
    total = sums[:count].sum()
    populations, means, squares = sums[:-2].reshape(3, count) / total
    energy, kinetic = sums[-2:] / total
    normal = constraints.normal_matrix(populations)
    multipliers = normal @ means
    residual = jnp.maximum(squares.sum() - multipliers @ (2 * means - multipliers * populations), 0)
    errors = Residuals(importance / total, action - multipliers[:, None] * local.spinor, normal)
    return errors, Averages(energy, means.sum(), residual, kinetic)


def by_channel(structure: AnsatzStructure, local: LocalValues, cotangents: Array) -> Array:
    """Return the real array (channels, n) whose product with a change in the channels is Re Σⱼ conj(cotangentⱼ)·δlog
    ψⱼ.
    """
    if not structure.free_phase:
        return cotangents.real
    moves = [] if local.cores is None else list(overlaps(cotangents, local.cores.responses))
    return jnp.concatenate([cotangents.real, cotangents.imag, *moves])


def energy_gradient(
    model: Model,
    structure: AnsatzStructure,
    parameters: Array,
    points: Array,
    local: LocalValues,
    residuals: Residuals,
    layout: Layout,
) -> tuple[Array, Array]:
    """Return ∇E = 2 Re⟨∂ψ/∂θ, Hψ − μψ⟩, of shape (P,), and the mean scores, of shape (C, P).

    For one real component that is the paper's eq:grad_total_final. The mean scores are what the constraints take from
    each ∂log ψⱼ/∂θ.
    """

    def sums(points: Array, cotangents: Array) -> Array:
        _, pull_back = jax.vjp(lambda theta: model(theta, points), parameters)
        return jax.lax.map(lambda cotangent: pull_back(cotangent)[0], cotangents)

    rows = [2 * jnp.conj(local.spinor) * residuals.values, *(residuals.normal_matrix[..., None] * local.densities)]
    cotangents = jnp.stack([by_channel(structure, local, row * residuals.weights) for row in rows]).astype(
        parameters.dtype
    )
    totals = all_reduce(layout.sum(sums, points, cotangents))
    return totals[0], totals[1:]
