"""The factors of a start that give it momentum: the plane waves of a spin-orbit coupling, and the phase of a gauge."""

import numpy as np

from dgpe.grid.multistart.cloud import ThermalCloud
from dgpe.model.approximations.bands import lowest_band
from dgpe.model.guess import Guess

_RING = 12  # waves, which make a state with an angular momentum
# The directions of the waves, in turns: stripes, one wave either way, and none; and in a plane two rings and lattices.
_LINEAR_PATTERNS: list[list[float]] = [[0, 0.5], [0], [0.5], []]
_PLANAR_PATTERNS = [[wave / count for wave in range(count)] for count in (_RING, _RING, 3, 4)]
_ADMIXTURE = 0.15  # of every component, so that none is empty
_RAY = np.linspace(0, 1, 33)
_RAY_NODES, _RAY_WEIGHTS = np.polynomial.legendre.leggauss(6)


def _on_lattice(cloud: ThermalCloud, wavevectors: np.ndarray) -> np.ndarray:
    """Round wavevectors to those that the periodic axes allow."""
    steps = 2 * np.pi / cloud.domain.lengths
    return np.where(cloud.domain.periodic, steps * np.round(wavevectors / steps), wavevectors)


def _band_along(cloud: ThermalCloud, wavevectors: np.ndarray) -> np.ndarray:
    """Return the lowest band's energy along the ray from 0 to each wavevector."""
    rays = (wavevectors[:, None] * _RAY[:, None]).reshape(-1, wavevectors.shape[1])
    return lowest_band(cloud.problem.terms, cloud.problem.masses, rays, cloud.center)[0].reshape(len(wavevectors), -1)


def _favoured_plane(cloud: ThermalCloud, random: np.random.Generator, is_best: bool) -> np.ndarray:
    """Return two orthogonal wavevectors as long as the drift, of which the first `is_best` and the second may be 0."""
    drifts = cloud.problem.drift_wavenumbers
    directions = np.vstack([np.diag(drifts)[drifts > 0], random.normal(size=(32, len(drifts))) * drifts])
    directions *= drifts.max() / np.linalg.norm(directions, axis=1, keepdims=True)
    depths = _band_along(cloud, directions).min(axis=1)
    first = directions[np.round(depths, 9).argmin() if is_best else -1]
    second = directions[-2] - first * (first @ directions[-2]) / (first @ first)
    size = np.linalg.norm(second) / drifts.max()
    return np.array([first, second / size if size > 1e-6 else 0 * second])


def plane_waves(cloud: ThermalCloud, random: np.random.Generator, number: int) -> Guess:
    """Return each of the patterns in turn, made of waves in the spin state of the lowest band.

    Those of the first round are symmetric, and have the wavenumber of that band's minimum.
    """
    problem = cloud.problem
    is_planar = np.count_nonzero(problem.drift_wavenumbers) > 1
    patterns = _LINEAR_PATTERNS + _PLANAR_PATTERNS if is_planar else _LINEAR_PATTERNS
    round_, kind = divmod(number, len(patterns))
    angles = 2 * np.pi * np.array(patterns[kind])
    plane = _favoured_plane(cloud, random, is_best=round_ % 2 == 0)
    directions = np.column_stack([np.cos(angles), np.sin(angles)]) @ plane if len(angles) else 0 * plane[:1]

    lowest = _RAY[_band_along(cloud, directions).argmin() % len(_RAY)]
    share = lowest if round_ == 0 and lowest > 0 else random.uniform(0.5, 1)
    wavevectors = _on_lattice(cloud, share * directions)
    phases = np.zeros(len(directions))
    origin = np.zeros(problem.dimension)
    if len(angles) == _RING:
        winding = random.integers(-2, 3) if round_ else kind - len(_LINEAR_PATTERNS)
        phases = winding * angles
        origin = cloud.center
    elif round_:
        phases = random.uniform(0, 2 * np.pi, len(directions))
    spinors = _spinors(cloud, wavevectors) * np.exp(1j * phases)[:, None]
    return lambda points: spinors.T @ np.exp(1j * wavevectors @ (points - origin).T)


def _spinors(cloud: ThermalCloud, wavevectors: np.ndarray) -> np.ndarray:
    """Return those of the lowest band, with one component real in all, and with none empty."""
    spinors = lowest_band(cloud.problem.terms, cloud.problem.masses, wavevectors, cloud.center)[1]
    leading = spinors[:, [np.abs(spinors).min(axis=0).argmax()]]
    return np.maximum(np.abs(spinors), _ADMIXTURE) * np.exp(1j * (np.angle(spinors) - np.angle(leading)))


def gauge_phase(cloud: ThermalCloud, random: np.random.Generator, number: int) -> Guess:
    """Return exp(i∫A·dl) along rays from the cloud's centre, so that a start is the same in any gauge.

    Round a periodic axis the phase makes the nearest whole number of turns or, in every other start, one near that.
    """
    problem = cloud.problem
    periodic = cloud.domain.periodic
    scatter = random.uniform(-1, 1, problem.dimension) * 2 * np.pi / cloud.domain.lengths
    mean = problem.vector_potential(cloud.samples).mean(axis=1)
    wavevector = periodic * _on_lattice(cloud, mean + scatter if number % 2 else mean)

    def factor(points: np.ndarray) -> np.ndarray:
        rays = np.where(periodic, 0, points - cloud.center)
        phases = points @ wavevector
        for node, weight in zip((_RAY_NODES + 1) / 2, _RAY_WEIGHTS / 2):
            phases = phases + weight * (problem.vector_potential(points - node * rays).T * rays).sum(axis=1)
        return np.exp(1j * phases)

    return factor
