"""The energy-adaptive Riemannian conjugate gradient method, on one grid.

With A = −½Δ + V + βρ shifted to be positive, the gradient in the metric (·, A·) is ψ − A⁻¹ψ/(ψ, A⁻¹ψ). It is
computed from x ≈ A⁻¹(Hψ − μψ), which a few PCG iterations give with an error that vanishes with the residual.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from dgpe.grid.basis import Basis

_INNER_ITERATIONS = 6
_INNER_TOLERANCE = 0.25


class Iterate(NamedTuple):
    psi: np.ndarray
    kinetic: float
    potential: float
    interaction: float
    residual: float  # ‖Hψ − μψ‖²

    @property
    def energy(self) -> float:
        return self.kinetic + self.potential + self.interaction

    @property
    def chemical_potential(self) -> float:
        return self.energy + self.interaction

    @property
    def scale(self) -> float:
        """The size of the energies, for a potential whose least value is zero."""
        return self.kinetic + abs(self.potential) + 2 * abs(self.interaction)


def _dot(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.vdot(first, second))


def iterates(basis: Basis, potential: np.ndarray, beta: float, psi: np.ndarray) -> Iterator[Iterate]:
    """The start and each iterate after it, without end. `potential` is not negative."""
    coupling = beta / basis.cell
    psi = psi / np.linalg.norm(psi)
    kinetic_psi = basis.to_grid(basis.kinetic * basis.to_coefficients(psi))
    direction, last_gradient, last_size = np.zeros_like(psi), np.zeros_like(psi), np.inf
    while True:
        density = psi * psi
        terms = _dot(psi, kinetic_psi), _dot(potential, density), coupling / 2 * _dot(density, density)
        mu = sum(terms) + terms[2]
        residual = kinetic_psi + (potential + coupling * density - mu) * psi
        now = Iterate(psi, *terms, _dot(residual, residual))
        yield now

        # Attraction is left out of the metric, which it would make indefinite.
        solved = _solve(basis, potential + max(coupling, 0) * density + 1e-3 * now.scale, residual, now.scale)
        overlap = _dot(psi, solved)
        gradient = (solved - overlap * psi) / max(1 - overlap, 0.1)
        size = _dot(residual, gradient)
        # The lesser of Fletcher-Reeves and Polak-Ribière.
        momentum = max(0, min(size, size - _dot(residual, last_gradient))) / last_size
        direction = momentum * (direction - _dot(psi, direction) * psi) - gradient
        if _dot(residual, direction) >= 0:
            direction = -gradient
        last_gradient, last_size = gradient, max(size, 1e-300)

        tangent = direction / max(float(np.linalg.norm(direction)), 1e-300)
        kinetic_tangent = basis.to_grid(basis.kinetic * basis.to_coefficients(tangent))
        curvature = _dot(tangent, kinetic_tangent + potential * tangent) - terms[0] - terms[1]
        angle = _line_search(psi, tangent, _dot(residual, tangent), curvature, coupling)
        cosine, sine = np.cos(angle), np.sin(angle)
        direction = np.linalg.norm(direction) * (cosine * tangent - sine * psi)
        psi, kinetic_psi = cosine * psi + sine * tangent, cosine * kinetic_psi + sine * kinetic_tangent


def _solve(basis: Basis, potential: np.ndarray, right_side: np.ndarray, scale: float) -> np.ndarray:
    """Roughly solve (−½Δ + potential) x = right_side, preconditioned by the product of the two parts' inverses."""
    outer, inner = 1 / np.sqrt(scale + potential), 1 / (scale + basis.kinetic)
    solution, residual, direction = np.zeros_like(right_side), right_side.copy(), np.zeros_like(right_side)
    last_size, goal = np.inf, 0.0
    for _ in range(_INNER_ITERATIONS):
        preconditioned = outer * basis.to_grid(inner * basis.to_coefficients(outer * residual))
        size = _dot(residual, preconditioned)
        goal = goal or _INNER_TOLERANCE**2 * size
        if size <= goal:
            break
        direction, last_size = preconditioned + size / last_size * direction, size
        image = basis.to_grid(basis.kinetic * basis.to_coefficients(direction)) + potential * direction
        length = size / _dot(direction, image)
        solution += length * direction
        residual -= length * image
    return solution


def _line_search(psi: np.ndarray, tangent: np.ndarray, slope: float, curvature: float, coupling: float) -> float:
    """The first minimum of the energy on the great circle ψ cos θ + tangent sin θ, where it is a polynomial.

    `slope` is (Hψ, tangent), and `curvature` the linear energy of the tangent minus that of ψ.
    """
    squares, mixed, others = psi * psi, psi * tangent, tangent * tangent
    pairs = (squares, squares), (squares, mixed), (mixed, mixed), (mixed, others), (others, others)
    m0, m1, m2, m3, m4 = (coupling * _dot(*pair) for pair in pairs)

    def half_derivative(angle: float) -> float:
        c, s = np.cos(angle), np.sin(angle)
        linear = slope * (c * c - s * s) + curvature * c * s
        # Written without the term in m1 alone, which is part of `slope` and would cancel digits.
        quartic = c**3 * s * (3 * m2 - m0) + c * s**3 * (m4 - 3 * m2) + (m3 - m1) * s * s * (3 * c * c - s * s)
        return linear + quartic

    if not slope < 0:
        return 0.0
    low = 0.0
    for high in np.geomspace(1e-10, 1.0, 35):
        if half_derivative(high) > 0:
            return brentq(half_derivative, low, high, xtol=1e-6 * high)
        low = high
    return low
