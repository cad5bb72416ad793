"""The detuning (δ/2)σ_z of two components."""

from dataclasses import dataclass

import numpy as np

from dgpe.model.terms.base import Given, Part, Term, Wave, each


@dataclass(frozen=True, eq=False)
class Detuning(Term):
    frequency: np.ndarray
    name, convex = "detuning", True

    @classmethod
    def read(cls, given: Given) -> Term | None:
        value = given.two_component("detuning")
        return None if value is None else cls(np.array(given.units.frequency(value, "problem.mixture.detuning")))

    def __call__(self, wave: Wave) -> Part:
        field = self.frequency * each(wave, [0.5, -0.5])
        return Part(wave.mean(field), field)
