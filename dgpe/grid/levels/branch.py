"""Following a level as the interactions rise from zero, in strides of the number of atoms.

Newton's method may land on another branch that lies near, as where a slight asymmetry has broken up a bifurcation. The
two then differ in the number of the Hessian's negative eigenvalues. So a stride over which that number changes is
shortened, until either the branch bends away or the stride is so short that it has passed a true bifurcation.
"""

from itertools import count
from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.core.linear_solve import expand, linear_solve, product
from dgpe.grid.equation import Equation
from dgpe.grid.ground_state.descent_state import LevelProgress, Outcome
from dgpe.grid.levels.eigenvectors import Goals, improve_curvatures, with_noise
from dgpe.grid.projections import normalised
from dgpe.grid.solvers.newton import STEP_TOLERANCE, take_step
from dgpe.model.terms.base import TermNumbers

STRIDE_GOAL = 1e-4  # of Newton's last step, on the way. The error after it is about its square.
_LONGEST_MOVE = 0.2  # of ψ along the tangent
_AIMED_MOVE = 0.13
_BEND = 0.5  # of the move along the tangent: the longest way back to the branch, beyond which ψ may have found another
_AIMED_BEND = 0.25
_LEAST_FACTOR_FOR_BEND = 0.25  # on the stride: a correction that has failed overstates the bend
_MOST_FACTOR_AFTER_FAILURE = 0.5
_MOST_CORRECTIONS = 7
_STRIDE_FACTORS = (1e-3, 3.0)  # the least and the most, from one stride to the next
_BIFURCATION_WIDTH = 5e-4  # of the atoms: an asymmetry that bends the branch within less than this counts as none
_LEAST_CHANGE = 1e-8  # of a curvature across that width, over the scale. Nearer to zero, round-off would bend it.
_UPRIGHT = 10  # the move of ψ over the relative change of the atoms
_SHORTEST_STRIDE = 1e-5  # of the atoms. If even this fails, the branch has ended.
_FEWEST_ATOMS = 1e-12
_APPROACH = 0.9  # of the way to where an eigenvalue is expected to vanish
_POSITIVE_CURVATURES = 3  # that are kept besides the negative ones
_CURVATURE_SHARE = 1e-2  # to which those are found
_ROUND_OFF = 1e-13  # of a curvature, over the scale
_MOST_ROUNDS = 30


class Correction(NamedTuple):
    """What Newton's method has made of a state."""

    psi: Array | None  # None if it has not closed in on a solution near by
    moves: list[float]  # the length of each step


class Curvatures(NamedTuple):
    """The Hessian's lowest eigenvalues, of which the last is positive, and the block of their vectors."""

    values: np.ndarray
    block: Array


def with_atoms(equation: Equation, atoms: float) -> Equation:
    """Return the equation for a share of the atoms. It has the same tables and programs."""
    terms = tuple(term.with_atoms(atoms).numbers() for term in equation.problem.terms)
    return equation.with_numbers(equation.numbers._replace(terms=terms))


def _along_tangent(equation: Equation, psi: Array, terms: tuple[TermNumbers, ...]) -> tuple[Array, Array]:
    """The Hessian is that on the branch. Beside it, the soft modes of solitons and vortices would be far off."""
    ahead = equation.with_numbers(equation.numbers._replace(terms=terms))
    change = linear_solve(equation, expand(equation, psi), expand(ahead, psi).residual, STEP_TOLERANCE)
    return normalised(equation, psi - change), equation.space.xp.sqrt(product(equation.space, change, change))


def stride_from(equation: Equation, psi: Array, ahead: Equation) -> Correction:
    """Go along the branch's tangent at a solution, and from there to the solution of the equation `ahead`."""
    with np.errstate(all="ignore"):
        predicted, move = equation.run(_along_tangent, psi, ahead.numbers.terms)
    if not move < _LONGEST_MOVE:
        return Correction(None, [float(move)])
    correction = corrected(ahead, predicted, STRIDE_GOAL, _BEND * float(move) + STRIDE_GOAL)
    return correction._replace(moves=[float(move), *correction.moves])


def corrected(equation: Equation, psi: Array, goal: float, longest: float = _LONGEST_MOVE) -> Correction:
    """Take Newton steps until one is shorter than the goal, unless they are many or add up to more than `longest`."""
    moves: list[float] = []
    while not moves or moves[-1] > goal:
        psi, move = take_step(equation, psi)
        moves.append(move)
        if not sum(moves) < longest or len(moves) > _MOST_CORRECTIONS:
            return Correction(None, moves)
    return Correction(psi, moves)


def curvatures_at(equation: Equation, psi: Array, block: Array | None, scale: float, seed: int) -> Curvatures:
    """Find all negative eigenvalues, and some more. The last vector of a block from a state near by is drawn anew."""
    is_complex = psi.dtype.kind == "c"
    if block is None:
        kept = 0
        vectors = (equation.problem.level or 0) * (1 + is_complex) + _POSITIVE_CURVATURES
    else:
        vectors = len(block) // equation.problem.components
        kept = vectors - 1
    block = with_noise(equation, block, kept, vectors, is_complex, seed)
    for rounds in count(1):
        goals = Goals(np.full(vectors, _ROUND_OFF * scale), _CURVATURE_SHARE)
        block, found = equation.run(improve_curvatures, psi, block, goals)
        needed = int((found.values < 0).sum()) + _POSITIVE_CURVATURES
        if needed > vectors:
            block = with_noise(equation, block, vectors, needed, is_complex, seed + rounds)
            vectors = needed
        elif found.has_converged or rounds >= _MOST_ROUNDS:
            break
    return Curvatures(np.asarray(found.values), block)


def next_atoms(progress: LevelProgress) -> float:
    """Return the share of the atoms at which the next stride ends."""
    return min(progress.atoms + progress.stride, 1.0)


def failure(progress: LevelProgress) -> Outcome | None:
    """Tell why the strides have become too short to go on, if they have. At a fold the branch stands upright."""
    if progress.stride >= max(_SHORTEST_STRIDE * progress.atoms, _FEWEST_ATOMS):
        return None
    return Outcome.FOLDED if progress.steepness > _UPRIGHT else Outcome.LOST


def judge_stride(progress: LevelProgress, correction: Correction, curvatures: np.ndarray | None, scale: float) -> bool:
    """Tell whether a stride has stayed on the branch. If so it is entered in the progress, as is the next one's length.

    There are no `curvatures` if the correction has failed.
    """
    atoms = next_atoms(progress)
    stride = atoms - progress.atoms
    along, *back = np.nan_to_num(correction.moves, nan=1.0) + 1e-300
    bend = sum(back) / (along + STRIDE_GOAL) + 1e-300
    for_bend = max(_AIMED_BEND / bend, _LEAST_FACTOR_FOR_BEND)
    factor = float(np.clip(min(_AIMED_MOVE / along, for_bend), *_STRIDE_FACTORS))
    progress.steepness = float(along * progress.atoms / stride)
    if curvatures is None:
        progress.stride = min(factor, _MOST_FACTOR_AFTER_FAILURE) * stride
        return False
    assert progress.curvatures is not None
    negative_before, negative = (int((values < 0).sum()) for values in (progress.curvatures, curvatures))
    if negative != negative_before:
        crossing = negative_before - (negative < negative_before)
        before, after = progress.curvatures[crossing], curvatures[crossing]
        slope = abs(after - before) / stride
        width = max(_BIFURCATION_WIDTH * progress.atoms, _LEAST_CHANGE * scale / slope)
        if stride > 2 * width:
            distance = abs(before) / slope
            progress.stride = (
                distance + width / 2 if distance < width else min(_APPROACH * distance, distance - width / 2)
            )
            return False
        progress.bifurcations.append(atoms - stride / 2)
    progress.atoms = atoms
    progress.curvatures = curvatures
    progress.stride = factor * stride
    return True
