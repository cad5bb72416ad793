"""The equation that the pursuit solves: μ_L = −(Δu + |∇u|²)/2 + V + field(ρ) = μ, for u = log ψ and ρ = ψ².

Energies are in units of `scales.energy`. Work on many points is done in blocks, on as many threads as there are cores;
the blocks are fixed, so the outcome does not depend on the threads.
"""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from dgpe.network.ansatz import sigmoids
from dgpe.network.initialisation.pursuit.expansion import (
    Expansion,
    FamilyAtPoints,
    Jet,
    Operator,
    applied_to_monomials,
    monomials,
    polynomial_jet,
)

Output = TypeVar("Output")

BLOCK = 256  # points, whose arrays fit in a core's cache
_DENSITY_STEP = 1e-3  # relative, of the difference quotient of the mean field


class Linearised(NamedTuple):
    """The derivatives by an expansion's parameters, at n points."""

    of_residuals: np.ndarray  # (parameters, n)
    of_mean: np.ndarray  # (parameters,): of Σ weight·u


@dataclass(frozen=True)
class ScalarEquation:
    """One positive ψ between walls, in the whitened points z = Wᵀx."""

    whitening: np.ndarray  # W, (d, d)
    mobility: np.ndarray  # (d, d)
    lower: np.ndarray  # (d,): the walls, in x
    upper: np.ndarray
    wall_steepness: float
    potential: Callable[[np.ndarray], np.ndarray]  # of places x (n, d)
    mean_field: Callable[[np.ndarray], np.ndarray]  # of densities in x
    threads: Executor

    @property
    def dimension(self) -> int:
        """The number of axes."""
        return len(self.whitening)

    @cached_property
    def colouring(self) -> np.ndarray:
        """The matrix that takes z to x."""
        return np.linalg.inv(self.whitening.T)

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Tell which points are clear of the walls, even in float32."""
        places = (self.colouring @ points).T
        margin = 1e-5 * (self.upper - self.lower)
        return ((places > self.lower + margin) & (places < self.upper - margin)).all(axis=1)

    def potential_at(self, points: np.ndarray) -> np.ndarray:
        """Evaluate V."""
        return self.potential((self.colouring @ points).T)

    def in_blocks(self, function: Callable[..., Output], *arrays: np.ndarray, size: int = BLOCK) -> list[Output]:
        """Apply a function to blocks of the arrays' last axis."""

        def of_block(start: int) -> Output:
            with np.errstate(all="ignore"):
                return function(*(np.ascontiguousarray(array[..., start : start + size]) for array in arrays))

        return list(self.threads.map(of_block, range(0, arrays[0].shape[-1], size)))

    def _wall_factor(self, points: np.ndarray) -> Jet:
        """Evaluate the ansatz's Σ log tanh(k (L/π) sin(π t/L)), with t the distance from a wall."""
        radii = ((self.upper - self.lower) / np.pi)[:, None]
        angles = (self.colouring @ points - self.lower[:, None]) / radii
        arguments = self.wall_steepness * radii * np.sin(angles)
        rates = self.wall_steepness * np.cos(angles)
        factors = np.tanh(arguments)
        first = 1 / factors - factors
        second = (factors**2 - 1 / factors**2) * rates**2 - first * arguments / radii**2
        mobilities = np.diag(self.colouring @ self.mobility @ self.colouring.T)
        parts = (np.log(factors).sum(axis=0), self.colouring.T @ (first * rates), mobilities @ second)
        return Jet(*(part.astype(points.dtype) for part in parts))

    def _jet(self, expansion: Expansion, points: np.ndarray, order: int) -> tuple[Jet, list[FamilyAtPoints]]:
        """Evaluate u and its derivatives. The Laplacian is complete only from the second order on."""
        mobility = self.mobility.astype(points.dtype)
        envelope = polynomial_jet(expansion.envelope[None], points, mobility)
        values, gradients, laplacians = (wall + part[0] for wall, part in zip(self._wall_factor(points), envelope))
        families = [FamilyAtPoints(family, points, mobility, order) for family in expansion.families]
        for family in families:
            values += family.profiles[0].sum(axis=0)
            gradients += family.gradient()
            if order > 1:
                laplacians += family.laplacian()
        return Jet(values, gradients, laplacians), families

    def log_psi(self, expansion: Expansion, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return u, which is −∞ beyond the walls, and ∇u."""
        jets = self.in_blocks(lambda block: self._jet(expansion, block, 1)[0], points.astype(np.float32), size=1024)
        is_inside = self.contains(points)
        values = np.concatenate([jet.values for jet in jets])
        gradients = np.concatenate([jet.gradients for jet in jets], axis=1)
        return np.where(is_inside, values, -np.inf), np.where(is_inside, gradients, 0)

    def residuals(self, expansion: Expansion, points: np.ndarray, potential: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return μ_L − μ, and u, given V at the points."""

        def of_block(block: np.ndarray) -> np.ndarray:
            jet = self._jet(expansion, block, 2)[0]
            kinetic = -(jet.laplacians + (jet.gradients * (self.mobility @ jet.gradients)).sum(axis=0)) / 2
            return np.array([kinetic, jet.values], float)

        kinetic, logs = np.concatenate(self.in_blocks(of_block, points.astype(np.float32), size=512), axis=1)
        with np.errstate(all="ignore"):
            return kinetic + potential + self.mean_field(np.exp(2 * logs)) - expansion.chemical_potential, logs

    def linearised(self, expansion: Expansion, points: np.ndarray, weights: np.ndarray, size: int) -> Linearised:
        """Differentiate by the first `size` parameters, at one block of points, in float32.

        A change δu changes μ_L by Lδu = −Δδu/2 − ∇u·S∇δu + 2ρ field′(ρ) δu. A change in a profile has δu = δf(t), and
        one in a coordinate has δu = f′(t) δt.
        """
        points = points.astype(np.float32)
        weights = weights.astype(np.float32)
        mobility = self.mobility.astype(np.float32)
        mixing = sigmoids.WEIGHTS_OF_AMPLITUDES.astype(np.float32)
        jet, families = self._jet(expansion, points, 3)
        drift = mobility @ jet.gradients
        densities = np.exp(2 * jet.values.astype(float))
        rise = self.mean_field(densities * (1 + _DENSITY_STEP)) - self.mean_field(densities)
        stiffness = (2 * rise / _DENSITY_STEP).astype(np.float32)

        def on_functions_of(family: FamilyAtPoints, values: np.ndarray, *derivatives: np.ndarray) -> np.ndarray:
            """Apply L to functions (r, k, n) of the family's coordinates, given their first two derivatives."""
            advection = (family.coordinates.gradients * drift).sum(axis=1) + family.coordinates.laplacians / 2
            first, second = derivatives
            return stiffness * values - advection[:, None] * first - family.speeds[:, None] / 2 * second

        def by_amplitudes(family: FamilyAtPoints) -> Linearised:
            return Linearised(mixing @ on_functions_of(family, *family.steps[:3]), family.steps[0] @ weights @ mixing)

        def by_polynomials(operator: Operator, factors: np.ndarray, degree: int) -> Linearised:
            of_mean = (factors * weights) @ monomials(points, degree).T
            return Linearised(applied_to_monomials(operator, points, degree, mobility), of_mean)

        def by_coordinates(family: FamilyAtPoints, degree: int) -> Linearised:
            _, first, second, third = (profile[:, None] for profile in family.profiles)
            of_value = on_functions_of(family, first, second, third)[:, 0]
            operator = Operator(of_value, -first * drift - second * family.fluxes, -first[:, 0] / 2)
            return by_polynomials(operator, first[:, 0], degree)

        ones = np.ones_like(weights)
        blocks = [Linearised(-ones, np.zeros(1)), *map(by_amplitudes, families)]
        further = [
            lambda: by_polynomials(Operator(stiffness, -drift, -ones / 2), ones, 2),
            lambda: by_coordinates(families[0], 1),
            lambda: by_coordinates(families[1], 2),
        ]
        while sum(block.of_mean.size for block in blocks) < size:
            blocks.append(further.pop(0)())
        return Linearised(
            np.concatenate([block.of_residuals.reshape(-1, len(weights)) for block in blocks])[:size],
            np.concatenate([block.of_mean.ravel() for block in blocks])[:size],
        )
