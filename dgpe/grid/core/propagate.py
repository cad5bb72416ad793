"""Time steps, as alternating **drifts** under the free kinetic energy and **kicks** by all other terms.

The weights are those of the method SRKN₆ᵇ of order four in Blanes and Moan, "Practical symplectic partitioned
Runge–Kutta and Runge–Kutta–Nyström methods". Time passes in the drifts, so a kick has the Hamiltonian of one instant.

Losses and pumps are part of the kicks, and damping is part of both. Two drifts of each step go backwards in time, where
damping amplifies the short waves. So a step must be short enough for that: see `MOST_DAMPING`.
"""

from itertools import starmap
from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array, ArrayLibrary
from dgpe.control import repeat
from dgpe.formulas.varying import varies
from dgpe.grid.core.drift import drift_along, drifting_wavenumbers, joined, parted
from dgpe.grid.core.kick import kick
from dgpe.grid.core.numbers import family_of, for_row, varying_fields
from dgpe.grid.core.rates import field_and_action, group_sums
from dgpe.grid.discretisation.axis import Axis
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.comoving import Comoving
from dgpe.grid.equation import Equation
from dgpe.grid.operators import GridWave
from dgpe.model.family import Family, ParameterPath
from dgpe.model.terms.base import add

_FIRST_DRIFTS = [0.245298957184271, 0.604872665711080]
_FIRST_KICKS = [0.0829844064174052, 0.396309801498368, -0.0390563049223486]
_DRIFTS = np.array([*_FIRST_DRIFTS, *[0.5 - sum(_FIRST_DRIFTS)] * 2, *_FIRST_DRIFTS[::-1]])
_KICKS = np.array([*_FIRST_KICKS, 1 - 2 * sum(_FIRST_KICKS), *_FIRST_KICKS[::-1]])
LONGEST_KICK = float(_KICKS.max())  # as a share of the step
MOST_DAMPING = 4  # of the shortest wave in one step, as an exponent. It then grows 17-fold at most, and falls again.
_GAUSS_NODES = (1 + np.array([-1, 1]) / np.sqrt(3)) / 2
_POWER_ITERATIONS = 6


class Stages(NamedTuple):
    """Some steps: a kick, and then pairs of a drift and a kick. Arrays may be padded."""

    length: Array | int  # the number of drifts
    kinds: Array  # (stages,): the number of each among the distinct drifts
    drifts: Array  # (kinds, components): the integral of (1 − iγ)/2m over its time
    factors: tuple[Array, ...]  # (kinds, 2, components, size) for each axis: `_drift_factors` of k² times that
    kicks: Array  # (stages + 1,): the time of each
    rows: Array  # (stages + 1, …): the family's row for each kick
    times: Array  # (stages + 1,): the instant of each kick
    comoving: Comoving | None = None  # the coordinates at each kick
    kernels: tuple[dict[str, Array], ...] = ()  # for a few sizes of a comoving grid
    kernel_weights: Array | None = None  # (stages + 1, sizes): their share in each kick
    turn: Array | complex = 1.0  # the factor on ψ from the equation's floor, which no kick of a closed system has
    absorber: tuple[Array, ...] = ()  # the W at the points of each axis, beyond an open box


def propagate(equation: Equation, psi: Array, path: ParameterPath, start: float, end: float, steps: int) -> Array:
    """Carry ψ from one time to another in so many equal steps, while the parameters follow a path.

    The equation is that of `numbers.tabulate`. JAX can differentiate the outcome by ψ, and by all that the path closes
    over. That keeps one state for each stage.
    """
    stages = stages_between(family_of(equation), equation.space.basis, path, (start, end), steps, xp=equation.space.xp)
    return take_steps(equation, psi, stages._replace(length=len(stages.kinds), turn=turn_of(equation, end - start)))[0]


def turn_of(equation: Equation, time: float) -> Array:
    """Return the `turn` of some stages that last so long."""
    return np.exp(-1j * equation.floor * time * (equation.problem.dissipation is None))


def stages_between(
    family: Family,
    basis: Basis,
    path: ParameterPath,
    ends: tuple[float, float],
    steps: int,
    *,
    room: int = 0,
    margin: float = 0.0,
    is_coarse: bool = False,
    comoving: Comoving | None = None,
    xp: ArrayLibrary = np,
) -> Stages:
    """Lay out so many equal steps. The last kick of each is one with the first of the next.

    Args:
        room: The number of steps to pad the arrays for, so that one program serves for any number up to it.
        margin: The time by which the outermost kicks stay inside, and so on their own side of a jump.
        comoving: The grid's coordinates at the start, unless they are the laboratory's.
    """
    start, end = ends
    length = (end - start) / steps
    drifts = length * np.tile(_DRIFTS, steps)
    kicks = length * np.append(np.tile(_KICKS[:-1], steps), _KICKS[-1])
    kicks[len(_DRIFTS) : -1 : len(_DRIFTS)] *= 2
    margin = min(margin, (end - start) / 4)
    elapsed = np.append(0, np.cumsum(drifts))
    times = np.clip(start + elapsed, start + margin, end - margin)

    def rows(at: np.ndarray) -> Array:
        return xp.broadcast_to(family.row(xp, path(at)), (len(at), len(family.entries)))

    def with_room(array: Array) -> Array:
        return xp.concatenate([array, xp.zeros((max(room - steps, 0) * len(_DRIFTS), *array.shape[1:]), array.dtype)])

    def inverse_inertias(at: np.ndarray) -> Array:
        """Return (1 − iγ)/mλ², as (times, components, d)."""
        masses = family.masses.of(rows(at)) if family.masses else family.problem.masses[None]
        scales = comoving.after(at - start).scales if comoving else np.ones((1, len(basis.axes)))
        inertias = masses[..., None] * scales[:, None] ** 2
        reservoir = family.reservoir_in(rows(at))
        if reservoir is None:
            return 1 / inertias
        return (1 - 1j * reservoir.damping[: None if changes_damping else 1, None, None]) / inertias

    changes_damping = bool(family.problem.dissipation and varies(family.problem.dissipation.reservoir.damping))
    if family.masses or comoving or changes_damping:
        early, late = (inverse_inertias(times[:-1] + node * np.diff(times)) for node in _GAUSS_NODES)
        kinds = np.arange(len(drifts))
        durations = with_room(drifts[:, None, None] * (early + late) / 4)
    else:
        kinds = np.tile([0, 1, 2, 2, 1, 0], steps)
        durations = xp.asarray(drifts[:3, None, None] * inverse_inertias(times) / 2)
    factors = []
    for index, axis in enumerate(basis.axes):
        wavenumbers = np.minimum(drifting_wavenumbers(axis), coarse_cutoff(axis) if is_coarse else np.inf)
        factors.append(xp.stack(_drift_factors(xp, durations[..., index, None] * wavenumbers**2), axis=1))
    return Stages(
        length=np.array(len(drifts)),
        kinds=with_room(kinds),
        drifts=durations[..., 0],
        factors=tuple(factors),
        kicks=with_room(kicks),
        rows=with_room(rows(times)),
        times=with_room(times),
        comoving=comoving and Comoving(*map(with_room, comoving.after(elapsed))),
    )


def _drift_factors(xp: ArrayLibrary, angles: Array) -> tuple[Array, Array]:
    """Return the real c and s for which exp(−i·angles) = c − is."""
    if angles.dtype.kind != "c":
        return xp.cos(angles), xp.sin(angles)
    return xp.exp(angles.imag) * xp.cos(angles.real), xp.exp(angles.imag) * xp.sin(angles.real)


def coarse_cutoff(axis: Axis) -> float:
    """Return the wavenumber that a coarse solution gives the highest sixth, so that it errs as far as they matter.

    To remove them instead would amplify the waves with which the interaction pairs them.
    """
    return float(axis.wavenumbers[-1 - axis.highest_sixth])


def _drift(equation: Equation, parts: Array, stages: Stages, kind: Array) -> Array:
    """Turn each wave by its kinetic energy. That is a sum over the axes, unless the problem has a projection."""
    space = equation.space
    if (squares := equation.numbers.projected_square) is not None:
        factors = _drift_factors(space.xp, space.per_component(stages.drifts[kind]) * squares)
        even, odd = (space.convolved(factor, joined(parts), space.basis.shape) for factor in factors)
        return parted(space, even - 1j * odd)
    for index in range(1, len(space.axes)):
        parts = drift_along(space, parts, index, stages.factors[index][kind])
    return space.untransposed(drift_along(space, space.transposed(parts), 0, stages.factors[0][kind]))


def _with_atoms_of(equation: Equation, parts: Array, before: Array) -> Array:
    """Give back what a damped drift has taken, if μ is such that the atoms are kept."""
    dissipation = equation.problem.dissipation
    if dissipation is None or dissipation.kept_groups is None:
        return parts
    space = equation.space
    squares = space.xp.stack([space.dots(one, one).reshape(2, -1).sum(axis=0) for one in (before, parts)])
    earlier, now = group_sums(equation, squares)
    return parts * space.per_component(space.xp.tile(space.xp.sqrt((earlier + 1e-300) / (now + 1e-300)), 2))


class _Kick(NamedTuple):
    """What varies from kick to kick. If it were made in the kick, XLA would compute it anew for each use."""

    fields: list[Array]  # the `varying_fields`
    comoving: Comoving | None
    kernels: dict[str, Array]  # those that a comoving grid changes


def _prepared(equation: Equation, stages: Stages, number: Array | int) -> _Kick:
    if stages.comoving is None:
        return _Kick(varying_fields(equation, stages.rows[number]), None, {})
    space = equation.space
    comoving = Comoving(*(array[number] for array in stages.comoving))
    placed = equation.with_numbers(equation.numbers._replace(comoving=comoving))
    potential, *others = varying_fields(placed, stages.rows[number])
    lines = (space.line(axis.points, index) for index, axis in enumerate(space.axes))
    inertial = space.per_component(equation.problem.masses) * add(
        starmap(comoving.inertial_potential, enumerate(lines))
    )
    kernels = {}
    if stages.kernel_weights is not None:
        pairs = list(zip(stages.kernel_weights[number], stages.kernels))
        kernels = {name: add(weight * tables[name] for weight, tables in pairs) for name in stages.kernels[0]}
    return _Kick([potential + inertial, *others], comoving, kernels)


def take_steps(equation: Equation, psi: Array, stages: Stages) -> tuple[Array, None]:
    """Carry ψ through the stages. This is a program."""
    space = equation.space

    absorber = tuple(space.line(line, index) for index, line in enumerate(stages.absorber))

    def kicked(number: Array | int, parts: Array, now: _Kick) -> tuple[Array, _Kick]:
        kernels = now.kernels or equation.numbers.kernels
        numbers = equation.numbers._replace(comoving=now.comoving, kernels=kernels, absorber=absorber)
        member = for_row(equation.with_numbers(numbers), stages.rows[number], now.fields)
        following = _prepared(equation, stages, space.xp.minimum(number + 1, stages.length))
        return kick(member, parts, stages.kicks[number]), following

    def next_stage(drift: Array | int, loop: tuple[Array, _Kick]) -> tuple[Array, _Kick]:
        parts, now = loop
        drifted = _drift(equation, parts, stages, stages.kinds[drift])
        return kicked(drift + 1, _with_atoms_of(equation, drifted, parts), now)

    first = kicked(0, parted(space, psi), _prepared(equation, stages, 0))
    return stages.turn * joined(repeat(space.xp, stages.length, next_stage, first)[0]), None


def fastest_rates(equation: Equation, psi: Array, row: Array) -> tuple[None, tuple[Array, Array]]:
    """Estimate the mean field ρ ∂field/∂ρ near its peak, and the largest eigenvalue of the action in a kick."""
    space = equation.space
    equation = for_row(equation, row)
    wave = GridWave(equation, psi)
    stiffness = space.xp.abs(add(term.stiffness(wave) for term in equation.local_terms))
    first, second = space.total([wave.mean(stiffness), wave.mean(stiffness**2)])
    has_action = field_and_action(equation, psi)[1] is not None
    return None, (1.5 * second / (first + 1e-300), _largest_eigenvalue(equation) if has_action else 0 * first)


def _largest_eigenvalue(equation: Equation) -> Array:
    space = equation.space
    xp = space.xp
    lines = [np.random.default_rng(index).normal(size=axis.size) for index, axis in enumerate(space.axes)]
    angles = add(space.line(10 * line, index) for index, line in enumerate(lines))
    noise = xp.cos(angles**2 + space.per_component(np.arange(equation.problem.components))) * space.line(lines[0], 0)

    def size(field: Array) -> Array:
        return xp.sqrt(space.total(space.real_dots(field, field).sum())) + 1e-300

    def next_power(_: Array | int, field: Array) -> Array:
        # So faint a field feels only the terms that are linear.
        return 1e20 * add([field_and_action(equation, 1e-20 * field / size(field))[1]])

    return size(repeat(xp, _POWER_ITERATIONS, next_power, noise + 0j))
