"""log ψ = q(z) + Σₘ fₘ(tₘ(z)): an envelope q, and a profile fₘ along each of some coordinates tₘ.

The points z are whitened, and are the columns of (d, n) arrays. q is a polynomial of degree two. Each tₘ is one of
degree one, a **ridge**, or two, a **quadric**. The Laplacian is Δ = Σ Sᵢⱼ ∂ᵢ∂ⱼ, for a matrix S, the `mobility`.
"""

from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array, SameArray
from dgpe.network.ansatz import sigmoids


class Jet(NamedTuple):
    """Values (n,), gradients (d, n) and Laplacians (n,). An axis along which nothing varies has length 1."""

    values: Array
    gradients: Array
    laplacians: Array


def monomials(points: np.ndarray, degree: int) -> np.ndarray:
    """Evaluate 1, each zᵢ and, for degree two, each zᵢzⱼ with i ≤ j. The result has the shape (terms, n)."""
    rows = [np.ones_like(points[:1]), points]
    if degree == 2:
        first, second = np.triu_indices(len(points))
        rows.append(points[first] * points[second])
    return np.concatenate(rows)


def hessians(coefficients: SameArray, dimension: int) -> SameArray:
    """Return the second derivatives (…, d, d) of polynomials of degree two, from their coefficients (…, terms)."""
    places = np.zeros((dimension, dimension), np.int32)
    places[np.triu_indices(dimension)] = np.arange(1 + dimension, coefficients.shape[-1])
    return coefficients[..., np.maximum(places, places.T)] * (1 + np.eye(dimension, dtype=coefficients.dtype))


def quadratic(constant: float, slope: np.ndarray, hessian: np.ndarray) -> np.ndarray:
    """Return the coefficients of c + b·z + ½zᵀHz."""
    halved_diagonal = hessian - np.diag(np.diag(hessian)) / 2
    return np.concatenate([[constant], slope, halved_diagonal[np.triu_indices(len(slope))]])


def polynomial_jet(coefficients: Array, points: Array, mobility: Array) -> Jet:
    """Evaluate a polynomial of degree one or two, from its coefficients (terms,)."""
    d = len(points)
    slopes = coefficients[1 : 1 + d]
    values = coefficients[0] + slopes @ points
    if len(coefficients) == 1 + d:
        return Jet(values, slopes[:, None], np.zeros(1, points.dtype))
    second = hessians(coefficients, d)
    bends = second @ points
    halves = np.full(d, 0.5, points.dtype)
    return Jet(values + halves @ (bends * points), slopes[:, None] + bends, (second * mobility).sum()[None])


class Family(NamedTuple):
    """The r coordinates of one degree, and their profiles."""

    degree: int
    coordinates: np.ndarray  # (r, terms): the coefficients of `monomials`
    amplitudes: np.ndarray  # (r, sigmoids.COUNT)

    @classmethod
    def empty(cls, degree: int, dimension: int) -> "Family":
        """Return the family without members."""
        terms = len(monomials(np.zeros((dimension, 1)), degree))
        return cls(degree, np.zeros((0, terms)), np.zeros((0, sigmoids.COUNT)))

    def extended(self, coordinates: list[np.ndarray]) -> "Family":
        """Add coordinates whose profiles are zero, before the others."""
        amplitudes = np.pad(self.amplitudes, [(len(coordinates), 0), (0, 0)])
        return Family(self.degree, np.vstack([*coordinates, self.coordinates]), amplitudes)

    def selected(self, members: np.ndarray) -> "Family":
        """Keep the members that an index picks, in its order."""
        return Family(self.degree, self.coordinates[members], self.amplitudes[members])


class Expansion(NamedTuple):
    """The whole of log ψ but for the wall factor, and the chemical potential that goes with it."""

    chemical_potential: np.ndarray  # (1,)
    envelope: np.ndarray  # (terms,)
    ridges: Family
    quadrics: Family

    @classmethod
    def first(cls, dimension: int) -> "Expansion":
        """Return the Gaussian whose density has unit covariance."""
        envelope = quadratic(0, np.zeros(dimension), -np.eye(dimension) / 2)
        return cls(np.ones(1), envelope, Family.empty(1, dimension), Family.empty(2, dimension))

    @property
    def dimension(self) -> int:
        """The number of axes."""
        return self.ridges.coordinates.shape[1] - 1

    @property
    def families(self) -> tuple[Family, Family]:
        """The ridges and the quadrics."""
        return self.ridges, self.quadrics

    @property
    def members(self) -> int:
        """The number of ridges and quadrics."""
        return sum(len(family.amplitudes) for family in self.families)

    def arrays(self) -> list[np.ndarray]:
        """List the parameters, in the order in which they matter: a fit that cannot afford all leaves out the last."""
        amplitudes = [family.amplitudes for family in self.families]
        return [self.chemical_potential, *amplitudes, self.envelope, *(family.coordinates for family in self.families)]

    @property
    def amplitude_places(self) -> slice:
        """Where the amplitudes are among the parameters."""
        return slice(1, 1 + sigmoids.COUNT * self.members)

    @property
    def curvature_places(self) -> slice:
        """Where the envelope's second derivatives are."""
        start = self.amplitude_places.stop
        return slice(start + 1 + self.dimension, start + len(self.envelope))

    def moved(self, change: np.ndarray) -> "Expansion":
        """Add a vector to the first of the parameters."""
        arrays = self.arrays()
        ends = np.cumsum([array.size for array in arrays])
        pieces = np.split(np.pad(change, (0, ends[-1] - len(change))), ends[:-1])
        chemical_potential, of_ridges, of_quadrics, envelope, ridges, quadrics = (
            array + piece.reshape(array.shape) for array, piece in zip(arrays, pieces)
        )
        return Expansion(chemical_potential, envelope, Family(1, ridges, of_ridges), Family(2, quadrics, of_quadrics))

    def shifted(self, constant: float) -> "Expansion":
        """Add a constant to log ψ."""
        return self._replace(envelope=self.envelope + constant * np.eye(len(self.envelope))[0])
