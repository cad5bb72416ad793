"""What is held fixed: the populations, and a symmetry of ψ."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from dgpe.arrays import Array, SameArray, library_of
from dgpe.control import choose, while_loop

_DIFFERENCE = np.array([1.0, -1.0])
_LAST_MISS = 1e-8  # after which one more of Newton's steps reaches round-off


@dataclass(frozen=True, eq=False)
class Constraints:
    """What a state must keep: `rows` @ n = `targets` for its populations n, and a symmetry.

    The rows fix the sum over each group of components that exchange atoms, or the sum of all and the magnetisation. ψ
    changes sign along the axes in `odd`, and with a `winding` m it is exp(imθ) times a real function.
    """

    rows: np.ndarray
    targets: np.ndarray
    odd: tuple[int, ...] = ()
    winding: int | None = None

    @staticmethod
    @cache
    def of_norm(components: int) -> "Constraints":
        """Return those that hold only the sum of all populations."""
        return Constraints(np.ones((1, components)), np.ones(1))

    @property
    def each_is_fixed(self) -> bool:
        """Whether no atom can move between the components."""
        return self.rows.shape[0] == self.rows.shape[1]

    @cached_property
    def _holds_magnetization(self) -> bool:
        return bool(self.rows.min() < 0)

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
        if self._holds_magnetization:
            return np.ones(self.rows.shape[1])
        is_occupied = self.targets > 0
        return np.maximum(1 / (is_occupied.sum() * np.where(is_occupied, self.targets, 1)), 1) @ self.rows

    def factors(self, populations: SameArray) -> SameArray:
        """Return the factor on each component of ψ that restores the constraints."""
        xp = library_of(populations)
        atoms = xp.maximum(populations, 1e-150)
        if not self._holds_magnetization:
            return xp.sqrt(self.targets / (self.rows @ atoms)) @ self.rows
        logs = _tilt(xp.log(atoms), self.rows[1] - self.targets[1]) * self.rows[1]
        weights = xp.exp(logs - logs.max())
        return xp.sqrt(weights / (weights @ atoms))

    def normal_matrix(self, populations: SameArray) -> SameArray:
        """Return the matrix Q for which vⱼ − (Q⟨ψ, v⟩)ⱼ ψⱼ is the part of a change v that keeps the constraints.

        Q⟨ψ, Hψ⟩ are then the chemical potentials μⱼ.
        """
        xp = library_of(populations)
        if self.each_is_fixed:
            return xp.diag(self.occupied / xp.maximum(populations, 1e-300))
        if not self._holds_magnetization:
            return self.rows.T / (self.rows @ populations) @ self.rows
        gram = self.rows * populations @ self.rows.T
        scales = xp.maximum(xp.diag(gram), 1e-100) ** -0.5
        rows = self.rows * scales[:, None]
        return rows.T @ xp.linalg.pinv(gram * xp.outer(scales, scales), hermitian=True) @ rows


def _tilt(log_atoms: Array, excess: Array) -> Array:
    """Find the t for which Σ excessₘ nₘ exp(t·excessₘ) = 0, where the excess is each m less the magnetisation.

    The logarithm of the positive part over the negative one is nearly linear in t, with a slope of at least 1. So
    Newton's steps are quick, and each also bounds the root.
    """
    xp = library_of(log_atoms)
    sides = xp.where(xp.stack([excess > 0, excess < 0]), log_atoms + xp.log(xp.abs(excess) + 1e-300), -np.inf)

    def improved(state: tuple[Array, ...]) -> tuple[Array, ...]:
        tilt, lower, upper, _ = state
        logs = sides + tilt * excess
        tops = logs.max(axis=1)
        shares = xp.exp(logs - tops[:, None])
        sums = shares.sum(axis=1)
        miss = (tops + xp.log(sums)) @ _DIFFERENCE
        newton = tilt - miss / ((shares @ excess / sums) @ _DIFFERENCE)
        lower = xp.maximum(lower, tilt - 2 * xp.maximum(miss, 0))
        upper = xp.minimum(upper, tilt - 2 * xp.minimum(miss, 0))
        is_inside = (lower < newton) & (newton < upper) | (xp.abs(miss) < _LAST_MISS)
        return choose(xp, is_inside, newton, (lower + upper) / 2), lower, upper, miss

    first = tuple(map(xp.float64, (0, -np.inf, np.inf, 1)))
    return while_loop(xp, lambda state: xp.abs(state[3]) >= _LAST_MISS, improved, first)[0]
