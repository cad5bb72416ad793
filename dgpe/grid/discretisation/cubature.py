"""Weights that integrate any function times a smooth density, from that density at evenly spaced nodes.

Between the nodes the density is a local polynomial. The function may jump, be singular, or be far narrower than their
spacing: each cell gets a Lobatto rule, and is split wherever that does not fit. A cell is split only along the axes
on which it is rough, so an edge that lies along an axis is followed to all digits.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import Legendre, legvander

from dgpe.formulas.intervals import Interval, bounds
from dgpe.formulas.parser import Formula
from dgpe.formulas.user_functions import black_boxes
from dgpe.grid.discretisation.axis import Axis
from dgpe.grid.discretisation.cells import lagrange, sparse_product
from dgpe.grid.discretisation.line_maps import Nodes, local_interpolation
from dgpe.model.fine_structure.search import SharpByBounds

MOST_VALUES = 2**26  # of the function, before any cell is split
_VALUES_AT_ONCE = 2**21
_VALUES_IN_PARTS = (2**15, 2**21)  # of the cells that are split: the least and the most that are allowed
_CURVE_COST = 100  # the values that a jump along a curve takes, times the error to the power 2/3
_SMALLEST_PART = 7  # of a cell's edge, over the error
_LONG_LINE = 2048  # cells, from which only the blocks near rough ones are integrated
_BLOCK = 32  # cells
_OTHER_PARITY = 0.02  # the coefficient before the last, over the spread, from which a cell is rough
_OUTLIER = 1e3  # over the largest value elsewhere, to which one is cut
_LEAST_SAMPLES = 2**16  # of a function that has no bounds, so that a narrow feature is seen


class _Rule(NamedTuple):
    """A Lobatto rule on [0, 1], and how a cell that it does not fit is recognised and split."""

    nodes: np.ndarray
    weights: np.ndarray
    highest_orders: np.ndarray  # (2, nodes): gives the last two coefficients of the polynomial through the values
    misfit: float  # the last over their spread, from which a cell is rough
    parts: int  # along an axis


@cache
def _rule(dimension: int) -> _Rule:
    count, misfit, parts = {1: (8, 1e-5, 64), 2: (5, 1e-3, 2)}.get(dimension, (4, 1e-2, 2))
    last = Legendre.basis(count - 1)
    nodes = np.array([-1, *np.real(last.deriv().roots()), 1])
    weights = 1 / (count * (count - 1) * last(nodes) ** 2)
    return _Rule((nodes + 1) / 2, weights, np.linalg.inv(legvander(nodes, count - 1))[-2:], misfit, parts)


def values_needed(nodes: Sequence[Nodes]) -> int:
    """Count the values of a function that its weights take at least."""
    per_cell = len(_rule(len(nodes)).nodes) if len(nodes) > 1 else 1
    return math.prod(per_cell * one.axis.cells for one in nodes)


class _Cells(NamedTuple):
    """Parts of the cells between the nodes, as shares of those. The last axis counts the parts."""

    parents: np.ndarray  # (n,)
    offsets: np.ndarray  # (D, n)
    sizes: np.ndarray  # (D, n)

    def chosen(self, which: np.ndarray) -> "_Cells":
        return _Cells(*(array[..., which] for array in self))

    def split(self, along: np.ndarray, parts: int) -> "_Cells":
        """Split each along the axes that are marked in an array (D, n)."""
        cells = self
        for axis in range(len(along)):
            counts = np.where(along[axis], parts, 1)
            origins = np.arange(len(counts)).repeat(counts)
            cells = cells.chosen(origins)
            along = along[:, origins]
            cells.sizes[axis] /= counts[origins]
            cells.offsets[axis] += cells.sizes[axis] * (np.arange(len(origins)) - (counts.cumsum() - counts)[origins])
        return cells


class _Cubature:
    """Integrates one function, a slab of cells at a time."""

    def __init__(self, function: Formula, nodes: Sequence[Nodes], error: float) -> None:
        self.function = function
        self.dimension = len(nodes)
        self.rule = _rule(self.dimension)
        self.widths = np.array([[0 if one.is_discrete else one.axis.spacing] for one in nodes])
        self._is_sharp = SharpByBounds([function.tree])
        self._largest = 0.0
        self._smallest = _SMALLEST_PART * error
        cells = math.prod(one.axis.cells for one in nodes)
        samples = _LEAST_SAMPLES if black_boxes(function.tree) else 0
        self._least_splitting = (samples / cells) ** (1 / self.dimension) / len(self.rule.nodes)

    def shares(self, corners: np.ndarray, budget: float) -> np.ndarray:
        """Return the function's weight on each node of the rule, in cells with these corners (D, n): (nodes, n)."""
        count = corners.shape[1]
        per_cell = len(self.rule.nodes) ** self.dimension
        cells = _Cells(np.arange(count), np.zeros(corners.shape), np.ones(corners.shape))
        total: np.ndarray | None = None
        while len(cells.parents):
            lower = corners[:, cells.parents] + self.widths * cells.offsets
            values = self.values(lower, self.widths * cells.sizes)
            along = self.rough_axes(values, lower, cells.sizes) & (cells.sizes > self._smallest) & (self.widths > 0)
            budget -= per_cell * (self.rule.parts ** along.sum(axis=0)) @ along.any(axis=0)
            is_split = along.any(axis=0) & (budget > 0)
            if total is None:
                total = self._weighted(values, None).reshape(per_cell, count) * ~is_split
            else:
                done = cells.chosen(~is_split)
                shares = self._weighted(values[..., ~is_split], done).reshape(per_cell, -1) * done.sizes.prod(axis=0)
                total += [np.bincount(done.parents, of_node, count) for of_node in shares]
            cells = cells.chosen(is_split).split(along[:, is_split], self.rule.parts)
        assert total is not None
        return total

    def _along(self, axis: int, array: np.ndarray) -> np.ndarray:
        """Shape an array (nodes, n) so that it runs along one axis of the values."""
        return np.expand_dims(array, [other for other in range(self.dimension) if other != axis])

    def values(self, lower: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Evaluate the function at the rule's nodes, in cells with these corners and sizes (D, n)."""
        lines = [self._along(axis, lower[axis] + np.outer(self.rule.nodes, size)) for axis, size in enumerate(sizes)]
        with np.errstate(all="ignore"):
            values = np.asarray(self.function.at(np, list(lines)))
        values = np.where(np.isfinite(values), values, 0.0)
        # A singularity may lie on a corner, or all but on it. It never lies on the next node.
        self._largest = max(self._largest, np.abs(values[(1,) * self.dimension]).max())
        return np.clip(values, -_OUTLIER * self._largest, _OUTLIER * self._largest) if self._largest else values

    def rough_axes(self, values: np.ndarray, lower: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Mark the axes along which each of some parts must be split. Their `sizes` are shares of a cell."""
        count = values.shape[-1]
        flat = values.reshape(-1, count)
        least, most = flat.min(axis=0), flat.max(axis=0)
        negligible = 0.01 * self.rule.misfit**2 * self._largest
        coefficients = (np.tensordot(self.rule.highest_orders, values, (1, axis)) for axis in range(self.dimension))
        next_to_last, last = np.stack([np.abs(one).reshape(2, -1, count).max(axis=1) for one in coefficients], axis=1)
        upper = lower + self.widths * sizes
        is_sharp = self._is_sharp(lower.T, (upper - lower).T) > 0
        # The last coefficient has one parity. The one before is small in a smooth function only if the rule is long.
        along = last > self.rule.misfit * (most - least) + negligible
        along |= (next_to_last > _OTHER_PARITY * (most - least) + negligible) & (is_sharp | (self.dimension == 1))
        # A feature that lies between the nodes shows only in the bounds.
        hides = is_sharp & ~along.any(axis=0)
        if hides.any():
            tree = self.function.tree
            low, high = bounds([tree], list(map(Interval, lower[:, hides], upper[:, hides])))[tree]
            hides[hides] = high - low > 2 * (most - least)[hides] + negligible
        return along | hides | (sizes * self._least_splitting > 1)

    def _weighted(self, values: np.ndarray, parts: _Cells | None) -> np.ndarray:
        """Weigh the values, and hand those in any parts on to the nodes of their parents."""
        for axis in range(self.dimension):
            values = values * self._along(axis, self.rule.weights[:, None])
            if parts is not None:
                places = parts.offsets[axis] + np.outer(self.rule.nodes, parts.sizes[axis])
                moved = np.einsum("i...n,inj->j...n", np.moveaxis(values, axis, 0), lagrange(self.rule.nodes, places))
                values = np.moveaxis(moved, 0, axis)
        return values


def weights(function: Formula, nodes: Sequence[Nodes], error: float) -> np.ndarray:
    """Return what takes the place of the function's values at the nodes. It must depend on all of their axes.

    The relative `error` sets the work that is spent, and is no promise.
    """
    cubature = _Cubature(function, nodes, error)
    edges = [
        one.points if one.is_discrete else one.axis.lower + one.axis.spacing * np.arange(one.axis.cells)
        for one in nodes
    ]
    if len(nodes) > 1 or len(edges[0]) < _LONG_LINE:
        return _from_cells(cubature, nodes, edges, np.clip(_CURVE_COST * error ** (-2 / 3), *_VALUES_IN_PARTS))
    # Where a function is smooth, its values are its weights.
    axis = nodes[0].axis
    is_near_rough = np.convolve(_rough_blocks(function, axis, error), np.ones(3), "same") > 0
    is_needed = np.convolve(is_near_rough, np.ones(3), "same") > 0
    exact = _from_cells(cubature, nodes, [edges[0][is_needed.repeat(_BLOCK)[: axis.cells]]], _VALUES_IN_PARTS[1])
    with np.errstate(all="ignore"):
        return np.where(is_near_rough.repeat(_BLOCK)[: axis.size], exact, function.at(np, [axis.points]))


def _rough_blocks(function: Formula, axis: Axis, error: float) -> np.ndarray:
    """Mark the blocks of cells on a line that one rule does not fit, and those at its ends."""
    count = -(-axis.cells // _BLOCK)
    blocks = _Cubature(function, [Nodes(Axis(axis.lower, count * _BLOCK * axis.spacing, True, count), None)], error)
    lower = axis.lower + blocks.widths * np.arange(count)
    sizes = np.ones_like(lower)
    is_rough = blocks.rough_axes(blocks.values(lower, blocks.widths * sizes), lower, sizes)[0]
    is_rough[[0, -1]] = True
    return is_rough


def _from_cells(cubature: _Cubature, nodes: Sequence[Nodes], edges: list[np.ndarray], budget: float) -> np.ndarray:
    """Sum the weights from the cells that have these lower edges along each axis."""
    rule = cubature.rule
    dimension = len(nodes)

    def spread(axis: int, lower: np.ndarray, shares: np.ndarray) -> np.ndarray:
        places = lower[:, None] + cubature.widths[axis] * rule.nodes
        return sparse_product(local_interpolation(nodes[axis].axis, places.ravel(), parity=1).T, shares, axis)

    values = math.prod(len(rule.nodes) * len(line) for line in edges)
    slabs = min(-(-values // _VALUES_AT_ONCE), len(edges[0]))
    total = np.zeros([one.axis.size for one in nodes])
    for rows in np.array_split(edges[0], slabs):
        corners = np.array(np.meshgrid(rows, *edges[1:], indexing="ij"))
        shares = cubature.shares(corners.reshape(dimension, -1), budget / slabs**0.5)
        shares = shares.reshape(*(len(rule.nodes),) * dimension, *corners.shape[1:])
        shares = shares.transpose([axis + shift for axis in range(dimension) for shift in (dimension, 0)])
        shares = shares.reshape(len(rule.nodes) * np.array(corners.shape[1:]))
        for axis in reversed(range(1, dimension)):
            shares = spread(axis, edges[axis], shares)
        total += spread(0, rows, shares)
    return total
