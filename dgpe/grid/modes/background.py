"""The Bogoliubov operator M around one state, and its preconditioner."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.equation import Equation
from dgpe.grid.operators import Linearisation, apply_derivative_terms, evaluate_local_terms, hessian_product
from dgpe.grid.solvers.preconditioner import Preconditioner, apply_preconditioner, local_stiffness, with_shift
from dgpe.model.constraints import Constraints
from dgpe.model.terms.base import add
from dgpe.parallel.ranks import on_leader

_EMPTY = 1e-9  # a population that is only the iteration's noise, and has no say in a chemical potential


class Background(NamedTuple):
    """All that M and its preconditioner take from the state."""

    at: Linearisation  # whose field has the chemical potentials taken off
    direction: Array  # ψⱼ/|ψⱼ| where a change of the density is stiff, and else smaller
    of_density: Preconditioner
    of_phase: Preconditioner


def without_symmetry(equation: Equation) -> Equation:
    """Return the equation for changes that need not keep the state's parity or winding."""
    constraints = replace(equation.problem.constraints, odd=(), winding=None)
    numbers = equation.numbers._replace(winding_phase=None)
    return Equation(replace(equation.problem, constraints=constraints), equation.space, equation.floor, numbers)


def _moments(equation: Equation, psi: Array) -> tuple[None, tuple[Array, Array]]:
    space = equation.space
    action = apply_derivative_terms(equation, psi) + evaluate_local_terms(equation, psi, is_measured=False).action
    return None, space.total((space.real_dots(psi, psi), space.real_dots(psi, action)))


def chemical_potentials(equation: Equation, psi: Array) -> np.ndarray:
    """Return the μⱼ of a stationary state, counted from the floor. What the state leaves open is as for all atoms."""
    populations, overlaps = equation.run(_moments, psi)[1]
    return on_leader(lambda: _multipliers(equation.problem.constraints, np.asarray(populations), np.asarray(overlaps)))


def _multipliers(constraints: Constraints, populations: np.ndarray, overlaps: np.ndarray) -> np.ndarray:
    overall = overlaps.sum()
    if constraints.each_is_fixed:
        return np.where(constraints.occupied, overlaps / np.maximum(populations, 1e-300), overall)
    rows = constraints.rows
    inverse = np.linalg.pinv(rows * populations @ rows.T, _EMPTY, hermitian=True)
    return overall + rows.T @ inverse @ rows @ (overlaps - overall * populations)


def _expand(
    equation: Equation, psi: Array, multipliers: Array, kinetic: float
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    space = equation.space
    xp = space.xp
    local = evaluate_local_terms(equation, psi, is_measured=False)
    field = local.field - space.per_component(multipliers)
    residual = apply_derivative_terms(equation, psi) + local.action - space.per_component(multipliers) * psi
    barrier = xp.maximum(add([field, *(term.diagonal(local.wave) for term in equation.derivative_terms)]), 0)
    stiffness = 2 * local_stiffness(equation, local)
    of_density = with_shift(equation, local, barrier + stiffness, kinetic)
    of_phase = with_shift(equation, local, barrier, kinetic)
    direction = psi * xp.sqrt(stiffness / ((stiffness + of_phase.shift) * (local.wave.density + 1e-300)))
    fields = (field, direction, of_density.scaling, of_phase.scaling)
    return fields, (of_density.shift, of_phase.shift, space.total(space.real_dots(residual, residual).sum()))


def background_of(equation: Equation, psi: Array, multipliers: np.ndarray, kinetic: float) -> tuple[Background, float]:
    """Expand around a state with this kinetic energy. Also return ‖Hψ − μψ‖, which is 0 if it is stationary."""
    fields, (density_shift, phase_shift, residual) = equation.run(_expand, psi, multipliers, float(kinetic))
    field, direction, density_scaling, phase_scaling = fields
    preconditioners = Preconditioner(density_scaling, density_shift), Preconditioner(phase_scaling, phase_shift)
    return Background(Linearisation(psi, field), direction, *preconditioners), float(residual) ** 0.5


def _on_vector(equation: Equation, apply: Callable[[Array], Array], vector: Array) -> Array:
    """Extend a map f ↦ Lf + Kf̄ to (u, v) ↦ (Lu + Kv, K̄u + L̄v). For real vectors, L and K must be real."""
    xp = equation.space.xp
    u = vector[: len(vector) // 2]
    v = vector[len(vector) // 2 :]
    if vector.dtype.kind != "c":
        image = apply((u + v) / 2 + 0.5j * (u - v))
        return xp.concatenate([image.real + image.imag, image.real - image.imag])
    first = apply((u + xp.conj(v)) / 2)
    second = 1j * apply(0.5j * (u - xp.conj(v)))
    return xp.concatenate([first - second, xp.conj(first + second)])


def apply_operator(equation: Equation, background: Background, vector: Array) -> Array:
    """Return M(u, v)."""
    return _on_vector(equation, partial(hessian_product, equation, background.at), vector)


def precondition(equation: Equation, background: Background, vector: Array) -> Array:
    """Apply an approximation of M⁻¹.

    The interaction makes a change of the density stiff, and leaves one of the phase soft. So each has its own.
    """
    direction = background.direction

    def along_density(change: Array) -> Array:
        if direction.dtype.kind != "c":
            return direction * direction * change.real
        return direction * (direction.real * change.real + direction.imag * change.imag)

    def apply(change: Array) -> Array:
        stiff_part = along_density(change)
        of_density = apply_preconditioner(equation, background.of_density, stiff_part)
        of_phase = apply_preconditioner(equation, background.of_phase, change - stiff_part)
        return of_phase + along_density(of_density - of_phase)

    return _on_vector(equation, apply, vector)
