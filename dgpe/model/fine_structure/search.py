"""Finding where a function varies quickly: its box is cut into cells, and each is halved while it is **sharp**.

In a formula, a cell is sharp if the bounds of any subexpression span much of all that this takes, however narrow or
faint the feature is. Of any other function only values are known, and a cell is sharp if no parabola fits them.
"""

from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from dgpe.arrays import PointFunction, Potential
from dgpe.formulas.expressions import Node
from dgpe.formulas.intervals import Interval, bounds

# Maps the lower corners (n, D) of some cells, and their size (D,), to a label for each: 0 unless it is sharp. Cells
# that are sharp for the same reason share theirs.
SharpnessTest = Callable[[np.ndarray, np.ndarray], np.ndarray]

MOST_AXES = 4
_FIRST_CELLS = (32, 32, 12, 7)  # along each axis of a formula, for 1 to so many
_MOST_HALVINGS = 26
_MOST_CELLS = 2048  # that are examined at once, after the first
_PROBES = (32, 768)  # the least and the most for the cells of one size
_SHARP_SHARE = 0.3  # of a subexpression's whole range
_NODES = np.array([0, 0.2929, 0.6760, 1])  # of a cell along each axis, with no common period
# The third divided difference, scaled to the mean distance of those.
_THIRD_DIFFERENCE = 2 / 9 / np.array([np.prod([x - other for other in _NODES if other != x]) for x in _NODES])
_SHARP_DIFFERENCE = 0.01  # over the spread of a cell's values
_RIPPLE_OF_A_SPLINE = 1e-3  # through a smooth table, at most. To resolve that would take many points to each entry.
_SMALL_CELL = 2e-3  # of the box
_NEGLIGIBLE = 1e-7  # of the typical value


class Probes(NamedTuple):
    """Points that stand for the whole box, and crowd where the function is sharp."""

    points: np.ndarray  # (n, D)
    volumes: np.ndarray  # (n,): that each stands for
    sizes: np.ndarray  # (n,): of the cell round each, in which the function is plain, as a share of the box's edges
    faintest: float = 0.0  # the least feature that they can tell, over the spread of the values nearby

    @property
    def sharpest(self) -> np.ndarray:
        """Some of the points, in the smallest cells."""
        crowded = self.points[self.sizes < _SMALL_CELL]
        return crowded[:: 1 + len(crowded) // _PROBES[1]]


class SharpByBounds:
    """The `SharpnessTest` of formulas. A label tells which subexpressions are sharp."""

    def __init__(self, trees: Sequence[Node]) -> None:
        self._trees = trees
        self._ranges: np.ndarray | None = None  # (2, subexpressions): the least and the greatest value met so far

    def __call__(self, corners: np.ndarray, size: np.ndarray) -> np.ndarray:
        count = len(corners)
        inside = corners + 0.4142 * size
        box = list(map(Interval, np.vstack([corners, inside]).T, np.vstack([corners + size, inside]).T))
        found = (one for node, one in bounds(self._trees, box).items() if node[0] != "axis" and one.low.ndim)
        parts = [part for one in found for part in (one.parts if one.is_complex else [one])]
        if not parts:
            return np.zeros(count)
        low, high = np.array(parts).swapaxes(0, 1)
        values = np.ma.masked_invalid(low[:, count:])
        ranges = np.array([values.min(axis=1).filled(np.inf), values.max(axis=1).filled(-np.inf)])
        if self._ranges is not None:
            ranges = np.array([np.minimum(ranges[0], self._ranges[0]), np.maximum(ranges[1], self._ranges[1])])
        self._ranges = ranges
        with np.errstate(all="ignore"):
            limits = _SHARP_SHARE * (ranges[1] - ranges[0]) + 1e-13 * np.abs(ranges).max(axis=0)
            is_sharp = (high - low)[:, :count] > limits[:, None]
        return (np.sqrt(np.arange(2, len(parts) + 2))[:, None] * is_sharp).sum(axis=0)


class _SharpByValues:
    """The `SharpnessTest` of any function. A label tells the order of magnitude by which a parabola misses."""

    def __init__(self, function: PointFunction) -> None:
        self._function = function
        self._floor: float | None = None

    def __call__(self, corners: np.ndarray, size: np.ndarray) -> np.ndarray:
        dimension = len(size)
        offsets = np.array(list(product(_NODES, repeat=dimension))) * size
        values = np.nan_to_num(evaluated(self._function, (corners[:, None] + offsets).reshape(-1, dimension)))
        values = np.clip(values, -1e300, 1e300).reshape(-1, *(len(_NODES),) * dimension)
        if self._floor is None:
            self._floor = _NEGLIGIBLE * float(np.quantile(np.abs(values), 0.2)) + 1e-12
        differences = (np.moveaxis(values, axis + 1, -1) @ _THIRD_DIFFERENCE for axis in range(dimension))
        misses = np.max([np.abs(one).reshape(len(values), -1).max(axis=1) for one in differences], axis=0)
        spreads = np.ptp(values.reshape(len(values), -1), axis=1)
        misses = np.where(misses > _SHARP_DIFFERENCE * spreads + self._floor, misses, 0)
        return np.ceil(np.log10(1 + misses.reshape(-1, len(corners)).max(axis=0) / self._floor))


def together(functions: Sequence[Potential]) -> PointFunction:
    """Join some functions of the position."""
    return lambda points: np.array([function(np, points) for function in functions])


def evaluated(function: PointFunction, points: np.ndarray) -> np.ndarray:
    """Evaluate a function in batches of a few fixed lengths, since JAX compiles a user's function for each."""
    length = 2**12 if len(points) < 2**15 else 2**15
    padded = np.resize(points, (-(-len(points) // length), length, points.shape[1]))
    with np.errstate(all="ignore"):
        return np.concatenate([function(batch) for batch in padded], axis=1)[:, : len(points)]


def probes_of_formulas(
    trees: Sequence[Node], lower: np.ndarray, upper: np.ndarray, most_halvings: int = _MOST_HALVINGS
) -> Probes:
    """Search formulas of the coordinates in a box. They must have no radius."""
    return _search(SharpByBounds(trees), lower, upper, _FIRST_CELLS[len(lower) - 1], most_halvings)


def probes_of_function(function: PointFunction, lower: np.ndarray, upper: np.ndarray, samples: int) -> Probes:
    """Search any real function, from about so many values. A feature that falls between all of those is missed."""
    first_cells = round(samples ** (1 / len(lower)) / len(_NODES))
    probes = _search(_SharpByValues(function), lower, upper, first_cells, _MOST_HALVINGS - first_cells.bit_length())
    return probes._replace(faintest=_RIPPLE_OF_A_SPLINE)


def _search(test: SharpnessTest, lower: np.ndarray, upper: np.ndarray, first_cells: int, most_halvings: int) -> Probes:
    dimension = len(lower)
    random = np.random.default_rng(0)
    lengths = (1 - 2e-12) * (upper - lower)  # since a function need have no value on the walls
    lower = lower + 1e-12 * lengths
    size = 1 / first_cells
    corners = size * np.indices((first_cells,) * dimension).reshape(dimension, -1).T
    volumes = np.full(len(corners), np.prod(size * lengths))
    halves = np.array(list(product((0, 0.5), repeat=dimension)))
    found = []
    for halvings in range(most_halvings + 1):
        labels = test(lower + lengths * corners, lengths * size)
        is_plain = (labels == 0) | (halvings == most_halvings)
        if is_plain.any():
            cells, shares = _drawn(volumes[is_plain], int(np.clip(is_plain.sum(), *_PROBES)), random)
            places = corners[is_plain][cells] + size * random.random((len(cells), dimension))
            found.append((lower + lengths * places, shares, np.full(len(cells), size)))
        if is_plain.all():
            break
        kept, volumes = _thinned(labels, volumes, _MOST_CELLS // len(halves), random)
        corners = (corners[kept, None] + size * halves).reshape(-1, dimension)
        volumes = np.repeat(volumes / len(halves), len(halves))
        size /= 2
    points, volumes, sizes = map(np.concatenate, zip(*found))
    return Probes(points, volumes, sizes)


def _drawn(volumes: np.ndarray, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draw so many cells, spread evenly over their order. Return their numbers, and the volumes that they stand for."""
    cells = ((np.arange(count) + random.random(count)) * len(volumes) / count).astype(int)
    return cells, volumes[cells] * len(volumes) / count


def _thinned(
    labels: np.ndarray, volumes: np.ndarray, most: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Keep about so many sharp cells. Each label has an equal share, so that a spot is not lost beside a lattice."""
    sharp = np.flatnonzero(labels)
    if len(sharp) <= most:
        return sharp, volumes[sharp]
    sharp = random.permutation(sharp)
    sharp = sharp[np.argsort(labels[sharp], kind="stable")]
    _, starts, kinds, counts = np.unique(labels[sharp], return_index=True, return_inverse=True, return_counts=True)
    quotas = np.minimum(counts, max(most // len(counts), 4))
    is_kept = np.arange(len(sharp)) - starts[kinds] < quotas[kinds]
    return sharp[is_kept], (volumes[sharp] * (counts / quotas)[kinds])[is_kept]
