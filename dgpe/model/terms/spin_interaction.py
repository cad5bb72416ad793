"""(β_s/2)∫|F|² with F = ψ†fψ, for the spin-1 matrices f and the components m = +1, 0, −1."""

from dataclasses import dataclass

import numpy as np

from dgpe.errors import InputError
from dgpe.model.terms.base import Given, Part, Term, Wave
from dgpe.model.units import NEEDS_LABORATORY


@dataclass(frozen=True, eq=False)
class SpinInteraction(Term):
    beta: np.ndarray
    name = "spin_interaction"

    @classmethod
    def read(cls, given: Given) -> Term | None:
        table, laboratory = given.settings.spinor, given.units.laboratory
        if table is None:
            return None
        if laboratory:
            return cls(np.array(laboratory.coupling(laboratory.spin_scattering)[0, 0]))
        if table.beta is None or table.scattering_lengths is not None:
            raise InputError(f"Give problem.spinor.beta. problem.spinor.scattering_lengths {NEEDS_LABORATORY}.")
        return cls(np.array(table.beta))

    def __call__(self, wave: Wave) -> Part:
        xp, (up, middle, down) = wave.xp, wave.psi
        # The engine may have divided ψ by a function, which this ratio restores.
        restored = wave.total[0] / xp.maximum((wave.psi * xp.conj(wave.psi)).real.sum(axis=0), 1e-300)
        along = wave.density[0] - wave.density[2]
        raised = restored * (xp.conj(up) * middle + xp.conj(middle) * down)  # F₊/√2
        lowered = xp.conj(raised)
        rows = [along * up + lowered * middle, raised * up + lowered * down, raised * middle - along * down]
        action = self.beta * xp.stack(rows)
        return Part(wave.overlap(action) / 2, action=action)

    def diluted(self, factor: float) -> Term:
        return SpinInteraction(factor * self.beta)
