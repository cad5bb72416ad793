"""How ψ changes under all but the free kinetic energy, which a stepper takes exactly."""

from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.equation import Equation
from dgpe.grid.operators import GridWave
from dgpe.model.terms.base import add


class Rates(NamedTuple):
    """dψ/dt = (growth − i·field)ψ + source. None stands for zero."""

    field: Array
    growth: Array | None = None
    source: Array | None = None


class _WaveWithoutLaplacian(GridWave):
    def laplacian(self) -> Array:
        return np.zeros(())


def field_and_action(equation: Equation, psi: Array) -> tuple[Array, Array | None]:
    """Return the field that multiplies ψ in δE/δψ̄, and any further action."""
    wave = _WaveWithoutLaplacian(equation, psi, is_measured=False)
    values = [term(wave) for term in equation.terms if not term.is_free]
    actions = [value.action for value in values if value.action is not None]
    return add(value.field for value in values), add(actions) if actions else None


def group_sums(equation: Equation, shares: Array) -> Array:
    """Add up numbers (…, components) over the grid's parts, and over the components whose atoms the damping keeps."""
    dissipation = equation.problem.dissipation
    assert dissipation is not None and dissipation.kept_groups is not None
    return equation.space.total(shares) @ dissipation.kept_groups


def rates_of(equation: Equation, psi: Array) -> Rates:
    """Evaluate them. The field of a closed system counts from the equation's floor, and that of an open one from μ.

    A damping that keeps the atoms does so under these rates alone. The kinetic energy's share is the stepper's.
    """
    space = equation.space
    field, action = field_and_action(equation, psi)
    dissipation = equation.problem.dissipation
    reservoir = equation.numbers.reservoir
    if dissipation is None or reservoir is None:
        return Rates(field, None, None if action is None else -1j * action)
    wave = GridWave(equation, psi, is_measured=False)
    field = field + space.per_component(equation.floor - reservoir.chemical_potentials)
    growths = [-line for line in equation.numbers.absorber]
    sources = [] if action is None else [-(1j + reservoir.damping) * action]
    if dissipation.losses:
        growths.append(-0.5 * dissipation.evaluated(wave, dissipation.losses))
    if dissipation.pumps:
        sources.append(dissipation.pump(wave))
    if dissipation.is_damped:
        growths.append(-reservoir.damping * field)
    if dissipation.kept_groups is not None:
        means = space.dots(wave.density, space.xp.broadcast_to(field, psi.shape))
        means = means if action is None else means + space.real_dots(psi, action)
        energies, atoms = group_sums(equation, space.xp.stack([means, space.real_dots(psi, psi)]))
        growths.append(space.per_component(reservoir.damping * energies / (atoms + 1e-300)))
    return Rates(field, add(growths) if growths else None, add(sources) if sources else None)
