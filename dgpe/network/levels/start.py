"""The first block: the levels of the ground state's own diffusion, among polynomials of its slowest coordinates.

For ψ = ψ₀u the gap is E[|∇u|²/2m] over E[u²], under the ground state's density. That needs nothing but its walkers.
"""

import heapq
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dgpe.arrays import Array
from dgpe.model.problem import Problem
from dgpe.network.ansatz.base import Ansatz
from dgpe.network.ansatz.choice import wavefunction_of
from dgpe.network.ansatz.factors import FactorAnsatz
from dgpe.network.ansatz.initial import initial_parameters
from dgpe.network.ansatz.polynomials import hermite_products, input_powers, raw_inputs
from dgpe.network.ansatz.structure import FactorConstants, Factors, Table, in_precision
from dgpe.network.settings import Settings
from dgpe.network.training.state import State, initial_optimizer, restarted
import os

_WIDTH = int(os.environ.get("W", 16))
_SLOW = 12  # coordinates, unless the levels need more
_SPARES = 4  # functions above the state, at least
_MOST_SPARES = 64
_CLUSTER = 1.25  # the block holds every level with up to this multiple of the state's gap
_PRODUCTS = 64  # or more, for a large block
_PRODUCTS_PER_FUNCTION = 3
_SPARE_DEGREES = 2  # of a product, beyond those that the block begins with
_RESOLVED = 1e-6  # the least norm, over the largest, of a combination of functions


class Cloud(NamedTuple):
    """Points (d, n) relative to the centre, with weights (n,) that make them follow the ground state's density."""

    points: np.ndarray
    weights: np.ndarray


def _slowest(functions: Callable[[Array], Array], cloud: Cloud, mass: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the gaps among the combinations of some functions, and the orthonormal combinations (count, functions)."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], cloud.points.shape)
    with_slopes = jax.jit(partial(jax.jvp, functions))((cloud.points,), (signs,))
    norms, slopes = (np.asarray(rows) * cloud.weights @ np.asarray(rows).T for rows in with_slopes)
    scales = np.maximum(np.diag(norms), 1e-300) ** -0.5
    sizes, vectors = np.linalg.eigh(norms * np.outer(scales, scales))
    is_resolved = sizes > _RESOLVED * sizes[-1]
    orthonormal = scales[:, None] * vectors[:, is_resolved] / np.sqrt(sizes[is_resolved])
    gaps, combinations = np.linalg.eigh(orthonormal.T @ slopes @ orthonormal / (2 * mass))
    return gaps, (orthonormal @ combinations).T


def _lowest_products(gaps: np.ndarray, count: int, degree: int) -> Table:
    """List the quanta of the lowest levels of oscillators with these gaps, up to so many quanta in all."""
    found: list[tuple[int, ...]] = []
    waiting = [(0.0, (0,) * len(gaps))]
    while waiting and len(found) < count:
        energy, quanta = heapq.heappop(waiting)
        found.append(quanta)
        last = max(np.flatnonzero(quanta), default=0)
        for mode in range(last, len(gaps) if sum(quanta) < degree else 0):
            heapq.heappush(waiting, (energy + gaps[mode], (*quanta[:mode], quanta[mode] + 1, *quanta[mode + 1 :])))
    return tuple(found)


def first_block(
    problem: Problem, settings: Settings, guide: Ansatz, state: State, cloud: Cloud
) -> tuple[FactorAnsatz, State]:
    """Return the ansatz for a problem's level, and its first state, from the trained guide's state on the host."""
    assert problem.level is not None
    level = problem.level
    is_symmetric = problem.bosons is not None
    raw = partial(raw_inputs, guide.structure, is_symmetric, in_precision(state.constants, float))
    values = np.asarray(jax.jit(raw)(cloud.points))
    means = values @ cloud.weights
    spreads = np.sqrt((values - means[:, None]) ** 2 @ cloud.weights)

    def inputs(points: Array) -> Array:
        return (raw(points) - means[:, None]) / spreads[:, None]

    mass = float(problem.masses.max())
    gaps, directions = (part[: max(_SLOW, level + _SPARES)] for part in _slowest(inputs, cloud, mass))
    least = level + 1 + _SPARES
    degree = max(map(sum, _lowest_products(gaps, least, least))) + _SPARE_DEGREES
    products = _lowest_products(gaps, max(_PRODUCTS, _PRODUCTS_PER_FUNCTION * least), degree)

    def polynomials(points: Array) -> Array:
        return jnp.concatenate([hermite_products(directions @ inputs(points), products), input_powers(inputs(points))])

    gaps, combinations = _slowest(polynomials, cloud, mass)
    count = int(np.clip(np.searchsorted(gaps, _CLUSTER * gaps[level]) + 1, least, level + 1 + _MOST_SPARES))
    combinations = combinations[:count]

    # Each combination is tried in each component, since nothing tells yet which of those lie lowest.
    components = problem.components
    factors = Factors(
        level, len(combinations) * components, problem.is_linear, is_symmetric, len(means), products, _WIDTH
    )
    wavefunction = wavefunction_of(settings.ansatz, problem.domain, replace(guide.structure, factors=factors))
    assert isinstance(wavefunction, FactorAnsatz)
    parts = wavefunction.unpack(initial_parameters(wavefunction, np.random.default_rng([settings.seed, 3])))
    in_components = np.einsum("km,cj->kcjm", combinations, np.eye(components))
    parts.heads[:, :components, : combinations.shape[1]] = in_components.reshape(factors.count, components, -1)
    parts.trunk["trunk", "slow", "directions"] = directions
    parts = parts._replace(guide=state.last_sound.parameters, energies=np.repeat(gaps[:count], components))
    parameters = wavefunction.pack(parts)
    constants = in_precision(FactorConstants(means, spreads), parameters.dtype)
    state = restarted(state, parameters, settings.sampling.burn_in)
    return wavefunction, state._replace(
        constants=state.constants._replace(factors=constants),
        optimizer=initial_optimizer(settings, wavefunction, parameters),
    )
