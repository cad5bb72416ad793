"""Σⱼ ∫|∇ψⱼ|²/2mⱼ."""

from dataclasses import dataclass

import numpy as np

from dgpe.model.terms.base import Given, Part, Term, Wave, each


@dataclass(frozen=True, eq=False)
class Kinetic(Term):
    masses: np.ndarray
    name, order, convex = "kinetic", 2, True

    @classmethod
    def read(cls, given: Given) -> Term:
        return cls(given.masses)

    def __call__(self, wave: Wave) -> Part:
        action = each(wave, -0.5 / self.masses) * wave.laplacian()
        return Part(wave.overlap(action), action=action)
