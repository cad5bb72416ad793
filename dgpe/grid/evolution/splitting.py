"""Time steps, as alternating **drifts** under the free kinetic energy and **kicks** by all other terms.

The weights are those of the method SRKN₆ᵇ of order four in Blanes and Moan, "Practical symplectic partitioned
Runge–Kutta and Runge–Kutta–Nyström methods". Time passes in the drifts, so a kick has the Hamiltonian of one instant.

In the loop ψ is held as its **parts**: the real parts of all components, and then the imaginary ones. XLA makes vector
code of real arithmetic only.
"""

from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array
from dgpe.control import while_loop
from dgpe.grid.axis import Axis
from dgpe.grid.basis import Basis
from dgpe.grid.equation import Equation
from dgpe.grid.evolution.driven import Drive
from dgpe.grid.operators import GridWave
from dgpe.grid.space import Space
from dgpe.model.schedule import Schedule
from dgpe.model.terms.base import Term, add

MOST_STEPS = 24  # of one program
_FIRST_DRIFTS = [0.245298957184271, 0.604872665711080]
_FIRST_KICKS = [0.0829844064174052, 0.396309801498368, -0.0390563049223486]
_DRIFTS = np.array([*_FIRST_DRIFTS, *[0.5 - sum(_FIRST_DRIFTS)] * 2, *_FIRST_DRIFTS[::-1]])
_KICKS = np.array([*_FIRST_KICKS, 1 - 2 * sum(_FIRST_KICKS), *_FIRST_KICKS[::-1]])
LONGEST_KICK = float(_KICKS.max())  # as a share of the step
_GAUSS_NODES = (1 + np.array([-1, 1]) / np.sqrt(3)) / 2
_MARGIN = 2e-9  # of the duration, by which a kick stays on its own side of a jump in time
_POWER_ITERATIONS = 6


class Stages(NamedTuple):
    """Some steps: a kick, and then pairs of a drift and a kick. Arrays are padded to a fixed length."""

    length: Array  # the number of drifts
    kinds: Array  # (stages,): the number of each among the distinct drifts
    drifts: Array  # (kinds, components): the integral of 1/2m over its time
    factors: tuple[Array, ...]  # (kinds, 2, components, size) for each axis: the cosine and the sine of k² times that
    kicks: Array  # (stages + 1,): the time of each
    rows: Array  # (stages + 1, …): the schedule's row for each kick


def stages_between(schedule: Schedule, basis: Basis, start: float, end: float, steps: int, is_twin: bool) -> Stages:
    """Lay out so many equal steps. The last kick of each is one with the first of the next."""
    length = (end - start) / steps
    drifts = length * np.tile(_DRIFTS, steps)
    kicks = length * np.append(np.tile(_KICKS[:-1], steps), _KICKS[-1])
    kicks[len(_DRIFTS) : -1 : len(_DRIFTS)] *= 2
    margin = min(_MARGIN * schedule.duration, (end - start) / 4)
    times = np.clip(start + np.append(0, np.cumsum(drifts)), start + margin, end - margin)

    def padded(array: np.ndarray) -> np.ndarray:
        return np.concatenate([array, np.zeros(((MOST_STEPS - steps) * len(_DRIFTS), *array.shape[1:]), array.dtype)])

    if schedule.masses:
        at_nodes = [1 / schedule.masses.of(schedule.rows(times[:-1] + node * np.diff(times))) for node in _GAUSS_NODES]
        kinds = np.arange(len(drifts))
        durations = padded(drifts[:, None] * np.mean(at_nodes, axis=0) / 2)
    else:
        kinds = np.tile([0, 1, 2, 2, 1, 0], steps)
        durations = drifts[:3, None] / (2 * schedule.problem.masses)
    factors = []
    for axis in basis.axes:
        wavenumbers = np.minimum(axis.wavenumbers, highest_of_twin(axis)) if is_twin else axis.wavenumbers
        angles = durations[..., None] * wavenumbers**2
        factors.append(np.stack([np.cos(angles), np.sin(angles)], axis=1))
    rows = padded(schedule.rows(times))
    return Stages(np.array(len(drifts)), padded(kinds), durations, tuple(factors), padded(kicks), rows)


def highest_of_twin(axis: Axis) -> float:
    """Return the wavenumber that the twin gives the highest sixth, so that it goes wrong as far as they matter.

    To remove them instead would amplify the waves with which the interaction pairs them.
    """
    return float(axis.wavenumbers[-1 - axis.highest_sixth])


class _KickedWave(GridWave):
    """ψ as a kick sees it: the Laplacian is the drift's."""

    def laplacian(self) -> Array:
        return np.zeros(())


def _is_free(term: Term) -> bool:
    return term.is_basic and term.order == 2


def _kick_terms(equation: Equation, psi: Array) -> tuple[Array, Array | None]:
    """Return the field that multiplies ψ, and any further action."""
    wave = _KickedWave(equation, psi, is_measured=False)
    values = [term(wave) for term in equation.terms if not _is_free(term)]
    actions = [value.action for value in values if value.action is not None]
    return add(value.field for value in values), add(actions) if actions else None


def _parted(space: Space, psi: Array) -> Array:
    return space.xp.concatenate([psi.real, psi.imag])


def _joined(parts: Array) -> Array:
    real, imaginary = parts.reshape(2, -1, *parts.shape[1:])
    if isinstance(parts, np.ndarray):
        return real + 1j * imaginary
    from jax import lax

    return lax.complex(real, imaginary)


def _turned(space: Space, parts: Array, cosine: Array, sine: Array) -> Array:
    """Multiply by cosine − i·sine."""
    real, imaginary = parts.reshape(2, -1, *parts.shape[1:])
    return space.xp.concatenate([cosine * real + sine * imaginary, cosine * imaginary - sine * real])


def _kick(equation: Equation, parts: Array, time: Array) -> Array:
    """Fields keep the densities, and so turn the phases exactly.

    Any further action takes a step of Runge and Kutta's method of order four, in the frame of the first field.
    """
    space = equation.space
    psi = _joined(parts)
    field, action = _kick_terms(equation, psi)
    if action is None:
        return _turned(space, parts, *space.cosine_and_sine(time * field))
    cosine, sine = space.cosine_and_sine(time / 2 * field)
    half_turn = cosine - 1j * sine

    def change(state: Array) -> Array:
        own_field, own_action = _kick_terms(equation, state)
        return -1j * time * add([(own_field - field) * state, own_action])

    middle = half_turn * psi
    first = -1j * time * half_turn * action
    second = change(middle + first / 2)
    third = change(middle + second / 2)
    fourth = change(half_turn * (middle + third))
    return _parted(space, half_turn * (middle + first / 6 + (second + third) / 3) + fourth / 6)


def _drift(equation: Equation, parts: Array, stages: Stages, kind: Array) -> Array:
    """Turn each wave by its kinetic energy. That is a sum over the axes, unless the problem has a projection."""
    space = equation.space
    xp = space.xp
    if (squares := equation.numbers.projected_square) is not None:
        angles = space.per_component(stages.drifts[kind]) * squares
        even, odd = (space.convolved(part(angles), _joined(parts), space.basis.shape) for part in (xp.cos, xp.sin))
        return _parted(space, even - 1j * odd)
    lines = [
        [xp.concatenate([space.line(line, index, transposed=True) for line in part]) for part in factors[kind]]
        for index, factors in enumerate(stages.factors)
    ]
    cosine, sine = lines[0]
    for own_cosine, own_sine in lines[1:]:
        cosine, sine = cosine * own_cosine - sine * own_sine, cosine * own_sine + sine * own_cosine
    return space.synthesis(_turned(space, space.analysis(parts), cosine, sine))


class _Loop(NamedTuple):
    kick: Array  # the number of the next
    parts: Array
    fields: list[Array]  # of that kick. If they were made in it, XLA would compute them anew for each use.


class Splitting(NamedTuple):
    """Its methods are programs."""

    drive: Drive

    def take_steps(self, equation: Equation, psi: Array, stages: Stages) -> tuple[Array, None]:
        """Carry ψ through the stages."""

        def next_stage(now: _Loop) -> _Loop:
            drifted = _drift(equation, now.parts, stages, stages.kinds[now.kick - 1])
            return kicked(now._replace(parts=drifted))

        def kicked(now: _Loop) -> _Loop:
            parts = _kick(self.drive.at(equation, stages.rows[now.kick], now.fields), now.parts, stages.kicks[now.kick])
            next_row = stages.rows[space.xp.minimum(now.kick + 1, stages.length)]
            return _Loop(now.kick + 1, parts, self.drive.fields(equation, next_row))

        space = equation.space
        first = _Loop(space.xp.int64(0), _parted(space, psi), self.drive.fields(equation, stages.rows[0]))
        return _joined(
            while_loop(space.xp, lambda now: now.kick <= stages.length, next_stage, kicked(first)).parts
        ), None

    def fastest_rates(self, equation: Equation, psi: Array, row: Array) -> tuple[None, tuple[Array, Array]]:
        """Estimate the mean field ρ ∂field/∂ρ near its peak, and the largest eigenvalue of the action in a kick."""
        space = equation.space
        equation = self.drive.at(equation, row)
        wave = GridWave(equation, psi)
        stiffness = space.xp.abs(add(term.stiffness(wave) for term in equation.local_terms))
        first, second = space.total([wave.mean(stiffness), wave.mean(stiffness**2)])
        has_action = _kick_terms(equation, psi)[1] is not None
        return None, (1.5 * second / (first + 1e-300), _largest_eigenvalue(equation) if has_action else 0 * first)


def _largest_eigenvalue(equation: Equation) -> Array:
    space = equation.space
    xp = space.xp
    lines = [np.random.default_rng(index).normal(size=axis.size) for index, axis in enumerate(space.axes)]
    angles = add(space.line(10 * line, index) for index, line in enumerate(lines))
    noise = xp.cos(angles**2 + space.per_component(np.arange(equation.problem.components))) * space.line(lines[0], 0)

    def size(field: Array) -> Array:
        return xp.sqrt(space.total(space.real_dots(field, field).sum())) + 1e-300

    def next_power(now: tuple[Array, Array]) -> tuple[Array, Array]:
        # So faint a field feels only the terms that are linear.
        return now[0] + 1, 1e20 * add([_kick_terms(equation, 1e-20 * now[1] / size(now[1]))[1]])

    return size(while_loop(xp, lambda now: now[0] < _POWER_ITERATIONS, next_power, (xp.int64(0), noise + 0j))[1])
