"""The observables that a user defines, in the solver's units, and the estimates that follow from their readings."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array, ArrayLibrary
from dgpe.formulas.expressions import with_parameters
from dgpe.formulas.parser import Formula
from dgpe.model.domain import Domain
from dgpe.model.results.estimate import Estimate
from dgpe.model.terms.base import LEAST_DENSITY, add

PREFIX = "observable "  # of their keys among the `Values` of a measurement
_NOTABLE_ERROR = 0.03  # of the rms of an observable's function


class Reading(NamedTuple):
    """What is measured of an observable on one state."""

    value: complex  # a mean, or the amplitude ⟨φ|ψ⟩ of an overlap
    size: float  # half of the most by which the value changes with ψ, for each unit of that change's norm
    sharp_size: float = 0.0  # the same if the observable feels the shortest waves of ψ in first order, or else 0
    error: float = 0.0  # of the integration alone

    @classmethod
    def of(cls, array: np.ndarray) -> "Reading":
        """Undo `np.array`, which is how `Values` hold a reading."""
        return cls(complex(array[0]), *np.real(array[1:]).tolist())


@dataclass(frozen=True)
class Integrand:
    """g ψ̄Mψ at each point. The arguments of g are the density of each component, and then some factors."""

    function: Formula
    matrix: tuple[tuple[complex, ...], ...] | None = None  # M, unless it is the identity

    def weight(self, xp: ArrayLibrary, densities: Array, factors: Sequence[Array]) -> Array:
        """Evaluate g, with 0 where there are no atoms."""
        arguments = [*(xp.maximum(densities[j : j + 1], LEAST_DENSITY) for j in range(len(densities))), *factors]
        return xp.where(densities.any(axis=0), self.function.at(xp, arguments), 0.0)

    def form(self, psi: Array) -> Array:
        """Evaluate ψ̄Mψ, with a first axis of length 1."""
        assert self.matrix is not None
        entries = [(j, k, entry) for j, row in enumerate(self.matrix) for k, entry in enumerate(row) if entry or j == k]
        return add((psi[j : j + 1].conj() * entry * psi[k : k + 1]).real for j, k, entry in entries)

    @property
    def matrix_norm(self) -> float:
        """The largest size of an eigenvalue of M."""
        return float(np.linalg.norm(np.array(self.matrix), 2)) if self.matrix else 1.0


@dataclass(frozen=True)
class Mean:
    """⟨ψ|f M|ψ⟩. The parts of f that do not depend on the densities are the factors of its integrand."""

    name: str
    integrand: Integrand
    factors: tuple[Formula, ...]  # of the coordinates or of the wavenumbers, and of any parameters
    has_densities: bool  # without them, f is its one factor
    is_linear_in_factors: bool
    over_wavenumbers: bool = False

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of its estimates."""
        return (self.name,)

    @cached_property
    def key(self) -> str:
        """A text that tells it from every other observable."""
        return f"{PREFIX}{self.name} {hashlib.sha256(repr(self).encode()).hexdigest()[:12]}"

    @cached_property
    def axes(self) -> frozenset[int]:
        """Those on which its factors depend, with `PARAMETER_AXIS` if they have parameters."""
        return frozenset().union(*(factor.axes for factor in self.factors))

    @property
    def has_place(self) -> bool:
        """Whether it changes when the cloud is moved."""
        return not self.over_wavenumbers and bool(self.axes)

    def with_parameters(self, values: Mapping[str, float]) -> "Mean":
        """Return it for other values of its parameters, such as another time."""
        trees = {name: ("parameter", name, value) for name, value in values.items()}
        return replace(self, factors=tuple(Formula(with_parameters(one.tree, trees)) for one in self.factors))

    def estimates(self, value: complex, error: float) -> dict[str, Estimate]:
        """Name a value with its error."""
        return {self.name: Estimate(value.real, error)}


class OverlapState(NamedTuple):
    """A φ that the user has given, in any normalisation."""

    on_mesh: Callable[[Sequence[np.ndarray]], np.ndarray]  # as for a `SampledState`
    spacings: np.ndarray  # (d,): of a grid that begins to resolve it
    box: Domain  # outside which it is negligible


@dataclass(frozen=True)
class Overlap:
    """|⟨φ|ψ⟩|² and the phase of ⟨φ|ψ⟩, for a normalised φ."""

    name: str
    description: str  # of φ, free of spelling and of paths
    state: OverlapState | None = field(default=None, compare=False)  # φ, unless it is the first state of a motion

    has_place = True

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of its estimates."""
        return (self.name, f"{self.name}_phase")

    @property
    def key(self) -> str:
        """A text that tells it from every other observable."""
        return f"{PREFIX}{self.name} {self.description}"

    def estimates(self, value: complex, error: float) -> dict[str, Estimate]:
        """Derive both from the amplitude and its error."""
        size = abs(value)
        phase_error = float(np.arcsin(error / size)) if error < size else np.pi
        both = (Estimate(size**2, error * (2 * size + error)), Estimate(float(np.angle(value)), phase_error))
        return dict(zip(self.columns, both))


UserObservable = Mean | Overlap


def is_initial_overlap(observable: UserObservable) -> bool:
    """Tell whether it needs the first state of a motion."""
    return isinstance(observable, Overlap) and observable.state is None


def is_of_positions(observable: UserObservable) -> bool:
    """Tell whether samples of the density can measure it."""
    return isinstance(observable, Mean) and not observable.over_wavenumbers


def uncertainty_warnings(observable: UserObservable, reading: Reading) -> list[str]:
    """Return a warning if the integral of an observable has not settled."""
    if not np.isfinite(reading.value):
        return [f"observables.{observable.name} is not finite. Look for a root or logarithm of a negative number."]
    if reading.error <= _NOTABLE_ERROR * min(reading.size, max(abs(reading.value), 1.0)):
        return []
    return [
        f"observables.{observable.name} does not settle as its integral is refined, and may be infinite. Look for a "
        "singularity, or for a high power of the wavenumber in a state with walls or edges."
    ]
