"""What the interaction of two identical atoms says about ψ as a function of their distance r."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dgpe.errors import InputError

# U at some distances. It need not be finite at 0, and may have any smooth function added.
Radial = Callable[[np.ndarray], np.ndarray]

_NEAR = 1e-5  # of the spacing: where U shows its singularity
_SHORTEST = 1 / 30  # of the spacing: a jump in U counts as this wide
_BOUND_PAIR = 2  # the size of one, over the length on which an attractive cusp lets ψ fall
_KEY = "problem.pair_potential"


class PairState(NamedTuple):
    """Where two atoms meet, ψ goes as r^power · (1 + cusp·r)."""

    cusp: float
    power: float
    is_smooth: bool  # whether it is a smooth function of r² there
    length: float  # the shortest on which it varies

    @classmethod
    def of(cls, potential: Radial | None, contact: float, dimension: int, spacing: float) -> "PairState":
        """Match the divergences of −Δψ + Uψ + gδ(r)ψ, for atoms of mass 1 that lie about `spacing` apart.

        With U → c₂/r² + c₁/r in D dimensions, that gives λ(λ + D − 2) = c₂ for the power, and c₁/(2λ + D − 1) for the
        cusp. For λ = 0 this is Kato's condition. On a line, a contact gives the cusp g/2.
        """
        of_square, of_inverse = _divergences(potential, spacing) if potential else (0.0, 0.0)
        discriminant = (dimension - 2) ** 2 / 4 + of_square
        if discriminant < 0 or (dimension == 1 and not of_square and of_inverse < 0):
            raise InputError(
                f"{_KEY} falls so steeply towards r = 0 that the atoms fall into each other: there is no ground state. "
                'Weaken the attraction, or soften it, as in "-1/sqrt(r^2 + 0.1)".'
            )
        is_impenetrable = bool(of_square or (dimension == 1 and of_inverse))
        power = 1 - dimension / 2 + discriminant**0.5 if is_impenetrable else 0.0
        cusp = of_inverse / (2 * power + dimension - 1) if of_inverse or power else contact / 2
        length = min(spacing, _BOUND_PAIR / -cusp) if cusp < 0 else spacing
        if potential is None:
            return cls(cusp, power, not cusp, length)

        def regular(distances: np.ndarray) -> np.ndarray:
            return potential(distances) - of_square / distances**2 - of_inverse / distances

        length = min(length, _feature_length(regular, dimension, spacing))
        rises = np.abs(np.diff(regular(length * np.array([1e-3, 2e-3, 4e-3]))))
        has_kink = rises[0] > 0.4 * rises[1] and rises[0] > 1e-7 / length**2
        return cls(cusp, power, not (cusp or power or has_kink), length)


def _divergences(potential: Radial, spacing: float) -> tuple[float, float]:
    """Return c₂ and c₁, as the limits of r²U and of its slope."""

    def limit(function: Radial, distance: float) -> float:
        near, nearer = function(distance * np.array([1, 0.1]))
        if not abs(nearer) <= 1.5 * abs(near) + 1e-6:
            raise InputError(
                f"{_KEY} may diverge at r = 0 as c₂/r² + c₁/r, but this one does so in another way, which ψ cannot "
                'follow. Soften it, as in "1/(r^2 + 0.01)^1.5".'
            )
        return float(nearer + (nearer - near) / 9) if abs(near - nearer) < 0.1 * abs(nearer) > 1e-7 else 0.0

    def scaled(distances: np.ndarray) -> np.ndarray:
        return distances**2 * potential(distances)

    of_square = limit(scaled, _NEAR * spacing)
    # A difference takes c₂ out, and must stand clear of its round-off.
    distance = (10 if of_square else 1e-3) * _NEAR * spacing
    return of_square, limit(lambda r: (scaled(2 * r) - scaled(r)) / r, distance)


def _feature_length(potential: Radial, dimension: int, spacing: float) -> float:
    """Compare U's slope with its curvature, over the distances of near neighbours."""
    distances, step = np.linspace(0, 4 * spacing, 2049, retstep=True)
    slopes = np.diff(potential(distances[8:])) / step
    weights = distances[9:-1] ** (dimension - 1)
    bends = weights @ (np.diff(slopes) / step) ** 2
    if bends * spacing**8 < 1e-6 * weights.sum():
        return spacing
    return max(2.5 * float(weights @ slopes[1:] ** 2 / bends) ** 0.5, _SHORTEST * spacing)
