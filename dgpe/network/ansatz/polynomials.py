"""The inputs of a level's factor, and their polynomials. Those of the normal modes are a harmonic trap's exact levels.

Stored networks depend on every number here.
"""

import math
from functools import reduce
from itertools import product

import jax.numpy as jnp
import numpy as np

from dgpe.arrays import Array
from dgpe.network.ansatz.one_body import half_angle
from dgpe.network.ansatz.structure import AnsatzConstants, AnsatzStructure, Graph, Table
from dgpe.parallel.devices.compiling import computed_once

_MOST_SUMS = 20  # of monomials of one atom's inputs
_HIGHEST_SUM = 4  # their degree


def raw_inputs(structure: AnsatzStructure, is_symmetric: bool, constants: AnsatzConstants, points: Array) -> Array:
    """Return smooth functions (I, n) that tell the points (d, n) apart, and have every symmetry that a factor needs.

    They are the coordinates between walls, and the longest waves round each period. Along an odd axis they are even.
    For identical bosons they are sums over the atoms.
    """
    if is_symmetric:
        assert structure.graph
        of_atoms = atom_inputs(structure.graph, constants, points)
        return jnp.tensordot(np.ones(len(of_atoms), points.dtype), low_monomials(of_atoms, _MOST_SUMS), 1)
    box = constants.box
    is_odd = np.isin(np.arange(len(points)), structure.odd)
    cosines, sines = _longest_waves(points[box.periodic_axes], jnp.asarray(box.lengths)[box.periodic_axes])
    between_walls = [points[~box.periodic & ~is_odd], points[~box.periodic & is_odd] ** 2]
    return jnp.concatenate([*between_walls, cosines, sines[~is_odd[box.periodic]]])


def atom_inputs(graph: Graph, constants: AnsatzConstants, points: Array) -> Array:
    """Return such functions (atoms, kinds, n) of each identical atom's own place, with a spread near 1."""
    assert constants.nodes
    axes = np.array(graph.axes)
    periodic = constants.box.periodic[axes[0]]
    places = points[axes] - constants.nodes.origins[..., None]
    waves = _longest_waves(places[:, periodic], jnp.asarray(constants.box.lengths)[axes[0, periodic]])
    return jnp.concatenate([(places * constants.nodes.inverse_widths[..., None])[:, ~periodic], *waves], axis=1)


def _longest_waves(places: Array, periods: Array) -> tuple[Array, Array]:
    """Return cos and sin, with the mean square 1."""
    sines, cosines = half_angle(places / periods[:, None].astype(places.dtype))
    return 2**0.5 * (1 - 2 * sines**2), 8**0.5 * sines * cosines


def low_monomials(values: Array, most: int) -> Array:
    """Return `hermite_products` of all degrees from 1 up to the highest at which there are at `most` so many."""
    variables = values.shape[1]
    degrees = range(2, _HIGHEST_SUM + 1)
    top = max((one for one in degrees if math.comb(variables + one, one) <= most + 1), default=1)
    exponents = tuple(powers for powers in product(range(top + 1), repeat=variables) if 0 < sum(powers) <= top)
    return hermite_products(values, exponents)


def hermite(values: Array, degree: int) -> list[Array]:
    """Evaluate the polynomials up to this degree that are orthonormal under a standard Gaussian."""
    polynomials = [jnp.ones_like(values), values]
    for order in range(1, degree):
        polynomials.append((values * polynomials[-1] - order**0.5 * polynomials[-2]) / (order + 1) ** 0.5)
    return polynomials[: degree + 1]


def hermite_products(variables: Array, exponents: Table) -> Array:
    """Evaluate Πᵢ Heₙᵢ(variableᵢ) for each row of exponents n, from an array (m, variables, n) to one (m, rows, n)."""
    degrees = np.array(exponents)
    count = variables.shape[1]
    table = computed_once(jnp.concatenate(hermite(variables, int(degrees.max())), axis=1))
    places = np.where(degrees > 0, degrees * count + np.arange(count), 0)
    places = -np.sort(-places, axis=1)[:, : (degrees > 0).sum(axis=1).max()]
    return reduce(jnp.multiply, (table[:, column] for column in places.T))
