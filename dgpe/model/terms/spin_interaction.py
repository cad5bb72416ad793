"""The spin-dependent interaction of a spin-1 gas."""

from dataclasses import dataclass

import numpy as np

from dgpe.arrays import Array, ArrayLibrary
from dgpe.errors import InputError
from dgpe.model.terms.base import Term, TermInputs, TermValue, TermVariation, Wave, density_change
from dgpe.units.user import NEEDS_LABORATORY


@dataclass(frozen=True, eq=False)
class SpinInteraction(Term):
    """(β_s/2)∫|F|², whose action is β_s (F·f)ψ. F = ψ†fψ, for the spin-1 matrices f and components m = +1, 0, −1."""

    beta: np.ndarray  # β_s

    name = "spin_interaction"

    @classmethod
    def read(cls, inputs: TermInputs) -> Term | None:
        table = inputs.settings.spinor
        laboratory = inputs.units.laboratory
        if table is None:
            return None
        if laboratory:
            return cls(np.array(laboratory.coupling(np.array(laboratory.spin_scattering))[0, 0]))
        if table.beta is None or table.scattering_lengths is not None:
            raise InputError(f"Give problem.spinor.beta. problem.spinor.scattering_lengths {NEEDS_LABORATORY}.")
        return cls(np.array(table.beta))

    def __call__(self, wave: Wave) -> TermValue:
        xp = wave.xp
        # The engine may have divided ψ by a function, which this ratio restores.
        squares = (wave.psi * xp.conj(wave.psi)).real.sum(axis=0)
        restoring = wave.total[0] / xp.maximum(squares, np.finfo(squares.dtype).tiny)
        raising = restoring * _raising(xp, wave.psi, wave.psi)
        action = self.beta * _spin_times(xp, wave.density[0] - wave.density[2], raising, wave.psi)
        return TermValue(wave.overlap(action) / 2, action=action)

    def variation(self, wave: Wave, change: Wave) -> TermVariation:
        xp = wave.xp
        changes = density_change(wave, change)
        raising_change = _raising(xp, wave.psi, change.psi) + _raising(xp, change.psi, wave.psi)
        of_psi = _spin_times(xp, wave.density[0] - wave.density[2], _raising(xp, wave.psi, wave.psi), change.psi)
        of_spin = _spin_times(xp, changes[0] - changes[2], raising_change, wave.psi)
        return TermVariation(action=self.beta * (of_psi + of_spin))

    def with_atoms(self, factor: float) -> Term:
        return SpinInteraction(factor * self.beta)


def _raising(xp: ArrayLibrary, left: Array, right: Array) -> Array:
    """Return left† f₊ right / √2, at each point."""
    return xp.conj(left[0]) * right[1] + xp.conj(left[1]) * right[2]


def _spin_times(xp: ArrayLibrary, along_z: Array, raising: Array, psi: Array) -> Array:
    """Return (F·f)ψ, for F_z = `along_z` and F₊/√2 = `raising`."""
    up, middle, down = psi
    lowering = xp.conj(raising)
    return xp.stack(
        [along_z * up + lowering * middle, raising * up + lowering * down, raising * middle - along_z * down]
    )
