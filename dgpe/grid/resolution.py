"""Which grid comes first, and which next."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from dgpe.grid.axis import good_size
from dgpe.grid.basis import Basis
from dgpe.grid.observables import Outline
from dgpe.model.domain import Domain
from dgpe.model.problem import Problem

MAX_DIMENSION = 4
_FIRST_SIZE = {1: 127, 2: 47, 3: 23, 4: 11}
_LEAST_GROWTH, _MOST_GROWTH = 1.1, 1.8


@lru_cache(1)
def first_basis(problem: Problem) -> Basis:
    """Per axis, enough points to follow the potential's own wiggles, which two coarse grids could both miss."""
    domain, d, shape = problem.domain, problem.dimension, []
    count = 2**16 if d == 1 else 2048
    for axis in range(d):
        lines = np.repeat(np.random.default_rng(0).uniform(0.2, 0.8, (8 if d > 1 else 1, 1, d)), count, axis=1)
        lines[:, :, axis] = (np.arange(count) + 0.5) / count
        values = problem.raw_values((domain.lower + domain.lengths * lines).reshape(-1, d)).reshape(-1, count)
        slopes = np.diff(np.nan_to_num(values))
        signs = np.sign(slopes) * (np.abs(slopes) > 1e-9 * np.abs(values[:, 1:]))
        turns = max(int(np.count_nonzero(np.diff(row[row != 0]))) for row in signs)
        shape.append(good_size(max(_FIRST_SIZE[d], 2 * turns), bool(domain.periodic[axis])))
    return Basis(domain, shape)


def finer(basis: Basis, outline: Outline, goal: float, most: float, rough: bool, tested: np.ndarray) -> Basis | None:
    """The next grid within `most` points. Each axis grows as its tail needs to fall to `goal`.

    A tail falls about exponentially or, for a `rough` potential, as the third power. An axis that is fine already
    stays as it is once it has been `tested` at two sizes.
    """
    tails = np.clip(outline.tails, 1e-300, 0.5)
    wanted = np.maximum((np.log(goal) / np.log(tails)) ** 0.75, (tails / goal) ** (0.7 / outline.powers))
    factors = np.clip((4 * tails / goal) ** (1 / 3) if rough else wanted, 1.4 if rough else _LEAST_GROWTH, _MOST_GROWTH)
    factors = np.where(tested & (tails < 0.3 * goal) & (not rough), 1, factors)
    factors = np.maximum(factors, 1.2 * (tails >= tails.max() * (1 - 1e-3)))
    for power in np.linspace(1, 0.2, 17):
        sizes = zip(basis.axes, factors**power)
        shape = [good_size(axis.size * round(factor, 2), axis.periodic) for axis, factor in sizes]
        if math.prod(shape) <= most and (factors**power).max() >= _LEAST_GROWTH:
            return Basis(basis.domain, shape)
    return None


def wider(basis: Basis, sides: np.ndarray, limits: Domain) -> tuple[Basis, list[tuple[int, int]]] | None:
    """The grid with further cells on these sides (d, 2), as far as the limits allow; and their numbers."""
    domain, margins = basis.domain, []
    room = np.array([domain.lower - limits.lower, limits.upper - domain.upper]).T / basis.spacings[:, None]
    for axis, wanted, free in zip(basis.axes, sides, np.floor(np.clip(room, 0, 1e9))):
        # Both sides grow where they can, which keeps a symmetric box so.
        possible = (free >= 2) & (wanted & (free >= 2)).any()
        added = good_size(axis.size * (1 + 0.15 * possible.sum()), False) - axis.size if possible.any() else 0
        cells = np.minimum(added // max(possible.sum(), 1) * possible, free).astype(int)
        cells[cells.argmax()] -= cells.sum() % 2
        margins.append((int(cells[0]), int(cells[1])))
    if not np.any(margins):
        return None
    below, above = np.transpose(margins) * basis.spacings
    box = replace(domain, lower=domain.lower - below, upper=domain.upper + above)
    return Basis(box, np.add(basis.shape, np.sum(margins, axis=1))), margins
