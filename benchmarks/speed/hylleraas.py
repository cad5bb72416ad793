"""Helium's ground state after Hylleraas: a polynomial in s = r₁ + r₂, t = r₁ − r₂ and u = r₁₂, times exp(−ζs)."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import eigh

_ZETA = 2.0
_DEGREE = 7
_POWERS = np.array([p for p in product(range(_DEGREE + 1), repeat=3) if sum(p) <= _DEGREE and p[1] % 2 == 0])


def _basis(point):
    first, second, between = (jnp.linalg.norm(r) for r in (point[:3], point[3:], point[:3] - point[3:]))
    variables = (first + second, first - second, between)
    powers = [jnp.stack([one**power for power in range(_DEGREE + 1)]) for one in variables]
    return (
        powers[0][_POWERS[:, 0]] * powers[1][_POWERS[:, 1]] * powers[2][_POWERS[:, 2]] * jnp.exp(-_ZETA * variables[0])
    )


def helium():
    """Return the energy, and log ψ as a function of one point.

    In the perimetric coordinates, which each run from 0 to ∞, Gauss-Laguerre rules give the integrals exactly.
    """
    nodes, weights = np.polynomial.laguerre.laggauss(_DEGREE + 4)
    x, y, z = np.array(list(product(nodes, repeat=3))).T / [[_ZETA], [_ZETA], [2 * _ZETA]]
    first, second, between = (y + z) / 2, (x + z) / 2, (x + y) / 2
    measure = np.prod(list(product(weights * np.exp(nodes), repeat=3)), axis=1) * first * second * between
    cosines = (first**2 + second**2 - between**2) / (2 * first * second)
    points = np.column_stack([first, 0 * x, 0 * x, second * cosines, second * np.sqrt(1 - cosines**2), 0 * x])
    values, slopes = (np.asarray(jax.vmap(function)(points)) for function in (_basis, jax.jacfwd(_basis)))
    potential = 1 / between - 2 / first - 2 / second
    hamiltonian = np.einsum("n,nid,njd->ij", measure / 2, slopes, slopes) + values.T * (measure * potential) @ values
    energies, states = eigh(hamiltonian, values.T * measure @ values)
    return energies[0], lambda point: jnp.log(jnp.abs(_basis(point) @ states[:, 0]))
