"""The continuous symmetries of the energy, as far as some distorted states show them.

A symmetry is recognised by leaving the energy of arbitrary states unchanged, and never by a small frequency. It may be
any combination of changes of the components' phases and spins, translations, rotations and changes of the gauge.
The distortions are smooth, and can miss a fine lattice. So `zero_modes` puts each symmetry to a second test.
"""

from collections.abc import Iterator
from itertools import combinations, combinations_with_replacement, product
from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.equation import Equation
from dgpe.grid.operators import GridWave, apply_hamiltonian
from dgpe.model.terms.base import add
from dgpe.parallel.ranks import on_leader

_SPARE_TRIALS = 6  # beyond one for each generator
_LEAST_BREAKING = 1e-6  # the relative slope of the energy along a generator, below which that is a symmetry


class Symmetries(NamedTuple):
    """Combinations of the `_generators` that leave the energy as it is."""

    center: np.ndarray  # from which the generators count positions
    coefficients: np.ndarray  # (generators, symmetries)


def _hermitian_matrices(size: int) -> Iterator[np.ndarray]:
    for j, k in product(range(size), repeat=2):
        matrix = np.zeros((size, size), complex)
        matrix[j, k] = 1 if j <= k else 1j
        yield matrix + matrix.conj().T


def _generators(equation: Equation, psi: Array, center: Array) -> Iterator[Array]:
    """Yield the change of a state under each generator."""
    xp = equation.space.xp
    wave = GridWave(equation, psi)
    for matrix in _hermitian_matrices(len(psi)):
        yield xp.tensordot(1j * matrix, psi, 1)
    slopes = [wave.derivative(axis) for axis in range(equation.problem.dimension)]
    yield from slopes
    places = {axis: wave.coordinate(axis) - center[axis] for axis in equation.problem.domain.wall_axes.tolist()}
    for first, second in combinations(places, 2):
        yield places[first] * slopes[second] - places[second] * slopes[first]
    if equation.problem.has_vector_potential:
        yield from (1j * place * psi for place in places.values())
        yield from (1j * first * second * psi for first, second in combinations_with_replacement(places.values(), 2))


def _slopes(
    equation: Equation, psi: Array, center: Array, multipliers: Array, matrices: Array, waves: Array
) -> tuple[None, tuple[Array, Array, Array]]:
    """Distort ψ along each axis. Return the slopes along each generator there, and the squares of their factors.

    The slopes are those of the energy, and of its part from the trap. That may be weak, and yet break a symmetry.
    """
    space = equation.space
    xp = space.xp
    for axis, (matrix, (wavenumber, phase)) in enumerate(zip(matrices, waves)):
        ripple = xp.cos(wavenumber * GridWave(equation, psi).coordinate(axis) + phase)
        psi = psi + ripple * xp.tensordot(matrix, psi, 1)
    wave = GridWave(equation, psi)
    trap = wave.potential().mean(axis=0, keepdims=True)
    trap = trap - space.total(wave.mean(trap)) / space.total(space.real_dots(psi, psi).sum())
    gradients = (apply_hamiltonian(equation, psi) - space.per_component(multipliers) * psi, trap * psi)
    overlaps = [
        [space.real_dots(change, other).sum() for other in (*gradients, change)]
        for change in _generators(equation, psi, center)
    ]
    sizes = [space.real_dots(gradient, gradient).sum() for gradient in gradients]
    overlaps, sizes = space.total((xp.array(overlaps).T, xp.array(sizes)))
    return None, (overlaps[:-1], overlaps[-1], sizes)


def find_symmetries(
    equation: Equation, psi: Array, multipliers: np.ndarray, center: np.ndarray, widths: np.ndarray, tail: float
) -> Symmetries:
    """Find those of the energy less the chemical potentials, where a state with this spectral tail has its atoms."""
    problem = equation.problem
    random = np.random.default_rng(0)
    steps = 2 * np.pi / problem.domain.lengths
    trials: list[tuple[Array, Array, Array]] = []
    while not trials or len(trials) < len(trials[0][0]) + _SPARE_TRIALS:
        shape = (problem.dimension, problem.components, problem.components)
        matrices = 0.4 * (random.normal(size=shape) + 1j * random.normal(size=shape))
        wavenumbers = random.uniform(0.2, 0.7, problem.dimension) / widths
        wavenumbers = np.where(problem.domain.periodic, steps * random.integers(1, 3, problem.dimension), wavenumbers)
        waves = np.column_stack([wavenumbers, random.uniform(0, 2 * np.pi, problem.dimension)])
        trials.append(equation.run(_slopes, psi, center, multipliers, matrices, waves)[1])

    def null_space() -> np.ndarray:
        slopes, squares, gradients = map(np.array, zip(*trials))
        sizes = np.sqrt(squares.mean(axis=0))
        scales = np.sqrt(gradients.sum(axis=0))
        relative = slopes / sizes / np.maximum(scales, _LEAST_BREAKING * scales[0])[:, None]
        _, breakings, directions = np.linalg.svd(relative.reshape(-1, len(sizes)))
        return (directions[breakings < max(_LEAST_BREAKING, 30 * tail)] / sizes).T

    return Symmetries(center, on_leader(null_space))


def changes_under(equation: Equation, psi: Array, symmetries: Symmetries) -> Array:
    """Return the block of the vectors (f, f̄), for the change f of ψ under each symmetry. Runs inside a program."""
    xp = equation.space.xp
    pairs = zip(symmetries.coefficients, _generators(equation, psi, symmetries.center))
    changes = add(xp.tensordot(row, change, 0) for row, change in pairs)
    return xp.stack([changes, xp.conj(changes)], axis=1).reshape(-1, *psi.shape[1:])
