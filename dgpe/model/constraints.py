"""What is held fixed: the populations, and a symmetry of ψ."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dgpe.config.schema import MixtureSettings, ProblemSettings
from dgpe.errors import InputError, suggestion
from dgpe.model.domain import axis_names
from dgpe.model.laboratory import Laboratory


@dataclass(frozen=True, eq=False)
class Constraints:
    """`rows` @ n = `targets` for the populations n: each of them, their sum, or their sum and the magnetisation."""

    rows: np.ndarray
    targets: np.ndarray
    odd: tuple[int, ...] = ()
    winding: int | None = None

    @property
    def each_is_fixed(self) -> bool:
        return self.rows.shape[0] == self.rows.shape[1]

    @property
    def occupied(self) -> np.ndarray:
        """Whether each component may hold atoms."""
        return self.targets > 0 if self.each_is_fixed else np.ones(self.rows.shape[1], bool)

    @cached_property
    def minority_weights(self) -> np.ndarray:
        """The factor, at least 1, that gives each fixed population an equal say in whether a state is resolved.

        A component with few atoms hardly changes the energy, but has a chemical potential and a size of its own.
        """
        if not self.each_is_fixed:
            return np.ones(self.rows.shape[1])
        return np.maximum(1 / (self.occupied.sum() * np.where(self.occupied, self.targets, 1)), 1)

    def factors(self, populations: Any) -> Any:
        """The factor on each component that restores the constraints. NumPy and JAX arrays keep their type."""
        xp = populations.__array_namespace__()
        n = xp.maximum(populations, 1e-150)
        if self.each_is_fixed:
            return xp.sqrt(self.targets / n)
        if len(self.rows) == 2:
            # The populations are multiplied by (t, 1, 1/t), where t solves a quadratic equation.
            m = self.targets[1]
            up, down = xp.where(m >= 0, n[::2], n[::-2])
            half = abs(m) * n[1] / 2
            t = (half + xp.sqrt(half**2 + (1 - m**2) * up * down)) / ((1 - abs(m)) * up)
            weights = t ** (self.rows[1] * xp.where(m >= 0, 1, -1))
            return xp.sqrt(weights / (weights @ n))
        return xp.full(len(n), n.sum() ** -0.5)

    def normal_matrix(self, populations: Any) -> Any:
        """Q, for which vⱼ − (Q⟨ψ, v⟩)ⱼ ψⱼ is the part of v that keeps the constraints. Q⟨ψ, Hψ⟩ are the μⱼ."""
        xp = populations.__array_namespace__()
        if self.each_is_fixed:
            return xp.diag(self.occupied / xp.maximum(populations, 1e-300))
        if len(self.rows) == 1:
            return xp.full((len(populations),) * 2, 1 / populations.sum())
        gram = self.rows * populations @ self.rows.T
        scales = xp.maximum(xp.diag(gram), 1e-100) ** -0.5
        rows = self.rows * scales[:, None]
        return rows.T @ xp.linalg.pinv(gram * xp.outer(scales, scales), hermitian=True) @ rows


def read_constraints(
    settings: ProblemSettings, laboratory: Laboratory | None, components: int, exchanges_atoms: bool
) -> Constraints:
    """Read what the config holds fixed. If a term `exchanges_atoms`, only their sum can be."""
    symmetry = _odd_axes(settings), settings.winding
    if settings.winding is not None and settings.dimension < 2:
        raise InputError("problem.winding needs a plane: dimension = 2 or more.")
    if settings.winding is not None and {0, 1} & set(symmetry[0]):
        raise InputError("problem.winding already sets the symmetry in the first plane. Leave its axes out of odd.")
    if settings.spinor:
        m = settings.spinor.magnetization
        if m is None:
            return Constraints(np.ones((1, 3)), np.ones(1), *symmetry)
        if abs(m) == 1:
            return Constraints(np.eye(3), np.array([m > 0, 0, m < 0], float), *symmetry)
        return Constraints(np.array([[1.0, 1, 1], [1, 0, -1]]), np.array([1, m]), *symmetry)
    mixture, key = settings.mixture or MixtureSettings(), "problem.mixture.populations"
    shares = laboratory.shares if laboratory else None
    if exchanges_atoms:
        if mixture.populations is not None:
            raise InputError(f"{key} cannot be held with rabi, which exchanges atoms unless it is 0. Leave one out.")
        return Constraints(np.ones((1, components)), np.ones(1), *symmetry)
    if mixture.populations is not None:
        if shares is not None:
            raise InputError(f"{key} follows from the list problem.atoms. Give one of them.")
        shares = positive_per_component(mixture.populations, key, components)
    shares = np.ones(components) if shares is None else shares
    return Constraints(np.eye(components), shares / shares.sum(), *symmetry)


def positive_per_component(values: list[float], key: str, components: int) -> np.ndarray:
    if len(values) != components or min(values) <= 0:
        raise InputError(
            f"{key} = {values}: give a positive number for each of the {components} components "
            "that the matrix problem.beta or problem.scattering_length has."
        )
    return np.array(values)


def _odd_axes(settings: ProblemSettings) -> tuple[int, ...]:
    d = settings.dimension
    known = {f"x{axis + 1}": axis for axis in range(d)} | dict(zip("xyz", range(d)))
    names = [name.strip().lower() for name in ([settings.odd] if isinstance(settings.odd, str) else settings.odd or [])]
    for name in set(names) - set(known):
        raise InputError(f"problem.odd: there is no axis '{name}'. {suggestion(name, axis_names(d))}")
    return tuple(sorted({known[name] for name in names}))
