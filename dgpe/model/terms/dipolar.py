"""The interaction of dipoles that all point the same way."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dgpe.arrays import Array
from dgpe.errors import InputError
from dgpe.formulas.varying import varies
from dgpe.model.terms.base import (
    Spectrum,
    Term,
    TermInputs,
    TermValue,
    TermVariation,
    Wave,
    density_change,
    per_component,
)
from dgpe.units.laboratory import Laboratory, symmetric
from dgpe.units.quantities import quantity
from dgpe.units.user import NEEDS_LABORATORY

# a_dd in Bohr radii, per u of mass: it is μ₀μ²m/12πħ², with μ = 6, 9.93 and 6.98 Bohr magnetons.
_LENGTH_PER_MASS = {"Cr": 0.2912, "Dy": 130.8 / 163.9291819, "Er": 0.3941}
_KEY = "problem.dipolar"


def dipolar_strength(inputs: TermInputs) -> np.ndarray:
    """Return λ in the solver's units: a number if it acts on the total density, and else a matrix. It may be 0."""
    table = inputs.settings.dipolar
    laboratory = inputs.units.laboratory
    components = len(inputs.masses)
    if table is None:
        return np.zeros(())
    if laboratory and table.strength is not None:
        raise InputError(f'In laboratory units, give {_KEY}.length, such as "130.8 a0", in place of {_KEY}.strength.')
    if laboratory:
        return _of_lengths(table.length, laboratory)
    if table.strength is None or table.length is not None:
        raise InputError(f"Give {_KEY}.strength. {_KEY}.length {NEEDS_LABORATORY}.")
    if isinstance(table.strength, list) and len(table.strength) != components:
        raise InputError(f"{_KEY}.strength must be a number, or have a row for each of the {components} component(s).")
    matrix = symmetric(table.strength if isinstance(table.strength, list) else [[table.strength]], f"{_KEY}.strength")
    return matrix if len(matrix) > 1 else np.array(matrix.item())


def _of_lengths(given: str | list[str] | None, laboratory: Laboratory) -> np.ndarray:
    """λⱼₖ = 4πN √(aⱼaₖ/mⱼmₖ)."""
    count = len(laboratory.masses)
    texts = _usual_lengths(laboratory) if given is None else [given] if isinstance(given, str) else given
    lengths = np.array([quantity(text, "m", f"{_KEY}.length", "130.8 a0") for text in texts]) / laboratory.length
    are_alike = (laboratory.masses == laboratory.masses[0]).all()
    if len(lengths) != count and (len(lengths) != 1 or (lengths.any() and not are_alike)):
        raise InputError(
            f"{_KEY}.length needs an entry for each of the {count} component(s), such as "
            '["130.8 a0", "0 a0"], unless they are of one species.'
        )
    if not lengths.any() or (are_alike and (lengths == lengths[0]).all()):
        return np.array(4 * np.pi * laboratory.atoms * lengths[0])
    if lengths.min() < 0:
        raise InputError(f"{_KEY}.length must have no negative entry. For dipoles that oppose, give beta and strength.")
    moments = (lengths / laboratory.masses) ** 0.5
    return 4 * np.pi * laboratory.atoms * np.outer(moments, moments)


def _usual_lengths(laboratory: Laboratory) -> list[str]:
    """The species that are not strongly magnetic have none."""
    if not any(name[:2] in _LENGTH_PER_MASS for name in laboratory.species):
        raise InputError(f'{_KEY}.length is missing, such as "130.8 a0". Only Cr, Dy and Er have a default.')
    in_u = laboratory.masses * laboratory.mass / quantity("1 u", "kg", _KEY, "")
    return [f"{_LENGTH_PER_MASS.get(name[:2], 0) * mass:.1f} a0" for name, mass in zip(laboratory.species, in_u)]


@dataclass(frozen=True, eq=False)
class Dipolar(Term):
    """½ Σ λⱼₖ ∫ρⱼ (U∗ρₖ), where the Fourier transform of U is 3cos²θ − 1, with θ measured from the dipoles.

    In 1D and 2D that is integrated over the wavenumbers q of the frozen axes, with the weight exp(−q²σ²)/2π.
    """

    strength: np.ndarray  # λ: a number if it acts on the total density, and else (components, components)
    axis: np.ndarray  # the direction of the dipoles in 3D, of unit length
    # σ² of each frozen axis, the mean of two components' variances: one row, or one for each pair of components.
    variances: np.ndarray | None = None

    name = "dipolar"
    is_nonlocal = True

    @classmethod
    def read(cls, inputs: TermInputs) -> Term | None:
        table = inputs.settings.dipolar
        laboratory = inputs.units.laboratory
        if table is None:
            return None
        strength = dipolar_strength(inputs)
        if inputs.settings.dimension != 3 and not strength.any():
            return None
        if inputs.settings.dimension != 3 and laboratory is None:
            raise InputError(
                f"[{_KEY}] needs dimension = 3 or, in 1D and 2D, laboratory units, whose trap_frequencies give the "
                "widths of the frozen axes. For a model of your own, use problem.pair_potential."
            )
        if len(table.axis) != 3 or not any(table.axis):
            raise InputError(f"{_KEY}.axis must be three numbers that are not all zero, such as [0, 0, 1].")
        inputs.refuse_projection(f"[{_KEY}]")
        axis = np.array(table.axis) / np.dot(table.axis, table.axis) ** 0.5
        if laboratory is None or not laboratory.frozen.size:
            return cls(strength, axis)
        laboratory.check_frozen()
        own = 1 / (2 * laboratory.masses[:, None] * laboratory.frozen)
        if (own == own[0]).all():
            return cls(strength, axis, own[:1])
        of_pairs = (own[:, None] + own) / 2
        return cls(np.full((len(own),) * 2, strength), axis, of_pairs.reshape(len(own) ** 2, -1))

    @classmethod
    def input_warnings(cls, inputs: TermInputs) -> list[str]:
        species = inputs.units.laboratory.species if inputs.units.laboratory else []
        magnetic = [name for name in species if name[:2] in _LENGTH_PER_MASS]
        if not magnetic or inputs.settings.dipolar is not None:
            return []
        also = ", in problem.lhy too" if inputs.settings.lhy else ""
        return [
            f"{magnetic[0]} is strongly magnetic, but this solves it without dipoles{also}. To include them, add an "
            'empty table [problem.dipolar]. If that is meant, give the table length = "0 a0".'
        ]

    @property
    def _frozen(self) -> np.ndarray:
        return np.zeros((1, 0)) if self.variances is None else self.variances

    def _field(self, wave: Wave, densities: Array) -> Array:
        xp = wave.xp
        count = len(densities)
        if not self.strength.ndim:
            return wave.convolve(
                self, self.strength * (densities.sum(axis=0, keepdims=True) if count > 1 else densities)
            )
        if len(self._frozen) == 1:
            return wave.convolve(self, xp.tensordot(self.strength, densities, 1))
        of_pairs = per_component(wave, self.strength.ravel()) * xp.concatenate([densities] * count)
        return wave.convolve(self, of_pairs).reshape(count, *densities.shape).sum(axis=1)

    def __call__(self, wave: Wave) -> TermValue:
        field = self._field(wave, wave.density)
        return TermValue(wave.mean(field) / 2, field)

    def variation(self, wave: Wave, change: Wave) -> TermVariation:
        return TermVariation(self._field(wave, density_change(wave, change)))

    def kernel(self, spectrum: Spectrum) -> np.ndarray:
        """With 1/(k² + q²) = ∫exp(−(k² + q²)t) dt, the integral over q is that of a Gaussian."""
        dimension = len(spectrum.wavenumbers)
        along_dipoles = spectrum.squared_along(self.axis[:dimension])
        kernels = []
        for variances in self._frozen:
            cosines = along_dipoles * spectrum.heat_integral(partial(_overlap, variances))
            if self.axis[dimension:].any():
                cosines = cosines + spectrum.heat_integral(partial(_across, variances, self.axis[dimension:]))
            kernels.append(3 * cosines - _overlap(variances, np.zeros(1)).item())
        return np.array(kernels)

    def contact_equivalents(self, densities: np.ndarray, widths: np.ndarray | None) -> np.ndarray:
        dilutions = np.array([_overlap(variances, np.zeros(1)) for variances in self._frozen])
        if widths is None:
            return np.array([-dilutions, 2 * dilutions])
        normals = np.random.default_rng(0).normal(size=(3, 4096))
        k = normals / np.array([[*widths, *np.sqrt(variances)] for variances in self._frozen])[..., None]
        means = (3 * (self.axis @ k) ** 2 / (k**2).sum(axis=1) - 1).mean(axis=1, keepdims=True)
        return np.array([means * dilutions] * 2)

    @property
    def has_varying_kernel(self) -> bool:
        return varies(self.axis) or varies(self._frozen)

    @property
    def convolutions(self) -> int:
        return max(len(self._frozen), len(np.atleast_1d(self.strength)))

    @property
    def obeys_virial_theorem(self) -> bool:
        return self.variances is None

    def with_atoms(self, factor: float) -> Term:
        return replace(self, strength=np.asarray(factor * self.strength))

    def respects(self, transformation: np.ndarray) -> bool:
        axis = self.axis[: len(transformation)]
        return bool(abs(axis @ transformation @ axis) >= axis @ axis - 1e-12 or not self.strength.any())

    def check_points(self) -> None:
        raise InputError("The network cannot solve a dipolar problem.")


def _overlap(variances: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Integrate exp(−q²(σ² + t))/2π over each frozen axis."""
    return (4 * np.pi * (variances[:, None] + times)).prod(axis=0) ** -0.5


def _across(variances: np.ndarray, direction: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Integrate that times the square of q along the dipoles."""
    return _overlap(variances, times) * (direction**2 @ (0.5 / (variances[:, None] + times)))
