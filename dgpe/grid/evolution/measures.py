"""What is measured of a moving state: how it sits on its grid, how far its twin is, and a frame's row of the history.

What a decision hangs on is the first rank's number, since ranks that each hold a small grid may differ in the last bit.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.equation import Equation
from dgpe.grid.evolution.driven import Drive
from dgpe.grid.moments import moments_of
from dgpe.grid.operators import GridWave, apply_hamiltonian, energy
from dgpe.grid.sampling import sampled
from dgpe.model.domain import axis_names
from dgpe.model.problem import Problem
from dgpe.model.terms.base import add, angular_momentum
from dgpe.model.vortices import signed_vortices
from dgpe.parallel.ranks import on_leader

_EDGE_SHARE = 20  # the outermost 1/20 of the box counts as its edge
_MOST_PLANE_POINTS = 512  # along each axis of the plane in which vortices are counted
_OFFSET = 0.382  # of that plane's points from the box's, so that none lies on an axis of symmetry


class Survey(NamedTuple):
    """Amplitudes are the roots of shares of the atoms."""

    tails: np.ndarray  # (d,): the amplitude in the highest sixth of the wavenumbers
    edges: np.ndarray  # (d, 2): the amplitude at each wall
    periodic_edges: np.ndarray  # (d, 2): the same at each end of a periodic axis
    peak: float  # of the density
    distance: float  # the largest difference of a density from the twin's, over that peak


def _survey(equation: Equation, psi: Array, twin: Array) -> tuple[None, tuple[list[Array], list[Array], Array]]:
    space = equation.space
    xp = space.xp
    wave = GridWave(equation, psi)
    coefficients = space.analysis(psi)
    powers = space.marginals(coefficients.real**2 + coefficients.imag**2, transposed=True)
    fields = (wave.total, xp.abs(wave.density - GridWave(equation, twin).density))
    in_rows = xp.stack([field.reshape(*field.shape[:2], -1).max(axis=(0, 2)) for field in fields])
    return None, space.total((space.marginals(wave.density), powers, space.spread(in_rows, space.basis.shape[0])))


def survey(equation: Equation, psi: Array, twin: Array) -> Survey:
    """See how a state sits on its grid. A component with few atoms counts as little as it adds to the density."""
    densities, powers, in_rows = equation.run(_survey, psi, twin)[1]
    basis = equation.space.basis
    tails = [power[:, -axis.highest_sixth :].sum() for power, axis in zip(powers, basis.axes)]
    outermost = [max(1, size // _EDGE_SHARE) for size in basis.shape]
    edges = [[density[:, :count].sum(), density[:, -count:].sum()] for density, count in zip(densities, outermost)]
    peak, distance = np.asarray(in_rows).max(axis=1)
    in_tails, at_edges = (np.sqrt(basis.cell * np.array(shares)) for shares in (tails, edges))
    at_walls, at_periodic_edges = (at_edges * mask[:, None] for mask in (~basis.domain.periodic, basis.domain.periodic))
    return on_leader(lambda: Survey(in_tails, at_walls, at_periodic_edges, float(peak), float(distance / peak)))


def _distance(equation: Equation, first: Array, second: Array) -> tuple[None, Array]:
    space = equation.space
    overlap = space.total(space.dots(second, first).sum())
    difference = first - overlap / (space.xp.abs(overlap) + 1e-300) * second
    return None, space.total(space.real_dots(difference, difference).sum())


def distance(equation: Equation, first: Array, second: Array) -> float:
    """Return ‖first − second‖, for the constant phase between them that makes it least."""
    return on_leader(partial(float, equation.run(_distance, first, second)[1])) ** 0.5


def frame_columns(problem: Problem) -> tuple[str, ...]:
    """Name the values of `Observer.frame`."""
    axes = axis_names(problem.dimension)
    return (
        "norm",
        "energy",
        *(f"population_{component}" for component in range(problem.components)),
        *(f"center_{axis}" for axis in axes),
        *(f"rms_size_{axis}" for axis in axes),
        "mean_square_radius",
        *(("angular_momentum", "vortices", "vortex_charge") if len(axes) > 1 else ()),
    )


class Observer(NamedTuple):
    """Measures a state under the Hamiltonian of one time, which its row gives."""

    drive: Drive

    def _sums(self, equation: Equation, psi: Array, row: Array) -> tuple[None, tuple[Array, Array]]:
        equation = self.drive.at(equation, row)
        space = equation.space
        wave = GridWave(equation, psi)
        turning = wave.overlap(angular_momentum(wave)) if len(space.axes) > 1 else space.xp.zeros(())
        return None, (energy(equation, psi), space.total(turning))

    def frame(self, equation: Equation, psi: Array, row: Array) -> list[float]:
        """Return the values of the `frame_columns`."""
        total, turning = equation.run(self._sums, psi, row)[1]
        center, populations, _, squares = moments_of(equation, psi)
        norm = populations.sum()
        variances = squares.sum(axis=0) / norm
        sizes = [*np.sqrt(variances), (variances + center**2).sum()]
        values = list(map(float, [norm, total + equation.floor * norm, *populations, *center, *sizes]))
        return values if len(center) == 1 else [*values, float(turning), *count_vortices(equation, psi, center)]

    def _virial(self, equation: Equation, psi: Array, row: Array) -> tuple[None, tuple[Array, Array]]:
        equation = self.drive.at(equation, row)
        wave = GridWave(equation, psi)
        kinetic = add(term(wave).energy for term in equation.terms if term.order == 2)
        kinetic, mean = equation.space.total((kinetic, wave.overlap(apply_hamiltonian(equation, psi))))
        return None, (kinetic, mean - energy(equation, psi))

    def attraction(self, equation: Equation, psi: Array, row: Array) -> float:
        """Return the inward pull of the interaction over the quantum pressure, as in the virial theorem."""
        kinetic, of_density = equation.run(self._virial, psi, row)[1]
        return on_leader(partial(float, -equation.problem.dimension * of_density / (2 * kinetic + 1e-300)))


def count_vortices(equation: Equation, psi: Array, center: np.ndarray) -> tuple[int, int]:
    """Count the vortices of either sign in all components, and their net charge, in the first plane through a point."""
    lines = []
    for axis in equation.space.axes[:2]:
        count = min(axis.cells, _MOST_PLANE_POINTS)
        lines.append(axis.lower + axis.length * (np.arange(count) + _OFFSET) / count)
    planes = sampled(equation, psi, [*lines, *center[2:, None]]).reshape(len(psi), *map(len, lines))
    charges = signed_vortices(planes, lines)
    return int(np.abs(charges).sum()), int(charges.sum())
