"""The terms for plane waves of a dilute gas: which momenta and spin states they favour."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from dgpe.arrays import Array
from dgpe.formulas.parser import Formula
from dgpe.model.approximations.uniform import Uniform
from dgpe.model.terms.base import Term, Wave, add


class _PlaneWaves(Uniform):
    """Waves exp(ik·r) of one spinor and of no density, at one place and without a vector potential or a rotation."""

    def __init__(self, wavevectors: np.ndarray, spinor: np.ndarray, place: np.ndarray) -> None:
        count = len(wavevectors)
        super().__init__(np.zeros(count), np.outer(spinor, np.ones(count)), None, place[None])
        self._wavevectors = wavevectors

    def coordinate(self, axis: int) -> Array:
        return np.zeros(())

    def derivative(self, axis: int) -> Array:
        return 1j * self._wavevectors[:, axis] * self.psi

    def momentum(self, axis: int, formula: Formula) -> Array:
        return self.profile(formula) * self._wavevectors[:, axis] * self.psi


def _matrices(terms: Sequence[Term], components: int, wavevectors: np.ndarray, place: np.ndarray) -> np.ndarray:
    """Return the matrices (n, C, C) of some local terms without second derivatives."""
    matrices = np.zeros((len(wavevectors), components, components), complex)
    for column, spinor in enumerate(np.eye(components)):
        wave = cast(Wave, _PlaneWaves(wavevectors, spinor, place))
        for value in (term(wave) for term in terms):
            matrices[:, :, column] += add([None if value.field is None else value.field * wave.psi, value.action]).T
    return np.nan_to_num(matrices)


def drift_wavenumbers(terms: Sequence[Term], masses: np.ndarray, place: np.ndarray) -> np.ndarray:
    """Return, for each axis, the largest k that the terms with one derivative give any spin state at a place."""
    of_first_order = [term for term in terms if term.is_linear_in_momentum]
    velocities = _matrices(of_first_order, len(masses), np.eye(len(place)), place)
    return np.abs(np.linalg.eigvalsh(np.sqrt(np.outer(masses, masses)) * velocities)).max(axis=1)


def lowest_band(
    terms: Sequence[Term], masses: np.ndarray, wavevectors: np.ndarray, place: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest energy (n,) of one atom at each wavevector (n, d), and its spinor (n, C)."""
    local = [term for term in terms if not term.is_kinetic and not term.is_nonlocal]
    kinetic = (wavevectors**2).sum(axis=1)[:, None, None] * np.diag(0.5 / masses)
    with np.errstate(all="ignore"):
        energies, spinors = np.linalg.eigh(kinetic + _matrices(local, len(masses), wavevectors, place))
    return energies[:, 0], spinors[:, :, 0]
