"""A solution of Hψ = μψ by Newton's method, which finds the one near its guess, be that a minimum or a saddle."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from dgpe.arrays import Array
from dgpe.control import choose, while_loop
from dgpe.grid.core.linear_solve import expand, linear_solve, product
from dgpe.grid.equation import Equation, Numbers
from dgpe.grid.projections import allowed_part, normalised, odd_part

_MOST_STEPS = 40
_LONGEST_STEP = 0.3  # in the norm of ψ, so that a poor guess does not leap to a far solution
_LAST_STEP = 1e-9  # after which the error is at round-off
_STEP_TOLERANCE = 1e-6  # of each step's linear solve

# Gives the changes of a state that cost nothing. See `linear_solve.expand`.
ZeroModes = Callable[[Equation, Array], Sequence[Array]]


def _none(equation: Equation, psi: Array) -> Sequence[Array]:
    return ()


def stationary(equation: Equation, guess: Array, zero_modes: ZeroModes = _none) -> Array:
    """Return the stationary state near a guess, with the problem's constraints, or NaN if there seems to be none.

    JAX differentiates it by the equation's numbers with one linear solve, however many steps it took.
    """
    if equation.space.xp is np:
        return _newton(equation, guess, zero_modes)
    import jax

    @jax.custom_jvp
    def solve(numbers: Numbers, guess: Array) -> Array:
        return _newton(equation.with_numbers(numbers), guess, zero_modes)

    def residual(psi: Array, numbers: Numbers) -> Array:
        return expand(equation.with_numbers(numbers), psi).residual

    @solve.defjvp
    def with_change(arguments: tuple[Numbers, Array], changes: tuple[Numbers, Array]) -> tuple[Array, Array]:
        psi = solve(*arguments)
        member = equation.with_numbers(arguments[0])
        force = jax.jvp(partial(residual, psi), arguments[:1], changes[:1])[1]
        return psi, -linear_solve(member, expand(member, psi, zero_modes(member, psi)), force)

    return solve(equation.numbers, guess)


def newton_step(equation: Equation, psi: Array, zero_modes: Sequence[Array], tolerance: float) -> tuple[Array, Array]:
    """Return ψ after one step, whose linear solve has this tolerance, and the step's length before it is limited."""
    xp = equation.space.xp
    expansion = expand(equation, psi, zero_modes)
    step = linear_solve(equation, expansion, expansion.residual, tolerance)
    length = xp.sqrt(product(equation.space, step, step))
    return normalised(equation, psi - _LONGEST_STEP / xp.maximum(length, _LONGEST_STEP) * step), length


def _newton(equation: Equation, guess: Array, zero_modes: ZeroModes) -> Array:
    xp = equation.space.xp

    def improved(now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, psi, _ = now
        return count + 1, *newton_step(equation, psi, zero_modes(equation, psi), _STEP_TOLERANCE)

    first = (xp.int64(0), normalised(equation, allowed_part(equation, odd_part(equation, guess))), xp.float64(1))
    _, psi, length = while_loop(xp, lambda now: (now[2] > _LAST_STEP) & (now[0] < _MOST_STEPS), improved, first)
    return psi * choose(xp, length <= _LAST_STEP, 1.0, np.nan)
