"""The highest density of a network, by Newton steps on quadratics through its values."""

import numpy as np

from dgpe.network.stored import Network

_STARTS, _POINTS, _ROUNDS = 4, 256, 8


def peak_density(network: Network) -> float | None:
    """None if it lies far above all walkers, as in high dimensions: the network was never trained there."""
    domain, random = network.domain, np.random.default_rng(0)
    d, walkers = domain.dimension, np.resize(network.walkers, (_STARTS * _POINTS, domain.dimension))
    first, second = np.triu_indices(d)
    if 2 * len(first) > _POINTS:
        return None

    def heights(points: np.ndarray) -> np.ndarray:
        inside = domain.contains(points)
        found = np.logaddexp.reduce(2 * network.log_psi(np.where(inside[:, None], points, walkers)).real, axis=1)
        return np.where(inside, found, found.min())

    seen, offsets = heights(walkers), random.normal(size=(_POINTS, d)) / d**0.5
    offsets[0], widths = 0, np.tile(0.1 * d**0.5 * walkers.std(axis=0), (_STARTS, 1))
    centers, best = walkers[np.argsort(seen)[-_STARTS:]], seen.max()
    fit = np.linalg.pinv(np.column_stack([np.ones(_POINTS), offsets, offsets[:, first] * offsets[:, second]]))
    for _ in range(_ROUNDS):
        found = heights((centers[:, None] + widths[:, None] * offsets).reshape(-1, d)).reshape(_STARTS, -1)
        best = max(best, found.max())
        for start, values in enumerate(found):
            slope, bends, curvature = *np.split((fit @ values)[1:], [d]), np.zeros((d, d))
            curvature[first, second] = -bends
            curvature += curvature.T
            step, trusted = offsets[values.argmax()], False
            if np.isfinite(values).all() and np.linalg.eigvalsh(curvature)[0] > 0:
                step = np.linalg.solve(curvature, slope)
                step, trusted = step / max(np.linalg.norm(step) / 5, 1), bool(np.linalg.norm(step) < 2)
            centers[start] += widths[start] * step
            widths[start] *= 0.3 if trusted else 0.8
    return float(np.exp(best)) if best - seen.max() < 2 else None
