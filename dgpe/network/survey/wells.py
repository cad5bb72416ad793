"""The local minima of the potential."""

import numpy as np
from scipy.stats import qmc

from dgpe.model.problem import Problem
from dgpe.network.survey.probe import PROBE_SIZE, Probe


def find_wells(problem: Problem, probe: Probe) -> tuple[np.ndarray, np.ndarray]:
    """End points (n, d) of descents from all over the box, and V there (n,), lowest first.

    Each coordinate follows the sign of its slope with a step of its own (Rprop), so no scale is assumed.
    """
    domain = problem.domain
    candidates = domain.lower + domain.lengths * qmc.Sobol(domain.dimension, rng=0).random(8 * PROBE_SIZE)
    lowest = np.argsort(problem.values(candidates))[: PROBE_SIZE // 4]
    points = np.concatenate([candidates[lowest], candidates[: PROBE_SIZE - len(lowest)]])
    best_points, best_values = points.copy(), np.full(PROBE_SIZE, np.inf)
    steps, previous = np.broadcast_to(domain.lengths / 500, points.shape), np.zeros_like(points)
    for _ in range(100):
        values, slopes = probe(points)
        better = np.isfinite(values) & (values < best_values)
        best_points[better], best_values[better] = points[better], values[better]
        signs = np.sign(slopes)
        steps = np.minimum(steps * np.where(signs * previous < 0, 0.5, 1.2), domain.lengths / 20)
        points, previous = np.clip(domain.wrap(points - signs * steps), domain.lower, domain.upper), signs
    order = np.argsort(best_values, kind="stable")
    return best_points[order], best_values[order]
