"""The lowest eigenvectors of the Hessian A − μ at a state. For a linear equation those are the levels.

The method is that of Knyazev, "Toward the Optimal Preconditioned Eigensolver": each iteration chooses the best vectors
from the span of the present ones, their preconditioned residuals and their last changes. One program takes a round of
iterations, and hands on nothing but the vectors.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array, ArrayLibrary
from dgpe.control import while_loop
from dgpe.grid.core.linear_solve import Operator, expand
from dgpe.grid.equation import Equation
from dgpe.grid.operators import hessian_product
from dgpe.grid.projections import odd_part
from dgpe.grid.solvers.blocks import combined, each
from dgpe.grid.solvers.preconditioner import apply_preconditioner

_ITERATIONS = 16  # in a round. Each round begins with fresh products, and with the preconditioner of the new state.
_DEPENDENT = 1e-10  # the square of the share of a vector that the others do not span, below which it is left out
_RESTING = 0.1  # of its goal: the decrement below which a vector gets no correction


class Goals(NamedTuple):
    """A vector has converged if its decrement is below `least` + `share`·|eigenvalue|."""

    least: np.ndarray  # for each vector
    share: float = 0.0


class Eigenvalues(NamedTuple):
    """What a round has found, in rising order."""

    values: Array
    decrements: Array  # each residual's square in the preconditioner's norm: about the error of its value
    has_converged: Array  # whether all met their goals before the round began, and so with fresh products


class _Iterate(NamedTuple):
    """Each pair is a block, and the operator's image of it."""

    iterations: Array
    vectors: tuple[Array, Array]  # orthonormal
    changes: tuple[Array, Array]  # their part that came from outside the span of those before
    values: Array
    corrections: Array  # the preconditioned residuals
    decrements: Array


def improve_levels(equation: Equation, psi: Array, block: Array, goals: Goals) -> tuple[Array, Eigenvalues]:
    """The program of a round for a linear equation. The values are energies above the floor.

    ψ is any normalised state, and only shapes the preconditioner.
    """
    expansion = expand(equation, psi)
    at = expansion.at._replace(field=expansion.at.field + equation.space.per_component(expansion.multipliers))
    apply = partial(hessian_product, equation, at)
    precondition = partial(apply_preconditioner, equation, expansion.preconditioner)
    project = partial(odd_part, equation)
    return _round(equation, apply, precondition, project, equation.space.xp.asarray, block, goals)


def improve_curvatures(equation: Equation, psi: Array, block: Array, goals: Goals) -> tuple[Array, Eigenvalues]:
    """The program of a round for the changes of a stationary ψ that keep its norm and its phase."""
    expansion = expand(equation, psi)
    project = partial(expansion.project, equation)

    def apply(change: Array) -> Array:
        return project(hessian_product(equation, expansion.at, change))

    def precondition(residual: Array) -> Array:
        return project(apply_preconditioner(equation, expansion.preconditioner, residual))

    return _round(equation, apply, precondition, project, equation.space.xp.real, block, goals)


def _round(
    equation: Equation,
    apply: Operator,
    precondition: Operator,
    project: Operator,
    as_scalars: Callable[[Array], Array],
    block: Array,
    goals: Goals,
) -> tuple[Array, Eigenvalues]:
    """`as_scalars` takes the real part of the inner products, for an operator that is linear over the reals only."""
    space = equation.space
    xp = space.xp
    count = len(goals.least)
    every = xp.ones(count, bool)

    def overlaps(first: Array, second: Array) -> Array:
        left, right = (one.reshape(len(one) // equation.problem.components, -1) for one in (first, second))
        return space.total(as_scalars(space.basis.cell * (left.conj() @ right.T)))

    def shortfalls(now: _Iterate) -> Array:
        return now.decrements / (goals.least + goals.share * xp.abs(now.values))

    def best_within(iterations: Array, span: Array, images: Array) -> _Iterate:
        values, coefficients = _lowest_combinations(xp, overlaps(span, span), overlaps(span, images), count)
        vectors = (combined(span, coefficients), combined(images, coefficients))
        of_others = coefficients * (np.arange(len(coefficients)) >= count)[:, None]
        changes = (combined(span, of_others), combined(images, of_others))
        residuals = vectors[1] - space.per_component(xp.repeat(values, equation.problem.components)) * vectors[0]
        corrections = each(equation, precondition, residuals, every)
        decrements = space.total(space.real_dots(residuals, corrections).reshape(count, -1).sum(axis=1))
        return _Iterate(iterations, vectors, changes, values, corrections, xp.abs(decrements))

    def improved(now: _Iterate) -> _Iterate:
        is_wanted = shortfalls(now) > _RESTING
        corrections = space.per_component(xp.repeat(1.0 * is_wanted, equation.problem.components)) * now.corrections
        corrections -= combined(now.vectors[0], overlaps(now.vectors[0], corrections))
        pair = (corrections, each(equation, apply, corrections, is_wanted))
        return best_within(now.iterations + 1, *map(xp.concatenate, zip(now.vectors, pair, now.changes)))

    def goes_on(now: _Iterate) -> Array:
        return (shortfalls(now).max() > 1) & (now.iterations < _ITERATIONS)

    block = each(equation, project, block, every)
    first = best_within(xp.int64(0), block, each(equation, apply, block, every))
    last = while_loop(xp, goes_on, improved, first)
    return last.vectors[0], Eigenvalues(last.values, last.decrements, shortfalls(first).max() <= 1)


def _lowest_combinations(xp: ArrayLibrary, gram: Array, operator: Array, count: int) -> tuple[Array, Array]:
    """Solve operator·c = λ gram·c. Directions that hardly exist are given a high λ, which keeps all shapes fixed."""
    squares = xp.diagonal(gram).real
    scales = (squares > 0) / xp.sqrt(xp.maximum(squares, 1e-300))
    shares, directions = xp.linalg.eigh(scales[:, None] * gram * scales)
    is_kept = shares > _DEPENDENT
    basis = scales[:, None] * directions * is_kept / xp.sqrt(xp.maximum(shares, _DEPENDENT))
    projected = basis.conj().T @ operator @ basis
    ceiling = 2 * xp.abs(projected).sum(axis=0).max()
    values, vectors = xp.linalg.eigh((projected + projected.conj().T) / 2 + xp.diag(ceiling * ~is_kept))
    return values[:count], basis @ vectors[:, :count]


def with_noise(equation: Equation, block: Array | None, kept: int, count: int, is_complex: bool, seed: int) -> Array:
    """Return a block of so many vectors: the first `kept` of this one, and then noise.

    Noise has a part along every eigenvector, so that none is skipped. It does not depend on the devices.
    """
    basis = equation.space.basis
    shape = (1 + is_complex, count * equation.problem.components, *basis.shape[1:])

    def on_rows(rows: slice) -> np.ndarray:
        if len(basis.shape) == 1:
            parts = np.random.default_rng(seed).standard_normal((*shape, *basis.shape))[..., rows]
        else:
            draws = (np.random.default_rng([seed, row]).standard_normal(shape) for row in range(rows.start, rows.stop))
            parts = np.stack(list(draws), axis=2)
        return parts[0] + 1j * parts[1] if is_complex else parts[0]

    noise = equation.space.build(on_rows)
    return noise if block is None else equation.run(_in_front, block, noise, np.zeros(kept))[0]


def _in_front(equation: Equation, block: Array, noise: Array, of_kept: Array) -> tuple[Array, None]:
    rows = len(of_kept) * equation.problem.components
    return equation.space.xp.concatenate([block[:rows], noise[rows:]]), None


def vector_of(equation: Equation, block: Array, number: int) -> Array:
    """Return one vector of a block."""
    return equation.run(_picked, block, np.array(number))[0]


def _picked(equation: Equation, block: Array, number: Array) -> tuple[Array, None]:
    return block.reshape(-1, equation.problem.components, *block.shape[1:])[number], None
