"""States to start from. The first has the symmetry of the problem; the others are of several kinds, and random.

Each start is a product of factors, which are functions of position. So it is the same on any grid and any devices.
"""

from functools import cached_property

import numpy as np

from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.multistart.cloud import ThermalCloud
from dgpe.grid.multistart.vortex_starts import vortex, vortices
from dgpe.grid.multistart.wave_starts import gauge_phase, plane_waves
from dgpe.model.approximations.uniform import gaussian_interaction
from dgpe.model.guess import Guess
from dgpe.model.problem import Problem

_NOISE_WAVES = 12
_TRACE = 1e-8  # of the usual start, that is added to a guess


def _noise(random: np.random.Generator, lengths: np.ndarray, count: int, is_complex: bool) -> Guess:
    """Draw `count` smooth fields of unit variance, which vary over the given length along each axis."""
    wavevectors = random.normal(size=(count, _NOISE_WAVES, len(lengths))) / lengths
    phases = random.uniform(0, 2 * np.pi, (count, _NOISE_WAVES, 1))
    if is_complex:
        return lambda points: np.exp(1j * (wavevectors @ points.T + phases)).sum(axis=1) / _NOISE_WAVES**0.5
    return lambda points: np.cos(wavevectors @ points.T + phases).sum(axis=1) * (2 / _NOISE_WAVES) ** 0.5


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
        if not problem.constraints.each_is_fixed and not problem.drift_wavenumbers.any():
            shape = (problem.components, 1)
            spinor = random.choice([-1.0, 1.0], shape) * random.uniform(0.5, 1, shape)
            factors.append(lambda _: spinor)
        is_free = problem.constraints.winding is None
        if is_free and (problem.turning_planes or problem.has_vector_potential):
            factors.append(vortices(self.cloud, random, number))
        if is_free and problem.has_vector_potential:
            factors.append(gauge_phase(self.cloud, random, number))
        if is_free and problem.drift_wavenumbers.any():
            factors.append(plane_waves(self.cloud, random, number))
        if problem.is_complex and problem.components > 1 and is_free and not problem.drift_wavenumbers.any():
            factors.append(self._relative_phases(random, number))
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
            values = values * vortex(points[:, 0] + 1j * points[:, 1], widths[0] / 3, constraints.winding)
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
        center = np.where(flat, self.domain.middle, self.cloud.draw(random, 1, power=0.5)[0])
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

    def _relative_phases(self, random: np.random.Generator, number: int) -> Guess:
        """Return a phase for each component that can exchange atoms. In every third start it varies over the cloud."""
        problem = self.problem
        if problem.constraints.each_is_fixed:
            return lambda _: np.ones(())
        lengths = self.cloud.widths * (random.uniform(0.5, 2) if number % 3 == 2 else np.inf)
        noise = _noise(random, lengths, problem.components, is_complex=False)
        return lambda points: np.exp(2j * noise(points))
