"""The factors of a start that give it momentum: the plane waves of a spin-orbit coupling, and the phase of a gauge."""

import numpy as np

from dgpe.grid.cloud import ThermalCloud
from dgpe.model.bands import lowest_band
from dgpe.model.guess import Guess

_RING = 12  # waves, which make a state with an angular momentum
_ADMIXTURE = 0.15  # of every component, so that none is empty
_RAY = np.linspace(0, 1, 33)
_RAY_NODES, _RAY_WEIGHTS = np.polynomial.legendre.leggauss(6)


def _on_lattice(cloud: ThermalCloud, wavevectors: np.ndarray) -> np.ndarray:
    """Round wavevectors to those that the periodic axes allow."""
    steps = 2 * np.pi / cloud.domain.lengths
    return np.where(cloud.domain.periodic, steps * np.round(wavevectors / steps), wavevectors)


def _favoured_plane(cloud: ThermalCloud, random: np.random.Generator, is_best: bool) -> np.ndarray:
    """Return two orthogonal wavevectors as long as the drift, of which the first `is_best` and the second may be 0."""
    problem = cloud.problem
    drifts = problem.drift_wavenumbers
    directions = np.vstack([np.diag(drifts)[drifts > 0], random.normal(size=(32, len(drifts))) * drifts])
    directions *= drifts.max() / np.linalg.norm(directions, axis=1, keepdims=True)
    rays = (directions[:, None] * _RAY[:, None]).reshape(-1, len(drifts))
    depths = lowest_band(problem.terms, problem.masses, rays, cloud.center)[0].reshape(len(directions), -1).min(axis=1)
    first = directions[np.round(depths, 9).argmin() if is_best else -1]
    second = directions[-2] - first * (first @ directions[-2]) / (first @ first)
    size = np.linalg.norm(second) / drifts.max()
    return np.array([first, second / size if size > 1e-6 else 0 * second])


def plane_waves(cloud: ThermalCloud, random: np.random.Generator, number: int) -> Guess:
    """Return, in turn: stripes, a single wave either way, and no wave, each in the spin state of the lowest band.

    With a drift along two axes, rings of waves and lattices take turns too. The first starts are symmetric.
    """
    problem = cloud.problem
    is_planar = np.count_nonzero(problem.drift_wavenumbers) > 1
    patterns = [[0, 0.5], [0], [0.5], []]  # the directions of the waves, in turns
    if is_planar:
        patterns += [np.arange(count) / count for count in (_RING, _RING, 3, 4)]  # type: ignore[misc]
    is_first_round = number < len(patterns)
    kind = number % len(patterns)
    angles = 2 * np.pi * np.array(patterns[kind])
    plane = _favoured_plane(cloud, random, number // len(patterns) % 2 == 0)
    directions = np.column_stack([np.cos(angles), np.sin(angles)]) @ plane if len(angles) else 0 * plane[:1]

    rays = (directions[:, None] * _RAY[:, None]).reshape(-1, problem.dimension)
    lowest = _RAY[lowest_band(problem.terms, problem.masses, rays, cloud.center)[0].argmin() % len(_RAY)]
    share = lowest if is_first_round and lowest > 0 else random.uniform(0.5, 1)
    wavevectors = _on_lattice(cloud, share * directions)
    spinors = lowest_band(problem.terms, problem.masses, wavevectors, cloud.center)[1]
    # The phase of one component is made to wind, as the angular momentum of a ring asks.
    leading = spinors[:, np.abs(spinors).min(axis=0).argmax()]
    winding = (kind - 4 if is_first_round else random.integers(-2, 3)) if len(angles) == _RING else 0
    phases = (
        winding * angles if len(angles) == _RING else random.uniform(0, 2 * np.pi, len(spinors)) * (not is_first_round)
    )
    spinors = spinors * np.exp(1j * (phases - np.angle(leading)))[:, None]
    spinors = np.maximum(np.abs(spinors), _ADMIXTURE) * np.exp(1j * np.angle(spinors))
    origin = np.zeros(problem.dimension) if is_first_round and len(angles) != _RING else cloud.center
    return lambda points: spinors.T @ np.exp(1j * wavevectors @ (points - origin).T)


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
