"""The highest density of a network, by Newton steps on quadratics through its values."""

import numpy as np

from dgpe.network.stored import Network

_STARTS = 4
_POINTS = 256
_ROUNDS = 8


def peak_density(network: Network) -> float | None:
    """Find the highest density. It is None if it lies far above all walkers, where the network was never trained."""
    domain = network.domain
    random = np.random.default_rng(0)
    d = domain.dimension
    walkers = np.resize(network.walkers, (_STARTS * _POINTS, domain.dimension))
    first, second = np.triu_indices(d)
    if 2 * len(first) > _POINTS:
        return None

    def heights(points: np.ndarray) -> np.ndarray:
        inside = domain.contains(points)
        logs = np.logaddexp.reduce(2 * network.log_psi(np.where(inside[:, None], points, walkers)).real, axis=1)
        return np.where(inside, logs, logs.min())

    seen = heights(walkers)
    offsets = random.normal(size=(_POINTS, d)) / d**0.5
    offsets[0] = 0
    widths = np.tile(0.1 * d**0.5 * walkers.std(axis=0), (_STARTS, 1))
    centers = walkers[np.argsort(seen)[-_STARTS:]]
    best = seen.max()
    fit = np.linalg.pinv(np.column_stack([np.ones(_POINTS), offsets, offsets[:, first] * offsets[:, second]]))
    for _ in range(_ROUNDS):
        logs = heights((centers[:, None] + widths[:, None] * offsets).reshape(-1, d)).reshape(_STARTS, -1)
        best = max(best, logs.max())
        for start, values in enumerate(logs):
            slope, bends, curvature = *np.split((fit @ values)[1:], [d]), np.zeros((d, d))
            curvature[first, second] = -bends
            curvature += curvature.T
            step = offsets[values.argmax()]
            trusted = False
            if np.isfinite(values).all() and np.linalg.eigvalsh(curvature)[0] > 0:
                step = np.linalg.solve(curvature, slope)
                step, trusted = step / max(np.linalg.norm(step) / 5, 1), bool(np.linalg.norm(step) < 2)
            centers[start] += widths[start] * step
            widths[start] *= 0.3 if trusted else 0.8
    return float(np.exp(best)) if best - seen.max() < 2 else None
