"""The wells of V that hold a low level, although the ground state hardly enters them.

Its walkers would never show such a level, so the envelope gets a Gaussian in each.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dgpe.model.domain import Domain
from dgpe.model.potential.wells import find_wells
from dgpe.model.problem import Problem
from dgpe.network.initialisation.survey.gaussian import Gaussian, best_gaussian
from dgpe.network.initialisation.survey.probe import make_probe
from dgpe.network.initialisation.survey.scales import oscillator_widths

_MOST_FITS = 24
_MOST_REPEATS = 3  # of fits in a row that find no new well
_FAINT = 0.02  # the ground state's share in a well, over that in the fullest one
_CLOUD_POINTS = 2**13
_MARGIN = 0.5  # of a well's mean frequency, by which its Gaussian may lie too high


class Cloud(NamedTuple):
    """Points (d, n) relative to the centre, with weights (n,) that make them follow a density."""

    points: np.ndarray
    weights: np.ndarray


class Well(NamedTuple):
    """The best Gaussian density in a well, relative to the centre."""

    mean: np.ndarray
    factor: np.ndarray  # of its covariance, after Cholesky
    gap: float  # from the lowest such Gaussian

    def cloud(self, box: Domain) -> Cloud:
        """Sample it, inside the box."""
        normals = np.random.default_rng(0).normal(size=(_CLOUD_POINTS, len(self.mean)))
        points = box.wrap(self.mean + normals @ self.factor.T)
        points = points[box.contains(points)]
        return Cloud(points.T, np.full(len(points), 1 / len(points)))


def _holds(gaussian: Gaussian, box: Domain, points: np.ndarray) -> np.ndarray:
    """Tell which of the points (n, d) lie in the bulk of a Gaussian."""
    offsets = np.linalg.solve(gaussian.factor, box.shortest(points - gaussian.mean).T)
    return (offsets**2).sum(axis=0) < box.dimension + 2 * (2 * box.dimension) ** 0.5


def _gaussians(problem: Problem, gap: float) -> list[Gaussian]:
    """Fit one in each well of one potential that may have a level within the gap, the deepest first."""
    probe = make_probe(problem)
    places, depths = find_wells(problem, probe)
    odd = np.isin(np.arange(problem.dimension), problem.constraints.odd)
    places = np.where(odd, np.abs(places), places)
    found: list[Gaussian] = []
    is_untried = np.ones(len(places), bool)
    repeats = 0
    while is_untried.any() and len(found) < _MOST_FITS and repeats < _MOST_REPEATS:
        place = places[is_untried.argmax()]
        is_untried[is_untried.argmax()] = False
        gaussian = best_gaussian(problem, probe, place, oscillator_widths(problem, place))
        is_new = not any(_holds(other, problem.domain, gaussian.mean[None]) for other in found)
        repeats = 0 if is_new else repeats + 1
        variances = (gaussian.factor**2).sum(axis=1)
        of_nodes = (odd & (gaussian.mean**2 < 4 * variances)) @ (0.5 / variances) / problem.masses.min()
        found += [gaussian._replace(kinetic=gaussian.kinetic + of_nodes)] * is_new
        is_untried &= ~_holds(gaussian, problem.domain, places)
        is_untried &= ~_holds(gaussian._replace(mean=place), problem.domain, places)
        is_untried &= depths < min(one.energy for one in found) + gap
    return found


def faint_wells(problem: Problem, center: np.ndarray, cloud: Cloud, gap: float) -> list[Well]:
    """List the wells that lack the ground state's `cloud`, and may have a level within this gap of it, lowest first.

    For identical bosons they are those of one atom.
    """
    points = cloud.points.T + center
    if problem.bosons:
        problem = problem.bosons.mean_field
        points, center = points[:, : problem.dimension], center[: problem.dimension]
    linear = replace(problem.with_atoms(0), level=None, barriers=())
    of_potentials = [replace(linear, given_potentials=(potential,)) for potential in problem.potentials]
    gaussians = sorted((one for part in of_potentials for one in _gaussians(part, gap)), key=lambda one: one.energy)
    shares = [cloud.weights @ _holds(one, problem.domain, points) for one in gaussians]
    wells = []
    for gaussian, share in zip(gaussians, shares):
        above = gaussian.energy - gaussians[0].energy
        if share < _FAINT * max(shares) and above < gap + _MARGIN * 4 * gaussian.kinetic / problem.dimension:
            wells.append(Well(problem.domain.shortest(gaussian.mean - center), gaussian.factor, above))
    return wells
