"""The energy of pairs with no total spin, in a gas of spin 2."""

from dataclasses import dataclass

import numpy as np

from dgpe.arrays import Array
from dgpe.errors import InputError
from dgpe.model.terms.base import Term, TermInputs, TermValue, TermVariation, Wave, per_component, restoring_factor

_SIGNS = np.array([1.0, -1, 1, -1, 1]) / 5**0.5


@dataclass(frozen=True, eq=False)
class SingletPairing(Term):
    """(β_p/2)∫|A|², with A = Σ (−1)^m ψ_m ψ_−m/√5. Its action is β_p A (−1)^m ψ̄_−m/√5."""

    beta: np.ndarray  # β_p

    name = "singlet"
    is_complex = True  # as the cyclic phase may be

    @classmethod
    def read(cls, inputs: TermInputs) -> Term | None:
        table = inputs.settings.spinor
        laboratory = inputs.units.laboratory
        if table and table.spin == 1 and table.singlet is not None:
            raise InputError("problem.spinor.singlet needs spin = 2. For spin 1, the two β say all.")
        if table is None or table.spin == 1:
            return None
        if laboratory:
            return cls(np.array(laboratory.coupling(laboratory.spin_scattering[1])[0, 0]))
        return cls(np.array(table.singlet or 0.0))

    def __call__(self, wave: Wave) -> TermValue:
        partner = _partner(wave, wave.psi)
        amplitude = restoring_factor(wave) * (wave.psi * partner).sum(axis=0)
        action = self.beta * amplitude * wave.xp.conj(partner)
        return TermValue(wave.overlap(action) / 2, action=action)

    def variation(self, wave: Wave, change: Wave) -> TermVariation:
        partner = _partner(wave, wave.psi)
        of_psi = (wave.psi * partner).sum(axis=0) * wave.xp.conj(_partner(wave, change.psi))
        of_amplitude = 2 * (change.psi * partner).sum(axis=0) * wave.xp.conj(partner)
        return TermVariation(action=self.beta * (of_psi + of_amplitude))

    def with_atoms(self, factor: float) -> Term:
        return SingletPairing(np.asarray(factor * self.beta))


def _partner(wave: Wave, psi: Array) -> Array:
    return per_component(wave, _SIGNS) * psi[::-1]
