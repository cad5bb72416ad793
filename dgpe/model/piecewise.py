"""Functions of time as Chebyshev series on pieces, which are short where a function is quick or has a kink."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from dgpe.errors import InputError

# Maps times (n,) to values (n, m).
TimeFunction = Callable[[np.ndarray], np.ndarray]

_DEGREE = 16
_NODES = chebyshev.chebpts1(_DEGREE + 1)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_SPLIT = 0.4871  # of a piece. Its middle would often be a kink, which then could not be told from a smooth joint.
_MOST_PIECES = 10**5
_LEAST_SIZE = 1e-3  # of one value, over the largest, that has all of its own digits
_SHORTEST_SHARE = 1e-10  # of the whole time, that a piece may have
_KINK_SHARE = 1e-4  # a piece that is shorter, and the shortest of its neighbourhood, has a kink or a jump


class Piecewise(NamedTuple):
    """An approximation of a `TimeFunction`."""

    edges: np.ndarray  # (pieces + 1,)
    coefficients: np.ndarray  # (pieces, degree + 1, m)

    def at(self, times: np.ndarray) -> np.ndarray:
        """Evaluate it at times (n,), to values (n, m)."""
        pieces = np.clip(np.searchsorted(self.edges, times, "right") - 1, 0, len(self.coefficients) - 1)
        places = 2 * (times - self.edges[pieces]) / (self.edges[pieces + 1] - self.edges[pieces]) - 1
        return np.einsum("nk,nkm->nm", chebyshev.chebvander(places, _DEGREE), self.coefficients[pieces])

    def kinks(self) -> np.ndarray:
        """Return the times towards which the pieces shrink from both sides."""
        lengths = np.diff(self.edges)
        middles = self.edges[:-1] + lengths / 2
        candidates = np.flatnonzero(lengths < _KINK_SHARE * lengths.sum())
        shortest = [index for index in candidates if lengths[index] <= lengths[max(index - 4, 0) : index + 5].min()]
        return middles[shortest]


def fit(function: TimeFunction, edges: Sequence[float] | np.ndarray, tolerance: float, probes: np.ndarray) -> Piecewise:
    """Split the pieces between some `edges` until each has the function to this share of its size.

    The function is also checked at the sorted times `probes`, so that a short pulse is not overlooked.
    """
    probed = function(probes)
    sizes = np.abs(probed).max(axis=0)
    allowed = tolerance * np.maximum(sizes, _LEAST_SIZE * sizes.max()) + 1e-300
    shortest = _SHORTEST_SHARE * (edges[-1] - edges[0])
    finished = []
    waiting = list(pairwise(edges))[::-1]
    while waiting:
        start, end = waiting.pop()
        values = function((start + end + (end - start) * _NODES) / 2)
        coefficients = _TO_COEFFICIENTS @ values
        margin = min(10 * shortest, (end - start) / 4)
        ends = np.array([start + margin, end - margin])  # which lie beyond the nodes
        inside = slice(*np.searchsorted(probes, ends))
        series = Piecewise(np.array([start, end]), coefficients[None])
        misses = series.at(np.append(probes[inside], ends)) - np.vstack([probed[inside], function(ends)])
        # Round-off in the time shifts a steep function.
        slack = 1e-14 * end / (end - start) * np.ptp(values, axis=0)
        if end - start < shortest or (np.abs(np.vstack([coefficients[-3:], misses])) <= allowed + slack).all():
            finished.append((start, coefficients))
        else:
            middle = start + _SPLIT * (end - start)
            waiting += [(middle, end), (start, middle)]
        if len(finished) > _MOST_PIECES:
            raise InputError("A number under [evolution.changes] varies too quickly to follow. Check the unit of t.")
    starts, of_pieces = zip(*finished)
    return Piecewise(np.array([*starts, edges[-1]]), np.array(of_pieces))
