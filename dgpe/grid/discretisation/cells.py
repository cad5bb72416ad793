"""A rough potential on the grid: not its values at the points, but the weights that integrate Vρ correctly.

With ρ interpolated by local polynomials, ∫Vρ = Σ Vᵢρᵢ·cell for Vᵢ the mean of V under the i-th cardinal function.
The energy's error then falls as the third power of the spacing, where values at the points give the first.
The means come from a Gauss rule in each cell between points, corrected by a lattice rule where V is no polynomial.
"""

import math
from functools import reduce
from itertools import accumulate
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial.legendre import leggauss

from dgpe.grid.discretisation.axis import Axis
from dgpe.grid.discretisation.basis import Basis, on_mesh
from dgpe.model.problem import Problem

if TYPE_CHECKING:
    from scipy.sparse import csc_array

_ORDER = 8  # of the local polynomials through ρ
_CHUNK_CELLS = 2**15  # that are integrated at once
_BUDGET = 2**20  # about the evaluations of V in rough cells, on a small grid
# A cell is rough if its polynomial misses V at a corner by the first share of V's change across it, and has a jump
# if by the second.
_ROUGH_MISS = 0.02
_JUMP_MISS = 0.15


def lagrange(nodes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Evaluate the cardinal polynomials of the nodes at x, to an array (*x.shape, nodes)."""
    distances = [x - node for node in nodes]
    before = accumulate(distances[:-1], np.multiply, initial=np.ones_like(x))
    after = reversed(list(accumulate(distances[:0:-1], np.multiply, initial=np.ones_like(x))))
    scales = (nodes[:, None] - nodes + np.eye(len(nodes))).prod(axis=1)
    return np.moveaxis(np.array([left * right / scale for left, right, scale in zip(before, after, scales)]), 0, -1)


def _corners(axis: Axis) -> np.ndarray:
    return axis.points[0] + axis.spacing * np.arange(-1, axis.cells)


def _weights(axis: Axis, nodes: np.ndarray, weights: np.ndarray, order: int) -> "csc_array":
    """Build the sparse matrix from V at the Gauss points of all cells to its means. Cell c ends at point c."""
    from scipy.sparse import csc_array

    offsets = np.arange(order) - order // 2
    local = lagrange(offsets + 1.0, nodes) * weights[:, None]
    columns = np.arange(axis.cells * len(nodes))
    targets = np.arange(axis.cells).repeat(len(nodes))[:, None] + offsets
    if axis.periodic:
        targets %= axis.size
    else:  # ρ is even about a wall, and zero on it
        targets = np.minimum(np.abs(targets + 1), 2 * axis.cells - targets - 1) - 1
    entries = np.where((targets >= 0) & (targets < axis.size), np.tile(local, (axis.cells, 1)), 0)
    places = np.clip(targets, 0, axis.size - 1).ravel(), columns.repeat(order)
    return csc_array((entries.ravel(), places), (axis.size, len(columns)))


def mean_potential(problem: Problem, basis: Basis, wanted: slice) -> np.ndarray:
    """Return the means on some rows of the first axis, as (potentials, rows, *shape[1:]).

    No row depends on which others are asked for.
    """
    from scipy.ndimage import maximum_filter

    axes = basis.axes
    dimension = len(basis.axes)
    rows = slice(max(wanted.start - _ORDER // 2, 0), min(wanted.stop + _ORDER // 2, basis.shape[0]))
    nodes, weights = leggauss(4 if dimension <= 2 else 2)
    nodes, weights, node_count = (nodes + 1) / 2, weights / 2, len(nodes)
    rules = [[_weights(axis, nodes, weights, order) for axis in axes] for order in (_ORDER, 2)]
    means = np.zeros((2, len(problem.potentials), rows.stop - rows.start, *basis.shape[1:]))
    chunk = max(1, _CHUNK_CELLS // math.prod(axis.cells for axis in axes[1:]))
    for start in range(0, axes[0].cells, chunk):
        columns = slice(node_count * start, node_count * (start + chunk))
        if not rules[0][0][:, columns][rows].nnz:
            continue
        corners = [_corners(axes[0])[start : start + chunk + 1], *map(_corners, axes[1:])]
        budget = min(_BUDGET + 4 * basis.size, 8 * _BUDGET) * min(chunk / axes[0].cells, 1)
        values = _gauss_values(problem, corners, nodes, weights, budget, np.random.default_rng([start, basis.size]))
        for mean, (first, *others) in zip(means, rules):
            part = values
            for along, matrix in reversed(list(enumerate(others, 2))):
                part = sparse_product(matrix, part, along)
            block = first[:, columns][rows]
            touched = np.unique(block.nonzero()[0])
            mean[:, touched] += sparse_product(block[touched], part, 1)
    # Beside a step too high for the grid, the overshoot of the high order would be a well that binds a state.
    excess = means[0] - means[1]
    nearby = (
        maximum_filter(np.abs(excess), (1,) + (_ORDER - 1,) * dimension, mode="nearest") * basis.spacings.max() ** 2
    )
    return (means[1] + excess / (1 + (2 * nearby) ** 4))[:, wanted.start - rows.start : wanted.stop - rows.start]


def sparse_product(matrix: "csc_array", array: np.ndarray, along: int) -> np.ndarray:
    """Multiply a sparse matrix into each line of an array that runs along one axis."""
    moved = np.moveaxis(array, along, 0)
    return np.moveaxis((matrix @ moved.reshape(len(moved), -1)).reshape(-1, *moved.shape[1:]), 0, along)


def _gauss_values(
    problem: Problem,
    corners: list[np.ndarray],
    nodes: np.ndarray,
    weights: np.ndarray,
    budget: float,
    random: np.random.Generator,
) -> np.ndarray:
    """Return, at the Gauss points of each cell, the values of the polynomial that is nearest to V in that cell."""
    d = len(corners)
    node_count = len(nodes)
    counts = [len(x) - 1 for x in corners]
    spacings = np.array([x[1] - x[0] for x in corners])

    def potential(points: np.ndarray) -> np.ndarray:
        values = problem.raw_values(problem.domain.wrap(points))
        highest = 1e12 / spacings.min() ** 2  # as good as a wall, and its round-off does no harm
        return np.clip(np.nan_to_num(values), -highest, highest)

    places = [(x[:-1, None] + h * nodes).ravel() for x, h in zip(corners, spacings)]
    split = [size for count in counts for size in (count, node_count)]
    to_cells = [*range(2, 2 * d + 1, 2), 0, *range(1, 2 * d, 2)]
    values = on_mesh(potential, places).reshape(-1, *split).transpose(to_cells).reshape(node_count**d, -1)

    windows = np.lib.stride_tricks.sliding_window_view(on_mesh(potential, corners), (2,) * d, tuple(range(1, d + 1)))
    at_corners = np.moveaxis(windows, range(-d, 0), range(d)).reshape(2**d, -1)
    misses = np.abs(reduce(np.kron, [lagrange(nodes, np.array([0.0, 1.0]))] * d) @ values - at_corners).max(axis=0)
    least = 1e-10 * np.abs(values[0]) + 1e-9 / spacings.max() ** 2
    rough = np.flatnonzero(misses > _ROUGH_MISS * np.ptp(at_corners, axis=0) + least)
    if len(rough):
        count = 2 ** int(np.clip(np.log2(budget / len(rough)), 3, 17))
        which, *cells = np.unravel_index(rough, (len(problem.potentials), *counts))
        origins = np.column_stack([x[cell] for x, cell in zip(corners, cells)])
        lattice = _lattice(count, d)
        cell_weights = reduce(np.kron, [weights] * d)
        # The lattice corrects the polynomial. At a jump it starts from the lower side instead, so no noise goes below.
        jumps = rough[misses[rough] > _JUMP_MISS * np.ptp(at_corners[:, rough], axis=0)]
        typical = np.sort(np.vstack([at_corners[:, jumps], values[:, jumps]]), axis=0)[:2]
        values[:, jumps] = np.where(typical[0] > -1e11 / spacings.min() ** 2, *typical)
        for part in np.array_split(np.arange(len(rough)), min(len(rough), 1 + len(rough) * count // 2**15)):
            inside = (lattice + random.random((len(part), 1, d))) % 1
            sampled = potential((origins[part, None] + spacings * inside).reshape(-1, d)).reshape(-1, len(part), count)
            factors = [lagrange(nodes, inside[..., index]) for index in range(d)]
            cardinal = reduce(lambda a, b: (a[..., None] * b[..., None, :]).reshape(len(part), count, -1), factors)
            rest = sampled[which[part], np.arange(len(part))] - (cardinal @ values.T[rough[part], :, None])[..., 0]
            values[:, rough[part]] += ((rest[:, None] @ cardinal)[:, 0] / (count * cell_weights)).T
    values = values.reshape(*(node_count,) * d, -1, *counts).transpose(np.argsort(to_cells))
    return values.reshape(-1, *(node_count * count for count in counts))


def _lattice(count: int, dimension: int) -> np.ndarray:
    """Spread points evenly over the unit cube, as multiples of the golden ratio, or of its like in more dimensions."""
    root = max(np.roots([1, *[0] * max(dimension - 2, 0), -1, -1]).real)
    return np.arange(count)[:, None] * np.array([1 / count, *root ** -np.arange(1.0, dimension)]) % 1
