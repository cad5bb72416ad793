"""Whether the grid and the steps of a motion resolve the Hamiltonian, wherever and whenever it has atoms."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.adaptivity.hidden import Hidden, density_near, hidden_from
from dgpe.grid.discretisation.comoving import Comoving
from dgpe.grid.equation import Equation
from dgpe.model.domain import Domain
from dgpe.model.fine_structure import of_inputs
from dgpe.model.fine_structure.misfit import FineStructure
from dgpe.model.schedule import Schedule
from dgpe.parallel.ranks import on_leader

_LOOK_AHEAD = 0.02  # of the duration, and as far back, so that even a short stretch has some probes
_SAMPLING = 3.0  # the spacing in time at which V must be resolved, over the coarse solution's step


class Inputs:
    """Keeps the fine structure of a schedule, in a box that holds the motion's."""

    def __init__(self, schedule: Schedule, first_box: Domain, is_rough: bool) -> None:
        self._schedule = schedule
        self._first_box = first_box
        self._is_rough = is_rough
        self._searched: tuple[bytes, list[FineStructure]] = (b"", [])

    def _structures(self, box: Domain) -> list[FineStructure]:
        """The first box is doubled as often as it takes, so that few are searched, and the same ones after a resume."""
        first = self._first_box
        overhangs = np.array([first.lower - box.lower, box.upper - first.upper]) / first.lengths
        added = first.lengths * np.where(overhangs > 1e-9, 2 ** np.ceil(np.log2(overhangs.clip(min=0.5))), 0)
        if added.tobytes() != self._searched[0]:
            wider = replace(first, lower=first.lower - added[0], upper=first.upper + added[1])
            in_time = of_inputs.in_time(self._schedule, wider, self._is_rough)
            self._searched = added.tobytes(), [*of_inputs.at_rest(self._schedule.problem, wider), *in_time]
        return self._searched[1]

    def hidden(
        self, equation: Equation, psi: Array, comoving: Comoving, times: tuple[float, float], allowed: float
    ) -> Hidden:
        """Find the mean energy that the grid does not see between two times, for this state."""
        duration = self._schedule.duration
        start, end = np.clip(np.add(times, [-_LOOK_AHEAD * duration, _LOOK_AHEAD * duration]), 0, duration)
        basis = comoving.in_laboratory(equation.space.basis)

        def weights(structure: FineStructure) -> np.ndarray:
            densities = _densities(equation, psi, comoving, structure)
            return densities * _are_during(structure, start, end) / (end - start) if structure.has_time else densities

        return hidden_from(basis, self._structures(basis.domain), weights, allowed)

    def resolving_step(
        self,
        equation: Equation,
        psi: Array,
        comoving: Comoving,
        start: float,
        step: float,
        end: Callable[[float], float],
        allowed: float,
    ) -> float:
        """Shorten a step until no more than the `allowed` energy falls between those of a stretch.

        Args:
            end: Gives the end of the stretch that has steps of some length.
        """
        box = comoving.in_laboratory(equation.space.basis).domain
        for structure in (one for one in self._structures(box) if one.has_time):
            densities = None
            while not structure.is_plain(-1, _SAMPLING * step):
                shares = structure.hidden(-1, _SAMPLING * step) * _are_during(structure, start, end(step))
                if not on_leader(shares.max) > 0:
                    break
                densities = _densities(equation, psi, comoving, structure) if densities is None else densities
                if not on_leader((shares * densities).sum) > allowed * (end(step) - start):
                    break
                step /= 2**0.5
        return step


def _densities(equation: Equation, psi: Array, comoving: Comoving, structure: FineStructure) -> np.ndarray:
    places = (structure.probes.points[:, : len(comoving.shifts)] - comoving.shifts) / comoving.scales
    densities = density_near(equation, psi, np.asarray(places)) / float(comoving.volume)
    dissipation = equation.problem.dissipation
    if dissipation and dissipation.pumps:  # which also act where no atoms are
        return densities + densities.max(initial=0) + 1e-200
    return densities


def _are_during(structure: FineStructure, start: float, end: float) -> np.ndarray:
    times = structure.probes.points[:, -1]
    return (start <= times) & (times <= end)
