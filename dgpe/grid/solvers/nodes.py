"""Nodes that the ground state does not have.

A node in a barrier can hold a real ψ in a local minimum, which a complex one would slip out of.
"""

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.equation import Equation


def _prescribed_signs(equation: Equation, psi: Array) -> Array | None:
    """Return the signs or phases that the symmetry gives each component, or None if they are not known."""
    space = equation.space
    domain = space.basis.domain
    phase = equation.numbers.winding_phase
    if psi.dtype.kind == "c" and phase is None:
        return None
    signs = np.ones(()) if phase is None else phase
    for index in equation.problem.constraints.odd:
        middle = (domain.lower[index] + domain.upper[index]) / 2
        signs = signs * space.line(np.sign(np.round(space.axes[index].points - middle, 12)), index)
    return signs


def _signed_populations(equation: Equation, psi: Array, signs: Array) -> Array:
    """Return, for each component, the atoms that have these signs less those that have the opposite ones."""
    space = equation.space
    signed = (space.xp.conj(signs) * psi).real
    return space.total(space.dots(signed, space.xp.abs(signed)))


def share_beyond_nodes(equation: Equation, psi: Array) -> Array:
    """Return the share of the atoms that lie beyond such nodes, or 0 if that cannot be told. Runs inside a program."""
    xp = equation.space.xp
    signs = _prescribed_signs(equation, psi)
    return xp.zeros(()) if signs is None else (1 - xp.abs(_signed_populations(equation, psi, signs)).sum()) / 2


def _without_nodes(equation: Equation, psi: Array) -> tuple[Array, None]:
    xp = equation.space.xp
    signs = _prescribed_signs(equation, psi)
    assert signs is not None
    majority = xp.where(_signed_populations(equation, psi, signs) < 0, -1, 1)
    return equation.space.per_component(majority) * signs * xp.abs(psi), None


def without_nodes(equation: Equation, psi: Array) -> Array:
    """Return the state with the same densities and no such nodes."""
    return equation.run(_without_nodes, psi)[0]
