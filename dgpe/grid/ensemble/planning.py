"""The grid and the first time step of an ensemble. Neither depends on the devices, or on the number of trajectories."""

from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array
from dgpe.errors import InputError
from dgpe.grid.adaptivity.refiner import TOO_MANY_POINTS
from dgpe.grid.core.numbers import for_row, tabulate
from dgpe.grid.core.propagate import fastest_rates
from dgpe.grid.core.rates import rates_of
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.comoving import Comoving
from dgpe.grid.discretisation.space import Space
from dgpe.grid.ensemble.waves import Waves
from dgpe.grid.equation import Equation
from dgpe.grid.evolution.grids import Grids
from dgpe.grid.operators import GridWave
from dgpe.limits import MAX_TIME_STEPS
from dgpe.model.dissipation import Noise
from dgpe.model.terms.base import add
from dgpe.parallel.process.memory import device_memory
from dgpe.parallel.ranks import solo

ALIASING = 1e-3  # that a grid should leave at most, as a share of the cutoff times the fluctuations
_REFINEMENT = 1.3
_MOST_FINENESS = (16, 3, 1.7)  # in 1D, 2D and 3D, beyond the grid on which a contact interaction is exact
_TIMES = 5  # at which the equation is examined
# Angles in one step of the coarse solution.
_ANGLE_OF_WAVES = 2.0
_ANGLE_OF_THE_REST = 2.2  # Runge and Kutta's method is stable up to 2.6 or more


class Plan(NamedTuple):
    """See `EnsembleProgress` for the fields."""

    basis: Basis
    time_step: float
    shift: float
    aliasing: float
    mean_field: float


def host_equation(grids: Grids, basis: Basis) -> Equation:
    """Return the equation of the schedule's family, in NumPy."""
    return tabulate(grids.schedule.family, Space(basis), grids.context.floor)


@solo()
def plan(grids: Grids, waves: Waves, noise: Noise, given: np.ndarray) -> Plan:
    """Choose them for the coefficients of a first state, on this rank alone."""
    if obstacle := _obstacle(grids, waves.grid_for_products()):
        raise InputError(f"The ensemble cannot begin, since {obstacle}. Lower evolution.noise.cutoff.")
    schedule = grids.schedule
    times = schedule.duration * np.linspace(1e-6, 1 - 1e-6, _TIMES)
    stops = np.quantile(
        schedule.stops - np.diff(schedule.stops, prepend=0) / 2, np.linspace(0, 1, _TIMES), method="nearest"
    )
    rows = np.unique([schedule.row(time) for time in (*times, *stops)], axis=0)
    basis, aliasing = _grid(grids, waves, noise, given, rows)
    equation = host_equation(grids, basis)
    psi = waves.on_grid(equation.space, given + _fluctuations(waves, noise, grids, rows))
    first = for_row(equation, schedule.row(times[0]))
    wave = GridWave(first, psi)
    mean_of_field = float(wave.mean(rates_of(first, psi).field) / wave.mean(np.ones((1,) * psi.ndim)))
    shift = 0.0 if noise.is_thermal else mean_of_field
    fastest, mean_field = np.max([_rates(equation, psi, row, shift, noise) for row in rows], axis=0)
    damping = max(float(reservoir.damping) for row in rows if (reservoir := schedule.family.reservoir_in(row)))
    step = min(_ANGLE_OF_WAVES / (np.hypot(1, damping) * (waves.cutoff + mean_field)), _ANGLE_OF_THE_REST / fastest)
    if not schedule.duration / step < MAX_TIME_STEPS:
        raise InputError(
            f"Each trajectory would take more than {MAX_TIME_STEPS:.0e} time steps. With noise, a step must resolve "
            "the cutoff and the highest V in the box. Lower those, or shorten evolution.duration."
        )
    return Plan(basis, float(step), shift, aliasing, float(mean_field))


def _obstacle(grids: Grids, basis: Basis) -> str:
    """Say why a grid cannot be had, or return "". A trajectory is never split among devices."""
    if basis.size > grids.context.settings.max_points:
        return TOO_MANY_POINTS
    needed = grids.context.bytes_needed(basis)
    return f"one trajectory needs {needed / 1e9:.3g} GB, which no device has" if needed > device_memory() else ""


def _fluctuations(waves: Waves, noise: Noise, grids: Grids, rows: np.ndarray) -> np.ndarray:
    """Return coefficients of their size near the cutoff."""
    reservoir = grids.schedule.family.reservoir_in(rows)
    assert reservoir is not None
    quanta = max(np.max(reservoir.temperature) / waves.cutoff, 0.5)
    return waves.random_phases(0) * min(quanta * waves.count / noise.atoms, 1) ** 0.5


def _rates(equation: Equation, psi: Array, row: np.ndarray, shift: float, noise: Noise) -> tuple[float, float]:
    """Return the fastest that a step takes approximately, and the mean field. A reservoir fills the trap up to μ."""
    member = for_row(equation, row)
    assert member.numbers.reservoir is not None
    damping = member.numbers.reservoir.damping
    field, growth, _ = rates_of(member, psi)
    mean_field, of_action = fastest_rates(equation, psi, row)[1]
    if noise.is_thermal:
        mean_field = max(mean_field, -rates_of(member, 0 * psi).field.min())
    of_fields = np.abs(add([damping * shift, growth]) - 1j * (field - shift)).max()
    return float(of_fields + np.hypot(1, damping) * (2 * mean_field + of_action) + 1e-300), float(mean_field)


def _grid(grids: Grids, waves: Waves, noise: Noise, given: np.ndarray, rows: np.ndarray) -> tuple[Basis, float]:
    """Refine until a finer grid gives the same change of the first state, and of one that has all waves alike."""
    fluctuations = _fluctuations(waves, noise, grids, rows)
    states = [(waves.random_phases(0), 1.0), (given + fluctuations, float(np.linalg.norm(fluctuations)))]

    def changes(basis: Basis) -> np.ndarray:
        equation = host_equation(grids, basis)
        return np.array([_change(for_row(equation, row), waves, one) / size for row in rows for one, size in states])

    fineness = _fineness_for_fine_structure(grids, waves)
    most = _MOST_FINENESS[waves.box.dimension - 1] * fineness
    present = changes(waves.grid_for_products(fineness))
    while True:
        finer = waves.grid_for_products(_REFINEMENT * fineness)
        following = changes(finer)
        aliasing = np.linalg.norm((following - present).reshape(len(present), -1), axis=1).max() / waves.cutoff
        if aliasing < ALIASING or _REFINEMENT * fineness > most or _obstacle(grids, finer):
            return waves.grid_for_products(fineness), float(aliasing)
        fineness *= _REFINEMENT
        present = following


def _change(member: Equation, waves: Waves, coefficients: np.ndarray) -> np.ndarray:
    psi = waves.on_grid(member.space, coefficients)
    field, growth, source = rates_of(member, psi)
    return waves.exist * np.asarray(waves.from_grid(member.space, add([add([growth, -1j * field]) * psi, source])))


def _fineness_for_fine_structure(grids: Grids, waves: Waves) -> float:
    """Two grids would agree on a structure of V that falls between the points of both."""
    basis = waves.grid_for_products()
    equation = host_equation(grids, basis)
    everywhere = np.full((len(waves.masses), *basis.shape), (len(waves.masses) * waves.box.lengths.prod()) ** -0.5)
    at_rest = Comoving.at_rest(waves.box.dimension)
    hidden = grids.inputs.hidden(equation, everywhere, at_rest, (0, grids.schedule.duration), ALIASING * waves.cutoff)
    if not hidden.shape:
        return 1.0
    fineness = float(np.max(np.divide(hidden.shape, basis.shape)))
    if obstacle := _obstacle(grids, waves.grid_for_products(fineness)):
        cause = hidden.described("V", grids.schedule.problem)
        raise InputError(f"The ensemble cannot begin: {cause}, and {obstacle}. Widen that structure.")
    return fineness
