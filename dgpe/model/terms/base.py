"""What a term of the energy is, and what an engine supplies to it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields, replace
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np

from dgpe.arrays import Array, ArrayLibrary
from dgpe.config.schema import MixtureSettings, ProblemSettings
from dgpe.errors import InputError
from dgpe.formulas.expressions import PARAMETER_AXIS
from dgpe.formulas.parser import Formula
from dgpe.model.domain import Domain
from dgpe.model.profiles import ENERGY, Dimension, is_invariant, read_profile
from dgpe.model.radial import RadialFunction
from dgpe.units.user import Units

# A term's strengths and other parameters by name, which can reach a compiled program as arguments.
TermNumbers = dict[str, Array]

LEAST_DENSITY = 1e-140
_LEAST_SINGLE_DENSITY = 1e-18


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

    def profile(self, formula: Formula) -> Array | float:
        """Return the values of one of the terms' `profiles`."""

    def derivative(self, axis: int) -> Array:
        """Return ∂ψ along an axis."""

    def momentum(self, axis: int, formula: Formula) -> Array:
        """Return ½(f p + p f)ψ, for p = −i∂ along an axis, and a profile f."""

    def laplacian(self) -> Array:
        """Return Δψ, along the problem's `projection` if it has one."""

    def convolve(self, term: "Term", values: Array) -> Array:
        """Convolve real values with the kernel that `term.kernel` gives, without images across walls."""

    def mean(self, field: Array) -> Array:
        """Return ⟨ψ|field|ψ⟩, or the share of it that the engine keeps for each point or device."""

    def overlap(self, action: Array) -> Array:
        """Return Re⟨ψ|action⟩, in the same way."""


class Spectrum(Protocol):
    """The wavevectors of an engine's convolutions, and kernels there that feel no images across walls."""

    @property
    def wavenumbers(self) -> Sequence[np.ndarray]:
        """Those along each axis, shaped to broadcast."""

    def squared_along(self, direction: np.ndarray) -> np.ndarray:
        """Return the square of the wavevector's part along a direction, as the transform of a real kernel."""

    def heat_integral(self, weight: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return the integral over t > 0 of weight(t)·exp(−k²t). With a weight of 1, that is 1/k²."""

    def radial(self, function: RadialFunction) -> np.ndarray:
        """Return the Fourier transform of a function of the distance."""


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
            raise InputError(
                f"problem.mixture.{key} needs two components: give a 2 × 2 beta or scattering_length. "
                "For any other number, use [[problem.coupling]]."
            )
        return value

    def profile(self, value: float | str, key: str, kind: Dimension) -> Formula:
        """Read a function of position, in the solver's units."""
        return read_profile(value, key, kind, self.settings.dimension, self.units, self.settings.constants)

    def refuse_formula(self, value: float | str, key: str, advice: str) -> None:
        """Refuse a function of position as the value of a key that takes a number, and say what to write instead."""
        try:
            depends_on_position = bool(self.profile(value, key, ENERGY).axes - {PARAMETER_AXIS})
        except InputError:
            return
        if depends_on_position:
            raise InputError(f'{key} = "{value}" cannot depend on the position. Write it as {advice}.')

    def refuse_projection(self, key: str) -> None:
        """Refuse a key that needs the axes of space, if the problem has others."""
        if self.settings.projection is not None:
            raise InputError(f"With problem.projection the axes are not those of space: leave out {key}.")


@dataclass(frozen=True, eq=False)
class Term:
    """One term of the energy. It also says what it needs of an engine, so that no other code has to know it by name.

    Its fields that are arrays are its `numbers`. All else about it shapes a compiled program. Any number that `read`
    takes from its inputs may be a `Varying`.
    """

    name: ClassVar[str]  # its line in the result
    order: ClassVar[int] = 0  # of the derivatives in it. A term with derivatives is linear in ψ.
    is_nonlocal: ClassVar[bool] = False  # whether it needs a convolution, and so has a `kernel`
    is_basic: ClassVar[bool] = False  # whether every problem has it
    is_kinetic: ClassVar[bool] = False  # whether it is the kinetic energy, of which a problem has one
    is_free: ClassVar[bool] = False  # whether it is −Δ/2m and no more, which a time step takes exactly
    is_trap: ClassVar[bool] = False  # whether it is V, which the engines count from a floor of their own

    @classmethod
    def read(cls, inputs: TermInputs) -> "Term | None":
        """Return the term in the solver's units, if the config has it."""
        raise NotImplementedError

    @classmethod
    def input_warnings(cls, inputs: TermInputs) -> list[str]:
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

    def diagonal(self, wave: Wave) -> Array | None:
        """Return the part of a term with derivatives that acts as a potential, for a preconditioner."""
        return None

    def kernel(self, spectrum: Spectrum) -> np.ndarray:
        """Return the Fourier transform of a non-local term's kernel: one, or one for each array that it convolves."""
        raise NotImplementedError

    def contact_equivalents(self, densities: np.ndarray, widths: np.ndarray | None) -> np.ndarray:
        """Return the least and the greatest number that a convolution acts as, in a shape (2, kernels, n).

        The cloud is a Gaussian with these widths or, without them, any that has one of the densities (n,).
        """
        raise NotImplementedError

    @property
    def is_linear_in_momentum(self) -> bool:
        """Whether it has first derivatives alone, and so favours a current."""
        return self.order == 1

    @property
    def has_varying_kernel(self) -> bool:
        """Whether, as it was `read`, its kernel depends on a parameter."""
        return False

    @property
    def convolutions(self) -> int:
        """The number of arrays that it convolves at once."""
        return 1 if self.is_nonlocal else 0

    @property
    def profiles(self) -> tuple[Formula, ...]:
        """The functions of position that it asks a wave for."""
        return ()

    @property
    def is_complex(self) -> bool:
        """Whether the ground state may need a phase because of it."""
        return False

    @property
    def allows_winding(self) -> bool:
        """Whether, if it is symmetric under turns, it keeps a state exp(imθ) times a real function."""
        return True

    @property
    def obeys_virial_theorem(self) -> bool:
        """Whether its energy follows `stretch_power`, or the density, when the cloud is stretched."""
        return not any(profile.axes for profile in self.profiles)

    @property
    def is_convex(self) -> bool:
        """Whether it is a convex function of the densities. If all terms are, the ground state is unique."""
        return False

    @property
    def exchanges(self) -> list[tuple[int, int]]:
        """The pairs of components between which it moves atoms, whatever their spin."""
        return []

    @property
    def stretch_power(self) -> int:
        """The p for which a term with derivatives falls as s^(−p) when the cloud is stretched by s."""
        return self.order

    @property
    def rotation_rates(self) -> np.ndarray:
        """The rate at which it turns each of the planes (x1, x2), (x3, x4), …"""
        return np.zeros(0)

    @property
    def vortex_planes(self) -> set[int]:
        """The numbers of those planes in which it may call for vortices."""
        return set(np.flatnonzero(self.rotation_rates).tolist())

    def centrifugal_potential(self, points: Array, masses: np.ndarray) -> Array | float:
        """Return what it takes away from V at points (n, d) for a cloud that follows it, of shape (components, n)."""
        return 0.0

    def further_potential(self, points: np.ndarray) -> np.ndarray | float:
        """Return what it adds to each component's V, in the same way, unless that is a constant."""
        return 0.0

    def vector_potential(self, points: np.ndarray) -> np.ndarray | float:
        """Return the A, of shape (d, n), that the gradient of the phase follows because of it."""
        return 0.0

    def with_atoms(self, factor: float) -> "Term":
        """Return the term for this multiple of the atoms, which may be 0.

        A term that is nonlinear in ψ must override it, and change nothing but its `numbers`, which stay arrays.
        """
        return self

    def dimension_reduced(self, axes: Sequence[int], center: np.ndarray, dilution: float) -> "Term | None":
        """Return the term for a cloud along these axes through `center`, with the density `dilution` across them."""
        return self.with_atoms(dilution)

    def respects(self, transformation: np.ndarray) -> bool:
        """Tell whether the term is unchanged by an orthogonal map (d, d) of space."""
        return all(is_invariant(profile, transformation) for profile in self.profiles)

    def check(self, domain: Domain) -> None:
        """Refuse a box in which the term has no meaning."""

    def check_points(self) -> None:
        """Refuse an engine that knows ψ at scattered points only, if that cannot evaluate the term."""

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


def like_psi(wave: Wave, numbers: Array | Sequence[complex]) -> Array:
    """Return real or complex numbers in the library and the precision of ψ."""
    array = wave.xp.asarray(numbers)
    least = np.complex64 if array.dtype.kind == "c" else np.float32
    return array.astype(np.promote_types(np.finfo(wave.psi.dtype).dtype, least))


def per_component(wave: Wave, numbers: Array | Sequence[complex]) -> Array:
    """Shape a number for each component so that it multiplies ψ."""
    return like_psi(wave, numbers).reshape((-1,) + (1,) * (wave.psi.ndim - 1))


def floored(wave: Wave, densities: Array) -> Array:
    """Raise densities to where a logarithm, a root or a quotient of them is safe."""
    return wave.xp.maximum(densities, LEAST_DENSITY if densities.itemsize > 4 else _LEAST_SINGLE_DENSITY)


def restoring_factor(wave: Wave) -> Array:
    """Return the factor on a product of two components that undoes the engine's division of ψ by a function."""
    squares = (wave.psi * wave.xp.conj(wave.psi)).real.sum(axis=0)
    return wave.total[0] / wave.xp.maximum(squares, np.finfo(squares.dtype).tiny)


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
