"""Blocks of vectors, which lie one after the other along a field's first axis. These run inside a program."""

from collections.abc import Callable

from dgpe.arrays import Array
from dgpe.control import branch, while_loop, with_row
from dgpe.grid.equation import Equation
from dgpe.parallel.process.threads import product


def combined(block: Array, coefficients: Array) -> Array:
    """Return the block whose vectors are those combinations of this one's that the columns give."""
    rows = block.reshape(1, len(coefficients), -1)
    return product(coefficients.T, rows).reshape(-1, *block.shape[1:])


def each(equation: Equation, function: Callable[[Array], Array], block: Array, wanted: Array) -> Array:
    """Apply a function to the vectors that are `wanted`, one at a time, and give zero for the others."""
    xp = equation.space.xp
    vectors = block.reshape(len(wanted), -1, *block.shape[1:])

    def with_next(state: tuple[Array, Array]) -> tuple[Array, Array]:
        index, images = state
        images = branch(xp, wanted[index], lambda: with_row(images, index, function(vectors[index])), lambda: images)
        return index + 1, images

    first = (xp.int64(0), xp.zeros(vectors.shape, block.dtype))
    return while_loop(xp, lambda state: state[0] < len(wanted), with_next, first)[1].reshape(block.shape)
