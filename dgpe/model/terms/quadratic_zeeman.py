"""The quadratic Zeeman energy of a spin-1 gas."""

from dataclasses import dataclass

import numpy as np

from dgpe.model.terms.base import Term, TermInputs, TermValue, Wave, per_component


@dataclass(frozen=True, eq=False)
class QuadraticZeeman(Term):
    """q∫(ρ₊ + ρ₋), for the components m = +1, 0, −1."""

    shift: np.ndarray  # q

    name = "quadratic_zeeman"
    is_convex = True

    @classmethod
    def read(cls, inputs: TermInputs) -> Term | None:
        table = inputs.settings.spinor
        if table is None or table.quadratic_zeeman is None:
            return None
        return cls(np.array(inputs.units.frequency(table.quadratic_zeeman, "problem.spinor.quadratic_zeeman")))

    def __call__(self, wave: Wave) -> TermValue:
        field = self.shift * per_component(wave, [1.0, 0.0, 1.0])
        return TermValue(wave.mean(field), field)
