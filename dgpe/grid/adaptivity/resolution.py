"""The sizes of grids: the first, a finer one, and one for a wider box."""

import math
from functools import lru_cache

import numpy as np

from dgpe.grid.adaptivity.diagnostics import ResolutionDiagnostics
from dgpe.grid.discretisation.axis import good_size
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.space import Margins
from dgpe.model.domain import Domain
from dgpe.model.problem import Problem
from dgpe.model.profiles import values_at

MAX_DIMENSION = 4
_FIRST_SIZE = {1: 127, 2: 47, 3: 23, 4: 11}
_POINTS_PER_LEVEL = 8  # so that the three blocks of an iteration are far from filling the grid
_LEAST_GROWTH = 1.1  # of an axis, from one grid to the next
_LEAST_ROUGH_GROWTH = 1.4
_LEAST_GROWTH_OF_WORST_AXIS = 1.2
_MOST_GROWTH = 1.8
# Stripes of the waves ±k also hold ±3k. The spectrum is empty in between, so its tail would not show that they lack.
_STRIPE_HARMONIC = 3.3


@lru_cache(1)
def first_basis(problem: Problem) -> Basis:
    """Choose enough points on each axis for the structure that two coarse grids could both miss."""
    domain = problem.domain
    of_potentials = [2 * _turns(problem, axis) for axis in range(problem.dimension)]
    of_stripes = np.ceil(_STRIPE_HARMONIC * problem.drift_wavenumbers * domain.lengths / np.pi)
    least = np.maximum(np.maximum(of_potentials, of_stripes), _FIRST_SIZE[problem.dimension])
    if problem.level:
        least = least * max((_POINTS_PER_LEVEL * problem.level / least.prod()) ** (1 / problem.dimension), 1)
    return Basis(domain, [good_size(size, bool(periodic)) for size, periodic in zip(least, domain.periodic)])


def _turns(problem: Problem, axis: int) -> int:
    """Count the extrema of V, or of a profile, along the axis, on the most wiggly of a few lines through the box."""
    domain = problem.domain
    dimension = problem.dimension
    lines, count = (1, 2**16) if dimension == 1 else (8, 2048)
    fractions = np.repeat(np.random.default_rng(0).uniform(0.2, 0.8, (lines, 1, dimension)), count, axis=1)
    fractions[:, :, axis] = (np.arange(count) + 0.5) / count
    points = (domain.lower + domain.lengths * fractions).reshape(-1, dimension)
    values = np.vstack([problem.raw_values(points), *(values_at(profile, points) for profile in problem.profiles)])
    values = values.reshape(-1, count)
    slopes = np.diff(np.nan_to_num(values))
    signs = np.where(np.abs(slopes) > 1e-9 * np.abs(values[:, 1:]), np.sign(slopes), 0)
    return max(int(np.count_nonzero(np.diff(row[row != 0]))) for row in signs)


def finer(
    basis: Basis,
    diagnostics: ResolutionDiagnostics,
    goal: float,
    most_points: float,
    is_rough: bool,
    tested: np.ndarray,
) -> Basis | None:
    """Choose the next grid within `most_points`. Each axis grows as its tail needs to fall to `goal`.

    A tail falls about exponentially or, for a rough potential, as the third power. An axis that is fine already
    stays as it is once it has been `tested` at two sizes.
    """
    tails = np.clip(diagnostics.tails, 1e-300, 0.5)
    if is_rough:
        factors = np.clip((4 * tails / goal) ** (1 / 3), _LEAST_ROUGH_GROWTH, _MOST_GROWTH)
    else:
        if_exponential = (np.log(goal) / np.log(tails)) ** 0.75
        if_power_law = (tails / goal) ** (0.7 / diagnostics.tail_powers)
        factors = np.clip(np.maximum(if_exponential, if_power_law), _LEAST_GROWTH, _MOST_GROWTH)
        factors[tested & (tails < 0.3 * goal)] = 1
    is_worst = tails >= tails.max() * (1 - 1e-3)
    factors[is_worst] = np.maximum(factors[is_worst], _LEAST_GROWTH_OF_WORST_AXIS)
    for power in np.linspace(1, 0.2, 17):
        growths = factors**power
        shape = [good_size(axis.size * round(growth, 2), axis.periodic) for axis, growth in zip(basis.axes, growths)]
        if math.prod(shape) <= most_points and growths.max() >= _LEAST_GROWTH:
            return Basis(basis.domain, shape)
    return None


def wider(basis: Basis, sides: np.ndarray, limits: Domain, share: float) -> tuple[Basis, Margins] | None:
    """Add this share of the cells on these sides (d, 2), within the limits. Return the grid, and the added numbers."""
    domain = basis.domain
    room = np.array([domain.lower - limits.lower, limits.upper - domain.upper]).T / basis.spacings[:, None]
    margins = []
    for axis, wanted, free_cells in zip(basis.axes, sides, np.floor(np.clip(room, 0, 1e9))):
        can_grow = free_cells >= 2
        if not (wanted & can_grow).any():
            margins.append((0, 0))
            continue
        # Both sides grow where they can, which keeps a symmetric box so.
        added = good_size(axis.size * (1 + share * can_grow.sum()), periodic=False) - axis.size
        cells = np.where(can_grow, np.minimum(added // can_grow.sum(), free_cells), 0).astype(int)
        cells[cells.argmax()] -= cells.sum() % 2  # the size stays odd
        margins.append((int(cells[0]), int(cells[1])))
    return (basis.with_margins(margins), margins) if np.any(margins) else None
