"""The equation, in the solver's units."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from dgpe.errors import InputError
from dgpe.model import uniform
from dgpe.model.constraints import Constraints
from dgpe.model.domain import Domain
from dgpe.model.formula import Formula
from dgpe.model.laboratory import Laboratory
from dgpe.model.potentials import Potential
from dgpe.model.smoothness import Roughness, find_roughness
from dgpe.model.terms.base import Term
from dgpe.model.units import Units


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise the sum of the terms over the domain, under the constraints."""

    domain: Domain
    potentials: tuple[Potential, ...]  # one for all components, or one for each
    terms: tuple[Term, ...]
    constraints: Constraints
    units: Units
    projection: np.ndarray | None = None  # (k, d)
    continuous: bool = True  # as far as the config shows
    limits: Domain | None = None  # how far the box may grow, if the user gave none
    data_files: tuple[Path | None, ...] = ()  # behind each potential of the config
    warnings: tuple[str, ...] = ()
    formulas: tuple[Formula, ...] = ()  # those among the potentials, in the user's units

    @property
    def dimension(self) -> int:
        return self.domain.dimension

    @property
    def laboratory(self) -> Laboratory | None:
        return self.units.laboratory

    @property
    def masses(self) -> np.ndarray:
        return self.numbers("kinetic")["masses"]

    @property
    def components(self) -> int:
        return len(self.masses)

    def numbers(self, name: str) -> dict[str, np.ndarray]:
        """Those of the term with this name, or none if the problem lacks it."""
        return next((term.numbers() for term in self.terms if term.name == name), {})

    @property
    def is_complex(self) -> bool:
        return bool(self.constraints.winding) or any(term.is_complex for term in self.terms)

    @property
    def is_nodeless(self) -> bool:
        """Whether the ground state is one positive function."""
        return self.components == 1 and not self.is_complex and not self.constraints.odd

    @property
    def is_basic(self) -> bool:
        """Whether it has nothing but V and a number β."""
        unconstrained = self.is_nodeless and self.constraints.winding is None
        return unconstrained and len(self.terms) == 3 and self.projection is None and self.masses[0] == 1

    @cached_property
    def is_convex(self) -> bool:
        """Whether the ground state is the only local minimum without nodes, and unique."""
        return all(term.convex for term in self.terms)

    @cached_property
    def can_collapse(self) -> bool:
        reach = self.dimension if self.projection is None else len(self.projection)
        return not self.is_convex and uniform.can_collapse(self.terms, self.components, reach)

    @cached_property
    def attracts(self) -> bool:
        return not self.is_convex and uniform.attracts(self.terms, self.components)

    @cached_property
    def roughness(self) -> Roughness:
        found = [find_roughness(lambda x, one=one: one(np, x), self.domain) for one in self.potentials]  # type: ignore[misc]
        return max(*found, Roughness.SMOOTH if self.continuous else Roughness.JUMPS)

    def raw_values(self, points: np.ndarray) -> np.ndarray:
        """Each V at NumPy points (n, d), of shape (potentials, n)."""
        with np.errstate(all="ignore"):
            return np.array([potential(np, points) for potential in self.potentials])

    def values(self, points: np.ndarray) -> np.ndarray:
        """The same, refused where it is not finite."""
        values = self.raw_values(points)
        for which, bad in np.argwhere(~np.isfinite(values))[:1]:
            place = ", ".join(f"{x:.4g}" for x in points[bad][:8] / self.units.length)
            raise InputError(
                f"problem.potential is {values[which, bad]} at ({place}), inside the domain. It must be finite: "
                "look for a root or logarithm of a negative number, an overflow or a division by zero."
            )
        return values

    def confinement(self, points: np.ndarray) -> np.ndarray:
        """What holds each component, (components, n): V, less the centrifugal energy."""
        zeros = np.zeros((self.components, 1))
        return self.raw_values(points) - sum((term.repulsion(points, self.masses) for term in self.terms), zeros)

    def fingerprint(self) -> list[float]:
        """V at fixed points: tells whether a file or function that a config names has changed."""
        words = np.frombuffer(hashlib.shake_128(b"dgpe").digest(4 * 256 * self.dimension), "<u4")
        points = self.domain.lower + self.domain.lengths * (words.reshape(256, -1) + 0.5) / 2**32
        return self.values(points).ravel().tolist()
