"""The equation that the pursuit solves: μ_L = −(Δu + |∇u|²)/2 + V + field(ρ) = μ, for u = log ψ and ρ = ψ².

Energies are in units of `scales.energy`. The first rank evaluates V and takes the decisions. The devices of all ranks
evaluate the expansion.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dgpe.network.initialisation.pursuit.batch import FitPoints, Frame
from dgpe.network.initialisation.pursuit.expansion import Expansion
from dgpe.network.initialisation.pursuit.sharded import ShardedPoints

_DENSITY_STEP = 1e-3  # relative, of the difference quotient of the mean field


class Linearised(NamedTuple):
    """What a fit needs of the Jacobian J of the weighted residuals. It holds until the next one is made."""

    matrix: np.ndarray  # JJᵀ
    of_mean: np.ndarray  # the derivatives of Σ weight·u
    gradient: Callable[[np.ndarray], np.ndarray]  # of half the weighted sum of the squares of some residuals


@dataclass
class ScalarEquation:
    """One positive ψ between walls, in the whitened points z."""

    frame: Frame
    potential: Callable[[np.ndarray], np.ndarray]  # of places x (n, d)
    mean_field: Callable[[np.ndarray], np.ndarray]  # of densities in x
    devices: ShardedPoints
    _loaded: np.ndarray | None = None

    @property
    def dimension(self) -> int:
        """The number of axes."""
        return len(self.colouring)

    @property
    def colouring(self) -> np.ndarray:
        """The matrix that takes z to x."""
        return np.asarray(self.frame.colouring)

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Tell which points are clear of the walls, even in float32."""
        places = (self.colouring @ points).T
        lower, upper = np.asarray(self.frame.lower), np.asarray(self.frame.upper)
        margin = 1e-5 * (upper - lower)
        return ((places > lower + margin) & (places < upper - margin)).all(axis=1)

    def potential_at(self, points: np.ndarray) -> np.ndarray:
        """Evaluate V."""
        return self.potential((self.colouring @ points).T)

    def _at(self, points: np.ndarray) -> ShardedPoints:
        """Send points to the devices, unless this very array is there."""
        if points is not self._loaded:
            self.devices.load(points.astype(np.float32))  # which halves what the other ranks are sent
            self._loaded = points
        return self.devices

    def log_psi(self, expansion: Expansion, points: np.ndarray, most: int | None = None) -> np.ndarray:
        """Return u, which is −∞ beyond the walls, at all points or at the first ones."""
        is_inside = self.contains(points[:, :most])
        return np.where(is_inside, self._at(points).values(expansion, len(is_inside))[0], -np.inf)

    def with_slopes(self, expansion: Expansion, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return u and ∇u."""
        is_inside = self.contains(points)
        values, gradients = self._at(points).slopes(expansion, len(is_inside))
        return np.where(is_inside, values, -np.inf), np.where(is_inside, gradients, 0)

    def residuals(self, expansion: Expansion, points: np.ndarray, potential: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return μ_L − μ, and u, given V at the points."""
        logs, kinetic = self._at(points).values(expansion, points.shape[1]).astype(float)
        with np.errstate(all="ignore"):
            return kinetic + potential + self.mean_field(np.exp(2 * logs)) - expansion.chemical_potential, logs

    def linearised(
        self, expansion: Expansion, points: np.ndarray, roots: np.ndarray, weights: np.ndarray, size: int
    ) -> Linearised:
        """Differentiate by the first `size` parameters. `FitPoints` says what the roots and the weights are."""
        devices = self._at(points)
        densities = np.exp(2 * devices.values(expansion, len(roots))[0].astype(float))
        rise = self.mean_field(densities * (1 + _DENSITY_STEP)) - self.mean_field(densities)
        matrix, of_mean = devices.linearise(expansion, FitPoints(2 * rise / _DENSITY_STEP, roots, weights), size)
        return Linearised(matrix, of_mean, lambda residuals: devices.pull_back(roots * residuals, size))

    def periodogram(
        self, wavevectors: np.ndarray, points: np.ndarray, residuals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return |F(k)|² for F(k) = Σ residual·exp(ik·z), and ∇log|F|, for each wavevector (m, d)."""
        sums = self._at(points).spectrum(wavevectors, residuals)
        return np.abs(sums[:, 0]) ** 2, -(sums[:, 1:] / sums[:, :1]).imag
