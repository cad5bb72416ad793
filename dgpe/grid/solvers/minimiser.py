"""Preconditioned Riemannian conjugate gradients, on one grid.

It minimises the energy, or the Hessian's Rayleigh quotient. Both are a quadratic form ⟨ψ, Lψ⟩, to which the energy adds
its local terms. Lψ is carried along, so a line search needs no transform for it. The local terms are evaluated at the
line search's trial, and interpolated from there. One program takes many steps, so a device need not wait for its host.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from dgpe.arrays import Array
from dgpe.control import branch, choose, while_loop, with_row
from dgpe.grid.discretisation.space import Consumed
from dgpe.grid.equation import Equation
from dgpe.grid.operators import LocalTerms, apply_derivative_terms, evaluate_local_terms
from dgpe.grid.projections import allowed_part, tangent_part
from dgpe.grid.solvers.line_search import Line, Trial
from dgpe.grid.solvers.preconditioner import Preconditioner, apply_preconditioner, preconditioner_at
from dgpe.model.constraints import Constraints
from dgpe.model.terms.base import add

MOST_STEPS_AT_ONCE = 32
_RENEWAL_EVERY = 16  # steps, after which the local terms and the preconditioner are evaluated at ψ itself
_REFRESH_EVERY = 48  # steps, after which Lψ is computed anew, which removes the round-off that has gathered in it
_MOST_INTERPOLATION_ERROR = 0.01  # the error that interpolation may put into the residual, relative to that
_SCALARS = 6  # the fields of an `Iterate` that are no arrays
_INFINITE = np.array(np.inf)
_NOISE = {np.float32: 1e-5, np.float64: 1e-12}  # of an energy, relative to the size of its terms


class Objective(Protocol):
    """What is minimised. It is a tree of arrays, and its methods run inside a program."""

    @property
    def has_local_terms(self) -> bool:
        """Whether the equation's local terms are added to the quadratic form."""

    def constraints(self, equation: Equation) -> Constraints:
        """Return what the field that is varied must keep."""

    def apply_linear(self, equation: Equation, field: Array) -> Array:
        """Apply L."""

    def project(self, equation: Equation, field: Array) -> Array:
        """Return the part of a field along which the minimiser may move."""

    def preconditioner(
        self, equation: Equation, local: LocalTerms | None, multipliers: Array, kinetic: float
    ) -> Preconditioner:
        """Return the preconditioner for the next steps."""

    def precondition(self, equation: Equation, preconditioner: Preconditioner, field: Array) -> Array:
        """Apply that."""


class Energy(NamedTuple):
    """The objective E(ψ), for which L is the terms with derivatives."""

    @property
    def has_local_terms(self) -> bool:
        return True

    def constraints(self, equation: Equation) -> Constraints:
        return equation.problem.constraints

    def apply_linear(self, equation: Equation, field: Array) -> Array:
        return apply_derivative_terms(equation, field)

    def project(self, equation: Equation, field: Array) -> Array:
        return allowed_part(equation, field)

    def preconditioner(
        self, equation: Equation, local: LocalTerms | None, multipliers: Array, kinetic: float
    ) -> Preconditioner:
        assert local is not None
        return preconditioner_at(equation, local, multipliers, kinetic)

    def precondition(self, equation: Equation, preconditioner: Preconditioner, field: Array) -> Array:
        return apply_preconditioner(equation, preconditioner, field)


class WorkFields(NamedTuple):
    """The fields that a minimiser carries from step to step, besides ψ."""

    linear_action: Array  # Lψ
    direction: Array  # of the last step
    gradient: Array  # the preconditioned residual of the last step
    scaling: Array  # of the preconditioner
    local_action: Array | None = None  # the local terms' share of Hψ


class MinimiserMemory(NamedTuple):
    """The numbers that a minimiser carries from step to step."""

    populations: Array  # ∫|ψⱼ|²
    local_energies: Array  # of each local term, near ψ
    steps: Array = np.zeros(())  # taken so far
    last_decrement: Array = _INFINITE  # ⟨residual, gradient⟩ of the last step; infinite to forget its direction
    step_length: Array = np.ones(())  # of the last step, and the first trial of the next
    energy: Array = np.zeros(())  # the whole objective at ψ
    shift: Array = np.ones(())  # of the preconditioner
    action_error: Array = _INFINITE  # the error of the local action, over the shift


class Iterate(NamedTuple):
    """What a step has measured of ψ, before moving it."""

    energy: float
    chemical_potential: float
    residual: float  # ‖Hψ − μψ‖²
    # The same in the preconditioner's norm: about the energy that is still to be gained. Minorities count for more.
    decrement: float
    linear_energy: float  # ⟨ψ, Lψ⟩
    gain: float  # the fall of the objective in this step, from its slope, which round-off does not hide
    multipliers: np.ndarray  # μ of each component
    local_energies: np.ndarray  # of each local term

    @property
    def is_finite(self) -> bool:
        """Whether the step has met neither NaN nor an overflow."""
        return math.isfinite(self.decrement)

    @classmethod
    def from_row(cls, row: np.ndarray, components: int) -> "Iterate":
        """Read the numbers that a program has put side by side, in the order of the fields."""
        return cls._make([*row[:_SCALARS].tolist(), row[_SCALARS:][:components], row[_SCALARS + components :]])


class StepLimits(NamedTuple):
    """What a minimiser is told for its next steps."""

    kinetic: float  # the preconditioner's least shift
    goal: float  # a ψ whose decrement meets this is not moved
    halt: float  # no step follows one whose decrement meets this. It is at least the goal.
    steps: int  # the most to take, which is at most `MOST_STEPS_AT_ONCE`
    share: float = 0.0  # of the objective's value, that is a goal and a halt too


# What a program of steps returns: the new fields, with the new memory, a row for each iterate, and their number.
Steps = tuple[tuple[Array, WorkFields], tuple[MinimiserMemory, Array, Array]]


class _Progress(NamedTuple):
    """The state of the loop over steps."""

    psi: Array
    work: WorkFields
    memory: MinimiserMemory
    iterates: Array  # a row for each step of this program
    taken: Array
    goes_on: Array


def _first_fields(equation: Equation, objective: Objective, psi: Array) -> tuple[tuple[Array, WorkFields], Array]:
    """Scale ψ to the constraints. Return it with its work fields, and its populations."""
    space = equation.space
    populations = space.total(space.real_dots(psi, psi))
    factors = objective.constraints(equation).factors(populations)
    psi = space.per_component(factors) * psi
    zeros = space.xp.zeros_like(psi)
    work = WorkFields(objective.apply_linear(equation, psi), zeros, zeros, space.xp.zeros(psi.shape))
    return (psi, work._replace(local_action=zeros) if objective.has_local_terms else work), factors**2 * populations


def _renewed(
    equation: Equation, objective: Objective, kinetic: float, psi: Array, work: WorkFields, memory: MinimiserMemory
) -> tuple[WorkFields, MinimiserMemory]:
    """Evaluate at ψ itself all that the steps only update."""
    space = equation.space
    xp = space.xp
    is_due = (memory.steps + 1) % _REFRESH_EVERY == 0
    linear_action = branch(xp, is_due, lambda: objective.apply_linear(equation, psi), lambda: work.linear_action)
    local = evaluate_local_terms(equation, psi) if objective.has_local_terms else None
    shares = (space.real_dots(psi, linear_action), space.real_dots(psi, local.action) if local else xp.zeros(()))
    energies, linear_overlaps, local_overlaps = space.total((xp.array(local.energies if local else []), *shares))
    multipliers = objective.constraints(equation).normal_matrix(memory.populations) @ (linear_overlaps + local_overlaps)
    scaling, shift = objective.preconditioner(equation, local, multipliers, kinetic)
    work = WorkFields(linear_action, work.direction, work.gradient, scaling, local.action if local else None)
    energy = linear_overlaps.sum() + energies.sum()
    return work, memory._replace(
        local_energies=energies, energy=energy, shift=xp.float64(shift), action_error=xp.float64(0)
    )


class _Proposal(NamedTuple):
    """The next direction, with what was measured on the way to it."""

    direction: Array
    gradient: Array  # the preconditioned residual
    slope: Array  # of the objective along the direction
    overlaps: Array  # ⟨ψⱼ, Hψⱼ⟩
    multipliers: Array
    residual: Array  # its squared norm
    decrements: Array  # ⟨residual, gradient⟩ of each component


def _propose(
    equation: Equation, objective: Objective, psi: Array, work: WorkFields, memory: MinimiserMemory
) -> _Proposal:
    space = equation.space
    xp = space.xp
    normal_matrix = objective.constraints(equation).normal_matrix(memory.populations)
    action = add([work.linear_action, work.local_action])
    overlaps = space.total(space.real_dots(psi, action))
    multipliers = normal_matrix @ overlaps
    residual = space.per_component(-multipliers) * psi
    residual += action
    del action
    residual = objective.project(equation, residual)

    preconditioner = Preconditioner(work.scaling, memory.shift)
    gradient = objective.project(equation, objective.precondition(equation, preconditioner, residual))
    squares, decrements, with_last = space.total(
        [space.real_dots(residual, other) for other in (residual, gradient, work.gradient)]
    )
    # The lesser of Fletcher and Reeves's factor and Polak and Ribière's.
    momentum = xp.maximum(0, decrements.sum() - xp.maximum(with_last.sum(), 0)) / memory.last_decrement
    direction = space.rounded(momentum) * work.direction
    direction -= gradient
    # The energy does not depend on the phase of ψ. But the Hessian is only real-linear, so a mode's phase must turn.
    direction = tangent_part(equation, psi, normal_matrix, direction, keeps_phases=objective.has_local_terms)
    slope = 2 * space.total(space.real_dots(residual, direction).sum())
    return _Proposal(direction, gradient, slope, overlaps, multipliers, squares.sum(), decrements)


def _interpolated(line: Line, start: Trial, trial: Trial, t: Array, action_error: Array) -> tuple[Array | None, Array]:
    """Return the local action at the place t, from those at the start and at a trial, and its error."""
    space = line.equation.space
    share = choose(space.xp, t > 0, t / trial.place, t)
    action = None
    if trial.local_action is not None and start.local_action is not None:
        action = trial.local_action - start.local_action
        action *= space.rounded(share)
        action += start.local_action
    of_curvature = t * space.xp.abs(t - trial.place) * line.norms.square.sum()
    return action, space.xp.abs(1 - share) * action_error + of_curvature + share * np.finfo(space.precision).eps


def _step(equation: Equation, objective: Objective, limits: StepLimits, now: _Progress) -> _Progress:
    """Measure ψ, and move it to the lowest point along the next conjugate direction."""
    space = equation.space
    xp = space.xp
    constraints = objective.constraints(equation)
    psi, work, memory = now[:3]
    is_trusted = memory.action_error**2 * memory.shift < _MOST_INTERPOLATION_ERROR**2 * memory.last_decrement
    is_current = is_trusted & ((memory.steps + 1) % _RENEWAL_EVERY != 0)
    renewed = partial(_renewed, equation, objective, limits.kinetic, psi, work, memory)
    work, memory = branch(xp, is_current, lambda: (now.work, now.memory), renewed)

    proposal = _propose(equation, objective, psi, work, memory)
    direction = proposal.direction
    actions = (work.linear_action, objective.apply_linear(equation, direction))
    line = Line.through(equation, constraints, objective.has_local_terms, (psi, direction), actions)
    linear_energy = line.form.constant.sum()
    decrement = constraints.minority_weights @ proposal.decrements
    is_far = decrement > limits.share * xp.abs(memory.energy)
    slope = choose(xp, is_far & (decrement > limits.goal), proposal.slope, xp.float64(0))
    start = Trial(xp.float64(0), memory.energy, slope, memory.local_energies, work.local_action)
    noise = _NOISE[space.precision] * (abs(linear_energy) + xp.abs(memory.local_energies).sum() + limits.kinetic)
    t, trial = line.first_minimum(start, memory.step_length, noise)

    factors, populations = line.scaling(t)
    local_action, action_error = _interpolated(line, start, trial, t, memory.action_error)
    energy = trial.energy + (t - trial.place) * trial.slope / 2  # since the slope falls to zero at t
    steps = memory.steps + 1
    moved = MinimiserMemory(
        populations, trial.local_energies, steps, proposal.decrements.sum(), t, energy, memory.shift, action_error
    )
    stayed = memory._replace(steps=steps, last_decrement=xp.float64(np.inf), action_error=xp.float64(np.inf))
    linear_action = line.displaced(*actions, factors, t)
    gain = -t * slope / 2
    scalars = xp.array([memory.energy, proposal.overlaps.sum(), proposal.residual, decrement, linear_energy, gain])
    row = xp.concatenate([scalars, proposal.multipliers, memory.local_energies])
    return _Progress(
        psi=line.displaced(psi, direction, factors, t),
        work=WorkFields(linear_action, direction, proposal.gradient, work.scaling, local_action),
        memory=choose(xp, t > 0, moved, stayed),
        iterates=with_row(now.iterates, now.taken, row),
        taken=now.taken + 1,
        goes_on=(now.taken + 1 < limits.steps) & is_far & (decrement > limits.halt) & (decrement < np.inf),
    )


def _take_steps(
    equation: Equation,
    objective: Objective,
    psi: Array,
    work: Consumed[WorkFields],
    memory: MinimiserMemory,
    limits: StepLimits,
) -> Steps:
    xp = equation.space.xp
    columns = _SCALARS + equation.problem.components + len(memory.local_energies)
    first = _Progress(psi, work.fields, memory, xp.zeros((MOST_STEPS_AT_ONCE, columns)), xp.int64(0), xp.bool_(True))
    last = while_loop(xp, lambda now: now.goes_on, partial(_step, equation, objective, limits), first)
    return (last.psi, last.work), (last.memory, last.iterates, last.taken)


def _take_single_steps(
    equation: Equation,
    objective: Objective,
    psi: Array,
    work: Consumed[WorkFields],
    memory: MinimiserMemory,
    limits: StepLimits,
) -> Steps:
    """Take the steps in single precision. The fields come and go in double, which loses nothing."""
    single = equation.in_single_precision()
    objective, psi, work = single.space.rounded_tree((objective, psi, work))
    fields, numbers = _take_steps(single, objective, psi, work, memory, limits)
    return equation.space.rounded_tree(fields), numbers


@dataclass
class Minimiser:
    """Moves ψ down an objective. `psi`, `work` and `memory` are its whole state."""

    equation: Equation
    objective: Objective
    psi: Array
    work: WorkFields
    memory: MinimiserMemory

    @classmethod
    def begin(cls, equation: Equation, objective: Objective, psi: Array, steps: int = 0) -> "Minimiser":
        """Start from ψ, scaled to the constraints, and count on from this number of steps."""
        (psi, work), populations = equation.run(_first_fields, objective, psi)
        local_energies = np.zeros(len(equation.local_terms) if objective.has_local_terms else 0)
        return cls(equation, objective, psi, work, MinimiserMemory(populations, local_energies, np.array(steps)))

    @classmethod
    def resume(
        cls, equation: Equation, objective: Objective, psi: Array, work: WorkFields | None, memory: MinimiserMemory
    ) -> "Minimiser":
        """Go on from a state whose work fields may be on the host. Without them, begin anew from where it is."""
        if work is None:
            return cls.begin(equation, objective, psi, int(memory.steps))
        adopted = WorkFields(*(equation.space.adopt(field) for field in work if field is not None))
        return cls(equation, objective, psi, adopted, memory)

    def change_preconditioner(self, objective: Objective) -> None:
        """Go on with the same function, under an objective with another preconditioner."""
        self.objective = objective
        self.memory = self.memory._replace(last_decrement=_INFINITE, action_error=_INFINITE)

    def restore_digits(self) -> None:
        """After steps in single precision, meet the constraints and compute Lψ to all digits. The direction stays."""
        fresh = Minimiser.begin(self.equation, self.objective, self.psi)
        self.psi = fresh.psi
        self.work = self.work._replace(linear_action=fresh.work.linear_action)
        self.memory = self.memory._replace(populations=fresh.memory.populations, action_error=_INFINITE)

    @property
    def steps(self) -> int:
        """The number of steps so far."""
        return int(self.memory.steps)

    def advance(self, limits: StepLimits, in_single_precision: bool = False) -> list[Iterate]:
        """Take steps, and return what each has measured. How they are divided among calls makes no difference.

        If single precision overflows, no step is taken, and the list is empty.
        """
        return self.finish(self.equation.space.awaited(self.launch(limits, in_single_precision)), in_single_precision)

    def launch(self, limits: StepLimits, in_single_precision: bool) -> Steps:
        """Begin `advance`, without waiting for a device."""
        program = _take_single_steps if in_single_precision else _take_steps
        memory = MinimiserMemory._make(np.array(entry, float) for entry in self.memory)
        limits = StepLimits._make(np.array(limits, float))
        with np.errstate(all="ignore"):
            return self.equation.launch(program, self.objective, self.psi, Consumed(self.work), memory, limits)

    def finish(self, steps: Steps, in_single_precision: bool) -> list[Iterate]:
        """End it, with steps that have been awaited."""
        fields, (memory, rows, taken) = steps
        rows = np.asarray(rows)[: int(taken)]
        if in_single_precision and not np.isfinite(rows).all():
            self._begin_anew()
            return []
        self.psi, self.work = fields
        self.memory = memory
        return [Iterate.from_row(row, self.equation.problem.components) for row in rows]

    def _begin_anew(self) -> None:
        """Replace the work fields that failed steps have consumed."""
        fresh = Minimiser.begin(self.equation, self.objective, self.psi, self.steps)
        self.psi = fresh.psi
        self.work = fresh.work
        self.memory = fresh.memory
