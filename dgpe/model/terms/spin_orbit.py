"""The spin-orbit coupling −k₀σ_z pₓ of two components."""

from dataclasses import dataclass

import numpy as np

from dgpe.model.terms.base import Given, Part, Term, Wave, each


@dataclass(frozen=True, eq=False)
class SpinOrbit(Term):
    wavenumber: np.ndarray
    name, order, is_complex = "spin_orbit", 1, True

    @classmethod
    def read(cls, given: Given) -> Term | None:
        value = given.two_component("spin_orbit")
        return None if value is None else cls(np.array(given.units.wavenumber(value, "problem.mixture.spin_orbit")))

    def __call__(self, wave: Wave) -> Part:
        action = self.wavenumber * each(wave, [1j, -1j]) * wave.derivative(0)
        return Part(wave.overlap(action), action=action)

    def respects(self, transformation: np.ndarray) -> bool:
        return bool(transformation[0, 0] > 1 - 1e-12)
