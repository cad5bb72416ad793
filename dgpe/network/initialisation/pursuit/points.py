"""The points at which the pursuit fits: Markov chains that follow the present ψ, somewhat tempered."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from dgpe.network.initialisation.pursuit.equation import ScalarEquation
from dgpe.network.initialisation.pursuit.expansion import Expansion

TEMPERING = 0.7  # the power of the density that the points follow, so that the tails are fitted too
_TARGET_ACCEPTANCE = 0.6
_FIRST_CEILING = 3.0
_LEAST_SHARE_KEPT = 0.1  # of the first points, below the ceiling


class Points(NamedTuple):
    """The chains."""

    places: np.ndarray  # (d, n)
    move_size: float
    ceiling: float  # of V. Until ψ is roughly right, places where it should vanish would rule the fit.


def first_points(equation: ScalarEquation, count: int, random: np.random.Generator) -> Points:
    """Draw from the first envelope. Points beyond a wall are pulled in, and those above the ceiling copy others."""
    places = random.normal(size=(equation.dimension, count)) / TEMPERING**0.5
    while not (is_inside := equation.contains(places)).all():
        places[:, ~is_inside] *= random.random((~is_inside).sum())
    potential = equation.potential_at(places)
    ceiling = max(_FIRST_CEILING, float(np.nanquantile(potential, _LEAST_SHARE_KEPT)))
    allowed = np.flatnonzero(potential <= ceiling)
    return Points(places[:, np.resize(allowed, count)], 0.5, ceiling)


def density_weights(logs: np.ndarray) -> np.ndarray:
    """Return the weights, of sum 1, under which chains at these values of log ψ follow the density itself."""
    weights = np.exp(2 * (1 - TEMPERING) * (logs - logs.max()))
    return weights / weights.sum()


def _cloud(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean (d, 1) of some points, and the Cholesky factor of their covariance."""
    return places.mean(axis=1, keepdims=True), np.linalg.cholesky(np.atleast_2d(np.cov(places)))


def moved(
    equation: ScalarEquation, expansion: Expansion, points: Points, moves: int, random: np.random.Generator
) -> Points:
    """Make Metropolis-adjusted Langevin moves, whose shape is that of the cloud and whose length tunes itself."""
    places, size, ceiling = points
    factor = _cloud(places)[1]

    def target(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        logs, gradients = equation.with_slopes(expansion, places)
        return 2 * TEMPERING * logs, 2 * TEMPERING * factor.T @ gradients

    logs, forces = target(places)
    for _ in range(moves):
        momenta = random.normal(size=places.shape)
        halfway = momenta + size / 2 * forces
        proposals = places + size * factor @ halfway
        new_logs, new_forces = target(proposals)
        heating = ((halfway + size / 2 * new_forces) ** 2 - momenta**2).sum(axis=0) / 2
        is_accepted = np.log(random.random(len(logs))) < new_logs - logs - heating
        is_accepted &= equation.potential_at(np.where(is_accepted, proposals, places)) < ceiling
        places = np.where(is_accepted, proposals, places)
        logs = np.where(is_accepted, new_logs, logs)
        forces = np.where(is_accepted, new_forces, forces)
        size *= np.exp(is_accepted.mean() - _TARGET_ACCEPTANCE)
    return Points(places, size, ceiling)


def log_norm(equation: ScalarEquation, expansion: Expansion, points: Points, random: np.random.Generator) -> float:
    """Estimate log ∫ψ², by importance sampling from a Gaussian like the cloud."""
    mean, factor = _cloud(points.places)
    factor = factor * TEMPERING**0.25
    normals = random.normal(size=(equation.dimension, 2 * points.places.shape[1]))
    logs = np.concatenate([equation.log_psi(expansion, half) for half in np.hsplit(mean + factor @ normals, 2)])
    log_volume = np.linalg.slogdet(np.sqrt(2 * np.pi) * equation.colouring @ factor)[1]
    return float(logsumexp(2 * logs + (normals**2).sum(axis=0) / 2) - np.log(len(logs)) + log_volume)
