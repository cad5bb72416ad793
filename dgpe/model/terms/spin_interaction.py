"""The spin-dependent interaction of a spinor gas."""

from dataclasses import dataclass

import numpy as np

from dgpe.arrays import Array
from dgpe.errors import InputError
from dgpe.model.spin import ladder, projections
from dgpe.model.terms.base import (
    Term,
    TermInputs,
    TermValue,
    TermVariation,
    Wave,
    density_change,
    per_component,
    restoring_factor,
)
from dgpe.units.user import NEEDS_LABORATORY


@dataclass(frozen=True, eq=False)
class SpinInteraction(Term):
    """(β_s/2)∫|F|², whose action is β_s (F·f)ψ. F = ψ†fψ, for the spin matrices f."""

    beta: np.ndarray  # β_s

    name = "spin_interaction"

    @classmethod
    def read(cls, inputs: TermInputs) -> Term | None:
        table = inputs.settings.spinor
        laboratory = inputs.units.laboratory
        if table is None:
            return None
        if laboratory:
            return cls(np.array(laboratory.coupling(laboratory.spin_scattering[0])[0, 0]))
        if table.beta is None or table.scattering_lengths is not None:
            raise InputError(f"Give problem.spinor.beta. problem.spinor.scattering_lengths {NEEDS_LABORATORY}.")
        return cls(np.array(table.beta))

    def __call__(self, wave: Wave) -> TermValue:
        raising = restoring_factor(wave) * _raising(wave, wave.psi, wave.psi)
        action = self.beta * _spin_times(wave, wave.density, raising, wave.psi)
        return TermValue(wave.overlap(action) / 2, action=action)

    def variation(self, wave: Wave, change: Wave) -> TermVariation:
        raising_change = _raising(wave, wave.psi, change.psi) + _raising(wave, change.psi, wave.psi)
        of_psi = _spin_times(wave, wave.density, _raising(wave, wave.psi, wave.psi), change.psi)
        of_spin = _spin_times(wave, density_change(wave, change), raising_change, wave.psi)
        return TermVariation(action=self.beta * (of_psi + of_spin))

    def with_atoms(self, factor: float) -> Term:
        return SpinInteraction(np.asarray(factor * self.beta))


def _raising(wave: Wave, left: Array, right: Array) -> Array:
    """Return left† f₊ right, at each point."""
    return (per_component(wave, ladder(len(left))) * wave.xp.conj(left[:-1]) * right[1:]).sum(axis=0)


def _spin_times(wave: Wave, densities: Array, raising: Array, psi: Array) -> Array:
    """Return (F·f)ψ = (F_z f_z + ½F₋f₊ + ½F₊f₋)ψ, for the F_z of these densities, and F₊ = `raising`."""
    xp = wave.xp
    m = per_component(wave, projections(len(psi)))
    halves = per_component(wave, ladder(len(psi)) / 2)
    raised = halves * xp.conj(raising) * psi[1:]
    lowered = halves * raising * psi[:-1]
    across = xp.concatenate([raised[:1], raised[1:] + lowered[:-1], lowered[-1:]])
    return (m * densities).sum(axis=0) * m * psi + across
