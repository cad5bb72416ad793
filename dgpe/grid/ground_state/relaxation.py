"""One relaxation on one grid: how its steps are taken, when they are examined, and when they have done their work.

It begins in single precision if the minimum need not be unique, since it may then take thousands of steps.
"""

from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.adaptivity.diagnostics import Marginals, diagnose, marginals_of, sum_marginals
from dgpe.grid.equation import Equation
from dgpe.grid.ground_state.descent_state import BestSoFar, DescentState, Purpose
from dgpe.grid.ground_state.policy import LEAST_GAIN, UNRESOLVED_TAIL, RefinementPolicy
from dgpe.grid.solvers import magnetic
from dgpe.grid.solvers.minimiser import MOST_STEPS_AT_ONCE, Energy, Iterate, Minimiser, StepLimits, WorkFields

_EARLY_REVIEWS = (1, 9, 17)  # the steps after which the state is examined, besides one in `MOST_STEPS_AT_ONCE`
_MAGNETIC_FROM = MOST_STEPS_AT_ONCE + 1  # the step by which the errors at short waves are gone
_SHAPING_STEPS = 64  # after which a state shows how wide it is, and whether its grid is plainly too coarse
_PATIENCE = 300  # steps without progress, after which a relaxation has stalled
_PATIENCE_ON_A_SLOPE = 100
_MOST_STEPS = 20_000
_NEAR_THE_END = 300  # times the goal: the decrement at which a polish is measured once before its end
_LEAST_SINGLE_DECREMENT = 3e-12  # over the scale: what single precision reaches with ease


class Review(NamedTuple):
    """What an examination has found."""

    has_shape: bool  # whether the state is near enough to its end for a look at its size
    is_done: bool
    is_spent: bool  # whether it is done for lack of progress
    is_near_the_end: bool  # whether a polish has come to where it is measured once before its end


class Relaxation:
    """Minimises the energy, and keeps the numbers of the policy's `state` up to date."""

    def __init__(self, policy: RefinementPolicy, minimiser: Minimiser) -> None:
        self.policy = policy
        self.state = policy.state
        self.problem = policy.context.problem
        self.minimiser = minimiser

    @classmethod
    def begin(cls, policy: RefinementPolicy, equation: Equation, psi: Array) -> "Relaxation":
        """Start from ψ."""
        minimiser = Minimiser.begin(equation, Energy(), psi)
        state = policy.state
        state.relaxation = minimiser.memory
        state.earlier = None
        state.extra_steps = None
        state.best = BestSoFar()
        state.diagnostics = diagnose(equation, marginals_of(equation, minimiser.psi), None)
        state.in_single_precision = not equation.problem.is_convex
        state.is_magnetic = False
        return cls(policy, minimiser)

    @staticmethod
    def resumed_minimiser(state: DescentState, equation: Equation, psi: Array, work: WorkFields | None) -> Minimiser:
        """Return the minimiser of a relaxation that was saved."""
        assert state.relaxation is not None
        return Minimiser.resume(equation, _objective(state.is_magnetic), psi, work, state.relaxation)

    def advance(self, most: int) -> tuple[list[Iterate], Review | None]:
        """Take some steps, and examine the state if that is due after the last."""
        state = self.state
        minimiser = self.minimiser
        first = minimiser.steps
        next_review = self._next_review(first)
        limits = StepLimits(state.diagnostics.kinetic, self.policy.goal, self._halt(), min(most, next_review - first))
        iterates, marginals = self._take_steps(limits, ends_in_review=first + limits.steps == next_review)
        if not iterates:
            self._leave_single_precision()
            return self.advance(most)
        for step, iterate in enumerate(iterates, first + 1):
            self._note_progress(iterate, step)
        last = iterates[-1]
        is_due = last.is_finite and (last.decrement <= limits.halt or minimiser.steps == next_review)
        review = None
        if is_due:
            review = self._review(last, limits, marginals or marginals_of(minimiser.equation, minimiser.psi))
        state.relaxation = minimiser.memory
        return iterates, review

    def _take_steps(self, limits: StepLimits, ends_in_review: bool) -> tuple[list[Iterate], Marginals | None]:
        """If a review is sure to follow, a device sums up the state at once, so that its host waits only once."""
        equation = self.minimiser.equation
        fields, numbers = self.minimiser.launch(limits, self.state.in_single_precision)
        with np.errstate(all="ignore"):
            marginals = equation.launch(sum_marginals, fields[0])[1] if ends_in_review else None
        fields, (numbers, marginals) = equation.space.awaited((fields, (numbers, marginals)))
        return self.minimiser.finish((fields, numbers), self.state.in_single_precision), marginals

    def _next_review(self, steps: int) -> int:
        """Return the number of the next step after which the state is examined, whatever its decrement."""
        regular = steps + MOST_STEPS_AT_ONCE - (steps - 1) % MOST_STEPS_AT_ONCE
        end_of_extra_steps = [self.state.extra_steps.last_step] if self.state.extra_steps else []
        return min(step for step in (*_EARLY_REVIEWS, regular, *end_of_extra_steps) if step > steps)

    def _halt(self) -> float:
        """Return the decrement at which the state is examined: the goal, or one on the way that calls for action."""
        state = self.state
        halt = self.policy.goal
        if state.purpose is Purpose.POLISH and not state.earlier and halt <= self.policy.finest_goal:
            halt = _NEAR_THE_END * self.policy.finest_goal
        if state.in_single_precision:
            halt = max(halt, _LEAST_SINGLE_DECREMENT * state.diagnostics.scale)
        return halt

    def _review(self, iterate: Iterate, limits: StepLimits, marginals: Marginals) -> Review:
        """Examine the state after a step that was taken under these limits, and choose how the next are taken."""
        state = self.state
        steps = self.minimiser.steps
        is_on_slope = self._is_on_gentle_slope(iterate)
        patience = _PATIENCE_ON_A_SLOPE if is_on_slope else _PATIENCE
        is_spent = steps > state.best.step + patience or steps >= _MOST_STEPS
        state.diagnostics = diagnose(self.minimiser.equation, marginals, iterate)
        has_shape = steps > _SHAPING_STEPS
        has_arrived = iterate.decrement <= min(limits.goal, 2 * self.policy.goal)  # which the diagnostics may lower
        has_halted = iterate.decrement <= limits.halt
        is_pinned = has_shape and state.diagnostics.tail > UNRESOLVED_TAIL and not state.obstacle
        is_near_the_end = has_halted and iterate.decrement > limits.goal and not state.in_single_precision

        if state.is_magnetic and has_arrived:  # the usual preconditioner has the last word
            self._set_magnetic(False)
            has_arrived = False
        elif steps == _MAGNETIC_FROM and not state.extra_steps:
            self._set_magnetic(magnetic.suits(self.problem, state.diagnostics.kinetic, iterate.linear_energy))
        if state.in_single_precision and (has_halted or is_spent or is_pinned):
            self._leave_single_precision()
            if is_spent and not is_on_slope:  # which may be the fault of round-off
                state.best = BestSoFar(step=steps)
                is_spent = False
        is_done = has_arrived or is_spent or is_pinned
        return Review(has_shape or is_done, is_done, is_spent, is_near_the_end)

    def _set_magnetic(self, is_magnetic: bool) -> None:
        if is_magnetic != self.state.is_magnetic:
            self.state.is_magnetic = is_magnetic
            self.minimiser.change_preconditioner(_objective(is_magnetic))

    def _leave_single_precision(self) -> None:
        self.minimiser.restore_digits()
        self.state.in_single_precision = False

    def _is_on_gentle_slope(self, iterate: Iterate) -> bool:
        """Tell whether the state is past the goal of a start, and goes on only while the energy falls.

        That holds for an assessment, and for the polish of a pattern on a grid that is too coarse to be its last.
        """
        state = self.state
        if state.purpose is Purpose.POLISH:
            tail = state.diagnostics.tail
            is_passing = not self.problem.is_convex and tail > 3 * self.policy.tolerance and not state.obstacle
            return is_passing and iterate.decrement < 1e-3 * tail * state.diagnostics.scale
        return state.purpose is Purpose.ASSESS and iterate.decrement < self.policy.finest_goal

    def _note_progress(self, iterate: Iterate, step: int) -> None:
        state = self.state
        best = state.best
        is_on_slope = self._is_on_gentle_slope(iterate)
        resolution = (
            state.diagnostics.tail if is_on_slope and state.purpose is Purpose.POLISH else self.policy.tolerance
        )
        gain = best.later_gain + iterate.gain
        has_gained = gain > LEAST_GAIN * resolution * state.diagnostics.scale
        has_converged_further = iterate.decrement < 0.5 * best.decrement and not is_on_slope
        if has_gained or has_converged_further:
            state.best = BestSoFar(min(best.decrement, iterate.decrement), step)
        else:
            state.best = BestSoFar(best.decrement, best.step, gain)


def _objective(is_magnetic: bool) -> Energy:
    return magnetic.TurningEnergy() if is_magnetic else Energy()
