"""The box."""

from dataclasses import dataclass, replace

import numpy as np

from dgpe.arrays import Array, SameArray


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
        """The number of axes."""
        return len(self.lower)

    @property
    def middle(self) -> np.ndarray:
        """The point halfway between the bounds."""
        return (self.lower + self.upper) / 2

    @property
    def lengths(self) -> np.ndarray:
        """The extent along each axis."""
        return self.upper - self.lower

    @property
    def wall_axes(self) -> np.ndarray:
        """The numbers of the axes that end in walls."""
        return np.flatnonzero(~self.periodic)

    @property
    def periodic_axes(self) -> np.ndarray:
        """The numbers of the others."""
        return np.flatnonzero(self.periodic)

    def relative_to(self, center: Array) -> "Domain":
        """Return the same box in coordinates whose origin is `center`."""
        return replace(self, lower=self.lower - center, upper=self.upper - center)

    def wrap(self, points: SameArray) -> SameArray:
        """Return the points' images in the box, along the periodic axes."""
        if not self.periodic.any():
            return points
        lengths = self.lengths.astype(points.dtype)
        periods = (points - self.lower.astype(points.dtype)) // lengths
        return points - periods * (lengths * self.periodic)

    def shortest(self, displacements: SameArray) -> SameArray:
        """Return the shortest images of displacements, along the periodic axes."""
        return self.relative_to((self.lower + self.upper) / 2).wrap(displacements)

    def contains(self, points: Array) -> Array:
        """Tell whether each point lies strictly between the walls."""
        between = (points > self.lower.astype(points.dtype)) & (points < self.upper.astype(points.dtype))
        return (between | self.periodic).all(axis=-1)


def axis_names(dimension: int) -> list[str]:
    """Return the names under which the axes are shown: x, y, z, or x1, x2, … above three dimensions."""
    return list("xyz"[:dimension]) if dimension <= 3 else [f"x{axis + 1}" for axis in range(dimension)]


def axis_numbers(dimension: int) -> dict[str, int]:
    """Map every name by which a user may call an axis to its number."""
    return dict(zip("xyz", range(dimension))) | {f"x{axis + 1}": axis for axis in range(dimension)}
