"""The Gaussian density of least energy."""

from functools import cache
from typing import NamedTuple

import numpy as np

from dgpe.model.problem import Problem
from dgpe.model.uniform import gaussian_interaction
from dgpe.model.wells import PROBE_SIZE, Probe
from dgpe.network.sampling.sobol import host_points

# A steep penalty stands in for the walls: it sets in when a standard deviation exceeds this share of the distance.
_WALL_SHARE = 0.55
_WALL_POWER = 12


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
    from scipy.optimize import minimize  # which a resume has no need of

    domain = problem.domain
    d = problem.dimension
    widths = np.minimum(widths, domain.lengths / 5)
    inside = np.clip(mean, domain.lower + 2 * widths, domain.upper - 2 * widths)
    best = Gaussian(np.where(domain.periodic, mean, inside), np.diag(widths))
    free = np.tril(np.outer(~domain.periodic, ~domain.periodic), -1)

    # Each round works in the coordinates of the last, in which the problem is well scaled.
    for _ in range(3):
        start = _measure(problem, probe, best)[0]
        unit = start.kinetic + abs(start.interaction) + start.potential_spread

        def unpack(vector: np.ndarray, start: Gaussian = start) -> tuple[Gaussian, np.ndarray]:
            relative = np.diag(np.exp(vector[d : 2 * d]))
            relative[free] = vector[2 * d :]
            return Gaussian(start.mean + start.factor @ vector[:d], start.factor @ relative), relative

        def objective(vector: np.ndarray, start: Gaussian = start, unit: float = unit) -> tuple[float, np.ndarray]:
            trial, relative = unpack(vector)
            measured, by_mean, by_factor = _measure(problem, probe, trial)
            by_relative = start.factor.T @ by_factor
            gradient = np.concatenate([start.factor.T @ by_mean, np.diag(by_relative * relative), by_relative[free]])
            # asinh tames the huge values of a trial step beyond the walls, which would stall the line search.
            excess = (measured.energy - start.energy) / unit
            return np.arcsinh(excess), gradient / (unit * np.hypot(1, excess))

        size = 2 * d + int(free.sum())
        bounds = [(-20, 20)] * d + [(-3, 3)] * (size - d)
        with np.errstate(all="ignore"):
            optimum = minimize(
                objective, np.zeros(size), jac=True, bounds=bounds, options={"maxfun": 60, "ftol": 1e-11}
            )
            trial = _measure(problem, probe, unpack(optimum.x)[0])[0]
        best = trial if trial.energy < start.energy else start
    normals, slopes = _sample(problem, probe, best)[::2]
    nonlinear = slopes - slopes.mean(axis=0) - normals @ (normals.T @ slopes) / len(normals)
    anharmonicity = float(np.linalg.norm(nonlinear) / (np.linalg.norm(slopes) + 1e-300))
    return best._replace(mean=domain.wrap(best.mean), anharmonicity=anharmonicity)


def _sample(problem: Problem, probe: Probe, gaussian: Gaussian) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Standard normal points, and V and ∇V at their images. Beyond a wall, V stays as it is on the wall."""
    domain = problem.domain
    normals = _normal_points(problem.dimension)
    points = domain.wrap(gaussian.mean + normals @ gaussian.factor.T)
    clipped = np.clip(points, domain.lower + 1e-9 * domain.lengths, domain.upper - 1e-9 * domain.lengths)
    values, slopes = probe(clipped)
    # A point next to a singularity must not count for more than its share, or the fit would move one there.
    low, middle = np.quantile(values, [0.01, 0.5])
    least = low - 2 * (middle - low)
    return normals, np.maximum(values, least), slopes * (points == clipped) * (values >= least)[:, None]


def _measure(problem: Problem, probe: Probe, gaussian: Gaussian) -> tuple[Gaussian, np.ndarray, np.ndarray]:
    """The energy terms, and the energy's derivatives by the mean and by the factor."""
    domain = problem.domain
    d = problem.dimension
    mean, factor = gaussian[:2]
    normals, values, slopes = _sample(problem, probe, gaussian)

    inverse = np.linalg.inv(factor)
    mobility = np.mean(1 / problem.masses) * (
        np.eye(d) if problem.projection is None else problem.projection.T @ problem.projection
    )
    kinetic = np.trace(inverse @ mobility @ inverse.T) / 8
    interaction, swelling = gaussian_interaction(problem.terms, problem.components, np.diag(factor))
    if problem.can_collapse and swelling < 0:  # it would shrink the Gaussian to a point, past any metastable state
        interaction = swelling = 0.0

    variances = (factor**2).sum(axis=1)
    gaps = np.where(domain.periodic, domain.lengths / 1.5, [mean - domain.lower, domain.upper - mean])
    gaps = np.maximum(gaps, 1e-6 * domain.lengths)
    penalties = (variances / (_WALL_SHARE * gaps) ** 2) ** (_WALL_POWER / 2) / d
    pressure = kinetic + max(interaction, 0)
    boost = penalties.sum()

    by_mean = slopes.mean(axis=0)
    by_mean += pressure * _WALL_POWER * np.diff(penalties / gaps, axis=0)[0] * ~domain.periodic
    by_factor = slopes.T @ normals / len(normals) - (1 + boost) * inverse.T @ inverse @ mobility @ inverse.T / 4
    by_factor -= swelling * (1 + boost if interaction > 0 else 1) * np.diag(1 / np.diag(factor))
    by_factor += pressure * _WALL_POWER * (penalties.sum(axis=0) / variances)[:, None] * factor
    repulsion = max(interaction + swelling, 0)
    measured = Gaussian(mean, factor, kinetic + pressure * boost, values.mean(), interaction, repulsion, values.std())
    return measured, by_mean, by_factor


@cache
def _normal_points(dimension: int) -> np.ndarray:
    """Points with exactly zero mean and unit covariance, so that a quadratic potential is averaged exactly."""
    from scipy.special import ndtri

    half = ndtri(host_points(dimension, PROBE_SIZE, 0))
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    return np.concatenate([half, -half])
