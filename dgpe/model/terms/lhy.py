"""The Lee-Huang-Yang energy (2/5)γ∫ρ^(5/2), with γ = (128/3)√π a^(5/2) N^(3/2) Q₅(a_dd/a)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dgpe.errors import InputError
from dgpe.model.terms.base import Given, Part, Term, Wave
from dgpe.model.terms.dipolar import dipolar_strength
from dgpe.model.units import NEEDS_LABORATORY


@dataclass(frozen=True, eq=False)
class LeeHuangYang(Term):
    gamma: np.ndarray
    name, convex = "lhy", True

    @classmethod
    def read(cls, given: Given) -> Term | None:
        laboratory = given.units.laboratory
        if not given.settings.lhy:
            return None
        if laboratory is None:
            raise InputError(f'problem.lhy {NEEDS_LABORATORY}. Or write it out, as in local_energy = "40*rho^2.5".')
        if given.settings.dimension != 3 or len(given.masses) > 1:
            raise InputError("problem.lhy holds for dimension = 3 and one component. Give other forms as local_energy.")
        a = laboratory.scattering[0, 0]
        if a <= 0:
            raise InputError("problem.lhy needs a positive problem.scattering_length.")
        ratio = dipolar_strength(given) / (4 * np.pi * laboratory.atoms * a)
        u = (np.arange(10**5) + 0.5) / 10**5
        q5 = np.mean(np.maximum(1 + ratio * (3 * u**2 - 1), 0) ** 2.5)
        return cls(np.array(128 / 3 * np.pi**0.5 * a**2.5 * laboratory.atoms**1.5 * q5))

    def __call__(self, wave: Wave) -> Part:
        field = self.gamma * wave.total * wave.xp.sqrt(wave.total)
        return Part(0.4 * wave.mean(field), field)

    def stiffness(self, wave: Wave) -> Any:
        return 1.5 * self.gamma * wave.total * wave.xp.sqrt(wave.total)
