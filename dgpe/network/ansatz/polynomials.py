"""The inputs of a level's factor, and their polynomials. Those of the normal modes are a harmonic trap's exact levels.

Stored networks depend on every number here.
"""

import math
from itertools import product

import jax.numpy as jnp
import numpy as np

from dgpe.arrays import Array
from dgpe.network.ansatz.one_body import half_angle, one_body
from dgpe.network.ansatz.structure import AnsatzConstants, AnsatzStructure, Table
from dgpe.parallel.devices.compiling import computed_once

_MOST_SUMS = 20  # of monomials of one atom's inputs
_HIGHEST_SUM = 6  # their degree


def raw_inputs(structure: AnsatzStructure, is_symmetric: bool, constants: AnsatzConstants, points: Array) -> Array:
    """Return smooth functions (I, n) that tell the points (d, n) apart, and have every symmetry that a factor needs.

    They are the coordinates between walls, and the longest waves round each period. Along an odd axis they are even.
    For identical bosons they are sums over the atoms.
    """
    if is_symmetric:
        assert structure.graph
        of_atoms = one_body(structure.graph, constants, points[np.array(structure.graph.axes)]).inputs
        count, kinds, _ = of_atoms.shape
        monomials = hermite_products(of_atoms.swapaxes(0, 1).reshape(kinds, -1), _low_degrees(kinds))
        return jnp.tensordot(monomials.reshape(-1, count, points.shape[1]), np.ones(count, points.dtype), (1, 0))
    box = constants.box
    is_odd = np.isin(np.arange(len(points)), structure.odd)
    parts = [points[~box.periodic & ~is_odd], points[~box.periodic & is_odd] ** 2]
    if box.periodic.any():
        lengths = jnp.asarray(box.lengths)[box.periodic_axes, None].astype(points.dtype)
        sines, cosines = half_angle(points[box.periodic_axes] / lengths)
        parts += [sines**2, (sines * cosines)[~is_odd[box.periodic]]]
    return jnp.concatenate(parts)


def _low_degrees(variables: int) -> Table:
    """List the exponents of all monomials up to the highest degree at which they are few."""
    degrees = range(2, _HIGHEST_SUM + 1)
    top = max((one for one in degrees if math.comb(variables + one, one) <= _MOST_SUMS + 1), default=1)
    return tuple(powers for powers in product(range(top + 1), repeat=variables) if 0 < sum(powers) <= top)


def _hermite(values: Array, degree: int) -> list[Array]:
    """Evaluate the polynomials up to this degree that are orthonormal under a standard Gaussian."""
    polynomials = [jnp.ones_like(values), values]
    for order in range(1, degree):
        polynomials.append((values * polynomials[-1] - order**0.5 * polynomials[-2]) / (order + 1) ** 0.5)
    return polynomials[: degree + 1]


def input_powers(inputs: Array) -> Array:
    """Return the first three of those for each input, of shape (3I, n)."""
    return jnp.concatenate(_hermite(inputs, 3)[1:])


def hermite_products(variables: Array, exponents: Table) -> Array:
    """Evaluate Πᵢ Heₙᵢ(variableᵢ) for each row of exponents n, from an array (variables, n) to one (rows, n)."""
    degrees = np.array(exponents)
    table = computed_once(jnp.concatenate(_hermite(variables, int(degrees.max()))))
    places = np.where(degrees > 0, degrees * len(variables) + np.arange(len(variables)), 0)
    places = -np.sort(-places, axis=1)[:, : (degrees > 0).sum(axis=1).max()]
    return math.prod(table[column] for column in places.T)
