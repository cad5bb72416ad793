"""States to start from. The first has the symmetry of the problem; the others are of several kinds, and random.

Each start is a product of factors, which are functions of position. So it is the same on any grid and any devices.
"""

from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from dgpe.grid.basis import Basis
from dgpe.grid.cloud import ThermalCloud
from dgpe.model.guess import Guess
from dgpe.model.problem import Problem
from dgpe.model.uniform import gaussian_interaction

_NOISE_WAVES = 12
_TRACE = 1e-8  # of the usual start, that is added to a guess


class _Cores(NamedTuple):
    """The vortices of one component in one plane."""

    component: int
    axes: slice
    places: np.ndarray  # x + iy
    radius: float
    charge: int


def _noise(random: np.random.Generator, lengths: np.ndarray, count: int, is_complex: bool) -> Guess:
    """Draw `count` smooth fields of unit variance, which vary over the given length along each axis."""
    wavevectors = random.normal(size=(count, _NOISE_WAVES, len(lengths))) / lengths
    phases = random.uniform(0, 2 * np.pi, (count, _NOISE_WAVES, 1))
    if is_complex:
        return lambda points: np.exp(1j * (wavevectors @ points.T + phases)).sum(axis=1) / _NOISE_WAVES**0.5
    return lambda points: np.cos(wavevectors @ points.T + phases).sum(axis=1) * (2 / _NOISE_WAVES) ** 0.5


def _vortex(z: np.ndarray, radius: float, charge: int) -> np.ndarray:
    """Return the factor of a vortex at z = 0, whose modulus tends to 1 outside its core."""
    return ((z if charge > 0 else z.conj()) / np.sqrt(radius**2 + z.real**2 + z.imag**2)) ** abs(charge)


class Starts:
    """The starts for one box and one seed."""

    def __init__(self, problem: Problem, basis: Basis, seed: int) -> None:
        self.problem = problem
        self.seed = seed
        self.domain = basis.domain
        self.spacings = basis.spacings
        self.cloud = ThermalCloud(problem, basis)

    def numbered(self, number: int) -> Guess:
        """Return the start with this number."""
        problem = self.problem
        random = np.random.default_rng([self.seed, number])
        factors: list[Guess] = [self.cloud.amplitude, self._symmetry]
        if problem.attracts and number % 3 != 1:
            factors.append(self._lump(random, number))
        if number > 0:
            factors.append(self._modulation(random, number))
        if not problem.constraints.each_is_fixed:
            shape = (problem.components, 1)
            spinor = random.choice([-1.0, 1.0], shape) * random.uniform(0.5, 1, shape)
            factors.append(lambda _: spinor)
        if problem.turning_planes and problem.constraints.winding is None:
            factors.append(self._vortices(random, number))
        if problem.drift_wavenumber:
            factors.append(self._plane_waves(random, number))
        return lambda points: np.prod(np.broadcast_arrays(*(factor(points) for factor in factors)), axis=0)

    def completed_guess(self, guess: Guess) -> Guess:
        """Add a trace of the first start to a guess, which may leave out a component or lack the symmetry."""
        constraints = self.problem.constraints
        if self.problem.components == 1 and not constraints.odd and not constraints.winding:
            return guess
        usual = self.numbered(0)
        coarse = self.cloud.basis
        share = _TRACE * np.abs(coarse.tabulate(guess)).max() / np.abs(coarse.tabulate(usual)).max()
        return lambda points: guess(points) + share * usual(points)

    def ripples(self, number: int, attempt: int, is_complex: bool) -> Guess:
        """Return noise on the scale of the cloud, from which a start's softest mode is sought."""
        random = np.random.default_rng([self.seed, number, attempt])
        return _noise(random, self.cloud.widths, self.problem.components, is_complex)

    def _symmetry(self, points: np.ndarray) -> np.ndarray:
        """Return the nodes and the winding that the problem prescribes."""
        constraints = self.problem.constraints
        widths = self.cloud.widths
        values = np.ones(len(points))
        for axis in constraints.odd:
            radius = self.domain.lengths[axis] / (2 * np.pi)
            x = radius * np.sin(points[:, axis] / radius) if self.domain.periodic[axis] else points[:, axis]
            values = values * np.tanh(2 * x / widths[axis])
        if constraints.winding:
            values = values * _vortex(points[:, 0] + 1j * points[:, 1], widths[0] / 3, constraints.winding)
        return values

    @cached_property
    def _droplet_widths(self) -> np.ndarray:
        """The widths of a Gaussian density that attraction holds together, or infinite ones if none is found."""
        problem = self.problem
        dimension = problem.dimension
        sizes = self.domain.lengths.max() * 0.8 ** np.arange(40)
        aspects = [np.ones(dimension)]
        if problem.is_nonlocal:  # which may favour a direction
            aspects += [1 + stretch * along for stretch in (2, 8) for along in np.eye(dimension)]
        best_energy = np.inf
        best_widths = np.full(dimension, np.inf)
        for aspect in aspects:
            widths = np.minimum(sizes[:, None] * aspect, np.where(problem.flat_axes, np.inf, self.cloud.widths))
            interactions = [gaussian_interaction(problem.terms, problem.components, row)[0] for row in widths]
            energies = (1 / (8 * widths**2)).sum(axis=1) + interactions
            for index in range(1, len(sizes) - 1):
                if energies[index] < min(energies[index - 1], energies[index + 1], best_energy):
                    best_energy = energies[index]
                    best_widths = widths[index]
        return best_widths

    def _lump(self, random: np.random.Generator, number: int) -> Guess:
        """Return a lump in one well. Along a flat axis it is in the middle, which it would reach only very slowly."""
        flat = self.problem.flat_axes
        center = np.where(flat, (self.domain.lower + self.domain.upper) / 2, self.cloud.draw(random, 1, power=0.5)[0])
        if number == 0:
            widths = np.where(flat, self._droplet_widths, np.inf)
        else:
            widths = np.minimum(
                self._droplet_widths * random.uniform(0.8, 1.5), self.cloud.widths * random.uniform(0.3, 1)
            )
        widths = np.maximum(widths, self.spacings)
        return lambda points: np.exp(-((self.domain.shortest(points - center) / widths) ** 2).sum(axis=1) / 4)

    def _modulation(self, random: np.random.Generator, number: int) -> Guess:
        """Return domains of the components, or ripples of one. Long ones alternate with short ones."""
        problem = self.problem
        lengths = self.cloud.widths * (random.uniform(0.7, 2) if number % 2 else random.uniform(0.15, 0.6))
        if problem.components > 1:
            strength = 1.5
        elif problem.is_complex or problem.can_collapse:  # strong ripples would stir up vortices, or a collapse
            strength = 0.1
        else:
            strength = 0.7
        noise = _noise(random, np.maximum(lengths, 1.5 * self.spacings), problem.components, is_complex=False)

        def factor(points: np.ndarray) -> np.ndarray:
            values = np.exp(strength * noise(points))
            return values / np.linalg.norm(values, axis=0) if len(values) > 1 else values

        return factor

    def _vortices(self, random: np.random.Generator, number: int) -> Guess:
        """Return about as many vortices as rigid rotation asks for."""
        problem = self.problem
        all_cores = []
        for component, plane in product(range(problem.components), problem.turning_planes):
            # A current round a ring cannot change as it relaxes, so half of the starts try one near the right one.
            in_hole = number % 2 == 0 and self.cloud.is_hollow(plane)
            draw_cores = self._cores_in_hole if in_hole else self._cores_on_lattice
            all_cores.append(draw_cores(random, number, component, plane))

        def factor(points: np.ndarray) -> np.ndarray:
            values = np.ones((problem.components, len(points)), complex)
            for cores in all_cores:
                z = points[:, cores.axes] @ [1, 1j]
                for place in cores.places:
                    values[cores.component] *= _vortex(z - place, cores.radius, cores.charge)
            return values

        return factor

    def _cores_in_hole(self, random: np.random.Generator, number: int, component: int, plane: int) -> _Cores:
        """A thin ring of radius R turns with the frame if its winding is mΩR²."""
        rate = self.problem.rotation_rates[plane]
        square_radius = float(np.median(self.cloud.square_radii(plane)))
        winding = self.problem.masses[component] * abs(rate) * square_radius
        if number > 0:
            winding += random.uniform(-1, 1) * max(1, 0.1 * winding)
        axes = slice(2 * plane, 2 * plane + 2)
        places = np.full(max(0, round(winding)), self.cloud.center[axes] @ [1, 1j])
        return _Cores(component, axes, places, square_radius**0.5 / 10, int(np.sign(rate)))

    def _cores_on_lattice(self, random: np.random.Generator, number: int, component: int, plane: int) -> _Cores:
        """A triangular lattice with the density mΩ/π, whose cores every third start scatters."""
        rate = self.problem.rotation_rates[plane]
        axes = slice(2 * plane, 2 * plane + 2)
        widths = self.cloud.widths[axes]
        density = self.problem.masses[component] * abs(rate) / np.pi
        # A harmonic trap's cloud ends at √6 standard deviations, and a steeper one's sooner.
        area = np.pi * min(6 * widths.prod(), np.quantile(self.cloud.square_radii(plane), 0.99))
        full = density * area
        count = (full - 1.2 * full**0.5) * random.uniform(0.7, 1.15)  # the outermost ring of the lattice stays empty
        scatter = random.uniform(-1, 1)
        count = max(0, round(count + scatter if number > 0 else count))

        spacing = (2 / 3**0.5 / density) ** 0.5
        reach = int(count**0.5) + 3
        rows, columns = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
        # The axis goes through a core, the middle of an edge or that of a triangle.
        offset = random.choice([0, 0.5, 0.5 + 0.5j / 3**0.5]) + 0.05 * (random.normal() + 1j * random.normal())
        z = spacing * (rows + columns * np.exp(1j * np.pi / 3) + offset) * np.exp(2j * np.pi * random.random())
        z = z[np.argsort(np.hypot(z.real / widths[0], z.imag / widths[1]))[:count]]
        z += spacing * (0.5 if number % 3 == 2 else 0.03) * (random.normal(size=(count, 2)) @ [1, 1j])
        return _Cores(component, axes, z + self.cloud.center[axes] @ [1, 1j], spacing / 4, int(np.sign(rate)))

    def _plane_waves(self, random: np.random.Generator, number: int) -> Guess:
        """Return, in turn: stripes, a single wave either way, and no wave. The first four are symmetric."""
        kind = number % 4
        wavenumber = self.problem.drift_wavenumber * (random.uniform(0.5, 1) if kind < 3 else 0)
        amplitudes = np.array([[1, 0.3], [0.3, 1]]) * [[1, 1], [1, 0], [0, 1], [1, 1]][kind]
        phase = random.uniform(0, np.pi)
        phase, origin = (phase, self.cloud.center[0]) if number > 3 else (0.0, 0.0)
        signs = np.array([[1], [-1]])
        return lambda points: amplitudes @ np.exp(1j * signs * (phase + wavenumber * (points[:, 0] - origin)))
