"""A rough picture of the cloud, from V alone, on which every start is built."""

from functools import cached_property

import numpy as np

from dgpe.grid.discretisation.basis import Basis
from dgpe.model.approximations.uniform import even_energy
from dgpe.model.problem import Problem

_MOST_POINTS = 2**17  # of the grid on which it is fitted
_SAMPLES = 4096


class ThermalCloud:
    """ψ = exp(−V/T) between the walls, at the T of least energy. It is positive in every well."""

    def __init__(self, problem: Problem, basis: Basis) -> None:
        self.problem = problem
        self.domain = basis.domain
        thinning = min(1.0, (_MOST_POINTS / basis.size) ** (1 / len(basis.shape)))
        self.basis = Basis(basis.domain, [max(5, int(size * thinning)) | 1 for size in basis.shape])
        table = self.basis.tabulate(self._confinement)
        # Not the least value, which at a singularity would leave all other points empty.
        self._floors = np.sort(table.reshape(len(table), -1))[:, min(2, table[0].size - 1), None]
        heights = np.maximum(table - self._floors.reshape((-1,) + (1,) * len(basis.shape)), 0)
        self._temperature, self._shares = self._fit(heights)

    def _confinement(self, points: np.ndarray) -> np.ndarray:
        return np.clip(np.nan_to_num(self.problem.confinement(points), nan=1e100), -1e100, 1e100)

    def _wall_factor(self, points: np.ndarray) -> np.ndarray:
        phases = np.pi * (points - self.domain.lower) / self.domain.lengths
        return np.abs(np.sin(phases[:, self.domain.wall_axes])).prod(axis=1)

    def _fit(self, heights: np.ndarray) -> tuple[float, np.ndarray]:
        """Halve T while the energy without attraction falls. Return it, and the share of the atoms at each point."""
        basis = self.basis
        walls = basis.tabulate(self._wall_factor)
        kinetic = sum(np.ix_(*(axis.wavenumbers**2 / 2 for axis in basis.axes)))
        densities = np.geomspace(1e-20, 1 / basis.cell, 200)
        repulsion = np.maximum(even_energy(self.problem.terms, self.problem.components, densities), 0)
        best_energy = np.inf
        best_temperature = 1.0
        best_shares = walls
        for temperature in (np.quantile(heights, 0.9) + 1) * 0.5 ** np.arange(40):
            psi = np.exp(-heights / temperature) * walls
            psi /= np.linalg.norm(psi)
            shares = (psi**2).sum(axis=0)
            energy = (kinetic * basis.transformed("analysis", psi) ** 2).sum() + np.vdot(heights, psi**2)
            energy += np.vdot(np.interp(shares / basis.cell, densities, repulsion), shares)
            if energy > best_energy:
                break
            best_energy = energy
            best_temperature = temperature
            best_shares = shares
        return best_temperature, best_shares

    def amplitude(self, points: np.ndarray) -> np.ndarray:
        """Evaluate ψ at points (n, d), to an array (components, n)."""
        heights = np.maximum(self._confinement(points) - self._floors, 0)
        return np.exp(-heights / self._temperature) * self._wall_factor(points)

    def draw(self, random: np.random.Generator, count: int, power: float = 1) -> np.ndarray:
        """Draw points (count, d) of the grid from this power of the density."""
        shares = self._shares.ravel() ** power
        indices = np.unravel_index(random.choice(len(shares), count, p=shares / shares.sum()), self.basis.shape)
        return np.column_stack([axis.points[index] for axis, index in zip(self.basis.axes, indices)])

    @cached_property
    def samples(self) -> np.ndarray:
        """Some thousands of points (n, d) of the grid, drawn from the density."""
        return self.draw(np.random.default_rng(0), _SAMPLES)

    @cached_property
    def center(self) -> np.ndarray:
        """The centre of mass."""
        return self.samples.mean(axis=0)

    @cached_property
    def widths(self) -> np.ndarray:
        """The standard deviation along each axis, and at least a spacing."""
        return np.maximum(self.samples.std(axis=0), self.basis.spacings)

    def square_radii(self, axes: list[int]) -> np.ndarray:
        """Return the squared distances of the samples from the centre, in the plane of two axes."""
        return ((self.samples - self.center)[:, axes] ** 2).sum(axis=1)

    def is_hollow(self, axes: list[int]) -> bool:
        """Tell whether the cloud is a ring in a plane. A disc has 1/8 of its atoms within half its median radius."""
        squares = self.square_radii(axes)
        return bool(np.mean(squares < np.median(squares) / 4) < 0.04)
