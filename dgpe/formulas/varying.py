"""Numbers that remember how they follow from named parameters.

Put a `Varying` into the settings in place of a number, and read them as usual. All arithmetic on it, that of NumPy's
object arrays too, adds to its formula. So the code that turns a scattering length into β also gives β as a function of
the scattering length, which can be evaluated at a thousand times at once, or be differentiated by JAX.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, total_ordering
from numbers import Real
from typing import Any

import numpy as np

from dgpe.arrays import Array
from dgpe.formulas.expressions import Node, apply, evaluate, plus, times

# A float or a `Varying`. It is untyped so that code for either reads as code for floats.
Number = Any


def _operator(combine: Callable[[Node, Node], Node], is_reflected: bool = False) -> Callable[..., Number]:
    def method(self: "Varying", other: Number) -> Number:
        if not isinstance(other, Varying | Real):
            return NotImplemented  # so an array takes over
        trees = (self.tree, tree_of(other))
        return _number(combine(*(trees[::-1] if is_reflected else trees)))

    return method


def _minus(first: Node, second: Node) -> Node:
    return plus(first, second, "-")


def _over(first: Node, second: Node) -> Node:
    return 0.0 if first == 0.0 else apply("chain", "/", first, second)


@total_ordering
@dataclass(frozen=True)
class Varying:
    """A number as a formula of parameters, each of which has a present value.

    What shapes a problem must hold for all values. So it is never zero, and equals only a number with the same formula.
    What checks a problem, as `<` does, sees the present value. It cannot become a float, and so lose its formula.
    """

    tree: Node

    @classmethod
    def parameter(cls, name: str, value: float) -> "Varying":
        """Return the parameter of this name."""
        return cls(("parameter", name, float(value)))

    @cached_property
    def value(self) -> float:
        """Its value for the present values of the parameters."""
        with np.errstate(all="ignore"):
            return float(evaluate(self.tree, np, None))

    __add__ = __radd__ = _operator(plus)
    __mul__ = __rmul__ = _operator(times)
    __sub__ = _operator(_minus)
    __rsub__ = _operator(_minus, is_reflected=True)
    __truediv__ = _operator(_over)
    __rtruediv__ = _operator(_over, is_reflected=True)

    def __pow__(self, exponent: float) -> "Varying":
        return Varying(("^", self.tree, float(exponent)))

    def __lt__(self, other: Number) -> bool:
        return bool(self.value < present(other))


class VaryingQuantity(str):
    """A `Varying` multiple of a unit, which stands where settings have a text such as "100 a0".

    Its own text is no quantity, so that code which overlooks the number fails.
    """

    number: Varying
    unit: str  # as a quantity, such as "1 a0"

    def __new__(cls, number: Varying, unit: str) -> "VaryingQuantity":
        quantity = super().__new__(cls, f"… × {unit}")
        quantity.number = number
        quantity.unit = unit
        return quantity


def _number(tree: Node) -> Number:
    return Varying(tree) if isinstance(tree, tuple) else tree


def tree_of(number: Number) -> Node:
    """Return the formula of a number, which for a plain one is itself."""
    return number.tree if isinstance(number, Varying) else float(number)


def function_of(function: Callable[..., Array], *numbers: Number) -> Number:
    """Apply `function(xp, *arrays)`, which works entry by entry, to some numbers."""
    return _number(apply(function, *map(tree_of, numbers)))


def varies(numbers: Number | np.ndarray) -> bool:
    """Tell whether a number, or any in an array, depends on a parameter."""
    return any(isinstance(number, Varying) for number in np.ravel(numbers))


def present(numbers: Number | np.ndarray) -> np.ndarray:
    """Return the present values of a number or an array, as a plain array."""
    array = np.asarray(numbers)
    if array.dtype != object:
        return array
    values = [number.value if isinstance(number, Varying) else float(number) for number in array.flat]
    return np.reshape(values, array.shape)
