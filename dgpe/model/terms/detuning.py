"""The detuning between two components."""

from dataclasses import dataclass

import numpy as np

from dgpe.model.terms.base import Term, TermInputs, TermValue, Wave, per_component


@dataclass(frozen=True, eq=False)
class Detuning(Term):
    """(δ/2)⟨σ_z⟩."""

    frequency: np.ndarray  # δ

    name = "detuning"
    is_convex = True

    @classmethod
    def read(cls, inputs: TermInputs) -> Term | None:
        value = inputs.two_component("detuning")
        return None if value is None else cls(np.array(inputs.units.frequency(value, "problem.mixture.detuning")))

    def __call__(self, wave: Wave) -> TermValue:
        field = self.frequency * per_component(wave, [0.5, -0.5])
        return TermValue(wave.mean(field), field)
