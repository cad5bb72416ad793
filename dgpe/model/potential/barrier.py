"""The centrifugal barrier round a rotating trap's well.

In a trap of finite depth the centrifugal energy wins far from the axis, so the well is not the lowest place in a large
box. The state that a laboratory holds is the one in the well. To solve for it, V is raised beyond the barrier, until
V less the centrifugal energy is nowhere below the barrier's level.
"""

from dataclasses import dataclass

import numpy as np

from dgpe.arrays import Array, ArrayLibrary
from dgpe.model.potential.functions import nearest_potential


@dataclass(frozen=True, eq=False)
class Barrier:
    """Where one component's well ends. Energies are values of V less the centrifugal energy."""

    component: int
    axes: list[int]  # that the table spans
    lines: list[np.ndarray]  # its coordinates along each of them
    is_outside: np.ndarray  # whether each of its points is beyond the barrier
    level: float  # at which atoms would spill out of the well
    outer_floor: float  # the lowest energy beyond the barrier

    def rise(self, xp: ArrayLibrary, points: Array, confinement: Array) -> Array:
        """Return what is added to V at points (n, d), where the energy without it is `confinement` (n,)."""
        is_outside = nearest_potential(self.lines, self.is_outside)(xp, points[:, np.array(self.axes)])
        return xp.where(is_outside, xp.maximum(self.level - confinement, 0), 0)
