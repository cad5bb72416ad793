"""What is measured on a grid state."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.diagnostics import profiles_of
from dgpe.grid.equation import Equation
from dgpe.grid.moments import moments_of
from dgpe.grid.operators import GridWave, evaluate_local_terms
from dgpe.grid.peak import peak_density
from dgpe.model.observables import Integrals, component_sizes, observables
from dgpe.model.report import Values
from dgpe.model.terms.base import add, angular_momentum


class _Sums(NamedTuple):
    energies: dict[str, Array]  # of each term
    overlaps: Array  # ⟨ψⱼ, Hψⱼ⟩
    populations: Array
    radial_slope: Array  # ⟨r·∇V⟩
    angular_momentum: Array


def _has_angular_momentum(psi: Array) -> bool:
    return psi.dtype.kind == "c" and psi.ndim > 2


def _sums(equation: Equation, psi: Array, center: Array) -> tuple[None, _Sums]:
    space = equation.space
    xp = space.xp
    axes = range(len(space.axes))
    wave = GridWave(equation, psi)
    values = {term.name: term(wave) for term in equation.derivative_terms}
    local = evaluate_local_terms(equation, psi)
    energies = {name: value.energy for name, value in values.items()}
    energies |= {term.name: energy for term, energy in zip(equation.local_terms, local.energies)}
    action = add([local.action, *(value.action for value in values.values())])
    # ⟨r·∇V⟩ = −∫V ∇·(rρ), which needs no derivative of V.
    stretching = add((wave.coordinate(axis) - center[axis]) * wave.derivative(axis) for axis in axes)
    radial_slope = -len(axes) * wave.mean(wave.potential()) - 2 * wave.overlap(wave.potential() * stretching)
    sums = _Sums(
        energies=energies,
        overlaps=space.dots(psi, action).real,
        populations=space.dots(psi, psi).real,
        radial_slope=radial_slope,
        angular_momentum=wave.overlap(angular_momentum(wave)) if _has_angular_momentum(psi) else xp.zeros(()),
    )
    return None, space.total(sums)


def measure(equation: Equation, psi: Array) -> Values:
    """Measure every reported quantity but the residual."""
    problem = equation.problem
    basis = equation.space.basis
    profiles = profiles_of(equation, psi)
    center, _, means, squares = moments_of(equation, psi)

    sums = equation.run(_sums, psi, center)[1]
    integrals = Integrals(
        energies=np.array([sums.energies[term.name] + equation.floor * term.is_trap for term in problem.terms]),
        chemical_potential=float(sums.overlaps.sum()) + equation.floor,
        residual=0.0,
        mean=means.sum(axis=0),
        mean_square=squares.sum(axis=0),
        radial_slope=float(sums.radial_slope),
        wall_pressure=np.sum(profiles.wall_pressures, axis=1).T * basis.cell,
    )
    with np.errstate(all="ignore"):
        values = observables(integrals, problem, basis.domain, center)
    values["peak_density"] = np.array(peak_density(equation, psi))
    if _has_angular_momentum(psi):
        values["angular_momentum"] = np.asarray(sums.angular_momentum)
    if problem.components > 1:
        populations = np.asarray(sums.populations)
        multipliers = problem.constraints.normal_matrix(populations) @ sums.overlaps + equation.floor
        values["populations"] = populations
        values["chemical_potentials"] = np.where(problem.constraints.occupied, multipliers, np.nan)
        values["component_sizes"] = component_sizes(populations, means, squares, problem.constraints)
    return values


def _mean(equation: Equation, psi: Array, field: Array) -> tuple[None, Array]:
    return None, equation.space.total(GridWave(equation, psi).mean(field))


def mean_of(equation: Equation, psi: Array, field: Array) -> float:
    """Return ⟨ψ|field|ψ⟩."""
    return float(equation.run(_mean, psi, field)[1])


def _shifted(equation: Equation, psi: Array, phases: Sequence[Array]) -> tuple[Array, None]:
    space = equation.space
    psi = space.untransposed(space.axes[0].filtered(phases[0], space.xp, space.transposed(psi), 1))
    for index in range(1, len(space.axes)):
        psi = space.axes[index].filtered(phases[index], space.xp, psi, index + 1)
    return psi, None


def shifted(equation: Equation, psi: Array, displacement: np.ndarray) -> Array:
    """Move a state through space."""
    phases = [np.exp(-1j * axis.frequencies * move) for axis, move in zip(equation.space.axes, displacement)]
    return equation.run(_shifted, psi, phases)[0]
