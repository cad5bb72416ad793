"""The spin-orbit coupling of two components, as a pair of Raman beams along x makes it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dgpe.model.terms.base import Term, TermInputs, TermValue, Wave, per_component


@dataclass(frozen=True, eq=False)
class SpinOrbit(Term):
    """−k₀⟨σ_z pₓ⟩, with pₓ = −i∂ₓ."""

    wavenumber: np.ndarray  # k₀

    name = "spin_orbit"
    order = 1
    is_complex = True

    @classmethod
    def read(cls, inputs: TermInputs) -> Term | None:
        value = inputs.two_component("spin_orbit")
        return None if value is None else cls(np.array(inputs.units.wavenumber(value, "problem.mixture.spin_orbit")))

    def __call__(self, wave: Wave) -> TermValue:
        action = self.wavenumber * per_component(wave, [1j, -1j]) * wave.derivative(0)
        return TermValue(wave.overlap(action), action=action)

    @property
    def drift_wavenumber(self) -> float:
        return float(self.wavenumber)

    def dimension_reduced(self, axes: Sequence[int], dilution: float) -> Term | None:
        return self if axes[0] == 0 else None

    def respects(self, transformation: np.ndarray) -> bool:
        return bool(transformation[0, 0] > 1 - 1e-12 or self.wavenumber == 0)
