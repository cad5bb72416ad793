"""A kernel that changes in time, as a mixture of a few: to make one anew on the grid would cost more than a step."""

from collections.abc import Callable
from functools import cache

import numpy as np

from dgpe.errors import InputError
from dgpe.formulas.varying import Varying
from dgpe.model.terms.base import Term
from dgpe.reading.in_time import piecewise
from dgpe.reading.in_time.changes import KEY

_KERNEL_SHARE = 1e-8  # to which a kernel is a mixture of others
_WEIGHT_SHARE = 1e-10  # to which their weights are interpolated
_MOST_KERNELS = 24
_CANDIDATES = 2 * _MOST_KERNELS  # of the times among which those are chosen: so many by the clock, and by the pieces

# Gives some values of a term's kernel, from which its change in time can be told.
KernelProbe = Callable[[Term], np.ndarray]


class KernelInTime:
    """Chooses a few times whose kernels span all others, and gives their weights. Turning dipoles need six at most."""

    def __init__(self, name: str, term_at: Callable[[float], Term], probe: KernelProbe, edges: np.ndarray) -> None:
        """The kernel is smooth between the `edges`."""
        from scipy.linalg import qr

        places = (np.arange(_CANDIDATES) + 0.382) / _CANDIDATES
        by_pieces = np.interp(places, np.linspace(0, 1, len(edges)), edges)
        candidates = np.union1d(places * edges[-1], by_pieces)
        values = np.transpose([probe(term_at(time)) for time in candidates])
        directions, triangle, order = qr(values, mode="economic", pivoting=True)
        rank = max(1, int((np.abs(triangle.diagonal()) > _KERNEL_SHARE * abs(triangle[0, 0])).sum()))
        self.terms = tuple(map(term_at, candidates[order[:rank]]))
        if rank > _MOST_KERNELS:
            raise InputError(
                f"With [{KEY}], the kernel of the term '{name}' takes too many shapes. Let it "
                "change more smoothly, or over a smaller range."
            )
        self._names = [f"{name} {index}" for index in range(rank)]
        self.weights = [Varying.parameter(weight, np.nan) for weight in self._names]
        self._edges = edges
        self._to_weights = np.linalg.pinv(triangle[:rank, :rank], rcond=0)

        def overlaps(times: np.ndarray) -> np.ndarray:
            return np.array([probe(term_at(time)) for time in times]) @ directions[:, :rank]

        allowed = _WEIGHT_SHARE * abs(triangle[0, 0])
        self._in_piece = cache(lambda piece: piecewise.fit(overlaps, edges[piece : piece + 2], allowed))

    def at(self, times: np.ndarray) -> dict[str, np.ndarray]:
        """Return the weights at times (n,) by name. They are fitted on each piece when it is first asked for."""
        pieces = np.searchsorted(self._edges[1:-1], times, "right")
        overlaps = np.zeros((len(times), len(self.terms)))
        for piece in np.unique(pieces).tolist():
            overlaps[pieces == piece] = self._in_piece(piece).at(times[pieces == piece])
        return dict(zip(self._names, self._to_weights @ overlaps.T))
