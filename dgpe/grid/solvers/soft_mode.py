"""The softest mode of the energy: whether a stationary ψ is a minimum, and how well it is determined.

The Hessian's lowest eigenvalue is the minimum of its Rayleigh quotient, which the energy's minimiser finds too.
"""

from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array
from dgpe.control import choose, while_loop
from dgpe.grid.equation import Equation
from dgpe.grid.operators import Linearisation, LocalTerms, apply_derivative_terms, evaluate_local_terms, hessian_product
from dgpe.grid.projections import allowed_part, normalised, odd_part, tangent_part
from dgpe.grid.solvers.line_search import Line
from dgpe.grid.solvers.minimiser import Minimiser
from dgpe.grid.solvers.preconditioner import Preconditioner, apply_preconditioner, preconditioner_at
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
        (field, scaling), (shift, populations) = equation.run(_expand, psi, multipliers, float(kinetic))
        normal_matrix = equation.problem.constraints.normal_matrix(np.asarray(populations))
        return cls(Linearisation(psi, field), normal_matrix, Preconditioner(scaling, shift))

    @property
    def has_local_terms(self) -> bool:
        return False

    def constraints(self, equation: Equation) -> Constraints:
        """A mode's norm, over all components, is 1."""
        return Constraints.of_norm(equation.problem.components)

    def apply_linear(self, equation: Equation, field: Array) -> Array:
        return hessian_product(equation, self.at, field)

    def project(self, equation: Equation, field: Array) -> Array:
        return tangent_part(equation, self.at.psi, self.normal_matrix, allowed_part(equation, field))

    def preconditioner(
        self, equation: Equation, local: LocalTerms | None, multipliers: Array, kinetic: float
    ) -> Preconditioner:
        return self.fixed_preconditioner

    def precondition(self, equation: Equation, preconditioner: Preconditioner, field: Array) -> Array:
        return apply_preconditioner(equation, preconditioner, field)


def _expand(
    equation: Equation, psi: Array, multipliers: Array, kinetic: float
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    space = equation.space
    local = evaluate_local_terms(equation, psi, is_measured=False)
    scaling, shift = preconditioner_at(equation, local, multipliers, kinetic)
    field = local.field - space.per_component(multipliers)
    return (field, scaling), (shift, space.total(space.real_dots(psi, psi)))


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
    return Minimiser.begin(equation, quotient, mode)


class Scan(NamedTuple):
    """The energy along a mode, where ψ + t·mode is the place t."""

    best: float  # the place of the lowest energy
    gain: float  # of that over ψ
    flat: float  # the farthest place at which the energy cannot be told from that of ψ


def _line_along(equation: Equation, psi: Array, mode: Array) -> Line:
    actions = (apply_derivative_terms(equation, psi), apply_derivative_terms(equation, mode))
    return Line.through(equation, equation.problem.constraints, True, (psi, mode), actions)


def _scan(equation: Equation, psi: Array, mode: Array, noise: float) -> tuple[None, Array]:
    xp = equation.space.xp
    line = _line_along(equation, psi, mode)
    _, energy, slope = line.trial(xp.float64(0))[:3]
    count = len(_SCANNED_PLACES)
    places = choose(xp, slope > 0, -1.0, 1.0) * xp.asarray(np.concatenate([_SCANNED_PLACES, -_SCANNED_PLACES]))

    def after_place(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        index, best, gain, flat = state
        t = places[index]
        drop = energy - line.trial(t).energy
        best, gain = choose(xp, drop > gain + noise, (t, drop), (best, gain))
        has_not_risen = drop > -noise
        flat = choose(xp, has_not_risen & (abs(t) > abs(flat)), t, flat)
        other_way = (index // count + 1) * count
        return choose(xp, has_not_risen, index + 1, other_way), best, gain, flat

    zero = xp.float64(0)
    last = while_loop(xp, lambda state: state[0] < 2 * count, after_place, (xp.int64(0), zero, zero, zero))
    return None, xp.array(last[1:])


def scan(equation: Equation, psi: Array, mode: Array, noise: float) -> Scan:
    """Follow a mode both ways, until the energy rises by more than its round-off, `noise`.

    Along a symmetry the line leaves the valley, so the energy rises as t⁴. Between equal wells it stays flat.
    """
    return Scan(*equation.run(_scan, psi, mode, float(noise))[1].tolist())


def _displaced(equation: Equation, psi: Array, mode: Array, t: float) -> tuple[Array, None]:
    return normalised(equation, psi + t * mode), None


def displaced(equation: Equation, psi: Array, mode: Array, t: float) -> Array:
    """Return ψ + t·mode, scaled back to the constraints."""
    return equation.run(_displaced, psi, mode, float(t))[0]
