"""½λ∫ρ (U∗ρ), where the Fourier transform of U is 3cos²θ − 1, with θ measured from the dipoles."""

from dataclasses import dataclass

import numpy as np

from dgpe.errors import InputError
from dgpe.model.quantities import quantity
from dgpe.model.terms.base import Given, Part, Term, Wave
from dgpe.model.units import NEEDS_LABORATORY

# a_dd in Bohr radii, per u of mass: it is μ₀μ²m/12πħ², with μ = 6, 9.93 and 6.98 Bohr magnetons.
_LENGTH_PER_MASS = {"Cr": 0.2912, "Dy": 130.8 / 163.9291819, "Er": 0.3941}


def dipolar_strength(given: Given) -> float:
    """λ, which is 0 without `[problem.dipolar]`."""
    table, laboratory, key = given.settings.dipolar, given.units.laboratory, "problem.dipolar"
    if table is None:
        return 0.0
    if laboratory is None:
        if table.strength is None or table.length is not None:
            raise InputError(f"Give {key}.strength. {key}.length {NEEDS_LABORATORY}.")
        return table.strength
    if table.strength is not None:
        raise InputError(f'In laboratory units, give {key}.length, such as "130.8 a0", in place of {key}.strength.')
    if len(set(laboratory.masses)) > 1:
        raise InputError(f"[{key}] gives all components the same dipole, so they must be of one species.")
    length, element = table.length, "".join(laboratory.species)[:2]
    if length is None:
        if element not in _LENGTH_PER_MASS:
            raise InputError(f'{key}.length is missing, such as "130.8 a0". Only Cr, Dy and Er have a default.')
        length = f"{_LENGTH_PER_MASS[element] * laboratory.mass / quantity('1 u', 'kg', key, ''):.1f} a0"
    return 4 * np.pi * laboratory.atoms * quantity(length, "m", f"{key}.length", "130.8 a0") / laboratory.length


@dataclass(frozen=True, eq=False)
class Dipolar(Term):
    strength: np.ndarray
    axis: np.ndarray  # of unit length
    name = "dipolar"

    @classmethod
    def read(cls, given: Given) -> Term | None:
        table = given.settings.dipolar
        if table is None:
            return None
        if given.settings.dimension != 3:
            raise InputError("[problem.dipolar] needs dimension = 3. Keep the tight axes, with their trap frequencies.")
        if len(table.axis) != 3 or not any(table.axis):
            raise InputError("problem.dipolar.axis must be three numbers that are not all zero, such as [0, 0, 1].")
        return cls(np.array(dipolar_strength(given)), np.array(table.axis) / np.linalg.norm(table.axis))

    def __call__(self, wave: Wave) -> Part:
        field = wave.convolve(self, wave.total)
        return Part(wave.mean(field) / 2, field)

    def kernel(self, wavenumbers: list[np.ndarray], inverse_square: np.ndarray) -> np.ndarray:
        along = sum(share * k for share, k in zip(self.axis, wavenumbers) if share)
        return self.strength * (3 * along**2 * inverse_square - 1)

    def respects(self, transformation: np.ndarray) -> bool:
        return bool(abs(self.axis @ transformation @ self.axis) > 1 - 1e-12)
