"""What a term of the energy is, and what an engine supplies to it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np

from dgpe.arrays import Array, ArrayLibrary
from dgpe.config.schema import MixtureSettings, ProblemSettings
from dgpe.errors import InputError
from dgpe.model.domain import Domain
from dgpe.units.user import Units

# A term's strengths and other parameters by name, which can reach a compiled program as arguments.
TermNumbers = dict[str, Array]


class Wave(Protocol):
    """ψ at an engine's points. Arrays have the shape (components, *points), or one that broadcasts to it.

    An engine may divide ψ and its derivatives by any function, and keep `density` true, as the network does.
    """

    @property
    def xp(self) -> ArrayLibrary:
        """The library of the arrays."""

    @property
    def psi(self) -> Array:
        """The components ψⱼ."""

    @property
    def density(self) -> Array:
        """The densities ρⱼ = |ψⱼ|²."""

    @property
    def total(self) -> Array:
        """The density ρ of all components together, of shape (1, *points)."""

    def potential(self) -> Array:
        """Return V, for all components or for each."""

    def coordinate(self, axis: int) -> Array:
        """Return the position along an axis."""

    def derivative(self, axis: int) -> Array:
        """Return ∂ψ along an axis."""

    def laplacian(self) -> Array:
        """Return Δψ, along the problem's `projection` if it has one."""

    def convolve(self, term: "Term", values: Array) -> Array:
        """Convolve real values with the kernel that `term.kernel` gives, without images across walls."""

    def mean(self, field: Array) -> Array:
        """Return ⟨ψ|field|ψ⟩, or the share of it that the engine keeps for each point or device."""

    def overlap(self, action: Array) -> Array:
        """Return Re⟨ψ|action⟩, in the same way."""


class TermValue(NamedTuple):
    """A term's energy E, and its derivative δE/δψ̄ = field·ψ + action. None stands for zero."""

    energy: Array
    field: Array | None = None
    action: Array | None = None


class TermVariation(NamedTuple):
    """The first-order changes of a term's field and action under ψ → ψ + δψ. None stands for zero."""

    field: Array | None = None
    action: Array | None = None


class TermInputs(NamedTuple):
    """What a term reads its keys from."""

    settings: ProblemSettings
    units: Units
    beta: np.ndarray  # (1, 1) if it acts on the total density, else (components, components)
    masses: np.ndarray  # (components,)

    def two_component(self, key: str) -> float | str | None:
        """Return the value of a key under `[problem.mixture]` that needs exactly two components."""
        value = getattr(self.settings.mixture or MixtureSettings(), key)
        if value is not None and len(self.masses) != 2:
            raise InputError(f"problem.mixture.{key} needs two components: give a 2 × 2 beta or scattering_length.")
        return value


@dataclass(frozen=True, eq=False)
class Term:
    """One term of the energy. It also says what it needs of an engine, so that no other code has to know it by name.

    Its fields that are arrays are its `numbers`. All else about it shapes a compiled program.
    """

    name: ClassVar[str]  # its line in the result
    order: ClassVar[int] = 0  # of the derivatives in it. A term with derivatives is linear, and mixes no components.
    is_complex: ClassVar[bool] = False  # whether it makes a real ψ complex
    is_nonlocal: ClassVar[bool] = False  # whether it needs a convolution, and so has a `kernel`
    is_basic: ClassVar[bool] = False  # whether every problem has it
    is_trap: ClassVar[bool] = False  # whether it is V, which the engines count from a floor of their own

    @classmethod
    def read(cls, inputs: TermInputs) -> "Term | None":
        """Return the term in the solver's units, if the config has it."""
        raise NotImplementedError

    @classmethod
    def doubts(cls, inputs: TermInputs) -> list[str]:
        """Return a warning for each sign that the config has, or lacks, this term by mistake."""
        return []

    def __call__(self, wave: Wave) -> TermValue:
        """Evaluate the energy and its derivative."""
        raise NotImplementedError

    def variation(self, wave: Wave, change: Wave) -> TermVariation:
        """Differentiate the field and the action along δψ = `change.psi`. The exact Hessian is built from this.

        A term that is nonlinear in ψ must override it. Neither wave is divided by a function.
        """
        return TermVariation(action=self(change).action)

    def stiffness(self, wave: Wave) -> Array | None:
        """Return ρ ∂field/∂ρ, if it is local: what the term adds to a metric or a preconditioner."""
        return None

    def kernel(self, wavenumbers: Sequence[np.ndarray], inverse_square: np.ndarray) -> np.ndarray:
        """Return the Fourier transform of a non-local term's kernel, from the engine's own form of k and of 1/k²."""
        raise NotImplementedError

    @property
    def is_convex(self) -> bool:
        """Whether it is a convex function of the densities. If all terms are, the ground state is unique."""
        return False

    @property
    def exchanges_atoms(self) -> bool:
        """Whether it moves atoms between the components of a mixture, so that only their sum can be held."""
        return False

    @property
    def stretch_power(self) -> int:
        """The p for which a term with derivatives falls as s^(−p) when the cloud is stretched by s."""
        return self.order

    @property
    def rotation_rates(self) -> np.ndarray:
        """The rate at which it turns each of the planes (x1, x2), (x3, x4), …, and so calls for vortices there."""
        return np.zeros(0)

    @property
    def drift_wavenumber(self) -> float:
        """The k for which it favours the plane waves exp(±ikx), and so calls for stripes."""
        return 0.0

    def centrifugal_potential(self, points: Array, masses: np.ndarray) -> Array | float:
        """Return what it takes away from V at points (n, d) for a cloud that follows it, of shape (components, n)."""
        return 0.0

    def with_atoms(self, factor: float) -> "Term":
        """Return the term for this multiple of the atoms. A term that is nonlinear in ψ must override it."""
        return self

    def dimension_reduced(self, axes: Sequence[int], dilution: float) -> "Term | None":
        """Return the term for a cloud along these axes alone, with the density `dilution` along the others."""
        return self.with_atoms(dilution)

    def respects(self, transformation: np.ndarray) -> bool:
        """Tell whether the term is unchanged by an orthogonal map (d, d) of space."""
        return True

    def check(self, domain: Domain) -> None:
        """Refuse a box in which the term has no meaning."""

    def numbers(self) -> TermNumbers:
        """Return the fields that are NumPy arrays."""
        return {key.name: value for key in fields(self) if isinstance(value := getattr(self, key.name), np.ndarray)}

    def with_numbers(self, numbers: TermNumbers) -> Self:
        """Return the term with other numbers, which JAX may be tracing."""
        return replace(self, **numbers)


def angular_momentum(wave: Wave, plane: int = 0) -> Array:
    """Return L_z ψ = −i(x∂_y − y∂_x)ψ, in the plane (x1, x2), or with `plane` = 1 in (x3, x4), and so on."""
    x = 2 * plane
    y = 2 * plane + 1
    return -1j * wave.coordinate(x) * wave.derivative(y) + 1j * wave.coordinate(y) * wave.derivative(x)


def per_component(wave: Wave, numbers: Array | Sequence[complex]) -> Array:
    """Shape a number for each component so that it multiplies ψ."""
    return wave.xp.reshape(wave.xp.asarray(numbers), (-1,) + (1,) * (wave.psi.ndim - 1))


def density_change(wave: Wave, change: Wave) -> Array:
    """Return δρⱼ = 2 Re(ψ̄ⱼ δψⱼ), for δψ = `change.psi`."""
    if wave.psi.dtype.kind == "c" and change.psi.dtype.kind == "c":
        return 2 * (wave.psi.real * change.psi.real + wave.psi.imag * change.psi.imag)
    return 2 * wave.psi.real * change.psi.real


def total_change(wave: Wave, change: Wave) -> Array:
    """Return the change δρ of the total density, of shape (1, *points)."""
    changes = density_change(wave, change)
    return changes if len(changes) == 1 else changes.sum(axis=0, keepdims=True)


def add(parts: Iterable[Array | None]) -> Array:
    """Add up the parts that are not None, of which there must be one. No array of zeros is made."""
    first, *others = (part for part in parts if part is not None)
    return sum(others, first)
