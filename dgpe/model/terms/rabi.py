"""The Rabi coupling of two components."""

from dataclasses import dataclass

import numpy as np

from dgpe.model.terms.base import Term, TermInputs, TermValue, Wave


@dataclass(frozen=True, eq=False)
class Rabi(Term):
    """(Ω_R/2)⟨σₓ⟩, which moves atoms between the components."""

    frequency: np.ndarray  # Ω_R
    holds_populations: bool = False  # as it does if it is zero, and the config gives them

    name = "rabi"

    @classmethod
    def read(cls, inputs: TermInputs) -> Term | None:
        value = inputs.two_component("rabi")
        if value is None:
            return None
        frequency = inputs.units.frequency(value, "problem.mixture.rabi")
        has_populations = inputs.settings.mixture is not None and inputs.settings.mixture.populations is not None
        return cls(np.array(frequency), frequency == 0 and has_populations)

    def __call__(self, wave: Wave) -> TermValue:
        action = self.frequency / 2 * wave.psi[::-1]
        return TermValue(wave.overlap(action), action=action)

    @property
    def is_convex(self) -> bool:
        return self.holds_populations

    @property
    def exchanges_atoms(self) -> bool:
        return not self.holds_populations

    @classmethod
    def doubts(cls, inputs: TermInputs) -> list[str]:
        laboratory = inputs.units.laboratory
        if inputs.two_component("rabi") is None or laboratory is None or laboratory.shares is None:
            return []
        return ["With problem.mixture.rabi the components exchange atoms: only the sum of problem.atoms counts."]
