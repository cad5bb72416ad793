"""The Gaussian density of least energy."""

from functools import cache
from typing import NamedTuple

import numpy as np

from dgpe.model.approximations.uniform import gaussian_interaction
from dgpe.model.domain import Domain
from dgpe.model.potential.wells import PROBE_SIZE, Probe
from dgpe.model.problem import Problem
from dgpe.network.sampling.sobol import host_points

# A steep penalty stands in for the walls: it sets in when a standard deviation exceeds this share of the distance.
_WALL_SHARE = 0.55
_WALL_POWER = 12
_ROUNDS = 3  # of the minimisation, each in the coordinates of the last
_MOST_EVALUATIONS = 60  # in a round
_MOST_SHIFT = 20  # in a round, in widths
_MOST_DEFORMATION = 3


class Gaussian(NamedTuple):
    """A Gaussian density, and the parts of its energy."""

    mean: np.ndarray  # (d,)
    factor: np.ndarray  # (d, d): the Cholesky factor of the density's covariance
    kinetic: float = 0.0
    potential: float = 0.0
    interaction: float = 0.0
    repulsion: float = 0.0  # what the interaction adds to μ, if that is positive
    potential_spread: float = 0.0
    anharmonicity: float = 0.0  # the rms part of ∇V that is not linear in the position, relative to all of it

    @property
    def energy(self) -> float:
        """The whole energy."""
        return self.kinetic + self.potential + self.interaction


def best_gaussian(problem: Problem, probe: Probe, mean: np.ndarray, widths: np.ndarray) -> Gaussian:
    """Find a local minimum of the energy, from a start with the given mean and standard deviations."""
    domain = problem.domain
    widths = np.minimum(widths, domain.lengths / 5)
    inside = np.clip(mean, domain.lower + 2 * widths, domain.upper - 2 * widths)
    best = _measure(problem, probe, np.where(domain.periodic, mean, inside), np.diag(widths)).gaussian
    for _ in range(_ROUNDS):
        best = _improved(problem, probe, best)
    normals, _, slopes = _sample(problem, probe, best.mean, best.factor)
    nonlinear = slopes - slopes.mean(axis=0) - normals @ (normals.T @ slopes) / len(normals)
    anharmonicity = float(np.linalg.norm(nonlinear) / (np.linalg.norm(slopes) + 1e-300))
    return best._replace(mean=domain.wrap(best.mean), anharmonicity=anharmonicity)


def _improved(problem: Problem, probe: Probe, start: Gaussian) -> Gaussian:
    """Minimise in the coordinates of a start, in which the problem is well scaled.

    The unknowns are the shift of the mean, the logarithms of the stretches, and the shears among the axes with walls.
    """
    from scipy.optimize import minimize  # which a resume has no need of

    d = problem.dimension
    has_walls = ~problem.domain.periodic
    is_shear = np.tril(np.outer(has_walls, has_walls), -1)
    unit = start.kinetic + abs(start.interaction) + start.potential_spread

    def deformation(unknowns: np.ndarray) -> np.ndarray:
        matrix = np.diag(np.exp(unknowns[d : 2 * d]))
        matrix[is_shear] = unknowns[2 * d :]
        return matrix

    def measured(unknowns: np.ndarray) -> _Measured:
        return _measure(problem, probe, start.mean + start.factor @ unknowns[:d], start.factor @ deformation(unknowns))

    def objective(unknowns: np.ndarray) -> tuple[float, np.ndarray]:
        trial, by_mean, by_factor = measured(unknowns)
        by_deformation = start.factor.T @ by_factor
        by_stretches = np.diag(by_deformation * deformation(unknowns))
        gradient = np.concatenate([start.factor.T @ by_mean, by_stretches, by_deformation[is_shear]])
        # asinh tames the huge values of a trial step beyond the walls, which would stall the line search.
        excess = (trial.energy - start.energy) / unit
        return np.arcsinh(excess), gradient / (unit * np.hypot(1, excess))

    bounds = [(-_MOST_SHIFT, _MOST_SHIFT)] * d + [(-_MOST_DEFORMATION, _MOST_DEFORMATION)] * (d + is_shear.sum())
    with np.errstate(all="ignore"):
        options = {"maxfun": _MOST_EVALUATIONS, "ftol": 1e-11}
        optimum = minimize(objective, np.zeros(len(bounds)), jac=True, bounds=bounds, options=options)
        trial = measured(optimum.x).gaussian
    return trial if trial.energy < start.energy else start


def _sample(
    problem: Problem, probe: Probe, mean: np.ndarray, factor: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return standard normal points, and V and ∇V at their images. Beyond a wall, V stays as it is on the wall."""
    domain = problem.domain
    normals = _normal_points(problem.dimension)
    points = domain.wrap(mean + normals @ factor.T)
    clipped = np.clip(points, domain.lower + 1e-9 * domain.lengths, domain.upper - 1e-9 * domain.lengths)
    values, slopes = probe(clipped)
    # A point next to a singularity must not count for more than its share, or the fit would hang on it.
    low, middle, high = np.quantile(values, [0.01, 0.5, 0.9])
    bounded = np.clip(values, low - 2 * (middle - low), high + 20 * (high - low))
    return normals, bounded, slopes * (points == clipped) * (values == bounded)[:, None]


class _Measured(NamedTuple):
    """A Gaussian with its energy, and the derivatives of that by its mean and its factor."""

    gaussian: Gaussian
    by_mean: np.ndarray
    by_factor: np.ndarray


def _wall_penalty(domain: Domain, mean: np.ndarray, factor: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the share by which the walls raise the energy that spreads the cloud, and its two derivatives."""
    variances = (factor**2).sum(axis=1)
    gaps = np.where(domain.periodic, domain.lengths / 1.5, [mean - domain.lower, domain.upper - mean])
    gaps = np.maximum(gaps, 1e-6 * domain.lengths)
    penalties = (variances / (_WALL_SHARE * gaps) ** 2) ** (_WALL_POWER / 2) / domain.dimension
    from_below, from_above = _WALL_POWER * penalties / gaps
    by_factor = _WALL_POWER * (penalties.sum(axis=0) / variances)[:, None] * factor
    return penalties.sum(), (from_above - from_below) * ~domain.periodic, by_factor


def _measure(problem: Problem, probe: Probe, mean: np.ndarray, factor: np.ndarray) -> _Measured:
    normals, values, slopes = _sample(problem, probe, mean, factor)
    potential_by_factor = slopes.T @ normals / len(normals)

    inverse = np.linalg.inv(factor)
    directions = np.eye(problem.dimension) if problem.projection is None else problem.projection
    mobility = np.mean(1 / problem.masses) * directions.T @ directions
    kinetic = np.trace(inverse @ mobility @ inverse.T) / 8
    kinetic_by_factor = -inverse.T @ inverse @ mobility @ inverse.T / 4

    interaction, by_log_density = gaussian_interaction(problem.terms, problem.components, np.diag(factor))
    if (
        problem.can_collapse and by_log_density < 0
    ):  # it would shrink the Gaussian to a point, past any metastable state
        interaction = by_log_density = 0.0
    interaction_by_factor = -by_log_density * np.diag(1 / np.diag(factor))

    spreading = kinetic + max(interaction, 0)
    spreading_by_factor = kinetic_by_factor + (interaction_by_factor if interaction > 0 else 0)
    penalty, penalty_by_mean, penalty_by_factor = _wall_penalty(problem.domain, mean, factor)
    walls_by_factor = penalty * spreading_by_factor + spreading * penalty_by_factor
    gaussian = Gaussian(
        mean,
        factor,
        kinetic=kinetic + spreading * penalty,
        potential=values.mean(),
        interaction=interaction,
        repulsion=max(interaction + by_log_density, 0),
        potential_spread=values.std(),
    )
    by_factor = potential_by_factor + kinetic_by_factor + interaction_by_factor + walls_by_factor
    return _Measured(gaussian, slopes.mean(axis=0) + spreading * penalty_by_mean, by_factor)


@cache
def _normal_points(dimension: int) -> np.ndarray:
    """Return points with exactly zero mean and unit covariance, so that a quadratic potential is averaged exactly."""
    from scipy.special import ndtri

    half = ndtri(host_points(dimension, PROBE_SIZE, 0))
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    return np.concatenate([half, -half])
