"""The scales that follow from a guess, and not from the potential."""

from typing import Any

import numpy as np

from dgpe.config.schema import Scales
from dgpe.model.guess import Guess
from dgpe.model.problem import Problem
from dgpe.network.initialisation.phases import find_waves
from dgpe.network.initialisation.survey.scales import mirrored

_ROUNDS = 30
_WIDENING = 1.2  # of the Gaussian that the points are drawn from
_POINTS_PER_AXIS = 20  # that the weights must effectively leave


def envelope_of(guess: Guess, problem: Problem) -> dict[str, Any]:
    """Find the centre and the covariance of a guess's density, by importance sampling that closes in on it."""
    random = np.random.default_rng(0)
    domain = problem.domain
    d = problem.dimension
    mean = domain.middle
    factor = np.diag(domain.lengths / 5)
    for _ in range(_ROUNDS):
        normals = random.normal(size=(4096 + 64 * d, d))
        points = mean + _WIDENING * normals @ factor.T
        # Along a periodic axis, each point of the cell counts once: as the image nearest to the mean.
        is_nearest_image = (np.abs(points - mean) < domain.lengths / 2)[:, domain.periodic].all(axis=1)
        counts = domain.contains(points) & is_nearest_image
        densities = (np.abs(guess(domain.wrap(points))) ** 2).sum(axis=0) * counts
        log_weights = np.log(densities + 1e-300) + (normals**2).sum(axis=1) / 2
        weights = _tempered(log_weights, counts, _POINTS_PER_AXIS * d)
        mean = weights @ points / weights.sum()
        covariance = np.atleast_2d(np.cov(points.T, aweights=weights, ddof=0))
        factor = np.linalg.cholesky(covariance + 0.01 * factor @ factor.T)
    return mirrored(problem, domain.wrap(mean), factor @ factor.T)


def _tempered(log_weights: np.ndarray, counts: np.ndarray, least_size: int) -> np.ndarray:
    """Raise the weights of the points that count to ever lower powers, until the effective sample is large enough."""
    for power in 0.7 ** np.arange(40):
        weights = np.exp(power * (log_weights - log_weights.max())) * counts
        if weights.sum() ** 2 > least_size * (weights @ weights):
            break
    return weights


def stripes_of(guess: Guess, problem: Problem, scales: Scales) -> list[list[float]]:
    """Return a wavevector for each axis along which a guess has stripes."""
    wavevector = np.zeros(problem.dimension)
    for axis in np.flatnonzero(problem.drift_wavenumbers).tolist():
        wavevector[axis] = find_waves(guess, problem.domain, scales, axis, problem.constraints.odd)[1]
    return np.diag(wavevector)[wavevector > 0].tolist()
