"""A tensor-product grid in a box."""

import math
from typing import Any

import numpy as np

from dgpe.grid.axis import Axis
from dgpe.model.domain import Domain


class Basis:
    """A field on it holds values at the points, and has the shape (components, *shape)."""

    def __init__(self, domain: Domain, shape: Any) -> None:
        self.domain, self.shape = domain, tuple(map(int, shape))
        bounds = zip(domain.lower.tolist(), domain.lengths.tolist(), domain.periodic.tolist(), self.shape)
        self.axes = [Axis(*arguments) for arguments in bounds]
        self.spacings = np.array([axis.spacing for axis in self.axes])
        self.cell, self.size = float(self.spacings.prod()), math.prod(self.shape)

    def __str__(self) -> str:
        return " × ".join(map(str, self.shape))

    def record(self) -> dict[str, Any]:
        """As plain data, for `from_record`."""
        return {"shape": list(self.shape)} | {name: part.tolist() for name, part in vars(self.domain).items()}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Basis":
        return cls(Domain(*(np.array(record[name]) for name in ("lower", "upper", "periodic"))), record["shape"])

    def tabulate(self, function: Any, rows: slice = slice(None)) -> np.ndarray:
        """`function`, which maps points (n, d) to values (components, n), on these rows of the first axis."""
        return on_mesh(function, [self.axes[0].points[rows], *(axis.points for axis in self.axes[1:])])

    def transformed(self, operator: str, field: np.ndarray) -> np.ndarray:
        """The `analysis` or the `synthesis` along all axes, on the host."""
        for along, axis in enumerate(self.axes, 1):
            field = axis.apply(operator, np, field, along)
        return field


def on_mesh(function: Any, coordinates: list[np.ndarray]) -> np.ndarray:
    """`function` at all combinations of the coordinates, a few rows at a time."""
    first, *others = coordinates
    rows = max(1, 2**16 // math.prod(map(len, others)))
    parts = []
    for start in range(0, len(first), rows):
        mesh = np.array(np.meshgrid(first[start : start + rows], *others, indexing="ij", copy=False))
        parts.append(function(mesh.reshape(len(mesh), -1).T).reshape(-1, *mesh.shape[1:]))
    return np.concatenate(parts, axis=1)
