"""The box."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Domain:
    """A box whose axes each end in hard walls or are periodic. All fields have shape (d,).

    The methods take NumPy or JAX arrays of shape (n, d), and keep their type.
    """

    lower: np.ndarray
    upper: np.ndarray
    periodic: np.ndarray

    @property
    def dimension(self) -> int:
        return len(self.lower)

    @property
    def lengths(self) -> np.ndarray:
        return self.upper - self.lower

    @property
    def wall_axes(self) -> np.ndarray:
        return np.flatnonzero(~self.periodic)

    @property
    def periodic_axes(self) -> np.ndarray:
        return np.flatnonzero(self.periodic)

    def relative_to(self, center: Any) -> "Domain":
        """The same box in coordinates whose origin is `center`."""
        return replace(self, lower=self.lower - center, upper=self.upper - center)

    def wrap(self, points: Any) -> Any:
        """The points' images in the box, along the periodic axes."""
        if not self.periodic.any():
            return points
        lengths = self.lengths.astype(points.dtype)
        return points - (points - self.lower.astype(points.dtype)) // lengths * (lengths * self.periodic)

    def shortest(self, displacements: Any) -> Any:
        """The shortest images of displacements, along the periodic axes."""
        return self.relative_to((self.lower + self.upper) / 2).wrap(displacements)

    def contains(self, points: Any) -> Any:
        """Whether each point lies strictly between the walls; shape (n,)."""
        between = (points > self.lower.astype(points.dtype)) & (points < self.upper.astype(points.dtype))
        return (between | self.periodic).all(axis=-1)


def axis_names(dimension: int) -> list[str]:
    return list("xyz"[:dimension]) if dimension <= 3 else [f"x{axis + 1}" for axis in range(dimension)]
