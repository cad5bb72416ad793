"""Loops and branches for programs that run on NumPy as they are, and that JAX compiles whole.

A condition must follow from numbers that all devices share, since a branch may have a collective in it.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from dgpe.arrays import Array, ArrayLibrary

Tree = TypeVar("Tree")  # of arrays


def while_loop(xp: ArrayLibrary, goes_on: Callable[[Tree], Array], body: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Replace the state by `body(state)` for as long as `goes_on(state)`. Its shapes and types must stay."""
    if xp is np:
        while goes_on(state):
            state = body(state)
        return state
    from jax import lax

    return lax.while_loop(goes_on, body, state)


def repeat(xp: ArrayLibrary, count: Array | int, body: Callable[[Array | int, Tree], Tree], state: Tree) -> Tree:
    """Replace the state by `body(index, state)` so many times.

    If the count is an `int`, JAX can differentiate the loop. It then keeps each state, and computes the rest anew.
    """
    if xp is np:
        for index in range(int(count)):
            state = body(index, state)
        return state
    import jax

    if isinstance(count, int):
        body = jax.checkpoint(body, prevent_cse=False)
    return jax.lax.fori_loop(0, count, body, state)


def branch(xp: ArrayLibrary, condition: Array, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    """Call one of two functions."""
    if xp is np:
        return if_true() if condition else if_false()
    from jax import lax

    return lax.cond(condition, if_true, if_false)


def choose(xp: ArrayLibrary, condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """Pick one of two numbers, or trees of numbers."""
    if xp is np:
        return if_true if condition else if_false
    import jax

    return jax.tree.map(partial(xp.where, condition), if_true, if_false)


def with_row(table: Array, index: Array, row: Array) -> Array:
    """Return a table with one row replaced. The table that was given may change too."""
    if not isinstance(table, np.ndarray):
        return table.at[index].set(row)
    table[index] = row
    return table
