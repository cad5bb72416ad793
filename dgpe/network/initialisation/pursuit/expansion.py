"""log ψ = q(z) + Σₘ fₘ(tₘ(z)), on the host: an envelope q, and a profile fₘ along each of some coordinates tₘ.

The points z are whitened, and are the columns of (d, n) arrays. q is a polynomial of degree two. Each tₘ is one of
degree one, a **ridge**, or two, a **quadric**. The Laplacian is Δ = Σ Sᵢⱼ ∂ᵢ∂ⱼ, for a matrix S, the `mobility`.
"""

from typing import NamedTuple

import numpy as np

from dgpe.network.ansatz import sigmoids


class Jet(NamedTuple):
    """Values (…, n), gradients (…, d, n) and Laplacians (…, n). An axis along which nothing varies has length 1."""

    values: np.ndarray
    gradients: np.ndarray
    laplacians: np.ndarray


class Operator(NamedTuple):
    """The map g ↦ a·g + b·∇g + c·Δg, or a stack of such maps."""

    of_value: np.ndarray  # (…, n)
    of_gradient: np.ndarray  # (…, d, n)
    of_laplacian: np.ndarray  # (…, n)


def monomials(points: np.ndarray, degree: int) -> np.ndarray:
    """Evaluate 1, each zᵢ and, for degree two, each zᵢzⱼ with i ≤ j. The result has the shape (terms, n)."""
    rows = [np.ones_like(points[:1]), points]
    if degree == 2:
        first, second = np.triu_indices(len(points))
        rows.append(points[first] * points[second])
    return np.concatenate(rows)


def applied_to_monomials(operator: Operator, points: np.ndarray, degree: int, mobility: np.ndarray) -> np.ndarray:
    """Apply each operator of a stack to each monomial. The result has the shape (…, terms, n)."""
    of_value = operator.of_value[..., None, :]
    on_linear = of_value * points + operator.of_gradient
    rows = [of_value, on_linear]
    if degree == 2:
        first, second = np.triu_indices(len(points))
        on_products = on_linear[..., first, :] * points[second] + operator.of_gradient[..., second, :] * points[first]
        rows.append(on_products + 2 * mobility[first, second][:, None] * operator.of_laplacian[..., None, :])
    return np.concatenate(rows, axis=-2)


def hessians(coefficients: np.ndarray, dimension: int) -> np.ndarray:
    """Return the second derivatives (…, d, d) of polynomials of degree two, from their coefficients (…, terms)."""
    upper = np.zeros((*coefficients.shape[:-1], dimension, dimension), coefficients.dtype)
    upper[..., *np.triu_indices(dimension)] = coefficients[..., 1 + dimension :]
    return upper + upper.mT


def quadratic(constant: float, slope: np.ndarray, hessian: np.ndarray) -> np.ndarray:
    """Return the coefficients of c + b·z + ½zᵀHz."""
    halved_diagonal = hessian - np.diag(np.diag(hessian)) / 2
    return np.concatenate([[constant], slope, halved_diagonal[np.triu_indices(len(slope))]])


def polynomial_jet(coefficients: np.ndarray, points: np.ndarray, mobility: np.ndarray) -> Jet:
    """Evaluate polynomials of degree one or two, from their coefficients (r, terms)."""
    d = len(points)
    coefficients = coefficients.astype(points.dtype)
    slopes = coefficients[:, 1 : 1 + d]
    values = coefficients[:, :1] + slopes @ points
    if coefficients.shape[1] == 1 + d:
        return Jet(values, slopes[..., None], np.zeros_like(values[:, :1]))
    second = hessians(coefficients, d)
    bends = second @ points
    laplacians = (second * mobility).sum(axis=(1, 2))[:, None]
    return Jet(values + (bends * points).sum(axis=1) / 2, slopes[..., None] + bends, laplacians)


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


class FamilyAtPoints:
    """A family's coordinates, steps and profiles at some points, with derivatives up to an order."""

    def __init__(self, family: Family, points: np.ndarray, mobility: np.ndarray, order: int) -> None:
        self.coordinates = polynomial_jet(family.coordinates, points, mobility)
        self.steps = sigmoids.steps_with_derivatives(self.coordinates.values, order)
        weights = (family.amplitudes @ sigmoids.WEIGHTS_OF_AMPLITUDES).astype(points.dtype)[:, None]
        self.profiles = [(weights @ derivative)[:, 0] for derivative in self.steps]  # f, f′, …, each (r, n)
        self.fluxes = mobility @ self.coordinates.gradients  # S∇t
        self.speeds = (self.fluxes * self.coordinates.gradients).sum(axis=1)  # ∇t·S∇t

    def gradient(self) -> np.ndarray:
        """Return the gradient of the sum of the profiles, of shape (d, n)."""
        gradients = self.coordinates.gradients
        if gradients.shape[-1] == 1:
            return gradients[..., 0].T @ self.profiles[1]
        return np.einsum("rn,rdn->dn", self.profiles[1], gradients)

    def laplacian(self) -> np.ndarray:
        """Return its Laplacian, of shape (n,)."""
        return (self.profiles[2] * self.speeds + self.profiles[1] * self.coordinates.laplacians).sum(axis=0)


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
