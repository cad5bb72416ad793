"""Preconditioned Riemannian conjugate gradients, on one grid.

It minimises the energy, or the Hessian's Rayleigh quotient. Both are a quadratic form ⟨ψ, Lψ⟩, to which the energy adds
its local terms. Lψ is carried along, so a line search needs no transform for it. Programs do the work on fields, and
the host decides from their reduced numbers alone.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.equation import Equation
from dgpe.grid.operators import LocalTerms, apply_derivative_terms, evaluate_local_terms
from dgpe.grid.preconditioner import Preconditioner, apply_preconditioner, preconditioner_at
from dgpe.grid.projections import allowed_part, tangent_part
from dgpe.model.constraints import Constraints
from dgpe.model.terms.base import add

_REFRESH_EVERY = 50  # steps after which Lψ is computed anew, which removes the round-off that has gathered in it
_MOST_TRIALS = 12  # of a line search


class Objective(Protocol):
    """What is minimised. It is a tree of arrays, and its methods run inside a program."""

    @property
    def has_local_terms(self) -> bool:
        """Whether the equation's local terms are added to the quadratic form."""

    def apply_linear(self, equation: Equation, field: Array) -> Array:
        """Apply L."""

    def project(self, equation: Equation, field: Array) -> Array:
        """Return the part of a field along which the minimiser may move."""

    def preconditioner(
        self, equation: Equation, local: LocalTerms | None, multipliers: Array, kinetic: float
    ) -> Preconditioner:
        """Return the preconditioner for this step."""


class Energy(NamedTuple):
    """The objective E(ψ), for which L is the terms with derivatives."""

    @property
    def has_local_terms(self) -> bool:
        return True

    def apply_linear(self, equation: Equation, field: Array) -> Array:
        return apply_derivative_terms(equation, field)

    def project(self, equation: Equation, field: Array) -> Array:
        return allowed_part(equation, field)

    def preconditioner(
        self, equation: Equation, local: LocalTerms | None, multipliers: Array, kinetic: float
    ) -> Preconditioner:
        assert local is not None
        return preconditioner_at(equation, local, multipliers, kinetic)


class WorkFields(NamedTuple):
    """The fields that a minimiser carries from step to step, besides ψ."""

    linear_action: Array  # Lψ
    direction: Array  # of the last step
    gradient: Array  # the preconditioned residual of the last step


@dataclass
class MinimiserMemory:
    """The numbers that a minimiser carries from step to step."""

    populations: np.ndarray  # ∫|ψⱼ|²
    last_decrement: float = np.inf  # ⟨residual, gradient⟩ of the last step; infinite to forget that step's direction
    step_length: float = 1.0  # of the last step, and the first trial of the next
    count: int = 0  # of the steps


class Iterate(NamedTuple):
    """What a step has measured of ψ, before moving it."""

    local_energies: np.ndarray  # of each local term
    linear_energy: float  # ⟨ψ, Lψ⟩
    chemical_potential: float
    multipliers: np.ndarray  # μ of each component
    residual: float  # ‖Hψ − μψ‖²
    # The same in the preconditioner's norm: about the energy that is still to be gained. Minorities count for more.
    decrement: float

    @property
    def energy(self) -> float:
        """The sum of the terms' energies."""
        return self.linear_energy + float(self.local_energies.sum())


class _Proposal(NamedTuple):
    """The reduced numbers of `_propose`."""

    local_energies: list[Array]
    overlaps: Array  # ⟨ψⱼ, Hψⱼ⟩
    multipliers: Array
    residual: Array
    decrements: Array  # ⟨residual, gradient⟩ of each component
    slope: Array  # of the objective along the new direction


def _apply_linear(equation: Equation, objective: Objective, psi: Array) -> tuple[Array, Array]:
    """Return Lψ, and the populations."""
    space = equation.space
    return objective.apply_linear(equation, psi), space.total(space.dots(psi, psi).real)


def _first_fields(
    equation: Equation, psi: Array, linear_action: Array, factors: Array
) -> tuple[tuple[Array, WorkFields], None]:
    factors = equation.space.per_component(factors)
    psi = factors * psi
    return (psi, WorkFields(factors * linear_action, 0 * psi, 0 * psi)), None


def _propose(
    equation: Equation,
    objective: Objective,
    psi: Array,
    work: WorkFields,
    normal_matrix: Array,
    kinetic: float,
    last_decrement: float,
) -> tuple[tuple[Array, Array], _Proposal]:
    """Return the next direction and the preconditioned residual, with what was measured on the way."""
    space = equation.space
    xp = space.xp
    local = evaluate_local_terms(equation, psi) if objective.has_local_terms else None
    action = work.linear_action + local.action if local else work.linear_action
    energies, overlaps = space.total((local.energies if local else [], space.dots(psi, action).real))
    multipliers = normal_matrix @ overlaps
    residual = objective.project(equation, action - space.per_component(multipliers) * psi)

    preconditioner = objective.preconditioner(equation, local, multipliers, kinetic)
    gradient = objective.project(equation, apply_preconditioner(equation, preconditioner, residual))
    squares, decrements, with_last = space.total(
        [space.dots(residual, other).real for other in (residual, gradient, work.gradient)]
    )
    # The lesser of Fletcher and Reeves's factor and Polak and Ribière's.
    momentum = xp.maximum(0, decrements.sum() - xp.maximum(with_last.sum(), 0)) / last_decrement
    direction = tangent_part(equation, psi, normal_matrix, momentum * work.direction - gradient)
    slope = 2 * space.total(space.dots(residual, direction).real.sum())
    return (direction, gradient), _Proposal(energies, overlaps, multipliers, squares.sum(), decrements, slope)


def _line_products(
    equation: Equation, objective: Objective, psi: Array, linear_action: Array, direction: Array
) -> tuple[Array, tuple[list[Array], list[Array]]]:
    """Return L times the direction d, and the coefficients of `Line.norms` and `Line.quadratic_form`."""
    space = equation.space
    linear_direction = objective.apply_linear(equation, direction)
    norms = [(psi, psi), (psi, direction), (direction, direction)]
    form = [(psi, linear_action), (direction, linear_action), (direction, linear_direction)]
    return linear_direction, space.total(
        ([space.dots(*pair).real for pair in norms], [space.dots(*pair).real for pair in form])
    )


def _displaced(equation: Equation, field: Array, change: Array, factors: Array, t: float) -> tuple[Array, None]:
    return equation.space.per_component(factors) * (field + t * change), None


def _local_terms_on_line(
    equation: Equation, psi: Array, direction: Array, factors: Array, t: float
) -> tuple[None, tuple[Array, Array, Array]]:
    """Return their energy at the place t, and the overlaps of their action with the state there and the direction."""
    space = equation.space
    trial = _displaced(equation, psi, direction, factors, t)[0]
    local = evaluate_local_terms(equation, trial)
    overlaps = (space.dots(trial, local.action).real, space.dots(direction, local.action).real)
    return None, space.total((add(local.energies), *overlaps))


@dataclass(frozen=True)
class Line:
    """The curve ψ + t·direction, with each component scaled back to the constraints."""

    equation: Equation
    constraints: Constraints
    has_local_terms: bool
    psi: Array
    direction: Array
    linear_direction: Array  # L times the direction
    norms: np.ndarray  # (3, components): ‖ψⱼ + t·dⱼ‖² is these times 1, 2t and t²
    quadratic_form: np.ndarray  # (3, components): the same for ⟨ψ + t·d, L(ψ + t·d)⟩

    def scaling(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the factor on each component at the place t, and its population then."""
        populations = np.array([1, 2 * t, t * t]) @ self.norms
        factors = np.asarray(self.constraints.factors(populations))
        return factors, factors**2 * populations

    def state_at(self, t: float) -> Array:
        """Return ψ at the place t."""
        return self.equation.run(_displaced, self.psi, self.direction, self.scaling(t)[0], float(t))[0]

    def energy_and_slope(self, t: float) -> tuple[float, float]:
        """Return the objective at the place t, and its derivative by t."""
        factors, populations = self.scaling(t)
        overlaps = factors**2 * (np.array([1, 2 * t, t * t]) @ self.quadratic_form)
        energy = overlaps.sum()
        along_direction = factors * (self.quadratic_form[1] + t * self.quadratic_form[2])
        if self.has_local_terms:
            local = self.equation.run(_local_terms_on_line, self.psi, self.direction, factors, float(t))[1]
            local_energy, local_overlaps, local_along_direction = local
            energy = energy + local_energy
            overlaps = overlaps + local_overlaps
            along_direction = along_direction + local_along_direction
        multipliers = self.constraints.normal_matrix(populations) @ overlaps
        of_constraints = multipliers * factors * (self.norms[1] + t * self.norms[2])
        return float(energy), float(2 * factors @ (along_direction - of_constraints))

    def first_minimum(self, energy: float, slope: float, t: float, noise: float) -> float:
        """Find the first minimum by secants of the slope: near a solution, differences of energy are round-off.

        Args:
            energy: The objective at t = 0.
            slope: Its derivative there, which is negative.
            t: The first place to try.
            noise: The round-off of the objective.
        """
        longest = 1 / float(self.norms[2].sum()) ** 0.5  # at which the change is as large as ψ
        low = 0.0
        low_energy = energy
        low_slope = slope
        high = longest
        t = min(t, longest / 3)
        for _ in range(_MOST_TRIALS):
            trial_energy, trial_slope = self.energy_and_slope(t)
            if not trial_energy <= low_energy + noise:
                high = t
                t = low + (t - low) / 4
                continue
            curves_up = trial_slope > low_slope
            secant_zero = low + (t - low) * low_slope / (low_slope - trial_slope) if curves_up else 4 * t
            estimate = min(secant_zero, (t + high) / 2)
            is_parabola = curves_up and max(estimate, t) < 1e-4 * longest
            if abs(trial_slope) < -0.5 * slope or is_parabola:
                return estimate
            if trial_slope > 0:
                high = t
            elif t > longest / 2:
                return t
            else:
                low = t
                low_energy = trial_energy
                low_slope = trial_slope
            t = min(estimate, 10 * t)
        return low


class Minimiser:
    """Moves ψ down an objective, under constraints. `psi`, `work` and `memory` are its whole state."""

    def __init__(
        self,
        equation: Equation,
        constraints: Constraints,
        objective: Objective,
        psi: Array,
        work: WorkFields,
        memory: MinimiserMemory,
    ) -> None:
        self.equation = equation
        self.constraints = constraints
        self.objective = objective
        self.psi = psi
        self.work = work
        self.memory = memory

    @classmethod
    def begin(cls, equation: Equation, constraints: Constraints, objective: Objective, psi: Array) -> "Minimiser":
        """Start from ψ, scaled to the constraints."""
        linear_action, populations = equation.run(_apply_linear, objective, psi)
        factors = constraints.factors(np.asarray(populations))
        psi, work = equation.run(_first_fields, psi, linear_action, factors)[0]
        return cls(equation, constraints, objective, psi, work, MinimiserMemory(np.asarray(factors**2 * populations)))

    def line(self, direction: Array) -> Line:
        """Return the curve from ψ along a direction."""
        linear_direction, (norms, form) = self.equation.run(
            _line_products, self.objective, self.psi, self.work.linear_action, direction
        )
        return Line(
            equation=self.equation,
            constraints=self.constraints,
            has_local_terms=self.objective.has_local_terms,
            psi=self.psi,
            direction=direction,
            linear_direction=linear_direction,
            norms=np.array(norms),
            quadratic_form=np.array(form),
        )

    def step(self, kinetic: float, goal: float) -> Iterate:
        """Measure ψ, and move it unless its decrement meets `goal`. `kinetic` is the preconditioner's least shift."""
        memory = self.memory
        memory.count += 1
        if memory.count % _REFRESH_EVERY == 0:
            self.work = self.work._replace(linear_action=self.equation.run(_apply_linear, self.objective, self.psi)[0])
        normal_matrix = self.constraints.normal_matrix(memory.populations)
        (direction, gradient), proposal = self.equation.run(
            _propose, self.objective, self.psi, self.work, normal_matrix, float(kinetic), float(memory.last_decrement)
        )
        self.work = WorkFields(self.work.linear_action, direction, gradient)
        line = self.line(direction)
        iterate = Iterate(
            local_energies=np.array(proposal.local_energies),
            linear_energy=float(line.quadratic_form[0].sum()),
            chemical_potential=float(proposal.overlaps.sum()),
            multipliers=np.asarray(proposal.multipliers),
            residual=float(proposal.residual),
            decrement=float(self.constraints.minority_weights @ proposal.decrements),
        )
        memory.last_decrement = np.inf
        if iterate.decrement > goal and proposal.slope < 0:
            noise = 1e-12 * (abs(iterate.linear_energy) + np.abs(iterate.local_energies).sum() + kinetic)
            if t := line.first_minimum(iterate.energy, float(proposal.slope), memory.step_length, noise):
                self._move(line, t)
                memory.last_decrement = float(proposal.decrements.sum())
                memory.step_length = t
        return iterate

    def _move(self, line: Line, t: float) -> None:
        factors, self.memory.populations = line.scaling(t)
        linear_action = self.equation.run(_displaced, self.work.linear_action, line.linear_direction, factors, t)[0]
        self.work = self.work._replace(linear_action=linear_action)
        self.psi = line.state_at(t)
