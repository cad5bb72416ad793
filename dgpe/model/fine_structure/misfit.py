"""How much of a function is hidden from evenly spaced points.

The **misfit** at a probe is the error of interpolating the function there from points a given distance apart. What a
spacing h can represent has a far smaller misfit at h/2 than at h. What remains at h/2 is therefore **hidden**: it falls
between the points, or passes for a longer wave.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dgpe.arrays import PointFunction
from dgpe.model.fine_structure.search import Probes, evaluated

RUNGS_PER_HALVING = 4  # of the spacings at which misfits are taken, and kept
_OFFSETS = np.arange(-5.0, 7)  # of the points of the interpolation, in spacings
_ONE_SIDED = np.array([[-1.0, 0], [1, 2]])
# The misfit at h/2 over that at h, of the shortest wave that the spacing h has, with a little to spare.
_SHARE_OF_SHORTEST_WAVE = 0.005
# The same for a cusp or a corner, which look alike at every spacing and are left to the cells' means.
_SHARE_OF_CUSP = 0.7
_HIDDEN_OVER_MISFIT = 3  # since a wave that is only just too short has little misfit at h/2


@dataclass(frozen=True, eq=False)
class FineStructure:
    """A function in a box, with the probes at which it is examined. The last axis may be the time."""

    function: PointFunction
    lengths: np.ndarray  # (D,): of the box
    probes: Probes
    has_edges: np.ndarray  # (D,): whether kinks and jumps along each axis are dealt with in another way
    has_time: bool = False
    _misfits: dict[tuple[int, int], np.ndarray] = field(default_factory=dict, repr=False)

    @cached_property
    def values(self) -> np.ndarray:
        """The function at the probes."""
        return np.nan_to_num(evaluated(self.function, self.probes.points), posinf=0, neginf=0)

    @cached_property
    def _smallest_cell(self) -> np.ndarray:
        return self.probes.sizes.min() * self.lengths

    def _tested(self, axis: int, spacing: float) -> float:
        """Beside edges the test is less sensitive, so that twice the spacing must pass it."""
        return 2 * spacing if self.has_edges[axis] else spacing

    def is_plain(self, axis: int, spacing: float) -> bool:
        """Tell whether nothing can be hidden from a spacing, without evaluating the function."""
        return bool(self._smallest_cell[axis] > self._tested(axis, spacing) / 2)

    def hidden(self, axis: int, spacing: float, power: int = 1) -> np.ndarray:
        """Return each probe's share of the integral of a power of the hidden part. It is negative where none is."""
        axis %= len(self.lengths)
        spacing = self._tested(axis, spacing)
        rung = round(RUNGS_PER_HALVING * np.log2(self.lengths[axis] / spacing))
        coarse, fine = (self._misfit(axis, rung + more) for more in (0, RUNGS_PER_HALVING))
        explained = (_SHARE_OF_CUSP if self.has_edges[axis] else _SHARE_OF_SHORTEST_WAVE) * coarse
        is_narrow = self.probes.sizes * self.lengths[axis] <= spacing / 2
        return is_narrow * self.probes.volumes * _HIDDEN_OVER_MISFIT**power * (fine**power - explained**power)

    def _misfit(self, axis: int, rung: int) -> np.ndarray:
        if (axis, rung) not in self._misfits:
            spacing = self.lengths[axis] * 2 ** (-rung / RUNGS_PER_HALVING)
            is_narrow = self.probes.sizes * self.lengths[axis] < 1.2 * spacing
            misfits = np.zeros(len(is_narrow))
            if is_narrow.any():
                errors = [self._error(is_narrow, axis, spacing, _OFFSETS)]
                if self.has_edges[axis]:  # Beside a lone edge, one side is always clear.
                    errors += [self._error(is_narrow, axis, spacing, side) for side in _ONE_SIDED]
                misfits[is_narrow] = np.min(errors, axis=0)
            self._misfits[axis, rung] = misfits
        return self._misfits[axis, rung]

    def _error(self, chosen: np.ndarray, axis: int, spacing: float, offsets: np.ndarray) -> np.ndarray:
        """Interpolate at some probes, each of which lies at a place of its own between two points."""
        points = self.probes.points[chosen]
        places = 0.25 + (0.309 * np.flatnonzero(chosen)) % 0.5
        distances = offsets - places[:, None]
        others = offsets[:, None] - offsets + np.eye(len(offsets))
        weights = -(-distances).prod(axis=1, keepdims=True) / distances / others.prod(axis=1)
        nodes = points[:, None] + spacing * distances[..., None] * (np.arange(points.shape[1]) == axis)
        values = evaluated(self.function, nodes.reshape(-1, points.shape[1])).reshape(-1, *distances.shape)
        with np.errstate(all="ignore"):
            errors = np.abs((weights * values).sum(axis=2) - self.values[:, chosen])
            errors -= 1e-13 * np.abs(values).max(axis=2) + self.probes.faintest * np.ptp(values.real, axis=2)
        return np.clip(np.nan_to_num(errors, posinf=0), 0, 1e100).max(axis=0)
