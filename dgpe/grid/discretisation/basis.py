"""A tensor-product grid in a box."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from dgpe.arrays import PointFunction
from dgpe.grid.discretisation.axis import Axis, Operator
from dgpe.model.domain import Domain

_POINTS_AT_ONCE = 2**16  # at which a function is evaluated, which bounds the memory of its temporaries

_axis = lru_cache(32)(Axis)  # equal axes share their matrices


class Basis:
    """The grid's axes. A field on it holds values at the points, and has the shape (components, *shape)."""

    def __init__(self, domain: Domain, shape: Iterable[float]) -> None:
        self.domain = domain
        self.shape = tuple(map(int, shape))
        bounds = zip(domain.lower.tolist(), domain.lengths.tolist(), domain.periodic.tolist(), self.shape)
        self.axes = tuple(_axis(lower, length, periodic, size) for lower, length, periodic, size in bounds)
        self.spacings = np.array([axis.spacing for axis in self.axes])
        self.cell = float(self.spacings.prod())  # the volume that each point stands for
        self.size = math.prod(self.shape)

    def __str__(self) -> str:
        return " × ".join(map(str, self.shape))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Basis) and self.axes == other.axes

    def __reduce__(self) -> tuple[type, tuple[Domain, tuple[int, ...]]]:
        """Another process is not sent the matrices that the axes have kept."""
        return Basis, (self.domain, self.shape)

    def __hash__(self) -> int:
        return hash(self.axes)

    def with_margins(self, margins: Sequence[tuple[int, int]]) -> "Basis":
        """Return the grid with so many more points below and above along each axis, or fewer, at the same spacing."""
        below, above = np.transpose(margins) * self.spacings
        box = replace(self.domain, lower=self.domain.lower - below, upper=self.domain.upper + above)
        return Basis(box, np.add(self.shape, np.sum(margins, axis=1)))

    def shares_in(self, box: Domain) -> list[np.ndarray]:
        """Return `Axis.shares_between` for each axis, and a box inside the grid's."""
        return [axis.shares_between(*bounds) for axis, *bounds in zip(self.axes, box.lower, box.upper)]

    def points_in(self, box: Domain) -> list[np.ndarray]:
        """Return 1 for the points of each axis that lie in such a box, and 0 for the others."""
        bounds = zip(self.axes, box.lower, box.upper)
        return [1.0 * ((axis.points > lower) & (axis.points < upper)) for axis, lower, upper in bounds]

    def tabulate(self, function: PointFunction, rows: slice = slice(None)) -> np.ndarray:
        """Evaluate a function on these rows of the first axis."""
        return on_mesh(function, [self.axes[0].points[rows], *(axis.points for axis in self.axes[1:])])

    def transformed(self, operator: Operator, field: np.ndarray) -> np.ndarray:
        """Apply the `analysis` or the `synthesis` along all axes, on the host."""
        for along, axis in enumerate(self.axes, 1):
            field = np.asarray(axis.apply(operator, np, field, along))
        return field


def on_mesh(function: PointFunction, coordinates: Sequence[np.ndarray]) -> np.ndarray:
    """Evaluate a function at all combinations of the coordinates, to an array (components, *lengths)."""
    first, *others = coordinates
    rows = max(1, _POINTS_AT_ONCE // math.prod(map(len, others)))
    parts = []
    for start in range(0, len(first), rows):
        mesh = np.array(np.meshgrid(first[start : start + rows], *others, indexing="ij", copy=False))
        parts.append(function(mesh.reshape(len(mesh), -1).T).reshape(-1, *mesh.shape[1:]))
    return np.concatenate(parts, axis=1)
