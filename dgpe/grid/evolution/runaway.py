"""Telling a gain that blows up from one that saturates, long before the grid and the steps would show it."""

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.core.numbers import for_row
from dgpe.grid.core.propagate import fastest_rates
from dgpe.grid.core.rates import rates_of
from dgpe.grid.equation import Equation
from dgpe.grid.operators import GridWave
from dgpe.model.schedule import Schedule
from dgpe.parallel.ranks import on_leader

SUSPECT_RISE = 100  # of the density, from which a gain is examined
_DENSER = 1e3  # the factor on the density, at which a gain should have saturated
_HOPELESS_RISE = 1e6  # by the end
_SURE_RISE = 1e12  # so far
_DOMINANT = 10  # the mean field, or the rate at that density, over the present rate
_STEADY_PACE = 0.8  # the present rate, over its mean so far
_LATER_TIMES = 6


def _growth_rate(equation: Equation, psi: Array, row: Array, factor: Array) -> tuple[None, Array]:
    """Return d log N/dt for so many times the atoms, without the pump and the kinetic energy."""
    equation = for_row(equation, row)
    space = equation.space
    growth = rates_of(equation, factor**0.5 * psi).growth
    density = GridWave(equation, psi).density
    gained, atoms = space.total([(density * (0.0 if growth is None else growth)).sum(), density.sum()])
    return None, 2 * gained / atoms


def blows_up(schedule: Schedule, equation: Equation, psi: Array, time: float, rise: float) -> bool:
    """Judge a state whose peak or norm has risen by some factor.

    A gain in one place may yet be saturated by the repulsion, which drives atoms away from it. So it counts only if
    it keeps its pace while the mean field rises far above it, or if it grows with the density.
    """
    if schedule.problem.dissipation is None or on_leader(lambda: rise < SUSPECT_RISE):
        return False

    def rate(at: float, factor: float) -> float:
        return float(equation.run(_growth_rate, psi, schedule.row(at), np.array(factor))[1])

    now = rate(time, 1.0)
    denser = [rate(later, _DENSER) for later in np.linspace(time, schedule.duration, _LATER_TIMES)]
    mean_field = float(equation.run(fastest_rates, psi, schedule.row(time))[1][0])
    is_hopeless = np.mean(denser) * (schedule.duration - time) > np.log(_HOPELESS_RISE / rise)
    has_kept_pace = now * time > _STEADY_PACE * np.log(rise)
    is_beyond_help = (has_kept_pace and max(mean_field, denser[0]) > _DOMINANT * now) or rise > _SURE_RISE
    return on_leader(lambda: bool(denser[0] > now / 2 > 0 and is_hopeless and is_beyond_help))
