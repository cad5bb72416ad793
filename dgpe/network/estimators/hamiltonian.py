"""The model's terms at the network's points."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from dgpe.config.schema import Scales
from dgpe.model.problem import Problem
from dgpe.model.terms.base import Term
from dgpe.network.ansatz.derivatives import Field, with_laplacian


class PointWave:
    """What the network supplies to the terms, at n points: ψ and its derivatives, divided by |ψ|."""

    xp = jnp

    def __init__(self, log_density: Array, potential: Any, spinor: Any = None, **derivatives: Any) -> None:
        """`spinor` (components, n) is ψ/|ψ|. `derivatives` are `points` (n, d), `slopes` (d, …) and `curvature`."""
        self.total, self._potential, self._derivatives = jnp.exp(log_density)[None], potential, derivatives
        self.psi = jnp.ones_like(self.total) if spinor is None else spinor
        self.density = self.total if spinor is None else self.total * jnp.abs(spinor) ** 2

    def potential(self) -> Any:
        return self._potential

    def coordinate(self, axis: int) -> Any:
        return self._derivatives["points"][:, axis]

    def derivative(self, axis: int) -> Any:
        return self._derivatives["slopes"][axis]

    def laplacian(self) -> Any:
        return self._derivatives["curvature"]

    def mean(self, field: Any) -> Array:
        return self.overlap(field * self.psi)

    def overlap(self, action: Any) -> Array:
        return (jnp.conj(self.psi) * action).real.sum(axis=0)


class Interaction(NamedTuple):
    """The terms without derivatives, other than V, per point."""

    energies: Array  # (terms, n), per atom
    fields: Array  # (terms, n): their shares of the local chemical potential
    stiffness: Array  # (terms, n): ρ ∂field/∂ρ


class LocalTerms(NamedTuple):
    """Per point, in float64, with energies counted from the potential's floor."""

    log_density: Array  # log ρ
    drift: Array  # (n, d): ∇log ψ, in the working precision
    kinetic: Array  # −½ Δψ/ψ
    potential: Array  # V
    mean_field: Array  # βρ, and the like of the other terms
    interaction: Array  # their energy per atom
    response: Array  # ρ ∂(mean field)/∂ρ

    @property
    def chemical_potential(self) -> Array:
        """H[ψ]ψ/ψ, which is constant for an exact solution."""
        return self.kinetic + self.potential + self.mean_field

    @property
    def energy(self) -> Array:
        return self.kinetic + self.potential + self.interaction

    @property
    def stiffness(self) -> Array:
        """c in the convex part E[½|∇u|² + c u²] of the energy's second variation along ψu."""
        return 2 * jnp.maximum(self.response, 0)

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

    numbers: Any  # of each term
    floor: Any
    unit: Any  # the energy that makes the optimiser's quantities dimensionless
    center: Any  # (d,)
    problem: Problem = field(metadata={"static": True})

    @classmethod
    def of(cls, problem: Problem, scales: Scales) -> "Hamiltonian":
        floor, unit, center = (
            np.array(value, float) for value in (scales.potential_floor, scales.energy, scales.center)
        )
        return cls([term.numbers() for term in problem.terms], floor, unit, center, problem)

    @property
    def terms(self) -> list[Term]:
        return [replace(term, **numbers) for term, numbers in zip(self.problem.terms, self.numbers)]

    def potential(self, points: Array) -> Array:
        return self.problem.potentials[0](jnp, points.astype(jnp.float64) + self.center) - self.floor

    def interaction(self, log_density: Array) -> Interaction:
        wave: Any = PointWave(log_density, 0 * log_density)
        parts = [(term(wave), term.stiffness(wave)) for term in self.terms[2:]]
        rows = [(part.energy, wave.mean(part.field), wave.mean(0.0 if c is None else c)) for part, c in parts]
        return Interaction(*map(jnp.stack, zip(*rows)))

    def local_terms(self, log_psi: Field, log_norm: Array, points: Array) -> LocalTerms:
        """The terms for the normalised density ρ = exp(2 log ψ − log_norm)."""
        values, drift, laplacians = with_laplacian(log_psi, points)
        log_density = 2 * values.astype(jnp.float64) - log_norm
        curvature = (laplacians + (drift**2).sum(axis=1)).astype(jnp.float64)
        wave: Any = PointWave(log_density, self.potential(points), curvature=curvature)
        kinetic, potential = (term(wave).energy for term in self.terms[:2])
        energies, fields, stiffness = (part.sum(axis=0) for part in self.interaction(log_density))
        return LocalTerms(log_density, drift, kinetic, potential, fields, energies, stiffness)
