"""The inverse of the Hessian, on the changes of a state that keep its constraints and are no zero modes.

The solver is MINRES, from Paige and Saunders, "Solution of sparse indefinite systems of linear equations", so the
Hessian may have negative eigenvalues, as at a saddle. It is linear over the reals only, so all products are Re⟨·, ·⟩.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array
from dgpe.control import choose, while_loop
from dgpe.grid.discretisation.space import Space
from dgpe.grid.equation import Equation
from dgpe.grid.operators import Linearisation, apply_derivative_terms, evaluate_local_terms, hessian_product
from dgpe.grid.projections import allowed_part, odd_part, tangent_part
from dgpe.grid.solvers.preconditioner import Preconditioner, apply_preconditioner, preconditioner_at

TOLERANCE = 1e-11  # of the residual over the right side, in the preconditioner's norm
_MOST_ITERATIONS = 3000
_TINY = 1e-300

Operator = Callable[[Array], Array]


class Expansion(NamedTuple):
    """The energy to second order around a state that keeps the constraints."""

    at: Linearisation  # whose field has the chemical potentials taken off
    residual: Array  # Hψ − μψ
    multipliers: Array  # μ of each component
    normal_matrix: Array  # of the constraints
    preconditioner: Preconditioner
    zero_modes: tuple[Array, ...]  # orthonormal, and besides the phases

    def project(self, equation: Equation, field: Array) -> Array:
        """Return the part of a change that keeps the constraints, the symmetry and the phases, and has no zero mode."""
        field = allowed_part(equation, odd_part(equation, field))
        field = tangent_part(equation, self.at.psi, self.normal_matrix, field)
        for mode in self.zero_modes:
            field = field - product(equation.space, mode, field) * mode
        return field


def product(space: Space, first: Array, second: Array) -> Array:
    """Return Re⟨first, second⟩ over all components."""
    return space.total(space.real_dots(first, second).sum())


def expand(equation: Equation, psi: Array, zero_modes: Sequence[Array] = ()) -> Expansion:
    """Expand the energy around ψ.

    Args:
        zero_modes: Independent changes of ψ that cost nothing, such as its shift along a ring. The phases that go with
            the fixed populations are known already.
    """
    space = equation.space
    local = evaluate_local_terms(equation, psi, is_measured=False)
    linear_action = apply_derivative_terms(equation, psi)
    action = linear_action + local.action
    populations, overlaps, kinetic = space.total([space.real_dots(psi, one) for one in (psi, action, linear_action)])
    normal_matrix = equation.problem.constraints.normal_matrix(populations)
    multipliers = normal_matrix @ overlaps
    lowest_wave = min(np.pi / axis.length for axis in space.axes) ** 2
    expansion = Expansion(
        at=Linearisation(psi, local.field - space.per_component(multipliers)),
        residual=action - space.per_component(multipliers) * psi,
        multipliers=multipliers,
        normal_matrix=normal_matrix,
        preconditioner=preconditioner_at(equation, local, multipliers, abs(kinetic.sum()) + lowest_wave),
        zero_modes=(),
    )
    for mode in zero_modes:
        own_part = expansion.project(equation, mode)
        normalised = own_part / space.xp.sqrt(product(space, own_part, own_part))
        expansion = expansion._replace(zero_modes=(*expansion.zero_modes, normalised))
    return expansion


def linear_solve(equation: Equation, expansion: Expansion, right_side: Array, tolerance: float = TOLERANCE) -> Array:
    """Solve P(A − μ)δψ = P·`right_side` for δψ = Pδψ, where A is the Hessian and P the expansion's projection.

    The outcome is NaN if the solver does not converge, as when a zero mode has been left out. Its derivative in JAX
    is one more solve.
    """
    project = partial(expansion.project, equation)

    def apply(change: Array) -> Array:
        """It is the identity beside the range of P, which borders the Hessian to an operator with an inverse."""
        inside = project(change)
        return project(hessian_product(equation, expansion.at, inside)) + (change - inside)

    def precondition(field: Array) -> Array:
        return project(apply_preconditioner(equation, expansion.preconditioner, field, is_exact=True))

    def solve(field: Array) -> Array:
        inside = project(field)
        return _minres(equation.space, apply, precondition, inside, tolerance) + (field - inside)

    if equation.space.xp is np:
        return solve(project(right_side))
    return _differentiable(apply, solve, project(right_side))


def _differentiable(apply: Operator, solve: Operator, right_side: Array) -> Array:
    """Tell JAX that `solve` inverts `apply`, which is symmetric on the real and imaginary parts side by side."""
    from jax import lax
    from jax import numpy as jnp

    def parts(field: Array) -> Array:
        return jnp.stack([field.real, field.imag]) if jnp.iscomplexobj(right_side) else field

    def joined(array: Array) -> Array:
        return lax.complex(*array) if jnp.iscomplexobj(right_side) else array

    solution = lax.custom_linear_solve(
        lambda array: parts(apply(joined(array))),
        parts(right_side),
        lambda _, array: parts(solve(joined(array))),
        symmetric=True,
    )
    return joined(solution)


class _Iterate(NamedTuple):
    """Pairs hold a value of the iteration before, and then that of this one."""

    iterations: Array
    solution: Array
    lanczos: tuple[Array, Array]  # the vectors of the Lanczos process, of unit length in the preconditioner's norm
    preconditioned: Array  # the later of those
    coupling: Array  # between them
    directions: tuple[Array, Array]  # along which the solution moves
    cosines: tuple[Array, Array]  # of the rotations that make the tridiagonal matrix triangular
    sines: tuple[Array, Array]
    residual: Array  # its norm, with a sign


def _minres(space: Space, apply: Operator, precondition: Operator, right_side: Array, tolerance: float) -> Array:
    xp = space.xp

    def normalised(field: Array) -> tuple[Array, Array, Array]:
        preconditioned = precondition(field)
        length = xp.sqrt(abs(product(space, field, preconditioned)))
        return field / (length + _TINY), preconditioned / (length + _TINY), length

    def improved(now: _Iterate) -> _Iterate:
        image = apply(now.preconditioned)
        diagonal = product(space, now.preconditioned, image)
        vector, preconditioned, coupling = normalised(image - diagonal * now.lanczos[1] - now.coupling * now.lanczos[0])
        farther = now.sines[0] * now.coupling
        nearer = now.sines[1] * diagonal + now.cosines[0] * now.cosines[1] * now.coupling
        unrotated = now.cosines[1] * diagonal - now.cosines[0] * now.sines[1] * now.coupling
        pivot = xp.hypot(unrotated, coupling) + _TINY
        direction = (now.preconditioned - farther * now.directions[0] - nearer * now.directions[1]) / pivot
        return _Iterate(
            iterations=now.iterations + 1,
            solution=now.solution + unrotated / pivot * now.residual * direction,
            lanczos=(now.lanczos[1], vector),
            preconditioned=preconditioned,
            coupling=coupling,
            directions=(now.directions[1], direction),
            cosines=(now.cosines[1], unrotated / pivot),
            sines=(now.sines[1], coupling / pivot),
            residual=-coupling / pivot * now.residual,
        )

    def is_unsolved(now: _Iterate) -> Array:
        return xp.abs(now.residual) > tolerance * size

    vector, preconditioned, size = normalised(right_side)
    empty = 0 * right_side
    zero = xp.float64(0)
    one = xp.float64(1)
    first = _Iterate(zero, empty, (empty, vector), preconditioned, zero, (empty, empty), (one, one), (zero, zero), size)
    last = while_loop(xp, lambda now: is_unsolved(now) & (now.iterations < _MOST_ITERATIONS), improved, first)
    return last.solution * choose(xp, is_unsolved(last), np.nan, 1.0)
