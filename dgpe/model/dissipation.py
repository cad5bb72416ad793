"""What an open system has besides its energy E. In the solver's units,

    dψ = −(i + γ)(δE/δψ̄ − μψ) dt − ½Γψ dt + F dt + √(2γT/N) dW.

None of it is a term of the energy, and only a motion feels it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array
from dgpe.formulas.parser import Formula
from dgpe.model.terms.base import Wave, add, floored


class Reservoir(NamedTuple):
    """The thermal cloud at one time. The numbers of a family's may be `Varying`."""

    damping: Array  # γ
    temperature: Array  # T
    chemical_potentials: Array  # (components,): μ, or 0 if it is not given

    def flattened(self) -> np.ndarray:
        """Return all its numbers in a row."""
        return np.hstack(self)

    @classmethod
    def of(cls, rows: Array) -> "Reservoir":
        """Undo `flattened`, along the last axis."""
        return cls(rows[..., 0], rows[..., 1], rows[..., 2:])


class Noise(NamedTuple):
    """The fluctuations of an ensemble."""

    atoms: float  # N, for which ∫ρ = 1 stands
    cutoff: float  # the highest kinetic energy of a wave
    is_quantum: bool  # whether each wave has half a quantum, as in the truncated Wigner method
    is_thermal: bool


@dataclass(frozen=True, eq=False)
class Dissipation:
    """The losses Γ, the pump F and the reservoir of a problem."""

    losses: tuple[Formula, ...]  # none, or Γ of each component. Its arguments are each density, and then the `factors`.
    factors: tuple[Formula, ...]  # the parts of those that depend on the position and the time alone
    pumps: tuple[tuple[Formula, Formula], ...]  # none, or the real and the imaginary part of each component's F
    reservoir: Reservoir
    is_damped: bool  # whether γ is ever more than 0
    # (components, components): 1 for each pair that exchanges atoms, if μ is such that the damping keeps their number.
    kept_groups: np.ndarray | None
    has_noise: bool

    @property
    def profiles(self) -> tuple[Formula, ...]:
        """The functions of position and time that it asks a wave for."""
        return (*self.factors, *(part for pump in self.pumps for part in pump))

    @property
    def has_source(self) -> bool:
        """Whether atoms come into an empty box."""
        return bool(self.pumps) or self.has_noise

    @cached_property
    def slopes(self) -> list[list[Formula]]:
        """∂Γⱼ/∂ρₖ."""
        return [[loss.derivative(k) for k in range(len(self.losses))] for loss in self.losses]

    @property
    def depends_on_density(self) -> bool:
        """Whether any loss does."""
        return any(axis < len(self.losses) for loss in self.losses for axis in loss.axes)

    def evaluated(self, wave: Wave, formulas: Sequence[Formula]) -> Array:
        """Evaluate a formula for each component that has the arguments of a loss, to an array of the shape of ψ."""
        xp = wave.xp
        densities = floored(wave, wave.density)
        arguments = [densities[j : j + 1] for j in range(len(densities))]
        arguments += [xp.asarray(wave.profile(factor)) for factor in self.factors]
        return _stacked(wave, [formula.at(xp, arguments) for formula in formulas])

    def pump(self, wave: Wave) -> Array:
        """Evaluate F."""
        real, imaginary = (_stacked(wave, list(map(wave.profile, parts))) for parts in zip(*self.pumps))
        return add([real, 1j * imaginary])


def _stacked(wave: Wave, rows: Sequence[Array | float]) -> Array:
    return wave.xp.concatenate([wave.xp.broadcast_to(row, (1, *wave.psi.shape[1:])) for row in rows])
