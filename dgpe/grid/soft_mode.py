"""The softest mode of the energy: whether a stationary ψ is a minimum, and how well it is determined.

The Hessian's lowest eigenvalue is the minimum of its Rayleigh quotient, which the energy's minimiser finds too.
"""

from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.equation import Equation
from dgpe.grid.minimiser import Line, Minimiser
from dgpe.grid.operators import Linearisation, LocalTerms, evaluate_local_terms, hessian_product
from dgpe.grid.preconditioner import Preconditioner, preconditioner_at
from dgpe.grid.projections import allowed_part, odd_part, tangent_part
from dgpe.model.constraints import Constraints

_SCANNED_PLACES = np.geomspace(1e-6, 4, 23)


class RayleighQuotient(NamedTuple):
    """The objective ⟨δψ, (A − μ)δψ⟩, with A the Hessian, for changes of unit norm that keep ψ's constraints."""

    at: Linearisation  # whose field has the chemical potentials taken off
    normal_matrix: Array  # of the constraints at ψ
    fixed_preconditioner: Preconditioner

    @classmethod
    def around(cls, equation: Equation, psi: Array, multipliers: np.ndarray, kinetic: float) -> "RayleighQuotient":
        """Expand the energy around a stationary ψ with these chemical potentials and this kinetic energy."""
        (field, curvature), (shift, populations) = equation.run(_expand, psi, multipliers, float(kinetic))
        normal_matrix = equation.problem.constraints.normal_matrix(np.asarray(populations))
        return cls(Linearisation(psi, field), normal_matrix, Preconditioner(curvature, shift))

    @property
    def has_local_terms(self) -> bool:
        return False

    def apply_linear(self, equation: Equation, field: Array) -> Array:
        return hessian_product(equation, self.at, field)

    def project(self, equation: Equation, field: Array) -> Array:
        return tangent_part(equation, self.at.psi, self.normal_matrix, allowed_part(equation, field))

    def preconditioner(
        self, equation: Equation, local: LocalTerms | None, multipliers: Array, kinetic: float
    ) -> Preconditioner:
        return self.fixed_preconditioner


def _expand(
    equation: Equation, psi: Array, multipliers: Array, kinetic: float
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    space = equation.space
    local = evaluate_local_terms(equation, psi, is_measured=False)
    curvature, shift = preconditioner_at(equation, local, multipliers, kinetic)
    field = local.field - space.per_component(multipliers)
    return (field, curvature), (shift, space.total(space.dots(psi, psi).real))


def unit_norm(components: int) -> Constraints:
    """Return the constraint on a mode: that its norm, over all components, is 1."""
    return Constraints(np.ones((1, components)), np.ones(1))


def _within_cloud(equation: Equation, psi: Array, noise: Array) -> tuple[Array, None]:
    """Soft modes mostly carry ψ's phase, or the opposite one, as towards stripes. Empty components get noise too."""
    xp = equation.space.xp
    opposite = xp.conj(psi).sum(axis=0)
    return (psi + 0.3 * opposite + 0.3 * xp.sqrt((xp.abs(psi) ** 2).sum(axis=0))) * noise, None


def _projected(equation: Equation, quotient: RayleighQuotient, field: Array) -> tuple[Array, None]:
    return quotient.project(equation, odd_part(equation, field)), None


def begin_mode_search(equation: Equation, quotient: RayleighQuotient, field: Array, is_noise: bool) -> Minimiser:
    """Start the minimiser whose `psi` becomes the softest mode: from an earlier mode, or from noise in the cloud."""
    if is_noise:
        field = equation.run(_within_cloud, quotient.at.psi, field)[0]
    mode = equation.run(_projected, quotient, field)[0]
    return Minimiser.begin(equation, unit_norm(equation.problem.components), quotient, mode)


class Scan(NamedTuple):
    """The energy along a mode, where ψ + t·mode is the place t."""

    best: float  # the place of the lowest energy
    gain: float  # of that over ψ
    flat: float  # the farthest place at which the energy cannot be told from that of ψ


def scan(line: Line, noise: float) -> Scan:
    """Follow a mode both ways, until the energy rises by more than its round-off, `noise`.

    Along a symmetry the line leaves the valley, so the energy rises as t⁴. Between equal wells it stays flat.
    """
    energy, slope = line.energy_and_slope(0.0)
    best = gain = flat = 0.0
    for sign in (-1, 1) if slope > 0 else (1, -1):
        for t in sign * _SCANNED_PLACES:
            drop = energy - line.energy_and_slope(t)[0]
            if drop > gain + noise:
                best = t
                gain = drop
            if not drop > -noise:
                break
            flat = max(flat, t, key=abs)
    return Scan(float(best), float(gain), float(flat))
