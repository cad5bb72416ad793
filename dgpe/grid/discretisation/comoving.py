"""Coordinates ξ that move and stretch: along each axis, x = c + λξ.

A grid in them holds φ, where ψ(x) = φ(ξ) exp(imS) / √Πλ and S = Σ λ(ċξ + λ̇ξ²/2). So the phase of a cloud that flows
with the coordinates is not on the grid. For any smooth c(t) and λ(t), φ obeys the same equation as ψ, with the kinetic
energy −Σ ∂²_ξ/2mλ², and with the **inertial potential** m Σ (λc̈ξ + λλ̈ξ²/2 − ċ²/2) added to V.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.discretisation.basis import Basis


class Comoving(NamedTuple):
    """The coordinates at one time. Each array has an entry for each axis, after any axis of times."""

    shifts: Array  # c
    scales: Array  # λ
    velocities: Array  # ċ
    scale_rates: Array  # λ̇
    accelerations: Array  # c̈
    scale_accelerations: Array  # λ̈

    @classmethod
    def at_rest(cls, dimension: int) -> "Comoving":
        """Return the laboratory's own coordinates."""
        zeros = np.zeros(dimension)
        return cls(zeros, 1 + zeros, zeros, zeros, zeros, zeros)

    @property
    def volume(self) -> Array:
        """The factor Πλ on each volume."""
        return self.scales.prod()

    def after(self, times: np.ndarray | float) -> "Comoving":
        """Return the coordinates some times later, while their accelerations stay the same."""
        t = np.asarray(times)[..., None]
        return Comoving(
            shifts=self.shifts + t * (self.velocities + t / 2 * self.accelerations),
            scales=self.scales + t * (self.scale_rates + t / 2 * self.scale_accelerations),
            velocities=self.velocities + t * self.accelerations,
            scale_rates=self.scale_rates + t * self.scale_accelerations,
            accelerations=self.accelerations + 0 * t,
            scale_accelerations=self.scale_accelerations + 0 * t,
        )

    def position(self, axis: int, xi: Array) -> Array:
        """Return x along an axis."""
        return self.shifts[axis] + self.scales[axis] * xi

    def flow(self, axis: int, xi: Array) -> Array:
        """Return the velocity ∂S/∂x of the coordinates along an axis."""
        return self.velocities[axis] + self.scale_rates[axis] * xi

    def action(self, axis: int, xi: Array) -> Array:
        """Return an axis's share of S."""
        return self.scales[axis] * xi * (self.velocities[axis] + self.scale_rates[axis] / 2 * xi)

    def inertial_potential(self, axis: int, xi: Array) -> Array:
        """Return an axis's share of that, for a unit mass."""
        pull = self.accelerations[axis] + self.scale_accelerations[axis] / 2 * xi
        return self.scales[axis] * xi * pull - self.velocities[axis] ** 2 / 2

    def in_laboratory(self, basis: Basis) -> Basis:
        """Return the grid whose points are where those of a grid in these coordinates are."""
        lower, upper = (np.asarray(self.shifts + self.scales * end) for end in (basis.domain.lower, basis.domain.upper))
        return Basis(replace(basis.domain, lower=lower, upper=upper), basis.shape)

    def unstretched(self) -> "Comoving":
        """Return the coordinates that have the same flow, and coincide with the laboratory's for the moment."""
        gradients = self.scale_rates / self.scales
        at_origin = self.velocities - gradients * self.shifts
        return Comoving.at_rest(len(gradients))._replace(velocities=at_origin, scale_rates=gradients)

    def phases(self, masses: np.ndarray) -> np.ndarray:
        """Return mS as polynomials of x: the coefficients of 1, x and x², in an array (3, components, d)."""
        flat = self.unstretched()
        constants = -self.shifts * (self.velocities + flat.velocities) / 2
        return np.array([constants, flat.velocities, flat.scale_rates / 2])[:, None] * masses[:, None]
