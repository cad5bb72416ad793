"""States to start from. The first has the symmetry of the problem; the others are of several kinds, and random."""

from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from dgpe.grid.basis import Basis
from dgpe.model.guess import Guess
from dgpe.model.problem import Problem
from dgpe.model.uniform import gaussian_interaction, per_atom

_WAVES = 12


def flat_axes(problem: Problem) -> np.ndarray:
    """Whether V is constant along each axis."""
    domain = problem.domain
    first, second = domain.lower + domain.lengths * np.random.default_rng(0).random((2, 512, problem.dimension))
    moved = [problem.raw_values(np.where(along, second, first)) for along in np.eye(problem.dimension, dtype=bool)]
    return np.array([np.allclose(values, problem.raw_values(first), rtol=1e-12, atol=1e-12) for values in moved])


def noise(random: np.random.Generator, lengths: np.ndarray, count: int, is_complex: bool) -> Guess:
    """`count` smooth random fields of unit variance, which vary over the given length along each axis."""
    wavevectors = random.normal(size=(count, _WAVES, len(lengths))) / lengths
    phases = random.uniform(0, 2 * np.pi, (count, _WAVES, 1))
    if is_complex:
        return lambda points: np.exp(1j * (wavevectors @ points.T + phases)).sum(axis=1) / _WAVES**0.5
    return lambda points: np.cos(wavevectors @ points.T + phases).sum(axis=1) * (2 / _WAVES) ** 0.5


class Starts:
    """For one box. Each start is a function of position, so it is the same on any grid and any devices."""

    def __init__(self, problem: Problem, basis: Basis, seed: int) -> None:
        shrink = min(1.0, (2**17 / basis.size) ** (1 / len(basis.shape)))
        self.problem, self.seed = problem, seed
        self.basis = Basis(basis.domain, [max(5, int(size * shrink)) | 1 for size in basis.shape])
        self.spacings, self.domain = basis.spacings, basis.domain
        table = self.basis.tabulate(self._heights)
        # Not the least value, which at a singularity would leave all other points empty.
        self.floor = np.sort(table.reshape(len(table), -1))[:, min(2, table[0].size - 1), None]
        self._table = np.maximum(table - self.floor.reshape((-1,) + (1,) * len(basis.shape)), 0)

    def _heights(self, points: np.ndarray) -> np.ndarray:
        return np.clip(np.nan_to_num(self.problem.confinement(points), nan=1e100), -1e100, 1e100)

    def _walls(self, points: np.ndarray) -> np.ndarray:
        phases = np.pi * (points - self.domain.lower) / self.domain.lengths
        return np.abs(np.sin(phases[:, self.domain.wall_axes])).prod(axis=1)

    @cached_property
    def _thermal(self) -> tuple[float, np.ndarray]:
        """The T for which exp(−V/T) has the least energy without attraction, and the share of each point in that."""
        basis, table = self.basis, self._table
        terms = [term for term in self.problem.terms if term.name in ("interaction", "local_energy", "lhy")]
        walls, squares = basis.tabulate(self._walls), sum(np.ix_(*(axis.wavenumbers**2 / 2 for axis in basis.axes)))
        densities = np.geomspace(1e-20, 1 / basis.cell, 200)
        even = np.full((len(table), len(densities)), len(table) ** -0.5)
        repulsion, best = np.maximum(per_atom(terms, densities, even)[0], 0), (np.inf, 1.0, walls)
        for temperature in (np.quantile(table, 0.9) + 1) * 0.5 ** np.arange(40):
            psi = np.exp(-table / temperature) * walls
            psi /= np.linalg.norm(psi)
            shares = (psi**2).sum(axis=0)
            energy = (squares * basis.transformed("analysis", psi) ** 2).sum() + np.vdot(table, psi**2)
            energy += np.vdot(np.interp(shares / basis.cell, densities, repulsion), shares)
            if energy > best[0]:
                break
            best = energy, temperature, shares
        return best[1:]

    def cloud(self, points: np.ndarray) -> np.ndarray:
        """Positive in every well."""
        heights = np.maximum(self._heights(points) - self.floor, 0)
        return np.exp(-heights / self._thermal[0]) * self._walls(points)

    def _draw(self, random: np.random.Generator, count: int, power: float = 1) -> np.ndarray:
        """Points of the cloud."""
        shares = self._thermal[1].ravel() ** power
        indices = np.unravel_index(random.choice(len(shares), count, p=shares / shares.sum()), self.basis.shape)
        return np.column_stack([axis.points[index] for axis, index in zip(self.basis.axes, indices)])

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        points = self._draw(np.random.default_rng(0), 4096)
        return points.mean(axis=0), np.maximum(points.std(axis=0), self.basis.spacings)

    @property
    def widths(self) -> np.ndarray:
        """The cloud's standard deviations."""
        return self._moments[1]

    @cached_property
    def _droplet(self) -> np.ndarray:
        """The widths of a Gaussian density that attraction holds together, or infinite ones if none is found."""
        problem, flat, d = self.problem, flat_axes(self.problem), self.problem.dimension
        sizes, best = self.domain.lengths.max() * 0.8 ** np.arange(40), (np.inf, np.full(d, np.inf))
        aspects = [np.ones(d), *(1 + stretch * np.eye(d)[a] for stretch in (2, 8) for a in range(d))]
        for aspect in aspects if problem.numbers("dipolar") else aspects[:1]:
            widths = np.minimum(sizes[:, None] * aspect, np.where(flat, np.inf, self.widths))
            energies = [
                (1 / (8 * w**2)).sum() + gaussian_interaction(problem.terms, problem.components, w)[0] for w in widths
            ]
            dips = [i for i in range(1, len(sizes) - 1) if energies[i - 1] > energies[i] < energies[i + 1]]
            best = min([best, *((energies[i], widths[i]) for i in dips)], key=lambda pair: pair[0])
        return best[1]

    def __call__(self, number: int) -> Guess:
        problem, random = self.problem, np.random.default_rng([self.seed, number])
        factors: list[Guess] = [self.cloud, self._symmetry]
        if problem.attracts and (number % 3 != 1):
            factors.append(self._blob(random, number))
        if number:
            factors.append(self._modulation(random, number))
        if not problem.constraints.each_is_fixed:
            signs = random.choice([-1.0, 1.0], (problem.components, 1)) * random.uniform(
                0.5, 1, (problem.components, 1)
            )
            factors.append(lambda _: signs)
        if problem.numbers("rotation") and problem.constraints.winding is None:
            factors.append(self._vortices(random, number))
        if problem.numbers("spin_orbit"):
            factors.append(self._plane_waves(random, number))
        return lambda points: np.prod(np.broadcast_arrays(*(factor(points) for factor in factors)), axis=0)

    def _symmetry(self, points: np.ndarray) -> Any:
        constraints, widths = self.problem.constraints, self.widths
        values: Any = np.ones(len(points))
        for axis in constraints.odd:
            period = self.domain.lengths[axis] / (2 * np.pi)
            x = period * np.sin(points[:, axis] / period) if self.domain.periodic[axis] else points[:, axis]
            values = values * np.tanh(2 * x / widths[axis])
        if constraints.winding:
            values = values * _vortex(points[:, 0] + 1j * points[:, 1], widths[0] / 3, constraints.winding)
        return values

    def _blob(self, random: np.random.Generator, number: int) -> Guess:
        """A lump in one well. Along a flat axis it is in the middle, where the walls would take it very slowly."""
        flat, middle = flat_axes(self.problem), (self.domain.lower + self.domain.upper) / 2
        center, widths = np.where(flat, middle, self._draw(random, 1, 0.5)[0]), self._droplet
        if number:
            widths = np.minimum(widths * random.uniform(0.8, 1.5), self.widths * random.uniform(0.3, 1))
        widths = np.where(flat | bool(number), np.maximum(widths, self.spacings), np.inf)
        return lambda points: np.exp(-((self.domain.shortest(points - center) / widths) ** 2).sum(axis=1) / 4)

    def _modulation(self, random: np.random.Generator, number: int) -> Guess:
        """Domains of the components, or ripples of one. Long ones alternate with short ones."""
        problem = self.problem
        lengths = self.widths * (random.uniform(0.7, 2) if number % 2 else random.uniform(0.15, 0.6))
        strength = 1.5 if problem.components > 1 else 0.1 if problem.is_complex or problem.can_collapse else 0.7
        field = noise(random, np.maximum(lengths, 1.5 * self.spacings), problem.components, False)

        def factor(points: np.ndarray) -> np.ndarray:
            values = np.exp(strength * field(points))
            return values / np.linalg.norm(values, axis=0) if len(values) > 1 else values

        return factor

    def _vortices(self, random: np.random.Generator, number: int) -> Guess:
        """A triangular lattice of about the density that rigid rotation asks for, or the same number anywhere."""
        problem, (center, widths) = self.problem, self._moments
        cores, rates = [], problem.numbers("rotation")["rates"]
        for component, plane in product(range(problem.components), np.flatnonzero(rates)):
            axes = slice(2 * plane, 2 * plane + 2)
            density = problem.masses[component] * abs(rates[plane]) / np.pi
            # The cloud's edge is at √6 standard deviations; the outermost ring of the lattice stays empty.
            full = 6 * np.pi * density * widths[axes].prod()
            count = max(
                0, round((full - 1.2 * full**0.5) * random.uniform(0.7, 1.15) + random.uniform(-1, 1) * bool(number))
            )
            spacing, reach = (2 / 3**0.5 / density) ** 0.5, int(count**0.5) + 3
            rows, columns = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
            offset = random.choice([0, 0.5, 0.5 + 0.5j / 3**0.5]) + 0.05 * (random.normal() + 1j * random.normal())
            z = spacing * (rows + columns * np.exp(1j * np.pi / 3) + offset) * np.exp(2j * np.pi * random.random())
            z = z[np.argsort(np.hypot(z.real / widths[axes][0], z.imag / widths[axes][1]))[:count]]
            z += spacing * (0.5 if number % 3 == 2 else 0.03) * (random.normal(size=(count, 2)) @ [1, 1j])
            cores.append((component, axes, z + center[axes] @ [1, 1j], spacing / 4, int(np.sign(rates[plane]))))

        def factor(points: np.ndarray) -> np.ndarray:
            values = np.ones((problem.components, len(points)), complex)
            for component, axes, places, core, sign in cores:
                z = points[:, axes] @ [1, 1j]
                for place in places:
                    values[component] *= _vortex(z - place, core, sign)
            return values

        return factor

    def _plane_waves(self, random: np.random.Generator, number: int) -> Guess:
        """Stripes, a single wave either way, or none."""
        k = self.problem.numbers("spin_orbit")["wavenumber"] * (random.uniform(0.5, 1) if number % 4 < 3 else 0)
        amplitudes = np.array([[1, 0.3], [0.3, 1]]) * [[1, 1], [1, 0], [0, 1], [1, 1]][number % 4]
        shifts = np.array([[1j], [-1j]]) * random.uniform(0, np.pi) * (number > 3)
        middle = self._moments[0][0] * (number > 3)
        return lambda points: amplitudes @ np.exp(shifts + 1j * np.outer([k, -k], points[:, 0] - middle))


def _vortex(z: np.ndarray, core: float, charge: int) -> np.ndarray:
    return ((z if charge > 0 else z.conj()) / np.sqrt(core**2 + z.real**2 + z.imag**2)) ** abs(charge)
