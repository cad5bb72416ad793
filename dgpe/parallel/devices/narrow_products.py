"""Products with a very small matrix as sums of multiples, which a GPU fuses with the operations around them.

XLA gives each matrix product a kernel of its own, however little it does.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, jaxpr_as_fun

from dgpe.arrays import Array

_NARROW = 8  # the most rows and columns of such a matrix


def with_narrow_products_fused(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Return the same function of one array, with its narrow products written out."""

    def rewritten(argument: Array) -> Array:
        traced = jax.make_jaxpr(function)(argument)
        equations = [_written_out(one) if _is_narrow(one) else one for one in traced.jaxpr.eqns]
        return jaxpr_as_fun(traced.replace(jaxpr=traced.jaxpr.replace(eqns=equations)))(argument)[0]

    return rewritten


def _is_narrow(equation: JaxprEqn) -> bool:
    """Tell whether it is a product of matrices, or of stacks of them, in which two of the three sizes are small."""
    if equation.primitive is not jax.lax.dot_general_p:
        return False
    contracted, batched = equation.params["dimension_numbers"]
    left, right = (variable.aval.shape for variable in equation.invars)  # type: ignore[attr-defined]
    if len(contracted[0]) != 1 or not len(left) == len(right) == len(batched[0]) + 2:
        return False
    stack = math.prod(left[axis] for axis in batched[0])
    inner = left[contracted[0][0]]
    sizes = (math.prod(left) / max(stack * inner, 1), inner, math.prod(right) / max(stack * inner, 1))
    return sorted(sizes)[1] <= _NARROW


def _written_out(equation: JaxprEqn) -> JaxprEqn:
    product = jax.jit(partial(_sum_of_multiples, *equation.params["dimension_numbers"]))
    (call,) = jax.make_jaxpr(product)(*(variable.aval for variable in equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _sum_of_multiples(
    contracted: tuple[tuple[int], tuple[int]], batched: tuple[tuple[int, ...], ...], left: Array, right: Array
) -> Array:
    front = tuple(range(len(batched[0])))
    left = jnp.moveaxis(left, (*batched[0], *contracted[0]), (*front, -1))
    right = jnp.moveaxis(right, (*batched[1], *contracted[1]), (*front, -2))
    return (left[..., None] * right[..., None, :, :]).sum(axis=-2)
