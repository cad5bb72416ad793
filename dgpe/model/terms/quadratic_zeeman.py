"""The quadratic Zeeman energy q∫(ρ₊ + ρ₋) of a spin-1 gas."""

from dataclasses import dataclass

import numpy as np

from dgpe.model.terms.base import Given, Part, Term, Wave, each


@dataclass(frozen=True, eq=False)
class QuadraticZeeman(Term):
    shift: np.ndarray
    name, convex = "quadratic_zeeman", True

    @classmethod
    def read(cls, given: Given) -> Term | None:
        table = given.settings.spinor
        if table is None or table.quadratic_zeeman is None:
            return None
        return cls(np.array(given.units.frequency(table.quadratic_zeeman, "problem.spinor.quadratic_zeeman")))

    def __call__(self, wave: Wave) -> Part:
        field = self.shift * each(wave, [1.0, 0.0, 1.0])
        return Part(wave.mean(field), field)
