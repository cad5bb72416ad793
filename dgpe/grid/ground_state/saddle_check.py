"""Whether a relaxed state is a minimum: find the Hessian's softest mode and, if that is soft, try the way along it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.equation import Equation
from dgpe.grid.ground_state.descent_state import DescentState, Purpose
from dgpe.grid.ground_state.policy import SEARCH_TOLERANCE, RefinementPolicy
from dgpe.grid.multistart.signature import SOFT
from dgpe.grid.solvers.minimiser import Minimiser, StepLimits, WorkFields
from dgpe.grid.solvers.soft_mode import RayleighQuotient, Scan, begin_mode_search, displaced, scan

_MOST_ESCAPES = 12
_LEAST_SADDLE_GAIN = 100  # over the least gain that counts at all, from which the state is surely a saddle point
_CURVATURE_SHARE = 1e-3  # to which the softest mode's curvature is found


class Verdict(NamedTuple):
    """What follows from a check: to relax again, or to keep the state."""

    relax_from: Array | None = None
    free_shift: float = 0.0  # how far the state can move along its softest mode at no measurable cost
    along_mode: Iterable[Array] = ()  # the states there, for a polish to measure


def begin(policy: RefinementPolicy, equation: Equation, psi: Array, last_mode: Array | None) -> Minimiser:
    """Return the minimiser that finds the mode: from that of the last check, or else from noise."""
    state = policy.state
    mode = last_mode
    if mode is None:
        ripples = policy.context.starts(state.basis).ripples(state.start, state.escapes, psi.dtype.kind == "c")
        mode = equation.space.build(lambda rows: state.basis.tabulate(ripples, rows))
    minimiser = begin_mode_search(equation, _quotient(state, equation, psi), mode, is_noise=last_mode is None)
    state.mode_search = minimiser.memory
    state.curvature = 0.0
    return minimiser


def resume(state: DescentState, equation: Equation, psi: Array, mode: Array, work: WorkFields | None) -> Minimiser:
    """Return the minimiser of a check that was saved."""
    assert state.mode_search is not None
    return Minimiser.resume(equation, _quotient(state, equation, psi), mode, work, state.mode_search)


def _quotient(state: DescentState, equation: Equation, psi: Array) -> RayleighQuotient:
    assert state.last is not None
    return RayleighQuotient.around(equation, psi, state.last.multipliers, state.diagnostics.kinetic)


def advance(state: DescentState, minimiser: Minimiser, most: int) -> int:
    """Take at most so many steps, and return their number. After the last, `state.mode_search` is None."""
    is_convex = minimiser.equation.problem.is_convex
    if is_convex:  # a tiny curvature then says how well the balance between wells is determined
        least_goal = 1e-15 * state.diagnostics.scale
        most_steps = 300
    else:
        least_goal = 1e-9 * state.diagnostics.scale
        most_steps = 100 if state.purpose is Purpose.POLISH else 40
    steps = max(1, min(most, most_steps - minimiser.steps))
    limits = StepLimits(state.diagnostics.kinetic, least_goal, least_goal, steps, share=_CURVATURE_SHARE)
    iterates = minimiser.advance(limits, not is_convex) or minimiser.advance(limits)
    state.curvature = iterates[-1].energy
    goal = max(_CURVATURE_SHARE * abs(state.curvature), least_goal)
    goes_on = iterates[-1].decrement > goal and minimiser.steps < most_steps
    state.mode_search = minimiser.memory if goes_on else None
    return len(iterates)


def judge(policy: RefinementPolicy, equation: Equation, psi: Array, mode: Array) -> Verdict:
    """Scan the energy along a soft mode. If that leads to another state, `state.curvature` becomes None."""
    state = policy.state
    is_convex = equation.problem.is_convex
    scale = state.diagnostics.scale
    curvature = state.curvature
    assert state.last is not None and curvature is not None
    if curvature >= SOFT * scale:
        return Verdict()
    noise = 3e-14 * (scale + abs(state.last.energy - equation.floor))
    scanned = scan(equation, psi, mode, noise)
    # A smaller gain may be the grid's own, which pins a free droplet or lattice.
    # A loose tolerance excuses no saddle: a straight line shows little of the fall along a curved valley.
    least_gain = max(0.1 * min(policy.tolerance, SEARCH_TOLERANCE), state.diagnostics.tail) * scale
    is_saddle = bool(scanned.gain > _LEAST_SADDLE_GAIN * least_gain)
    if scanned.gain > (0 if is_convex else least_gain) and state.escapes < _MOST_ESCAPES:
        state.escapes += 1
        if curvature < 0 and not is_convex:
            state.has_left_saddle |= is_saddle
            state.curvature = None
            state.before = None
        return Verdict(displaced(equation, psi, mode, scanned.best))
    if is_convex and state.tightening == 1:
        state.tightening = 0.5 * (curvature / (SOFT * scale)) ** 2 + 1e-30
        return Verdict(psi)
    state.is_saddle = is_saddle
    return _kept(state, equation, psi, mode, scanned)


def _kept(state: DescentState, equation: Equation, psi: Array, mode: Array, scanned: Scan) -> Verdict:
    place = float(np.clip(max(scanned.flat, scanned.best, key=abs), -1, 1))
    if state.purpose is not Purpose.POLISH:
        return Verdict(free_shift=abs(place))
    # Far along the mode a quantity may be back at its value, as when two wells have swapped their atoms.
    places = [place, 0.4 * place] if abs(place) > 0.1 else [place]
    states = (displaced(equation, psi, mode, t) for t in places)
    return Verdict(free_shift=abs(place), along_mode=states)
