"""The network's first pattern, where a state could have several: vortices, stripes, domains, or the components' signs.

Descent does not change a pattern, so it is taken from the grid's search over starts. Above three dimensions that search
is made in a plane, with a Gaussian along all other axes, whose width follows the density.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from dgpe.arrays import Potential
from dgpe.config.schema import Scales
from dgpe.errors import InputError
from dgpe.grid.ground_state.serial import solve_serial
from dgpe.grid.ground_state.stored import GridState
from dgpe.model.approximations.transverse_width import TransverseWidth
from dgpe.model.domain import Domain
from dgpe.model.guess import Guess
from dgpe.model.problem import Problem

_TOLERANCE = 1e-7
_NONE_FOUND = (
    "The network takes its initial state from a small grid, which has found no state: the cloud collapses, or needs a "
    'larger one. Give run.guess or, for d ≤ 4, set run.engine = "grid".'
)


def find_pattern(problem: Problem, scales: Scales, seed: int, first: Guess | None) -> Guess:
    """Search for the lowest pattern on a small grid. `first` is one of the starts."""
    if problem.dimension <= 3:
        solution = solve_serial(
            replace(problem, limits=None), _TOLERANCE, (lambda: first) if first else None, seed=seed
        )
        if solution:
            return partial(_in_chunks, solution.state)
    if first:
        return first
    if problem.dimension <= 2:
        raise InputError(_NONE_FOUND)
    center = np.array(scales.center)
    widths = np.sqrt(np.diag(scales.covariance))
    parts = []
    for axes in _planes(problem, center, widths):
        solution = solve_serial(_reduced(problem, axes, center, widths), _TOLERANCE, None, seed=seed)
        if solution is None:
            raise InputError(_NONE_FOUND)
        parts.append((axes, solution.state))
    others = [axis for axis in range(problem.dimension) if all(axis not in axes for axes, _ in parts)]
    odd = [axis for axis in problem.constraints.odd if axis in others]
    steps = 2 * np.pi / problem.domain.lengths
    drift = problem.vector_potential(center[None])[:, 0]
    drift = np.where(problem.domain.periodic, steps * np.round(drift / steps), drift)[others]

    def guess(points: np.ndarray) -> np.ndarray:
        offsets = problem.domain.shortest(points - center)
        values = np.exp(-((offsets / widths)[:, others] ** 2).sum(axis=1) / 4) * offsets[:, odd].prod(axis=1)
        if drift.any():
            values = values * np.exp(1j * offsets[:, others] @ drift)
        return values * np.prod([_in_chunks(state, points[:, axes]) for axes, state in parts], axis=0)

    return guess


def _in_chunks(state: GridState, points: np.ndarray) -> np.ndarray:
    chunks = [state.psi(points[start : start + state.chunk]) for start in range(0, len(points), state.chunk)]
    return np.concatenate(chunks).T * state.domain.contains(points)


def _planes(problem: Problem, center: np.ndarray, widths: np.ndarray) -> list[list[int]]:
    """Return the planes with vortices, or else two axes: with currents, along which the traps differ most, or wide."""
    if planes := (0,) if problem.constraints.winding is not None else problem.vortex_planes:
        return [[2 * plane, 2 * plane + 1] for plane in planes]
    values = problem.raw_values(np.vstack([center, center + np.diag(widths), center - np.diag(widths)]))
    contrast = np.ptp(values[:, 1:] - values[:, :1], axis=0).reshape(2, -1).max(axis=0)
    order = np.lexsort((-widths.round(2), -contrast.round(6), ~problem.profile_axes, ~problem.current_axes))
    return [sorted(order[:2].tolist())]


def _reduced(problem: Problem, axes: list[int], center: np.ndarray, widths: np.ndarray) -> Problem:
    """Return the problem along these axes alone, for a Gaussian of these widths along the others."""
    box = problem.domain
    constraints = problem.constraints
    # ∫ρ² of the Gaussian along the other axes.
    dilution = float(np.prod(1 / np.minimum(2 * np.pi**0.5 * np.delete(widths, axes), np.delete(box.lengths, axes))))

    def restricted(potential: Potential) -> Potential:
        embedding = np.eye(problem.dimension)[axes]
        return lambda xp, points: potential(xp, center + (points - center[axes]) @ embedding)

    terms = [reduced for term in problem.terms if (reduced := term.dimension_reduced(axes, center, dilution))]
    values = problem.raw_values(np.vstack([center, center + np.diag(widths), center - np.diag(widths)])).mean(axis=0)
    rises = np.delete(values[1:].reshape(2, -1).mean(axis=0) - values[0], axes)
    trapped = (rises > 0) & ~np.delete(box.periodic, axes)
    if trapped.any() and not problem.attracts:
        kinetic = np.mean(1 / problem.masses) / 8 * (np.delete(widths, axes)[trapped] ** -2).sum()
        terms.append(
            TransverseWidth(tuple(terms), problem.components, int(trapped.sum()), kinetic, rises[trapped].sum())
        )
    return replace(
        problem,
        domain=Domain(box.lower[axes], box.upper[axes], box.periodic[axes]),
        limits=None,
        barriers=(),
        given_potentials=tuple(map(restricted, problem.potentials)),
        terms=tuple(terms),
        constraints=replace(constraints, odd=tuple(axes.index(axis) for axis in constraints.odd if axis in axes)),
        projection=None,
    )
