"""Which coordinates V couples, and which of them it treats alike. All is found from its values.

V couples two coordinates if its mixed difference V(a, b) − V(a′, b) − V(a, b′) + V(a′, b′) is not zero. Every pair is
probed at the same places, so bonds that are alike in V get the same strength to round-off.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import shortest_path

from dgpe.config.schema import Scales
from dgpe.model.problem import Problem

_PROBES = 16
_ROUND_OFF = 1e-10  # of V
_ALIKE = 1e-7  # the relative difference up to which two sets of values are the same
_STEP = 3  # the influence of a coordinate falls by about this factor across the strongest bond
_MOST_SHIFT = 2  # in widths, and as a ratio of widths: axes that differ by more are not compared


class Probes(NamedTuple):
    """Some places for each axis, and V."""

    problem: Problem
    places: np.ndarray  # (kinds, probes, d)

    @classmethod
    def of(cls, problem: Problem, scales: Scales) -> "Probes":
        """Draw places across the cloud. They are the same along all axes, if the cloud is much the same along those."""
        domain = problem.domain
        center = np.array(scales.center)
        widths = np.sqrt(np.diag(scales.covariance))
        is_near = domain.periodic | (np.abs(center - center.mean()) < _MOST_SHIFT * widths)
        if is_near.all() and widths.max() < _MOST_SHIFT * widths.min():
            center, widths = center.mean(), widths.mean()
        uniforms = np.random.default_rng(0).uniform(0.02, 0.98, (problem.dimension + 3, _PROBES, 1))
        lower = np.where(domain.periodic, domain.lower, np.maximum(domain.lower, center - 2 * widths))
        upper = np.where(domain.periodic, domain.upper, np.minimum(domain.upper, center + 2 * widths))
        return cls(problem, lower + (upper - lower) * uniforms)

    def potential(self, points: np.ndarray) -> np.ndarray:
        """Evaluate V at points (…, d)."""
        return self.problem.confinement(points.reshape(-1, points.shape[-1]))[0].reshape(points.shape[:-1])

    def _mixed_differences(self, base: np.ndarray, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return V's rises (d, probes) as each axis moves to its `first` place, and the mixed ones (d, d, probes)."""
        is_moved = np.eye(self.problem.dimension, dtype=bool)[:, None]
        with_second = np.where(is_moved, second, base)
        rises = self.potential(np.where(is_moved, first, base)) - self.potential(base)
        of_both = np.array([self.potential(np.where(moved, first, with_second)) for moved in is_moved])
        return rises, (of_both - rises[:, None] - self.potential(with_second)) * ~is_moved.swapaxes(1, 2)

    def strengths(self) -> np.ndarray:
        """Return the rms mixed difference of each pair of axes, as a symmetric matrix. It is 0 within round-off."""
        squares = np.mean(self._mixed_differences(*self.places[:3])[1] ** 2, axis=2)
        strengths = np.sqrt((squares + squares.T) / 2)
        return np.where(strengths < _ROUND_OFF * np.abs(self.potential(self.places[:3])).max(), 0, strengths)

    def is_pairwise(self) -> bool:
        """Tell whether V is a sum of functions of at most two coordinates each."""
        base, moved = _scattered(self, 0), _scattered(self, 1)
        rises, mixed = self._mixed_differences(base, moved, moved)
        expansion = self.potential(base) + rises.sum(axis=0) + mixed.sum(axis=(0, 1)) / 2
        return are_alike(self.potential(moved), expansion)

    def classes(self, neighbours: list[list[int]]) -> list[int]:
        """Number the axes so that two have one number if V is the same function of their neighbourhoods."""
        domain = self.problem.domain
        base = self.places[0]
        seen: list[np.ndarray] = []
        classes = []
        for axes in neighbours:
            points = base.copy()
            points[:, axes] = np.array([self.places[1 + place][:, axis] for place, axis in enumerate(axes)]).T
            rises = self.potential(points) - self.potential(base)
            marks = np.concatenate([rises, domain.lower[axes], domain.upper[axes], domain.periodic[axes]])
            matches = (len(one) == len(marks) and are_alike(one, marks) for one in seen)
            classes.append(next((label for label, is_match in enumerate(matches) if is_match), len(seen)))
            seen += [marks] * (classes[-1] == len(seen))
        return classes


def are_alike(first: np.ndarray, second: np.ndarray) -> bool:
    """Tell whether two sets of V's values agree but for round-off."""
    return bool(np.abs(first - second).max() <= _ALIKE * np.abs(first).max())


def distances_along(strengths: np.ndarray) -> np.ndarray:
    """Return the shortest paths between the axes. The strongest bond has the length 1, and a weaker one is longer."""
    if not strengths.any():
        return np.where(np.eye(len(strengths)), 0, np.inf)
    with np.errstate(divide="ignore"):
        lengths = np.where(strengths > 0, 1 + np.log(strengths.max() / strengths) / np.log(_STEP), 0)
    return np.round(shortest_path(lengths), 5)


def nearest_first(distances: np.ndarray, axis: int, count: int) -> list[int]:
    """List an axis and the nearest others, `count` in all, in an order that is alike for axes that lie alike.

    Among equally near ones, those come first that lie nearer to an earlier one, and then the more central ones.
    """
    finite = np.where(np.isfinite(distances), distances, 0)
    remoteness = np.round(finite.sum(axis=1), 3)
    ordered = [axis]
    waiting = np.flatnonzero(finite[axis]).tolist()
    while waiting and len(ordered) < count:
        keys = [((other - axis) % len(finite), remoteness[other], *finite[other, ordered[::-1]]) for other in waiting]
        ordered.append(waiting.pop(int(np.lexsort(np.transpose(keys))[0])))
    return ordered


def identical_atoms(probes: Probes) -> np.ndarray | None:
    """Return the axes (atoms, axes of one), if V is a trap for each atom and one function of each pair's vector.

    The coordinates may come atom by atom, or axis by axis.
    """
    d = probes.problem.dimension
    for size in (size for size in (1, 2, 3) if d % size == 0 and d > size):
        for axes in (np.arange(d).reshape(-1, size), np.arange(d).reshape(size, -1).T):
            if _are_exchangeable(probes, axes) and _interact_in_pairs(probes, axes):
                return axes
    return None


def _scattered(probes: Probes, seed: int) -> np.ndarray:
    """Return points (probes, d) whose coordinates are independent."""
    return np.random.default_rng(seed).permuted(probes.places[seed], axis=0)


def _are_exchangeable(probes: Probes, axes: np.ndarray) -> bool:
    """A swap of two atoms and a turn of all give every permutation."""
    domain = probes.problem.domain
    points = _scattered(probes, 0)
    for images in (axes[[1, 0, *range(2, len(axes))]], np.roll(axes, 1, axis=0)):
        order = images.ravel()[np.argsort(axes.ravel())]
        if any((array[order] != array).any() for array in (domain.lower, domain.upper, domain.periodic)):
            return False
        if not are_alike(probes.potential(points), probes.potential(points[:, order])):
            return False
    return True


def _interact_in_pairs(probes: Probes, axes: np.ndarray) -> bool:
    """The mixed difference of two atoms must stay the same if the others move, and if all four places shift."""
    first, second, others = (_scattered(probes, seed) for seed in range(3))
    is_of_atom = [np.isin(np.arange(axes.size), axes[atom]) for atom in (0, 1)]
    shift = np.zeros(axes.size)
    shift[axes] = 0.01 * probes.problem.domain.lengths[axes[0]]

    def mixed_difference(rest: np.ndarray, shift: np.ndarray | float) -> np.ndarray:
        def at(one: np.ndarray, other: np.ndarray) -> np.ndarray:
            return probes.potential(np.where(is_of_atom[0], one, np.where(is_of_atom[1], other, rest)) + shift)

        return at(first, first) - at(first, second) - at(second, first) + at(second, second)

    here = mixed_difference(first, 0.0)
    is_coupled = np.abs(here).max() > 1e4 * _ROUND_OFF * np.abs(probes.potential(first)).max()
    return bool(is_coupled) and are_alike(here, mixed_difference(others, shift))
