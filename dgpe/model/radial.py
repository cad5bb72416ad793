"""A function of the distance in one to three dimensions, which may be singular at zero or jump, and its integrals."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from dgpe.errors import InputError
from dgpe.formulas.parser import Formula

SURFACES = {1: 2.0, 2: 2 * np.pi, 3: 4 * np.pi}  # of the unit sphere, by the dimension
_NODES, _WEIGHTS = legendre.leggauss(32)
_PANEL_PHASE = 20  # k times the width of a panel, over which those nodes interpolate a wave to 1e-13
_SCANNED_PANELS = 256  # in which a narrow feature is looked for
_TOLERANCE = 1e-14
_MOST_HALVINGS = 60
_MOST_PANELS = 2**14  # that are halved at once
_HALVINGS_TO_ZERO = 120
_ENTRIES_AT_ONCE = 2**21


@dataclass(frozen=True)
class RadialFunction:
    """U(r), as a formula of one coordinate."""

    formula: Formula
    dimension: int

    def __call__(self, distances: np.ndarray) -> np.ndarray:
        """Evaluate it. The values need not be finite."""
        with np.errstate(all="ignore"):
            return np.asarray(self.formula(np, distances[..., None]))

    def finite(self, distances: np.ndarray) -> np.ndarray:
        """Evaluate it, with 0 where it overflows, as a formula may where its value is negligible."""
        return np.nan_to_num(self(distances), posinf=0, neginf=0)

    def check_finite(self, length: float) -> None:
        """Refuse a pair potential that is not finite somewhere between 0 and this distance."""
        distances = length * np.concatenate([np.geomspace(1e-9, 1e-3, 64), np.linspace(1e-3, 1, 4096)])
        for distance in distances[~np.isfinite(self(distances))][:1]:
            raise InputError(
                f"problem.pair_potential is not finite at r = {distance:.3g}, in the solver's units. Look for an "
                "overflow, a division by zero, or a root or logarithm of a negative number."
            )

    def _falls(self, power: int, near: float, far: float) -> bool:
        """Tell whether |U|·r^power falls from about one distance to about another."""
        distances = np.outer([near, far], np.linspace(1, 2, 101))
        sizes = (np.abs(np.nan_to_num(self(distances), posinf=1e200, neginf=1e200)) * distances**power).max(axis=1)
        return bool(sizes[1] <= sizes[0] / 2)

    def is_integrable_at_zero(self, length: float) -> bool:
        """Tell whether its integral over a small ball is finite, given a length on whose scale it varies."""
        return self._falls(self.dimension, 1e-9 * length, 1e-12 * length)

    def is_integrable_at_infinity(self, dimension: int, length: float) -> bool:
        """Tell whether its integral over a line, a plane or all of space is."""
        return self._falls(dimension, 1e6 * length, 1e9 * length)

    def _shells(self, lower: float, upper: float, step: float) -> tuple[np.ndarray, np.ndarray]:
        """Return distances with an even step in their logarithm, and a rough integral over the shell round each."""
        distances = np.exp(np.arange(np.log(lower), np.log(upper), step))
        return distances, SURFACES[self.dimension] * step * distances**self.dimension * self.finite(distances)

    def under_gaussians(self, widths: np.ndarray) -> np.ndarray:
        """Return, roughly, ∫U exp(−r²/4σ²) for each σ: the contact interaction that it acts as in a Gaussian cloud."""
        distances, shells = self._shells(1e-6 * min(widths.min(), 1e-3), 12 * widths.max(), 0.05)
        return np.exp(-(np.minimum(np.outer(0.5 / widths, distances), 30) ** 2)) @ shells

    def extent(self, length: float) -> float:
        """Return the distance beyond which it is negligible in a box of this size. That may be very far."""
        distances, shells = self._shells(1e-9 * length, 1e9 * length, 0.002)
        beyond = np.cumsum(np.abs(shells[::-1]))[::-1]
        matters = beyond > _TOLERANCE * np.abs(shells[distances < length]).sum()
        return 1.01 * float(distances[max(int(matters.sum()) - 1, 0)])

    def transform(
        self, radius: float, highest: float, window: Callable[[np.ndarray], np.ndarray] | None = None
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Return the Fourier transform of U within a radius, times a smooth window, as a function of k ≤ `highest`."""
        from scipy.special import j0

        edges = np.linspace(0, radius, 1 + max(1, int(np.ceil(highest * radius / _PANEL_PHASE))))

        def integrand(distances: np.ndarray) -> np.ndarray:
            values = SURFACES[self.dimension] * distances ** (self.dimension - 1) * self.finite(distances)
            return values * window(distances) if window else values

        nodes, weights = _rule_for_waves(integrand, edges)
        wave = {1: np.cos, 2: j0, 3: lambda phases: np.sinc(phases / np.pi)}[self.dimension]

        def at(wavenumbers: np.ndarray) -> np.ndarray:
            parts = np.array_split(wavenumbers, 1 + len(wavenumbers) * len(nodes) // _ENTRIES_AT_ONCE)
            return np.concatenate([wave(np.outer(part, nodes)) @ weights for part in parts])

        return at


def _rule_for_waves(integrand: Callable[[np.ndarray], np.ndarray], edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and weights for the integral of this times any function that is smooth between the even edges.

    The weights are the integrals of the cardinal polynomials, so the integrand's roughness costs no further nodes.
    """
    places, shares = _adaptive_rule(integrand, edges)
    width = edges[1]
    panels = np.minimum((places / width).astype(int), len(edges) - 2)
    polynomials = legendre.legvander(2 * (places / width - panels) - 1, len(_NODES) - 1)
    moments = np.array([np.bincount(panels, shares * column, len(edges) - 1) for column in polynomials.T])
    weights = moments.T @ _to_series()
    return (edges[:-1, None] + width * (_NODES + 1) / 2).ravel(), weights.ravel()


def _to_series() -> np.ndarray:
    """The matrix from values at the nodes to their Legendre series."""
    return (np.arange(len(_NODES)) + 0.5)[:, None] * legendre.legvander(_NODES, len(_NODES) - 1).T * _WEIGHTS


def _adaptive_rule(integrand: Callable[[np.ndarray], np.ndarray], edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return places and their shares of the integral. A panel is halved until its polynomial also holds at its ends."""
    towards_zero = edges[-1] * 0.5 ** np.arange(_HALVINGS_TO_ZERO)
    cuts = np.unique([*edges, *towards_zero, *np.linspace(0, edges[-1], _SCANNED_PANELS + 1)])[1:]
    lower, upper = cuts[:-1], cuts[1:]
    to_ends = legendre.legvander(np.array([-1.0, 1.0]), len(_NODES) - 1) @ _to_series()
    places = []
    shares = []
    allowed = None
    for halving in range(_MOST_HALVINGS):
        halves = (upper - lower)[:, None] / 2
        nodes = lower[:, None] + halves * (_NODES + 1)
        values = integrand(nodes)
        weighted = halves * _WEIGHTS * values
        allowed = allowed or _TOLERANCE * np.abs(weighted).sum()
        misses = np.abs(values @ to_ends.T - integrand(np.column_stack([lower, upper]))).max(axis=1)
        misses -= 1e-12 * np.abs(values).max(axis=1)  # which is round-off
        is_rough = misses * halves[:, 0] > allowed
        if halving == _MOST_HALVINGS - 1 or is_rough.sum() > _MOST_PANELS:
            is_rough[:] = False
        places.append(nodes[~is_rough].ravel())
        shares.append(weighted[~is_rough].ravel())
        if not is_rough.any():
            break
        middles = (lower + upper)[is_rough] / 2
        lower, upper = np.append(lower[is_rough], middles), np.append(middles, upper[is_rough])
    return np.concatenate(places), np.concatenate(shares)
