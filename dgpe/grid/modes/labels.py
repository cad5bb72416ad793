"""The quantum numbers of modes: their parities and their angular momentum, where the state has that symmetry."""

from functools import partial
from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array
from dgpe.control import branch
from dgpe.grid.equation import Equation
from dgpe.grid.modes import blocks
from dgpe.grid.operators import GridWave
from dgpe.grid.solvers.blocks import each
from dgpe.model.domain import axis_names
from dgpe.model.terms.base import angular_momentum
from dgpe.parallel.ranks import on_leader

_ANGULAR_MOMENTUM = "m"
_MOST_SPREAD_OF_STATE = 1e-3  # ‖Oψ − oψ‖, for a state to have a symmetry
_MOST_SPREAD_OF_MODE = 0.05
_EMPTY = 1e-9
_LEAST_NORM = 1e-12  # ∫|u|² − |v|² of a vector of unit length


class Operator(NamedTuple):
    """A symmetry operator O, which acts on u as factor·O + shift, and on v as factor·O − shift."""

    weights: np.ndarray  # 1 for the reflection along one axis, or in a last entry for L_z, and else 0
    factors: np.ndarray  # for each component
    shifts: np.ndarray


def _apply(equation: Equation, weights: Array, field: Array) -> Array:
    """Reflections are about the middle of the box."""
    space = equation.space

    def reflected() -> Array:
        lines = (space.line(1 - 2.0 * axis.is_odd, index, transposed=True) for index, axis in enumerate(space.axes))
        return space.synthesis(sum(weight * line for weight, line in zip(weights, lines)) * space.analysis(field)) + 0j

    if len(space.axes) == 1:
        return reflected()
    return branch(space.xp, weights[-1] > 0, lambda: angular_momentum(GridWave(equation, field)), reflected)


def _of_state(equation: Equation, psi: Array, weights: Array) -> tuple[None, Array]:
    space = equation.space
    image = _apply(equation, weights, psi)
    pairs = ((psi, psi), (psi, image), (image, image))
    return None, space.total(space.xp.stack([space.real_dots(*pair) for pair in pairs]))


def _of_block(equation: Equation, block: Array, operator: Operator) -> tuple[None, Array]:
    """Return the `half_overlaps` of the block with its images, and those of the images with each other.

    A real block belongs to a real state, which has no shifts. So its images are real under a reflection, and imaginary
    under L_z, and a real block can hold them.
    """
    space = equation.space
    xp = space.xp
    factors = space.per_component(xp.tile(operator.factors, 2))
    shifts = space.per_component(xp.concatenate([operator.shifts, -operator.shifts]))
    is_real = block.dtype.kind != "c"
    unit = xp.where(is_real & (operator.weights[-1] > 0), 1j, 1)

    def apply(vector: Array) -> Array:
        image = factors * _apply(equation, operator.weights, vector) + shifts * vector
        return (image / unit).real if is_real else image

    images = each(equation, apply, block, xp.ones(blocks.count_of(equation, block), bool))
    with_block = unit * blocks.half_overlaps(equation, block, images)
    return None, space.total(xp.stack([with_block, blocks.half_overlaps(equation, images, images)]))


def symmetry_operators(equation: Equation, psi: Array) -> dict[str, Operator]:
    """Return those that commute with each other and leave the state's densities as they are, by name."""
    dimension = equation.problem.dimension
    names = [*axis_names(dimension), _ANGULAR_MOMENTUM]
    operators = {}
    for name, weights in list(zip(names, np.eye(dimension + 1)))[: dimension + (dimension > 1)]:
        moments = equation.run(_of_state, psi, weights)[1]
        populations, means, squares = on_leader(partial(np.asarray, moments))
        is_filled = populations > _EMPTY
        numbers = np.round(np.where(is_filled, means / np.maximum(populations, _EMPTY), np.nan))
        numbers[~is_filled] = numbers[populations.argmax()]
        if (squares - 2 * numbers * means + numbers**2 * populations).sum() < _MOST_SPREAD_OF_STATE**2:
            is_turn = name == _ANGULAR_MOMENTUM
            operators[name] = Operator(weights, np.where(is_turn, 1.0, numbers), np.where(is_turn, -numbers, 0.0))
    if _ANGULAR_MOMENTUM in operators:
        return {name: operator for name, operator in operators.items() if name not in names[:2]}
    return operators


def label(
    equation: Equation, psi: Array, block: Array, frequencies: np.ndarray, resolution: float
) -> tuple[np.ndarray, list[dict[str, int]]]:
    """Return the combinations of modes that have quantum numbers and the right norm, and those numbers by name.

    Modes are mixed only if their frequencies differ by less than the `resolution`.
    """
    own = np.asarray(equation.run(blocks.both_overlaps, block, block)[1])
    matrices = {
        name: np.asarray(equation.run(_of_block, block, operator)[1])
        for name, operator in symmetry_operators(equation, psi).items()
    }
    return on_leader(lambda: _diagonalised(own, matrices, frequencies, resolution))


def _diagonalised(
    own: np.ndarray, matrices: dict[str, np.ndarray], frequencies: np.ndarray, resolution: float
) -> tuple[np.ndarray, list[dict[str, int]]]:
    from scipy.linalg import eigh

    gram, sigma = own
    mixing = np.zeros(gram.shape, complex)
    indices = np.arange(len(frequencies))
    for cluster in np.split(indices, 1 + np.flatnonzero(np.abs(np.diff(frequencies)) > resolution)):
        inside = np.ix_(cluster, cluster)
        # Round-off can leave the softest of modes without a positive norm.
        is_stable = not frequencies[cluster].imag.any() and np.linalg.eigvalsh(sigma[inside])[0] > _LEAST_NORM
        signs = blocks.SIGMA if is_stable else blocks.IDENTITY
        # Each operator's weight is too small to undo the order that those after it have made.
        parts = (
            0.3 ** (len(matrices) - rank) * np.tensordot(signs, one[0], 1) for rank, one in enumerate(matrices.values())
        )
        together = sum(parts, np.zeros_like(gram))[inside]
        mixing[inside] = eigh(-together, (sigma if is_stable else gram)[inside])[1]

    def expected(matrix: np.ndarray) -> np.ndarray:
        return (mixing.conj() * (matrix @ mixing)).sum(axis=0).real

    labels: list[dict[str, int]] = [{} for _ in indices]
    for name, matrix in matrices.items():
        means, squares = (expected(halves.sum(axis=0)) / expected(gram) for halves in matrix)
        numbers = np.round(means)
        for index in np.flatnonzero(squares - 2 * numbers * means + numbers**2 < _MOST_SPREAD_OF_MODE**2):
            labels[index][name] = int(numbers[index])
    return mixing, labels
