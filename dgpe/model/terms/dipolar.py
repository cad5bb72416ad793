"""The interaction of dipoles that all point the same way."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dgpe.errors import InputError
from dgpe.model.terms.base import Term, TermInputs, TermValue, TermVariation, Wave, total_change
from dgpe.units.quantities import quantity
from dgpe.units.user import NEEDS_LABORATORY

# a_dd in Bohr radii, per u of mass: it is μ₀μ²m/12πħ², with μ = 6, 9.93 and 6.98 Bohr magnetons.
_LENGTH_PER_MASS = {"Cr": 0.2912, "Dy": 130.8 / 163.9291819, "Er": 0.3941}


def dipolar_strength(inputs: TermInputs) -> float:
    """Return λ in the solver's units, which is 0 without `[problem.dipolar]`."""
    table = inputs.settings.dipolar
    laboratory = inputs.units.laboratory
    key = "problem.dipolar"
    if table is None:
        return 0.0
    if laboratory is None:
        if table.strength is None or table.length is not None:
            raise InputError(f"Give {key}.strength. {key}.length {NEEDS_LABORATORY}.")
        return table.strength
    if table.strength is not None:
        raise InputError(f'In laboratory units, give {key}.length, such as "130.8 a0", in place of {key}.strength.')
    if table.length is not None and quantity(table.length, "m", f"{key}.length", "130.8 a0") == 0:
        return 0.0
    if len(set(laboratory.masses)) > 1:
        raise InputError(f"[{key}] gives all components the same dipole, so they must be of one species.")
    length = table.length
    element = "".join(laboratory.species)[:2]
    if length is None:
        if element not in _LENGTH_PER_MASS:
            raise InputError(f'{key}.length is missing, such as "130.8 a0". Only Cr, Dy and Er have a default.')
        length = f"{_LENGTH_PER_MASS[element] * laboratory.mass / quantity('1 u', 'kg', key, ''):.1f} a0"
    return 4 * np.pi * laboratory.atoms * quantity(length, "m", f"{key}.length", "130.8 a0") / laboratory.length


@dataclass(frozen=True, eq=False)
class Dipolar(Term):
    """½λ∫ρ (U∗ρ), where the Fourier transform of U is 3cos²θ − 1, with θ measured from the dipoles."""

    strength: np.ndarray  # λ
    axis: np.ndarray  # the direction of the dipoles, of unit length

    name = "dipolar"
    is_nonlocal = True

    @classmethod
    def read(cls, inputs: TermInputs) -> Term | None:
        table = inputs.settings.dipolar
        if table is None:
            return None
        if inputs.settings.dimension != 3:
            if dipolar_strength(inputs) == 0:
                return None
            raise InputError("[problem.dipolar] needs dimension = 3. Keep the tight axes, with their trap frequencies.")
        if len(table.axis) != 3 or not any(table.axis):
            raise InputError("problem.dipolar.axis must be three numbers that are not all zero, such as [0, 0, 1].")
        return cls(np.array(dipolar_strength(inputs)), np.array(table.axis) / np.linalg.norm(table.axis))

    @classmethod
    def doubts(cls, inputs: TermInputs) -> list[str]:
        species = inputs.units.laboratory.species if inputs.units.laboratory else []
        magnetic = [name for name in species if name[:2] in _LENGTH_PER_MASS]
        if not magnetic or inputs.settings.dipolar is not None:
            return []
        also = ", in problem.lhy too" if inputs.settings.lhy else ""
        return [
            f"{magnetic[0]} is strongly magnetic, but this solves it without dipoles{also}. To include them, add an "
            'empty table [problem.dipolar], with dimension = 3. If that is meant, give the table length = "0 a0".'
        ]

    def __call__(self, wave: Wave) -> TermValue:
        field = wave.convolve(self, self.strength * wave.total)
        return TermValue(wave.mean(field) / 2, field)

    def variation(self, wave: Wave, change: Wave) -> TermVariation:
        return TermVariation(wave.convolve(self, self.strength * total_change(wave, change)))

    def kernel(self, wavenumbers: Sequence[np.ndarray], inverse_square: np.ndarray) -> np.ndarray:
        along_dipoles = sum(share * k for share, k in zip(self.axis, wavenumbers) if share)
        return 3 * along_dipoles**2 * inverse_square - 1

    def with_atoms(self, factor: float) -> Term:
        return Dipolar(factor * self.strength, self.axis)

    def respects(self, transformation: np.ndarray) -> bool:
        return bool(abs(self.axis @ transformation @ self.axis) > 1 - 1e-12 or self.strength == 0)
