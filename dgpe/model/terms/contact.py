"""The contact interaction."""

from dataclasses import dataclass

import numpy as np

from dgpe.arrays import Array
from dgpe.model.terms.base import (
    Term,
    TermInputs,
    TermValue,
    TermVariation,
    Wave,
    density_change,
    per_component,
    total_change,
)


@dataclass(frozen=True, eq=False)
class Contact(Term):
    """½ Σⱼₖ βⱼₖ ∫ρⱼρₖ, whose field is Σₖ βⱼₖρₖ."""

    beta: np.ndarray  # (1, 1) if it acts on the total density, else (components, components)

    name = "interaction"
    is_basic = True

    @classmethod
    def read(cls, inputs: TermInputs) -> Term:
        return cls(inputs.beta)

    def __call__(self, wave: Wave) -> TermValue:
        field = self.beta[0, 0] * wave.total if len(self.beta) == 1 else wave.xp.tensordot(self.beta, wave.density, 1)
        return TermValue(wave.mean(field) / 2, field)

    def variation(self, wave: Wave, change: Wave) -> TermVariation:
        if len(self.beta) == 1:
            return TermVariation(self.beta[0, 0] * total_change(wave, change))
        return TermVariation(wave.xp.tensordot(self.beta, density_change(wave, change), 1))

    def stiffness(self, wave: Wave) -> Array:
        return per_component(wave, wave.xp.diagonal(self.beta)) * wave.density

    @property
    def is_convex(self) -> bool:
        return bool(np.linalg.eigvalsh(self.beta)[0] >= 0)

    def with_atoms(self, factor: float) -> Term:
        return Contact(factor * self.beta)
