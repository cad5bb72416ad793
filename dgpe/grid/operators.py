"""The energy, Hψ and the exact Hessian product on a grid.

Each is a pure function of ψ and of the equation's `numbers`. They run on NumPy as they are. With a JAX space they can
be jitted, differentiated and looped over, and with a sharded one they work on slabs, inside `Equation.run`.

Fields have the shape (components, *grid), and may be real or complex. Energies count from the equation's `floor`.
Nothing here knows of constraints or symmetries: see `projections` for those.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array
from dgpe.formulas.parser import Formula
from dgpe.grid.discretisation import convolution
from dgpe.grid.discretisation.comoving import Comoving
from dgpe.grid.equation import Equation
from dgpe.model.terms.base import Term, add

_NOT_MEASURED = np.zeros(())


def _is_mirrored(term: Term, dimension: int) -> bool:
    return all(term.respects(np.diag(signs)) for signs in 1 - 2 * np.eye(dimension))


class GridWave:
    """A field as the terms see it: the grid's `Wave`. Unless it `is_measured`, the terms' energies are skipped.

    In `Comoving` coordinates the field is φ. Densities, positions and derivatives are still those of the laboratory.
    """

    def __init__(self, equation: Equation, psi: Array, is_measured: bool = True) -> None:
        self.space = equation.space
        self.xp = equation.space.xp
        self.psi = psi
        self.comoving = equation.numbers.comoving
        self.inside = equation.problem.inside
        self._masses = equation.problem.masses
        self._numbers = equation.numbers
        self._profiles = equation.problem.profiles
        self._is_measured = is_measured

    @cached_property
    def density(self) -> Array:
        squares = self.psi.real**2 + self.psi.imag**2 if self.psi.dtype.kind == "c" else self.psi * self.psi
        return squares * (1 / self.comoving.volume) if self.comoving else squares

    @cached_property
    def total(self) -> Array:
        return self.density if len(self.psi) == 1 else self.density.sum(axis=0, keepdims=True)

    def potential(self) -> Array:
        return self._numbers.potential

    def coordinate(self, axis: int) -> Array:
        return self.comoving.position(axis, self._line(axis)) if self.comoving else self._line(axis)

    def _line(self, axis: int) -> Array:
        return self.space.line(self.space.axes[axis].points, axis)

    def _phase_gradient(self, comoving: Comoving, axis: int) -> Array:
        return self.space.per_component(self._masses) * comoving.flow(axis, self._line(axis))

    def _first_derivative(self, field: Array, axis: int) -> Array:
        slope = self.space.apply("first", field, axis)
        if self.comoving is None:
            return slope
        return slope / self.comoving.scales[axis] + 1j * self._phase_gradient(self.comoving, axis) * field

    def _second_derivative(self, axis: int) -> Array:
        curvature = self.space.apply("second", self.psi, axis)
        if self.comoving is None:
            return curvature
        scale = self.comoving.scales[axis]
        k = self._phase_gradient(self.comoving, axis)
        k_slope = self.space.per_component(self._masses) * (self.comoving.scale_rates[axis] / scale)
        return curvature / scale**2 + 2j * k * self.derivative(axis) + (k**2 + 1j * k_slope) * self.psi

    def profile(self, formula: Formula) -> Array | float:
        return self._numbers.profiles[self._profiles.index(formula)] if formula.axes else formula.tree

    def derivative(self, axis: int) -> Array:
        return self._first_derivative(self.psi, axis)

    def momentum(self, axis: int, formula: Formula) -> Array:
        values = self.profile(formula)
        if axis not in formula.axes:
            return -1j * values * self.derivative(axis)
        return -0.5j * (values * self.derivative(axis) + self._first_derivative(values * self.psi, axis))

    def laplacian(self) -> Array:
        if self._numbers.projected_square is not None:
            return -self.space.convolved(self._numbers.projected_square, self.psi, self.space.basis.shape)
        return add(map(self._second_derivative, range(len(self.space.axes))))

    def convolve(self, term: Term, values: Array) -> Array:
        basis = self.space.basis
        kernel = self._numbers.kernels[term.name]
        sizes = convolution.transform_sizes(basis)
        if self.xp is np and convolution.has_short_axes(basis) and _is_mirrored(term, len(sizes)):
            return convolution.mirrored_convolution(np.asarray(kernel), np.asarray(self.space.rounded(values)), sizes)
        return self.space.convolved(kernel, values, sizes)

    def mean(self, field: Array) -> Array:
        if not self._is_measured:
            return _NOT_MEASURED
        density = self.total if len(field) == 1 else self.density
        if field.shape != density.shape:
            field = self.xp.broadcast_to(field, density.shape)
        mean = self.space.dots(self._windowed(density), field).sum()
        return mean * self.comoving.volume if self.comoving else mean

    def overlap(self, action: Array) -> Array:
        return self.space.real_dots(self._windowed(self.psi), action).sum() if self._is_measured else _NOT_MEASURED

    def _windowed(self, field: Array) -> Array:
        return field * self.space.product_of(self.space.basis.shares_in(self.inside)) if self.inside else field

    def cropped(self, field: Array) -> Array:
        """Set a field to zero at the points beyond an open box."""
        return field * self.space.product_of(self.space.basis.points_in(self.inside)) if self.inside else field


class LocalTerms(NamedTuple):
    """The terms without derivatives, for one ψ."""

    energies: list[Array]  # this part's share of each
    action: Array  # their share of Hψ
    field: Array  # the part of that which multiplies ψ
    wave: GridWave


class Linearisation(NamedTuple):
    """What every Hessian product at one ψ needs."""

    psi: Array
    field: Array  # the mean field, with V


def apply_derivative_terms(equation: Equation, psi: Array) -> Array:
    """Return the share of Hψ that comes from the terms with derivatives. It is linear in ψ."""
    wave = GridWave(equation, psi, is_measured=False)
    return equation.space.rounded(add(term(wave).action for term in equation.derivative_terms))


def evaluate_local_terms(equation: Equation, psi: Array, is_measured: bool = True) -> LocalTerms:
    """Evaluate the terms without derivatives, and their energies if `is_measured`."""
    wave = GridWave(equation, psi, is_measured)
    values = [term(wave) for term in equation.local_terms]
    field = equation.space.rounded(add(value.field for value in values))
    action = equation.space.rounded(add([field * psi, *(value.action for value in values)]))
    return LocalTerms([value.energy for value in values], action, field, wave)


def energy(equation: Equation, psi: Array) -> Array:
    """Return E(ψ), the sum of all terms. ψ is taken as it is, whatever its norm."""
    wave = GridWave(equation, psi)
    return equation.space.total(add(term(wave).energy for term in equation.terms))


def apply_hamiltonian(equation: Equation, psi: Array) -> Array:
    """Return Hψ = δE/δψ̄, so that E(ψ + δψ) = E(ψ) + 2 Re⟨δψ, Hψ⟩ to first order."""
    return apply_derivative_terms(equation, psi) + evaluate_local_terms(equation, psi, is_measured=False).action


def linearise(equation: Equation, psi: Array) -> Linearisation:
    """Prepare for Hessian products at ψ."""
    wave = GridWave(equation, psi, is_measured=False)
    return Linearisation(psi, add(term(wave).field for term in equation.local_terms))


def hessian_product(equation: Equation, at: Linearisation, change: Array) -> Array:
    """Return Aδψ, the exact derivative of Hψ along δψ = `change`. The energy's second order is Re⟨δψ, Aδψ⟩.

    For one component with contact interaction, Aδψ = (−½Δ + V + 2β|ψ|²)δψ + βψ² δψ̄. So A is linear over the reals
    only. The change may be complex where ψ is real, and need not have the symmetry of ψ.
    """
    wave = GridWave(equation, at.psi, is_measured=False)
    change_wave = GridWave(equation, change, is_measured=False)
    variations = [term.variation(wave, change_wave) for term in equation.terms]
    field_change = add(variation.field for variation in variations)
    actions = (variation.action for variation in variations)
    return equation.space.rounded(add([at.field * change, field_change * at.psi, *actions]))
