"""EARCG on ever finer grids, until two in a row agree."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from dgpe.config.schema import RefineSettings
from dgpe.grid.basis import Basis
from dgpe.grid.earcg import Iterate, iterates
from dgpe.model.problem import Problem
from dgpe.model.report import Integrals, Report, observables, radial_slope

MAX_DIMENSION = 4
BYTES_PER_POINT = 8 * 24
_FIRST_SIZE = {1: 127, 2: 47, 3: 23, 4: 15}
_MAX_SIZE = 4095
_MAX_ITERATIONS = 1500
_GROWTH = 1.3


class Level(NamedTuple):
    """The solution on one grid."""

    basis: Basis
    coefficients: np.ndarray
    iterate: Iterate
    floor: float
    converged: bool
    first_kinetic: float

    @property
    def energy(self) -> float:
        return self.iterate.energy + self.floor

    @property
    def tails(self) -> np.ndarray:
        return _tails(self.basis, self.coefficients, self.iterate.scale)


class Outcome(NamedTuple):
    last: Level
    before: Level
    resolved: bool
    collapsed: bool


def first_shape(problem: Problem) -> tuple[int, ...]:
    """Per axis, enough points to follow the potential's own wiggles, which two coarse grids could both miss."""
    domain, d, shape = problem.domain, problem.dimension, []
    t = (np.arange(2048) + 0.5) / 2048
    for axis in range(d):
        lines = np.repeat(np.random.default_rng(0).uniform(0.2, 0.8, (8, 1, d)), len(t), axis=1)
        lines[:, :, axis] = t
        values = problem.values((domain.lower + domain.lengths * lines).reshape(-1, d)).reshape(8, -1)
        slopes = np.diff(values)
        signs = np.sign(slopes) * (np.abs(slopes) > 1e-9 * np.abs(values).max())
        turns = max(np.count_nonzero(np.diff(row[row != 0])) for row in signs)
        shape.append(min(max(_FIRST_SIZE[d], 2 * int(turns)), _MAX_SIZE // 2) | 1)
    return tuple(shape)


def solve_spectral(
    problem: Problem,
    settings: RefineSettings,
    start: Callable[[np.ndarray], np.ndarray] | None,
    observe: Callable[[Basis, Iterate, float], None],
) -> Outcome:
    """From ψ = `start(points)`, or from cold. `observe` gets each iterate, with its grid and its potential's floor."""
    levels: list[Level] = []
    shape: tuple[int, ...] | None = first_shape(problem) if start is None else _shape_for(start, problem, settings)
    while shape is not None:
        basis = Basis(problem.domain, shape)
        potential = basis.tabulate(problem.values)
        floor = float(potential.min())
        potential -= floor
        if (levels and problem.beta >= 0) or (levels and levels[-1].tails.max() < 1e-6):
            psi = basis.to_grid(basis.extended(levels[-1].coefficients))
        else:
            # Under attraction, a grid that is too coarse pins the cloud to one point: no start for the next.
            psi = basis.tabulate(start) if start else _cold_start(basis, potential, problem.beta)
        levels = [*levels[-1:], _relax(basis, potential, floor, problem.beta, psi, settings.tolerance, observe)]
        last, before, tails = levels[-1], levels[0], levels[-1].tails
        change = abs(last.energy - before.energy) if len(levels) > 1 else np.inf
        if change < settings.tolerance * last.iterate.scale and tails.max() < 1e3 * settings.tolerance:
            return Outcome(last, before, resolved=True, collapsed=False)
        if _is_pinned(problem.beta, last.iterate) and last.iterate.kinetic > 30 * last.first_kinetic:
            return Outcome(last, before, resolved=False, collapsed=True)
        shape = _next_shape(shape, tails, settings)
    return Outcome(levels[-1], levels[0], resolved=False, collapsed=_is_pinned(problem.beta, levels[-1].iterate))


def _shape_for(
    start: Callable[[np.ndarray], np.ndarray], problem: Problem, settings: RefineSettings
) -> tuple[int, ...]:
    """The first grid that resolves a warm start. A coarser one would throw away what the start knows."""
    shape, last = first_shape(problem), np.inf
    while True:
        basis = Basis(problem.domain, shape)
        coefficients = basis.to_coefficients(basis.tabulate(start))
        tails = _tails(basis, coefficients, float(np.vdot(basis.kinetic, coefficients**2)))
        finer = _next_shape(shape, tails, settings)
        # A tail that falls slowly is the network's own roughness. Room must remain for a second grid.
        if not 1e-6 < tails.max() < last / 10 or finer is None or _next_shape(finer, tails, settings) is None:
            return shape
        shape, last = finer, tails.max()


def _is_pinned(beta: float, now: Iterate) -> bool:
    """A collapsed cloud sits on one grid point, however fine the grid. So may a sound one, if the grid is coarse."""
    return beta < 0 and now.psi.ndim >= 3 and np.abs(now.psi).max() ** 2 > 0.3


def _relax(
    basis: Basis, potential: np.ndarray, floor: float, beta: float, psi: np.ndarray, tolerance: float, observe: Any
) -> Level:
    if not np.linalg.norm(psi) > 0:
        psi = _cold_start(basis, potential, beta)
    for count, now in enumerate(iterates(basis, potential, beta, psi)):
        if count:
            observe(basis, now, floor)
        else:
            first_kinetic = now.kinetic
        goal = 1e-4 * tolerance
        if count % 4 == 3:
            # A grid that cannot be the last needs no more than its own discretisation error.
            goal = max(goal, 1e-6 * min(_tails(basis, basis.to_coefficients(now.psi), now.scale).max(), 1e-2))
        converged = now.residual <= goal * now.scale**2
        if converged or count >= _MAX_ITERATIONS or not np.isfinite(now.residual) or _is_pinned(beta, now):
            break
    now = now._replace(psi=now.psi * np.sign(now.psi.sum()))
    return Level(basis, basis.to_coefficients(now.psi), now, floor, converged, first_kinetic)


def _cold_start(basis: Basis, potential: np.ndarray, beta: float) -> np.ndarray:
    """exp(−V/T) at the T of least energy, smoothed towards the walls: positive in every well."""
    walls = basis.to_grid(basis.extended(np.ones((1,) * len(basis.shape))))
    best, lowest = walls, np.inf
    for temperature in (potential.max() + 1) * 0.5 ** np.arange(30):
        psi = np.exp(-potential / temperature) * walls
        psi /= np.linalg.norm(psi)
        kinetic = np.vdot(basis.kinetic, basis.to_coefficients(psi) ** 2)
        energy = kinetic + np.vdot(potential + max(beta, 0) / (2 * basis.cell) * psi**2, psi**2)
        if energy > lowest:
            break
        best, lowest = psi, energy
    return best


def _tails(basis: Basis, coefficients: np.ndarray, scale: float) -> np.ndarray:
    """Per axis, the kinetic energy in the highest sixth of the wavenumbers, relative to the energy scale."""
    energies = coefficients**2 * basis.kinetic / (scale + 1e-300)
    return np.array([marginal[-(len(marginal) // 6) :].sum() for marginal in basis.marginals(energies)])


def _next_shape(shape: tuple[int, ...], tails: np.ndarray, settings: RefineSettings) -> tuple[int, ...] | None:
    """All axes grow, so that the comparison tests each; the poorly resolved ones grow faster."""
    needy = tails > max(1e-2 * tails.max(), settings.tolerance)
    wanted = np.where(needy, np.where(tails > 1e-5, 1.6, _GROWTH), 1.15 if needy.any() else _GROWTH)
    for factors in (wanted, np.where(needy, 1.2, 1.05)):
        grown = tuple(int(size * factor + 1) | 1 for size, factor in zip(shape, factors))
        if np.prod(grown) <= settings.max_points and max(grown) <= _MAX_SIZE:
            return grown
    return None


def summarize(outcome: Outcome, problem: Problem) -> Report:
    """The last grid's quantities. Their errors are their change from the grid before, plus the iteration's."""
    values, earlier = (_observables(level, problem) for level in outcome[:2])
    now = outcome.last.iterate
    # The state is off by √residual over the gap, taken as a quarter of the energy scale. Only E is of second order.
    relative = 4 * now.residual**0.5 / (now.scale + 1e-300) + 1e-14
    # Without convergence the error falls only as a power of the spacing, and is several times the last change.
    factor = 1 if outcome.resolved else 10
    with np.errstate(invalid="ignore"):
        errors = {name: factor * np.abs(values[name] - earlier[name]) for name in values}
    for name in ("chemical_potential", "kinetic", "potential", "interaction"):
        errors[name] += relative * now.scale
    for name in ("mean_square_radius", "rms_size", "peak_density", "virial_ratio"):
        errors[name] += relative * np.abs(values[name])
    errors["energy"] += (relative**2 + 1e-14) * now.scale + 1e-15 * abs(outcome.last.floor)
    errors["residual"] = now.residual
    report = Report.from_arrays(values, errors, problem)
    report.diagnostics["grid"] = list(outcome.last.basis.shape)
    return report


def _observables(level: Level, problem: Problem) -> dict[str, Any]:
    basis, now, d = level.basis, level.iterate, problem.dimension
    density = now.psi**2
    marginals = basis.marginals(density)
    center = np.array([marginal @ axis.points for marginal, axis in zip(marginals, basis.axes)])
    variances = np.array([m @ (axis.points - mean) ** 2 for m, axis, mean in zip(marginals, basis.axes, center)])
    slopes = basis.tabulate(lambda points: radial_slope(lambda x: problem.potential(np, x + center), points - center))
    pressure = np.zeros((2, d))
    for index in problem.domain.wall_axes:
        axis = basis.axes[index]
        at_walls = axis.wavenumbers * np.sqrt(2 / axis.length) * np.array([[1], [-1]]) ** np.arange(axis.size)
        pressure[:, index] = (np.tensordot(at_walls, level.coefficients, (1, index)).reshape(2, -1) ** 2).sum(
            axis=1
        ) / 2
    energies = now.chemical_potential + level.floor, now.potential + level.floor, now.interaction, now.residual
    integrals = Integrals(*energies, np.zeros(d), variances, np.vdot(slopes, density), pressure)
    with np.errstate(all="ignore"):
        return observables(integrals, problem, center) | {"peak_density": _peak(level) ** 2}


def _peak(level: Level) -> float:
    basis = level.basis
    index = np.unravel_index(level.iterate.psi.argmax(), basis.shape)
    point = np.array([axis.points[i] for axis, i in zip(basis.axes, index)])
    spacings, height = np.array([axis.spacing for axis in basis.axes]), level.iterate.psi.max() / basis.cell**0.5

    def depth(shift: np.ndarray) -> float:
        return -basis.evaluate(level.coefficients, (point + spacings * shift)[None])[0] / height

    return -height * minimize(depth, np.zeros(len(point)), bounds=[(-1, 1)] * len(point), tol=1e-12).fun
