"""What a term of the energy is, and what an engine supplies to it."""

from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from dgpe.config.schema import MixtureSettings, ProblemSettings
from dgpe.errors import InputError
from dgpe.model.domain import Domain
from dgpe.model.units import Units


class Wave(Protocol):
    """ψ at an engine's points. Arrays have the shape (components, *points), or one that broadcasts to it.

    An engine may divide ψ and its derivatives by any function, and keep `density` true, as the network does.
    """

    xp: Any  # numpy or jax.numpy
    psi: Any
    density: Any

    @property
    def total(self) -> Any:
        """The density of all components together, (1, *points)."""

    def potential(self) -> Any: ...

    def coordinate(self, axis: int) -> Any: ...

    def derivative(self, axis: int) -> Any: ...

    def laplacian(self) -> Any:
        """Of ψ, along the problem's `projection` if it has one."""

    def convolve(self, term: "Term", values: Any) -> Any:
        """With the kernel that `term.kernel` gives, and without images across walls."""

    def mean(self, field: Any) -> Any:
        """⟨ψ|field|ψ⟩, or the share of it that the engine keeps for each point or device."""

    def overlap(self, action: Any) -> Any:
        """Re⟨ψ|action⟩, in the same way."""


class Part(NamedTuple):
    """A term's energy E, and its derivative δE/δψ̄ = field·ψ + action. None stands for zero."""

    energy: Any
    field: Any = None
    action: Any = None


class Given(NamedTuple):
    """What a term reads its keys from."""

    settings: ProblemSettings
    units: Units
    beta: np.ndarray  # (1, 1) if it acts on the total density, else (components, components)
    masses: np.ndarray  # (components,)

    def two_component(self, key: str) -> Any:
        """The value of a key under `[problem.mixture]` that needs exactly two components."""
        value = getattr(self.settings.mixture or MixtureSettings(), key)
        if value is not None and len(self.masses) != 2:
            raise InputError(f"problem.mixture.{key} needs two components: give a 2 × 2 beta or scattering_length.")
        return value


@dataclass(frozen=True, eq=False)
class Term:
    """One term. Its fields that are NumPy arrays may reach a compiled program as arguments."""

    name: ClassVar[str]  # its line in the result
    order: ClassVar[int] = 0  # of the derivatives in it. A term with derivatives is linear, and mixes no components.
    is_complex: ClassVar[bool] = False

    @classmethod
    def read(cls, given: Given) -> "Term | None":
        """The term in the solver's units, if the config has it."""
        raise NotImplementedError

    def __call__(self, wave: Wave) -> Part:
        raise NotImplementedError

    def stiffness(self, wave: Wave) -> Any:
        """ρ ∂field/∂ρ, if it is local: what the term adds to a metric or a preconditioner."""
        return None

    @property
    def convex(self) -> bool:
        """Whether it is a convex function of the densities. If all terms are, the ground state is unique."""
        return False

    def kernel(self, wavenumbers: list[np.ndarray], inverse_square: np.ndarray) -> np.ndarray:
        """The Fourier transform of a non-local term's kernel, from the engine's own form of k and of 1/k²."""
        raise NotImplementedError

    def repulsion(self, points: np.ndarray, masses: np.ndarray) -> Any:
        """What the term takes away from V at points (n, d), where a cloud follows it: the centrifugal energy."""
        return 0.0

    def diluted(self, factor: float) -> "Term":
        """The term of a cloud that has further axes, along which its density is this factor per unit volume."""
        return self

    def respects(self, transformation: np.ndarray) -> bool:
        """Whether the term is unchanged by an orthogonal map (d, d) of space."""
        return True

    def check(self, domain: Domain) -> None:
        """Refuse a box in which the term has no meaning."""

    def numbers(self) -> dict[str, np.ndarray]:
        return {key.name: value for key in fields(self) if isinstance(value := getattr(self, key.name), np.ndarray)}


def each(wave: Wave, numbers: Any) -> Any:
    """A number per component, shaped to multiply ψ."""
    return wave.xp.reshape(wave.xp.asarray(numbers), (-1,) + (1,) * (wave.psi.ndim - 1))


def add(parts: Any) -> Any:
    """The sum of those that are not None, or None."""
    present = [part for part in parts if part is not None]
    return sum(present[1:], present[0]) if present else None
