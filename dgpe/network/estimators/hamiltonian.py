"""The terms of the energy at given points. A new term is added here, and reaches all estimators and metrics."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from dgpe.config.schema import Scales
from dgpe.model.potentials import Potential
from dgpe.model.problem import Problem
from dgpe.network.ansatz.derivatives import Field, with_laplacian


class LocalTerms(NamedTuple):
    """Per point, in float64, with energies counted from the potential's floor."""

    log_density: Array  # log ρ
    drift: Array  # (n, d): ∇log ψ, in the working precision
    kinetic: Array  # −½ Δψ/ψ
    potential: Array  # V
    mean_field: Array  # βρ

    @property
    def chemical_potential(self) -> Array:
        """H[ψ]ψ/ψ, which is constant for an exact solution."""
        return self.kinetic + self.potential + self.mean_field

    @property
    def energy(self) -> Array:
        return self.kinetic + self.potential + self.mean_field / 2

    @property
    def stiffness(self) -> Array:
        """c in the convex part E[½|∇u|² + c u²] of the energy's second variation along ψu."""
        return 2 * jnp.maximum(self.mean_field, 0)

    @property
    def confinement(self) -> Array:
        """V + βρ, each cut off at zero so that a metric built on it is positive."""
        return jnp.maximum(self.potential, 0) + jnp.maximum(self.mean_field, 0)


@register_dataclass
@dataclass(frozen=True)
class Hamiltonian:
    """The problem in the solver's frame: points relative to the centre, energies relative to the floor.

    Both shifts are made in float64, so a distant trap or a constant in V costs float32 no digits. The numbers are
    arguments of a compiled program and not constants in it, so that one program serves a whole sweep over β.
    """

    beta: Any
    floor: Any
    unit: Any  # the energy that makes the optimiser's quantities dimensionless
    center: Any  # (d,)
    absolute_potential: Potential = field(metadata={"static": True})

    @classmethod
    def of(cls, problem: Problem, scales: Scales) -> "Hamiltonian":
        numbers = (problem.beta, scales.potential_floor, scales.energy, scales.center)
        beta, floor, unit, center = (np.array(number, float) for number in numbers)
        return cls(beta, floor, unit, center, problem.potential)

    def potential(self, points: Array) -> Array:
        return self.absolute_potential(jnp, points.astype(jnp.float64) + self.center) - self.floor

    def mean_field(self, log_density: Array) -> Array:
        """βρ, through logarithms: in high dimensions β and ρ can each leave the floating-point range."""
        return jnp.sign(self.beta) * jnp.exp(jnp.log(jnp.abs(self.beta)) + log_density)

    def local_terms(self, log_psi: Field, log_norm: Array, points: Array) -> LocalTerms:
        """The terms for the normalised density ρ = exp(2 log ψ − log_norm)."""
        values, drift, laplacians = with_laplacian(log_psi, points)
        log_density = 2 * values.astype(jnp.float64) - log_norm
        kinetic = -0.5 * (laplacians + (drift**2).sum(axis=1)).astype(jnp.float64)
        return LocalTerms(log_density, drift, kinetic, self.potential(points), self.mean_field(log_density))
