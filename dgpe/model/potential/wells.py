"""The local minima of the potential."""

from collections.abc import Callable

import numpy as np

from dgpe.model.approximations.uniform import even_chemical_potential
from dgpe.model.potential.basin import find_basin
from dgpe.model.problem import Problem

PROBE_SIZE = 1024

# Gives V (n,) and its gradient (n, d) at points, for n a multiple of PROBE_SIZE.
Probe = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def find_wells(problem: Problem, probe: Probe) -> tuple[np.ndarray, np.ndarray]:
    """Descend from all over the box. Return the end points (n, d) and V there (n,), lowest first.

    Each coordinate follows the sign of its slope with a step of its own (Rprop), so no scale is assumed.
    """
    domain = problem.domain
    candidates = domain.lower + domain.lengths * np.random.default_rng(0).random((8 * PROBE_SIZE, domain.dimension))
    lowest = np.argsort(problem.values(candidates).min(axis=0))[: PROBE_SIZE // 4]
    points = np.concatenate([candidates[lowest], candidates[: PROBE_SIZE - len(lowest)]])
    best_points = points.copy()
    best_values = np.full(PROBE_SIZE, np.inf)
    steps = np.broadcast_to(domain.lengths / 500, points.shape)
    previous = np.zeros_like(points)
    for _ in range(100):
        values, slopes = probe(points)
        better = np.isfinite(values) & (values < best_values)
        best_points[better] = points[better]
        best_values[better] = values[better]
        signs = np.sign(slopes)
        steps = np.minimum(steps * np.where(signs * previous < 0, 0.5, 1.2), domain.lengths / 20)
        points = np.clip(domain.wrap(points - signs * steps), domain.lower, domain.upper)
        previous = signs
    order = np.argsort(best_values, kind="stable")
    return best_points[order], best_values[order]


def well_elsewhere(problem: Problem, center: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Find the trap's own well, if a cloud with this centre and these sizes lies on a wall to which V falls.

    Return the bottom of the deepest well inside the box, and bounds (d, 2) around it.
    """
    domain = problem.domain
    d = problem.dimension

    def potential(points: np.ndarray) -> np.ndarray:
        return problem.raw_values(points).min(axis=0)

    def probe(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moves = 1e-7 * np.diag(domain.lengths)
        changes = [potential(points + move) - potential(points - move) for move in moves]
        return potential(points), np.nan_to_num(np.transpose(changes))

    nearest = np.where(2 * center < domain.lower + domain.upper, domain.lower, domain.upper)
    touched = (np.abs(nearest - center) < 5 * sizes) & (sizes < 0.15 * domain.lengths) & ~domain.periodic
    towards = potential(center + 0.9 * np.diag(nearest - center)) - potential(center[None])
    if d > 4 or not (touched & (towards < 0)).any():
        return None
    wells = find_wells(problem, probe)[0]
    margin = 1e-3 * domain.lengths
    free = ((wells > domain.lower + margin) & (wells < domain.upper - margin))[:, touched].all(axis=1)
    wells = wells[free & (np.abs(wells - center) > 6 * sizes)[:, touched].any(axis=1)]
    if not len(wells):
        return None
    basin = find_basin(
        potential,
        lambda densities: even_chemical_potential(problem.terms, problem.components, densities),
        wells[0],
        domain,
    )
    bounds = np.where(basin.is_flat | domain.periodic, [domain.lower, domain.upper], [basin.box.lower, basin.box.upper])
    return wells[0], bounds.T
