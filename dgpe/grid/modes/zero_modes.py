"""The modes of frequency zero, which a state has for each continuous symmetry that it breaks.

They are kept out of the search for the others. So a vector counts as one only once M is seen to vanish on it.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.equation import Equation
from dgpe.grid.modes import blocks
from dgpe.grid.modes.background import Background, apply_operator
from dgpe.grid.modes.symmetries import Symmetries, changes_under
from dgpe.grid.solvers.blocks import combined, each
from dgpe.parallel.ranks import on_leader

_LEAST_CHANGE = 1e-3  # of a state under a generator, over that of an arbitrary state, that counts as breaking it
_LEAST_NORM = 1e-5  # ∫|u|² − |v|² of a zero mode that is no Goldstone mode of the usual kind
_CURVATURE_OVER_ERROR = 30  # up to which a curvature may come from the errors of the grid and of the state
_ROUND_OFF = 1e-13  # of a curvature, over the highest kinetic energy


class ZeroModes(NamedTuple):
    """The vectors z with Mz = 0 that the symmetries give, as blocks."""

    modes: int  # their number. Two vectors make one mode if σ pairs them, as in a ferromagnet.
    vectors: Array  # orthonormal
    forbidden: Array  # orthonormal. Every other mode is orthogonal to these, up to a multiple of the `vectors`.


class _Changes(NamedTuple):
    """What is measured of the state's changes z under some symmetries."""

    overlaps: Array  # ⟨zᵢ, zₖ⟩
    curvatures: Array  # ⟨zᵢ, Mzₖ⟩
    tails: Array  # the kinetic energy that each has in the highest sixth of the wavenumbers


def _measure_changes(equation: Equation, background: Background, symmetries: Symmetries) -> tuple[None, _Changes]:
    space = equation.space
    block = changes_under(equation, background.at.psi, symmetries)
    count = blocks.count_of(equation, block)
    images = each(equation, partial(apply_operator, equation, background), block, space.xp.ones(count, bool))
    powers = space.total(space.marginals(space.xp.abs(space.analysis(block)) ** 2, transposed=True))
    tails = 0 * powers[0][:, 0]
    for axis, power in zip(space.axes, powers):
        shortest = slice(-axis.highest_sixth, None)
        tails += power[:, shortest] @ axis.wavenumbers[shortest] ** 2 / (2 * equation.problem.masses.min())
    overlaps, curvatures = (blocks.overlaps(equation, block, other).real for other in (block, images))
    return None, _Changes(overlaps, curvatures, space.basis.cell * tails.reshape(count, -1).sum(axis=1))


def confirmed(equation: Equation, background: Background, symmetries: Symmetries, residual: float) -> Symmetries:
    """Leave out each supposed symmetry along which the energy is curved, at a state with this ‖Hψ − μψ‖."""

    def combined(columns: np.ndarray) -> Symmetries:
        return symmetries._replace(coefficients=symmetries.coefficients @ columns)

    def principal_directions(changes: _Changes) -> np.ndarray:
        """Each changes the state by a vector of unit length, and M mixes none of those with another."""
        squares, directions = np.linalg.eigh(changes.overlaps)
        is_broken = squares > _LEAST_CHANGE**2
        orthonormal = directions[:, is_broken] / np.sqrt(squares[is_broken])
        return orthonormal @ np.linalg.eigh(orthonormal.T @ changes.curvatures @ orthonormal)[1]

    def flat_ones(changes: _Changes) -> Symmetries:
        highest = sum(axis.wavenumbers[-1] ** 2 for axis in equation.space.axes) / equation.problem.masses.min()
        errors = changes.tails + residual * np.linalg.norm(principal, axis=0)
        is_flat = np.abs(np.diagonal(changes.curvatures)) < _CURVATURE_OVER_ERROR * errors + _ROUND_OFF * highest
        return symmetries if is_flat.all() else combined(np.linalg.qr(principal[:, is_flat])[0])

    principal = on_leader(partial(principal_directions, equation.run(_measure_changes, background, symmetries)[1]))
    return on_leader(partial(flat_ones, equation.run(_measure_changes, background, combined(principal))[1]))


def _vectors(equation: Equation, psi: Array, symmetries: Symmetries) -> tuple[Array, None]:
    """Return the changes under the symmetries or, for a real state, their real and imaginary parts."""
    block = changes_under(equation, psi, symmetries)
    return block if psi.dtype.kind == "c" else equation.space.xp.concatenate([block.real, block.imag]), None


def _forbidden(equation: Equation, vectors: Array, unpaired: Array) -> tuple[Array, None]:
    parts = [blocks.signed(equation, blocks.SIGMA, vectors), combined(vectors, unpaired)]
    return equation.space.xp.concatenate(parts), None


def zero_modes(equation: Equation, psi: Array, symmetries: Symmetries) -> ZeroModes:
    """Return those of a state. Each makes σz forbidden, and z too unless σ pairs it with another."""
    block = equation.run(_vectors, psi, symmetries)[0]
    plain, with_signs = equation.run(blocks.both_overlaps, block, block)[1]

    def decomposed() -> tuple[np.ndarray, np.ndarray]:
        squares, directions = np.linalg.eigh(plain)
        is_broken = squares > _LEAST_CHANGE**2
        orthonormal = directions[:, is_broken] / np.sqrt(squares[is_broken])
        norms, kinds = np.linalg.eigh(orthonormal.conj().T @ with_signs @ orthonormal)
        return orthonormal, kinds[:, np.abs(norms) < _LEAST_NORM]

    orthonormal, unpaired = on_leader(decomposed)
    vectors = equation.run(blocks.combination, (block,), (orthonormal,))[0]
    return ZeroModes(sum(unpaired.shape) // 2, vectors, equation.run(_forbidden, vectors, unpaired)[0])
