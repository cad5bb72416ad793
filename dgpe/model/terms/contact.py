"""½ Σⱼₖ βⱼₖ ∫ρⱼρₖ."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dgpe.model.terms.base import Given, Part, Term, Wave, each


@dataclass(frozen=True, eq=False)
class Contact(Term):
    beta: np.ndarray
    name = "interaction"

    @classmethod
    def read(cls, given: Given) -> Term:
        return cls(given.beta)

    def __call__(self, wave: Wave) -> Part:
        field = self.beta[0, 0] * wave.total if len(self.beta) == 1 else wave.xp.tensordot(self.beta, wave.density, 1)
        return Part(wave.mean(field) / 2, field)

    def stiffness(self, wave: Wave) -> Any:
        return each(wave, wave.xp.diagonal(self.beta)) * wave.density

    @property
    def convex(self) -> bool:
        return bool(np.linalg.eigvalsh(self.beta)[0] >= 0)

    def diluted(self, factor: float) -> Term:
        return Contact(factor * self.beta)
