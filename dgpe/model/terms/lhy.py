"""The Lee-Huang-Yang energy: the first correction to the mean field, from quantum fluctuations."""

from dataclasses import dataclass

import numpy as np

from dgpe.arrays import Array, ArrayLibrary
from dgpe.errors import InputError
from dgpe.formulas.varying import function_of
from dgpe.model.terms.base import Term, TermInputs, TermValue, TermVariation, Wave, total_change
from dgpe.model.terms.dipolar import dipolar_strength
from dgpe.model.terms.lhy_mixture import MixtureLeeHuangYang, gauss_rule
from dgpe.units.user import NEEDS_LABORATORY


@dataclass(frozen=True, eq=False)
class LeeHuangYang(Term):
    """(2/5)γ∫ρ^(5/2), with γ = (128/3)√π a^(5/2) N^(3/2) Q₅(a_dd/a), for one component in three dimensions."""

    gamma: np.ndarray

    name = "lhy"
    is_convex = True

    @classmethod
    def read(cls, inputs: TermInputs) -> Term | None:
        laboratory = inputs.units.laboratory
        if not inputs.settings.lhy:
            return None
        if laboratory is None:
            raise InputError(f'problem.lhy {NEEDS_LABORATORY}. Or write it out, as in local_energy = "40*rho^2.5".')
        if inputs.settings.dimension != 3 or len(inputs.masses) > 2:
            raise InputError(
                "problem.lhy holds for dimension = 3, and one or two components. Give other forms as local_energy."
            )
        if (laboratory.scattering.diagonal() <= 0).any():
            raise InputError("problem.lhy needs a positive problem.scattering_length within each component.")
        dipoles = dipolar_strength(inputs)
        if len(inputs.masses) == 2:
            if dipoles.any():
                raise InputError("problem.lhy is not known for two dipolar components. Give a fit as local_energy.")
            return MixtureLeeHuangYang.of(inputs.beta.diagonal(), inputs.masses, laboratory.atoms)
        scattering_length = laboratory.scattering[0, 0]
        relative_dipolar_length = dipoles.item() / (4 * np.pi * laboratory.atoms * scattering_length)
        without_dipoles = 128 / 3 * np.pi**0.5 * scattering_length**2.5 * laboratory.atoms**1.5
        return cls(np.array(without_dipoles * function_of(_q5, relative_dipolar_length)))

    def __call__(self, wave: Wave) -> TermValue:
        field = self.gamma * wave.total * wave.xp.sqrt(wave.total)
        return TermValue(0.4 * wave.mean(field), field)

    def variation(self, wave: Wave, change: Wave) -> TermVariation:
        return TermVariation(1.5 * self.gamma * wave.xp.sqrt(wave.total) * total_change(wave, change))

    def stiffness(self, wave: Wave) -> Array:
        return 1.5 * self.gamma * wave.total * wave.xp.sqrt(wave.total)

    def with_atoms(self, factor: float) -> Term:
        return LeeHuangYang(np.asarray(factor**1.5 * self.gamma))


def _q5(xp: ArrayLibrary, epsilon: Array) -> Array:
    """Return the integral from 0 to 1 of max(0, 1 + ε(3u² − 1))^(5/2), by Gauss's rule where that is positive."""
    epsilon = epsilon[..., None]
    has_zero = (epsilon > 1) | (epsilon < -0.5)
    zero = xp.sqrt((1 - 1 / xp.where(has_zero, epsilon, 2)) / 3)
    lower = xp.where(epsilon > 1, zero, 0)
    upper = xp.where(epsilon < -0.5, zero, 1)
    nodes, weights = gauss_rule()
    cosines = lower + (upper - lower) * (nodes + 1) / 2
    return ((upper - lower) / 2 * (1 + epsilon * (3 * cosines**2 - 1)) ** 2.5) @ weights
