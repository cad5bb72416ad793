"""The Rabi coupling (Ω_R/2)σₓ of two components."""

from dataclasses import dataclass

import numpy as np

from dgpe.model.terms.base import Given, Part, Term, Wave


@dataclass(frozen=True, eq=False)
class Rabi(Term):
    frequency: np.ndarray
    name = "rabi"

    @classmethod
    def read(cls, given: Given) -> Term | None:
        value = given.two_component("rabi")
        return None if value is None else cls(np.array(given.units.frequency(value, "problem.mixture.rabi")))

    def __call__(self, wave: Wave) -> Part:
        action = self.frequency / 2 * wave.psi[::-1]
        return Part(wave.overlap(action), action=action)
