"""Functions of time as Chebyshev series on pieces, which are short where a function is quick or has a kink."""

from collections.abc import Callable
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
_SHORTEST_SHARE = 1e-13  # of the whole time, that a piece may have
_KINK_SHARE = 1e-4  # of its first length: a piece that is shorter, and the shortest nearby, has a kink or a jump


class Piecewise(NamedTuple):
    """An approximation of a `TimeFunction`."""

    edges: np.ndarray  # (pieces + 1,)
    coefficients: np.ndarray  # (pieces, degree + 1, m)

    def at(self, times: np.ndarray) -> np.ndarray:
        """Evaluate it at times (n,), to values (n, m)."""
        pieces = np.clip(np.searchsorted(self.edges, times, "right") - 1, 0, len(self.coefficients) - 1)
        return _evaluate(self.coefficients[pieces], (times - self.edges[pieces]) / np.diff(self.edges)[pieces])

    def kinks(self, first_edges: np.ndarray) -> np.ndarray:
        """Return the times towards which the pieces shrink from both sides, as they were split from some first ones."""
        lengths = np.diff(self.edges)
        middles = self.edges[:-1] + lengths / 2
        first_lengths = np.diff(first_edges)[np.searchsorted(first_edges, middles) - 1]
        candidates = np.flatnonzero(lengths < _KINK_SHARE * first_lengths)
        shortest = [index for index in candidates if lengths[index] <= lengths[max(index - 4, 0) : index + 5].min()]
        return middles[shortest]


def fit(
    function: TimeFunction, edges: np.ndarray, allowed: np.ndarray | float, probes: np.ndarray | None = None
) -> Piecewise:
    """Split the pieces between some `edges` until each has every value of the function to what is `allowed`.

    The function is also checked at the times `probes`, so that a short pulse is not overlooked.
    """
    shortest = _SHORTEST_SHARE * edges[-1]
    finished_starts: list[np.ndarray] = []
    finished_series: list[np.ndarray] = []
    starts = edges[:-1]
    ends = edges[1:]
    while len(starts):
        lengths = ends - starts
        nodes = starts[:, None] + lengths[:, None] * (_NODES + 1) / 2
        values = function(nodes.ravel()).reshape(*nodes.shape, -1)
        series = _TO_COEFFICIENTS @ values
        misses = np.abs(series[:, -3:]).max(axis=1)
        margins = np.minimum(10 * shortest, lengths / 4)
        pieces, times = _times_to_check(starts + margins, ends - margins, probes)
        fitted = _evaluate(series[pieces], (times - starts[pieces]) / lengths[pieces])
        np.maximum.at(misses, pieces, np.abs(fitted - function(times)))
        of_round_off = (1e-14 * ends / lengths)[:, None] * np.ptp(values, axis=1)  # in the time, on a steep function
        is_done = (lengths < shortest) | (misses <= allowed + of_round_off).all(axis=1)
        finished_starts.append(starts[is_done])
        finished_series.append(series[is_done])
        middles = starts + _SPLIT * lengths
        starts, ends = (np.column_stack(pair)[~is_done].ravel() for pair in ([starts, middles], [middles, ends]))
        if len(starts) + sum(map(len, finished_starts)) > _MOST_PIECES + len(edges):
            raise InputError("A number under [evolution.changes] varies too quickly to follow. Check the unit of t.")
    starts = np.concatenate(finished_starts)
    return Piecewise(np.append(np.sort(starts), edges[-1]), np.concatenate(finished_series)[np.argsort(starts)])


def _evaluate(series: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Evaluate each of some series (n, degree + 1, m) at a share of its piece."""
    return np.einsum("nk,nkm->nm", chebyshev.chebvander(2 * shares - 1, _DEGREE), series)


def _times_to_check(starts: np.ndarray, ends: np.ndarray, probes: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of some sorted pieces, and the probes in them. First comes the number of each time's piece."""
    probes = np.zeros(0) if probes is None else probes
    pieces = np.searchsorted(starts, probes, "right") - 1
    is_inside = (pieces >= 0) & (probes < ends[pieces])
    each = np.arange(len(starts))
    return np.concatenate([each, each, pieces[is_inside]]), np.concatenate([starts, ends, probes[is_inside]])
