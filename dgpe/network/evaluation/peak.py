"""The highest density of a network, by Newton steps on quadratics through its values."""

import numpy as np

from dgpe.network.stored import Network

_STARTS = 4
_POINTS = 256  # around each, in a round
_ROUNDS = 8
_FIRST_RADIUS = 0.1  # of the cloud's
_LONGEST_STEP = 5  # in radii
_TRUSTED_STEP = 2  # after which the radius shrinks fast
_MOST_RISE = 2  # of the density's logarithm, above the highest walker


def peak_density(network: Network) -> float | None:
    """Find the highest density. It is None if it lies far above all walkers, where the network was never trained."""
    domain = network.domain
    d = domain.dimension
    if d * (d + 1) > _POINTS:  # too few to fit a quadratic
        return None
    walkers = np.resize(network.walkers, (_STARTS * _POINTS, d))

    def log_densities(points: np.ndarray) -> np.ndarray:
        is_inside = domain.contains(points)
        logs = np.logaddexp.reduce(2 * network.log_psi(np.where(is_inside[:, None], points, walkers)).real, axis=1)
        return np.where(is_inside, logs, logs.min())

    at_walkers = log_densities(walkers)
    highest = at_walkers.max()
    centers = walkers[np.argsort(at_walkers)[-_STARTS:]]
    radii = np.tile(_FIRST_RADIUS * d**0.5 * walkers.std(axis=0), (_STARTS, 1))
    offsets = np.random.default_rng(0).normal(size=(_POINTS, d)) / d**0.5
    offsets[0] = 0
    first, second = np.triu_indices(d)
    fit = np.linalg.pinv(np.column_stack([np.ones(_POINTS), offsets, offsets[:, first] * offsets[:, second]]))
    for _ in range(_ROUNDS):
        logs = log_densities((centers[:, None] + radii[:, None] * offsets).reshape(-1, d)).reshape(_STARTS, -1)
        highest = max(highest, logs.max())
        for start, values in enumerate(logs):
            step = _step_to_top(fit @ values, d)
            is_trusted = step is not None and np.linalg.norm(step) < _TRUSTED_STEP
            centers[start] += radii[start] * (offsets[values.argmax()] if step is None else step)
            radii[start] *= 0.3 if is_trusted else 0.8
    return float(np.exp(highest)) if highest - at_walkers.max() < _MOST_RISE else None


def _step_to_top(coefficients: np.ndarray, dimension: int) -> np.ndarray | None:
    """Return a Newton step of limited length, if the quadratic with these coefficients has a maximum."""
    slope = coefficients[1 : 1 + dimension]
    upper = np.zeros((dimension, dimension))
    upper[np.triu_indices(dimension)] = coefficients[1 + dimension :]
    curvature = -(upper + upper.T)
    if not np.isfinite(coefficients).all() or np.linalg.eigvalsh(curvature)[0] <= 0:
        return None
    step = np.linalg.solve(curvature, slope)
    return step / max(np.linalg.norm(step) / _LONGEST_STEP, 1)
