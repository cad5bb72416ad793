"""The mean flow of a cloud, and the fields and kernels of a grid that moves with it."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, chebyshev

from dgpe.arrays import Array
from dgpe.grid.core.numbers import for_row, tabulated_kernels
from dgpe.grid.core.propagate import Stages
from dgpe.grid.discretisation.axis import good_size
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.comoving import Comoving
from dgpe.grid.discretisation.space import Margins
from dgpe.grid.equation import Equation
from dgpe.grid.operators import GridWave, apply_hamiltonian
from dgpe.model.family import Family
from dgpe.model.terms.base import add
from dgpe.parallel.ranks import on_leader

_MOST_STRETCHING = 0.25  # of a scale, from one choice to the next
_CLOUD_RADIUS = 3  # in its rms sizes
KERNEL_NODES = 6  # the times at which a kernel is tabulated for so much stretching
_KERNEL_ERROR = 1e-8
_WINDOW_MARGIN = 0.1  # of a cloud's length, on each side


class Flow(NamedTuple):
    """The velocity and the acceleration of the atoms, each fitted by a straight line in x along each axis."""

    centers: np.ndarray
    sizes: np.ndarray
    velocities: np.ndarray  # at the centre
    expansion_rates: np.ndarray  # σ̇/σ
    accelerations: np.ndarray  # at the centre
    expansion_accelerations: np.ndarray  # σ̈/σ

    def followed(self, comoving: Comoving, axes: np.ndarray) -> Comoving:
        """Return coordinates that lie where these do, and move with this flow along some axes."""
        offsets = comoving.shifts - self.centers
        return comoving._replace(
            velocities=axes * (self.velocities + self.expansion_rates * offsets),
            scale_rates=axes * self.expansion_rates * comoving.scales,
            accelerations=axes * (self.accelerations + self.expansion_accelerations * offsets),
            scale_accelerations=axes * self.expansion_accelerations * comoving.scales,
        )

    def against(self, comoving: Comoving, basis: Basis, mass: float) -> np.ndarray:
        """Return the wavenumber at the cloud's edge in some coordinates, over the grid's highest, for each axis."""
        gradients = comoving.scale_rates / comoving.scales
        at_center = self.velocities - comoving.velocities - gradients * (self.centers - comoving.shifts)
        speeds = np.abs(at_center) + _CLOUD_RADIUS * self.sizes * np.abs(self.expansion_rates - gradients)
        return np.asarray(mass * speeds * comoving.scales * basis.spacings / np.pi)


def _flow_sums(equation: Equation, phi: Array, row: Array) -> tuple[None, Array]:
    """Sum 1, ξ, ξ², v and ξv, and the rates at which the last two change in the laboratory, for each axis."""
    space = equation.space
    equation = for_row(equation, row)
    wave = GridWave(equation, phi)
    change = -1j * apply_hamiltonian(equation, phi)
    sums = []
    for index, axis in enumerate(space.axes):
        xi = space.line(axis.points, index)
        inverse_masses = space.per_component(1 / equation.problem.masses)
        current = -1j * inverse_masses * wave.derivative(index)
        assert wave.comoving is not None
        weighted = xi * current - 0.5j * inverse_masses / wave.comoving.scales[index] * phi
        pairs = [(phi, phi), (phi, xi * phi), (xi * phi, xi * phi), (phi, current), (phi, weighted)]
        pairs += [(2 * change, current), (2 * change, weighted)]
        sums.append(space.xp.stack([space.real_dots(*pair).sum() for pair in pairs]))
    return None, space.total(space.xp.stack(sums, axis=1))


def flow_of(equation: Equation, phi: Array, row: Array) -> Flow:
    """Measure it under the Hamiltonian of a row, by Ehrenfest's theorem. The equation must have coordinates."""
    comoving = equation.numbers.comoving
    assert comoving is not None
    sums = np.asarray(equation.run(_flow_sums, phi, row)[1])
    mean, square, velocity, product, acceleration, product_rate = on_leader(lambda: sums[1:] / sums[0])
    scales = np.asarray(comoving.scales)
    variances = scales**2 * (square - mean**2)
    rates = scales * (product - mean * velocity) / variances
    covariance_rates = scales * (product_rate - mean * acceleration) - velocity**2
    centers = np.asarray(comoving.shifts) + scales * mean
    return Flow(centers, variances**0.5, velocity, rates, acceleration, covariance_rates / variances - rates**2)


def longest_leg(comoving: Comoving) -> float:
    """Return the time for which some coordinates may be kept."""
    rates = np.abs([comoving.scale_rates, comoving.scale_accelerations]) / comoving.scales
    return float(_MOST_STRETCHING / (rates[0].max() + rates[1].max() ** 0.5 / 2 + 1e-300))


def _boosted(equation: Equation, phi: Array, change: Comoving) -> tuple[Array, None]:
    space = equation.space
    action = add(change.action(index, space.line(axis.points, index)) for index, axis in enumerate(space.axes))
    cosine, sine = space.cosine_and_sine(space.per_component(equation.problem.masses) * action)
    return (cosine - 1j * sine) * phi, None


def boosted(equation: Equation, phi: Array, old: Comoving, new: Comoving) -> Array:
    """Return the φ of the same ψ, in coordinates that lie in the same place and move otherwise."""
    change = new._replace(velocities=new.velocities - old.velocities, scale_rates=new.scale_rates - old.scale_rates)
    return equation.run(_boosted, phi, change)[0]


def _scaled(equation: Equation, phi: Array, factor: Array) -> tuple[Array, None]:
    return factor * phi, None


def envelope(equation: Equation, phi: Array, comoving: Comoving | None) -> Array:
    """Return ψ without the phase mS."""
    return equation.run(_scaled, phi, comoving.volume**-0.5)[0] if comoving else phi


def placed(equation: Equation, family: Family, comoving: Comoving) -> Equation:
    """Return the equation of a family in some coordinates."""
    kernels = tabulated_kernels(family, equation.space, comoving.in_laboratory(equation.space.basis))
    return equation.with_numbers(equation.numbers._replace(comoving=comoving, kernels=kernels))


class MovingKernels:
    """The kernels while a grid stretches, as polynomials of the time through a few that are tabulated."""

    def __init__(self, equation: Equation, family: Family, comoving: Comoving, start: float, end: float) -> None:
        """The coordinates are those at the `start`."""
        stretching = _MOST_STRETCHING * (end - start) / longest_leg(comoving)
        count = int(np.clip(np.log(_KERNEL_ERROR) / np.log(stretching / 4 + 1e-300) + 1, 2, KERNEL_NODES))
        times = start + (end - start) * (chebyshev.chebpts1(count) + 1) / 2
        tables = [placed(equation, family, comoving.after(time - start)).numbers.kernels for time in times]
        # A program always takes the same number.
        self._tables = (*tables, *[tables[0]] * (KERNEL_NODES - count))
        self._weights = [Chebyshev.fit(times, unit, count - 1, (start, end)) for unit in np.eye(KERNEL_NODES, count)]

    def added_to(self, stages: Stages) -> Stages:
        """Give each kick of some stages its kernels."""
        weights = np.transpose([weight(stages.times) for weight in self._weights])
        return stages._replace(kernels=self._tables, kernel_weights=weights)


def window(basis: Basis, densities: list[np.ndarray], axes: np.ndarray, negligible: float) -> tuple[Basis, Margins]:
    """Cut a grid down to the cloud along some axes, leaving out this share of the atoms on each side."""
    margins = []
    for axis, shares, is_cut in zip(basis.axes, densities, axes):
        below, above = (int(np.searchsorted(np.cumsum(side), negligible)) for side in (shares, shares[::-1]))
        occupied = axis.size - below - above
        size = (
            min(good_size((1 + 2 * _WINDOW_MARGIN) * occupied + 4, axis.periodic), axis.size) if is_cut else axis.size
        )
        first = int(np.clip(below - (size - occupied) // 2, 0, axis.size - size))
        margins.append((-first, first + size - axis.size))
    return basis.with_margins(margins), margins
