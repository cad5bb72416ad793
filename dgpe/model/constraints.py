"""What is held fixed: the populations, and a symmetry of ψ."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dgpe.arrays import SameArray, library_of


@dataclass(frozen=True, eq=False)
class Constraints:
    """What a state must keep: `rows` @ n = `targets` for its populations n, and a symmetry.

    The rows fix each population, or their sum, or their sum and the magnetisation. ψ changes sign along the axes in
    `odd`, and with a `winding` m it is exp(imθ) times a real function.
    """

    rows: np.ndarray
    targets: np.ndarray
    odd: tuple[int, ...] = ()
    winding: int | None = None

    @property
    def each_is_fixed(self) -> bool:
        """Whether no atom can move between the components."""
        return self.rows.shape[0] == self.rows.shape[1]

    @cached_property
    def occupied(self) -> np.ndarray:
        """Whether each component may hold atoms."""
        return self.targets > 0 if self.each_is_fixed else np.ones(self.rows.shape[1], bool)

    @cached_property
    def has_empty_components(self) -> bool:
        """Whether any component must stay without atoms."""
        return not self.occupied.all()

    @cached_property
    def minority_weights(self) -> np.ndarray:
        """The factor, at least 1, that gives each fixed population an equal say in whether a state is resolved.

        A component with few atoms hardly changes the energy, but has a chemical potential and a size of its own.
        """
        if not self.each_is_fixed:
            return np.ones(self.rows.shape[1])
        return np.maximum(1 / (self.occupied.sum() * np.where(self.occupied, self.targets, 1)), 1)

    def factors(self, populations: SameArray) -> SameArray:
        """Return the factor on each component of ψ that restores the constraints."""
        xp = library_of(populations)
        atoms = xp.maximum(populations, 1e-150)
        if self.each_is_fixed:
            return xp.sqrt(self.targets / atoms)
        if len(self.rows) == 1:
            return xp.full(len(atoms), atoms.sum() ** -0.5)
        # A spinor's populations are multiplied by (t, 1, 1/t), for the t that gives the magnetisation m.
        m = self.targets[1]
        majority, minority = xp.where(m >= 0, atoms[::2], atoms[::-2])
        half = abs(m) * atoms[1] / 2
        t = (half + xp.sqrt(half**2 + (1 - m**2) * majority * minority)) / ((1 - abs(m)) * majority)
        weights = t ** (self.rows[1] * xp.where(m >= 0, 1, -1))
        return xp.sqrt(weights / (weights @ atoms))

    def normal_matrix(self, populations: SameArray) -> SameArray:
        """Return the matrix Q for which vⱼ − (Q⟨ψ, v⟩)ⱼ ψⱼ is the part of a change v that keeps the constraints.

        Q⟨ψ, Hψ⟩ are then the chemical potentials μⱼ.
        """
        xp = library_of(populations)
        if self.each_is_fixed:
            return xp.diag(self.occupied / xp.maximum(populations, 1e-300))
        if len(self.rows) == 1:
            return xp.full((len(populations),) * 2, 1 / populations.sum())
        gram = self.rows * populations @ self.rows.T
        scales = xp.maximum(xp.diag(gram), 1e-100) ** -0.5
        rows = self.rows * scales[:, None]
        return rows.T @ xp.linalg.pinv(gram * xp.outer(scales, scales), hermitian=True) @ rows
