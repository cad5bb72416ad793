"""The couplings that have a key, and a line in the result, of their own."""

from dataclasses import dataclass

import numpy as np

from dgpe.arrays import Array
from dgpe.model.spin import projections, spin_matrices
from dgpe.model.terms.base import Term, TermInputs
from dgpe.model.terms.coupling import gives_populations
from dgpe.model.terms.linear import LinearTerm, Operator

_HALF_SIGMA_X, _, _HALF_SIGMA_Z = spin_matrices(2)


def _frequency(inputs: TermInputs, value: float | str, key: str, as_coupling: str) -> np.ndarray:
    inputs.refuse_formula(value, key, f"a [[problem.coupling]] with {as_coupling}")
    return np.array(inputs.units.frequency(value, key))


@dataclass(frozen=True, eq=False)
class Rabi(LinearTerm):
    """(Ω_R/2)⟨σₓ⟩, which moves atoms between the components."""

    frequency: np.ndarray  # Ω_R

    name = "rabi"

    @classmethod
    def read(cls, inputs: TermInputs) -> Term | None:
        value = inputs.two_component("rabi")
        if value is None:
            return None
        frequency = _frequency(
            inputs, value, "problem.mixture.rabi", f'matrix = "sigma_x" and strength = "({value})/2"'
        )
        return cls((Operator.of(_HALF_SIGMA_X),), frequency.item() == 0 and gives_populations(inputs), frequency)

    @property
    def factors(self) -> Array:
        return self.frequency[None]


@dataclass(frozen=True, eq=False)
class Detuning(LinearTerm):
    """(δ/2)⟨σ_z⟩."""

    frequency: np.ndarray  # δ

    name = "detuning"

    @classmethod
    def read(cls, inputs: TermInputs) -> Term | None:
        value = inputs.two_component("detuning")
        if value is None:
            return None
        as_coupling = f'matrix = "sigma_z" and strength = "({value})/2"'
        frequency = _frequency(inputs, value, "problem.mixture.detuning", as_coupling)
        return cls((Operator.of(_HALF_SIGMA_Z),), True, frequency)

    @property
    def factors(self) -> Array:
        return self.frequency[None]


@dataclass(frozen=True, eq=False)
class SpinOrbit(LinearTerm):
    """−k₀⟨σ_z pₓ⟩, as a pair of Raman beams along x makes it."""

    wavenumber: np.ndarray  # k₀

    name = "spin_orbit"
    order = 1

    @classmethod
    def read(cls, inputs: TermInputs) -> Term | None:
        key = "problem.mixture.spin_orbit"
        value = inputs.two_component("spin_orbit")
        if value is None:
            return None
        as_coupling = f'matrix = "sigma_z", strength = "-({value})" and momentum = "x"'
        inputs.refuse_formula(value, key, f"a [[problem.coupling]] with {as_coupling}")
        inputs.refuse_projection(key)
        return cls((Operator.of(-2 * _HALF_SIGMA_Z, axis=0),), True, np.array(inputs.units.wavenumber(value, key)))

    @property
    def factors(self) -> Array:
        return self.wavenumber[None]


@dataclass(frozen=True, eq=False)
class QuadraticZeeman(LinearTerm):
    """q⟨F_z²⟩."""

    shift: np.ndarray  # q

    name = "quadratic_zeeman"

    @classmethod
    def read(cls, inputs: TermInputs) -> Term | None:
        table = inputs.settings.spinor
        if table is None or table.quadratic_zeeman is None:
            return None
        matrix = np.diag(projections(len(inputs.masses)) ** 2)
        as_coupling = f"matrix = {matrix.astype(int).tolist()} and that strength"
        shift = _frequency(inputs, table.quadratic_zeeman, "problem.spinor.quadratic_zeeman", as_coupling)
        return cls((Operator.of(matrix),), True, shift)

    @property
    def factors(self) -> Array:
        return self.shift[None]
