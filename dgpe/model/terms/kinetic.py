"""The kinetic energy."""

from dataclasses import dataclass

import numpy as np

from dgpe.model.terms.base import Term, TermInputs, TermValue, Wave, per_component


@dataclass(frozen=True, eq=False)
class Kinetic(Term):
    """Σⱼ ∫|∇ψⱼ|²/2mⱼ, whose action is −Δψⱼ/2mⱼ."""

    masses: np.ndarray  # (components,)

    name = "kinetic"
    order = 2
    is_basic = True
    is_convex = True

    @classmethod
    def read(cls, inputs: TermInputs) -> Term:
        return cls(inputs.masses)

    def __call__(self, wave: Wave) -> TermValue:
        action = per_component(wave, -0.5 / self.masses) * wave.laplacian()
        return TermValue(wave.overlap(action), action=action)
