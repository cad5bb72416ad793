"""What is measured on a grid state."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.adaptivity.diagnostics import marginals_of
from dgpe.grid.core.observe import ObservedWave, observe
from dgpe.grid.equation import Equation
from dgpe.grid.measuring.moments import Moments, raw_moments
from dgpe.grid.measuring.peak import peak_density
from dgpe.grid.operators import GridWave
from dgpe.model.results.observables import Integrals, component_sizes, observables
from dgpe.model.results.report import Values
from dgpe.model.terms.base import add, angular_momentum


def term_energies(wave: ObservedWave) -> Array:
    """The observable that has the energy of each term."""
    return wave.xp.stack([value.energy for value in wave.term_values])


def mean_hamiltonians(wave: ObservedWave) -> Array:
    """The observable ⟨ψⱼ, Hψⱼ⟩, for each component."""
    field = add(value.field for value in wave.term_values)
    return wave.space.real_dots(wave.psi, add([field * wave.psi, *(value.action for value in wave.term_values)]))


def mean_angular_momentum(wave: ObservedWave) -> Array:
    """The observable ⟨L_z⟩."""
    return wave.overlap(angular_momentum(wave))


def _radial_slope(center: Array, wave: ObservedWave) -> Array:
    """⟨r·∇V⟩ = −∫V ∇·(rρ), which needs no derivative of V."""
    axes = range(len(wave.space.axes))
    stretching = add((wave.coordinate(axis) - center[axis]) * wave.derivative(axis) for axis in axes)
    return -len(axes) * wave.mean(wave.potential()) - 2 * wave.overlap(wave.potential() * stretching)


def _raw_moments(equation: Equation, psi: Array) -> tuple[None, list[Array]]:
    return None, observe(equation, psi, [raw_moments])


def moments_of(equation: Equation, psi: Array) -> Moments:
    """Measure the centre and the size of a state, in any normalisation."""
    return Moments.of(equation.run(_raw_moments, psi)[1][0], equation.space.basis.domain)


def _sums(equation: Equation, psi: Array, center: Array) -> tuple[None, list[Array]]:
    turning = [mean_angular_momentum] if psi.dtype.kind == "c" and psi.ndim > 2 else []
    return None, observe(equation, psi, [term_energies, mean_hamiltonians, partial(_radial_slope, center), *turning])


def measure(equation: Equation, psi: Array) -> Values:
    """Measure every reported quantity but the residual."""
    problem = equation.problem
    basis = equation.space.basis
    marginals = marginals_of(equation, psi)
    center, populations, means, squares = moments_of(equation, psi)
    energies, overlaps, radial_slope, *turning = equation.run(_sums, psi, center)[1]
    norm = float(populations.sum()) if problem.dissipation else 1.0
    integrals = Integrals(
        energies=energies + norm * equation.floor * np.array([term.is_trap for term in problem.terms]),
        chemical_potential=float(overlaps.sum()) + norm * equation.floor,
        residual=0.0,
        mean=means.sum(axis=0) / (norm + 1e-300),
        mean_square=squares.sum(axis=0) / (norm + 1e-300),
        radial_slope=float(radial_slope),
        wall_pressure=np.sum(marginals.wall_pressures, axis=1).T * basis.cell,
    )
    with np.errstate(all="ignore"):
        values = observables(integrals, problem, basis.domain, center)
    if problem.dissipation:
        values["norm"] = np.array(norm)
    values["peak_density"] = np.array(peak_density(equation, psi))
    if turning:
        values["angular_momentum"] = np.asarray(turning[0])
    if problem.components > 1:
        multipliers = problem.constraints.normal_matrix(populations) @ overlaps + equation.floor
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
