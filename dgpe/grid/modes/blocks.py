"""Blocks of vectors (u, v), and their linear algebra. All of these run inside a program.

A vector is a field with twice the problem's components: those of u, and then those of v. A block is several vectors,
one after the other along the same axis. It is real if M is.

Sums are made in place where they can be: on the host, each further block must be allocated and written.
"""

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.equation import Equation
from dgpe.grid.solvers.blocks import combined

SIGMA = np.array([1.0, -1.0])  # the factors on u and on v
IDENTITY = np.ones(2)


def count_of(equation: Equation, block: Array) -> int:
    """Return the number of vectors in a block."""
    return len(block) // (2 * equation.problem.components)


def _halves(equation: Equation, block: Array) -> Array:
    return block.reshape(count_of(equation, block), 2, -1)


def signed(equation: Equation, signs: Array, block: Array) -> Array:
    """Multiply each u and each v by its factor."""
    return (signs[:, None] * _halves(equation, block)).reshape(block.shape)


def half_overlaps(equation: Equation, first: Array, second: Array) -> Array:
    """Return this part's share of ⟨uᵢ, uₖ⟩ and of ⟨vᵢ, vₖ⟩, of shape (2, vectors, vectors)."""
    space = equation.space
    left = _halves(equation, first.conj() if first.dtype.kind == "c" else first)
    right = _halves(equation, second)
    return space.basis.cell * space.xp.stack([left[:, half] @ right[:, half].T for half in (0, 1)])


def mirrored(equation: Equation, block: Array) -> Array:
    """Return the vectors (v̄, ū). That of a mode with the frequency ω is one with −ω̄, and the same change of ψ."""
    return equation.space.xp.conj(_halves(equation, block)[:, ::-1]).reshape(block.shape)


def mirror_overlaps(equation: Equation, first: Array, second: Array) -> Array:
    """Return the `half_overlaps` of the `mirrored` first block with the second."""
    space = equation.space
    left = _halves(equation, first)
    right = _halves(equation, second)
    return space.basis.cell * space.xp.stack([left[:, 1 - half] @ right[:, half].T for half in (0, 1)])


def overlaps(equation: Equation, first: Array, second: Array, signs: Array = IDENTITY) -> Array:
    """Return the matrix of ⟨uᵢ, uₖ⟩ ± ⟨vᵢ, vₖ⟩."""
    space = equation.space
    return space.total(space.xp.tensordot(signs, half_overlaps(equation, first, second), 1))


def without(equation: Equation, orthonormal: Array, block: Array) -> Array:
    """Return the part of a block that is orthogonal to another."""
    rest = combined(orthonormal, -overlaps(equation, orthonormal, block))
    rest += block
    return rest


def residuals(equation: Equation, block: Array, images: Array, signs: Array, rates: Array) -> Array:
    """Return the images, less the combinations of the block that `rates` gives, with these factors on u and on v."""
    halves = _halves(equation, combined(block, rates))
    halves *= -signs[:, None]
    halves += _halves(equation, images)
    return halves.reshape(block.shape)


def combination(equation: Equation, blocks: tuple[Array, ...], coefficients: tuple[Array, ...]) -> tuple[Array, None]:
    """The program that adds up combinations of several blocks. Any further coefficients are for their mirror images."""
    total = combined(blocks[0], coefficients[0])
    for block, columns in zip(blocks[1:], coefficients[1:]):
        total += combined(block, columns)
    if of_mirrors := coefficients[len(blocks) :]:
        total += mirrored(equation, combination(equation, blocks, tuple(one.conj() for one in of_mirrors))[0])
    return total, None


def both_overlaps(equation: Equation, first: Array, second: Array) -> tuple[None, tuple[Array, Array]]:
    """The program for the overlaps of two blocks, without and with σ."""
    of_u, of_v = equation.space.total(half_overlaps(equation, first, second))
    return None, (of_u + of_v, of_u - of_v)
