"""Interval arithmetic: bounds on every value that a formula takes in a box, however narrow its features are."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from dgpe.formulas.expressions import FUNCTIONS, Node


class Interval(NamedTuple):
    """Arrays of bounds. Complex ones are the corners of rectangles, and NaN stands for a bound that is not known."""

    low: np.ndarray
    high: np.ndarray

    @property
    def is_complex(self) -> bool:
        """Whether it bounds complex numbers."""
        return np.iscomplexobj(self.low)

    @property
    def parts(self) -> tuple["Interval", "Interval"]:
        """The bounds of the real part, and those of the imaginary one."""
        return Interval(self.low.real, self.high.real), Interval(self.low.imag, self.high.imag)

    def holds(self, number: float) -> np.ndarray:
        """Tell whether a real number lies within the bounds."""
        return (self.low <= number) & (number <= self.high)


UNKNOWN = Interval(np.array(np.nan), np.array(np.nan))
_LOWEST_SINC = -0.2173


def _exactly(number: complex) -> Interval:
    return Interval(np.array(number), np.array(number))


def _hull(*values: np.ndarray) -> Interval:
    return Interval(reduce(np.fmin, values), reduce(np.fmax, values))


def _chosen(test: np.ndarray, if_true: Interval, if_false: Interval) -> Interval:
    return Interval(np.where(test, if_true.low, if_false.low), np.where(test, if_true.high, if_false.high))


def _complex(real: Interval, imaginary: Interval) -> Interval:
    return Interval(real.low + 1j * imaginary.low, real.high + 1j * imaginary.high)


def _sum(a: Interval, b: Interval) -> Interval:
    return Interval(a.low + b.low, a.high + b.high)


def _negative(a: Interval) -> Interval:
    return Interval(-a.high, -a.low)


def _difference(a: Interval, b: Interval) -> Interval:
    return _sum(a, _negative(b))


def _product(a: Interval, b: Interval) -> Interval:
    if not a.is_complex and not b.is_complex:
        return _hull(a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high)
    (p, q), (r, s) = a.parts, b.parts
    return _complex(_difference(_product(p, r), _product(q, s)), _sum(_product(p, s), _product(q, r)))


def _reciprocal(a: Interval) -> Interval:
    if a.is_complex:
        real, imaginary = a.parts
        return _product(_complex(real, _negative(imaginary)), _power(_size(a), _exactly(-2.0)))
    return Interval(np.where(a.holds(0) & (a.low < 0), -np.inf, 1 / a.high), np.where(a.holds(0), np.inf, 1 / a.low))


def _size(a: Interval) -> Interval:
    if a.is_complex:
        return _hypot(*a.parts)
    return Interval(np.maximum(np.maximum(a.low, -a.high), 0), np.maximum(-a.low, a.high))


def _hypot(a: Interval, b: Interval) -> Interval:
    return Interval(*map(np.hypot, _size(a), _size(b)))


def _power(base: Interval, exponent: Interval) -> Interval:
    is_number = exponent.low.ndim == 0 and not exponent.is_complex
    if is_number and exponent.low < 0:
        return _reciprocal(_power(base, _negative(exponent)))
    if base.is_complex:
        is_short_product = is_number and exponent.low in range(1, 9)
        return reduce(_product, [base] * int(exponent.low)) if is_short_product else UNKNOWN
    if is_number and exponent.low % 1 == 0:
        return Interval(*(bound**exponent.low for bound in (base if exponent.low % 2 else _size(base))))
    return _exp(_product(exponent, Interval(*np.log(np.maximum(base, 0)))))


def _exp(a: Interval) -> Interval:
    if not a.is_complex:
        return Interval(*np.exp(a))
    real, angle = a.parts
    return _product(_exp(real), _complex(_cos(angle), _sin(angle)))


def _passes(a: Interval, phase: float, period: float) -> np.ndarray:
    """Tell whether the bounds hold the phase, give or take whole periods."""
    return np.floor((a.high - phase) / period) >= np.ceil((a.low - phase) / period)


def _cos(a: Interval) -> Interval:
    ends = _hull(*np.cos(a))
    return Interval(
        np.where(_passes(a, np.pi, 2 * np.pi), -1, ends.low), np.where(_passes(a, 0, 2 * np.pi), 1, ends.high)
    )


def _sin(a: Interval) -> Interval:
    return _cos(_sum(a, _exactly(-np.pi / 2)))


def _sinc(a: Interval) -> Interval:
    size = _size(a)
    angle = _product(size, _exactly(np.pi))
    beyond = _product(_sin(angle), _reciprocal(angle))
    bounded = Interval(np.fmax(beyond.low, _LOWEST_SINC), np.fmin(beyond.high, 1))
    return _chosen(size.high < 1, _hull(*np.sinc(size)), bounded)


def _remainder(a: Interval, b: Interval) -> Interval:
    quotient = Interval(*np.floor(_product(a, _reciprocal(b))))
    return _chosen(quotient.low == quotient.high, _difference(a, _product(quotient, b)), _hull(0 * b.low, *b))


def _angle(y: Interval, x: Interval) -> Interval:
    at_corners = _hull(*(np.arctan2(height, width) for height in y for width in x))
    crosses_cut = (y.low < 0) & (y.high >= 0) & (x.low < 0)
    return _chosen(crosses_cut, Interval(np.array(-np.pi), np.array(np.pi)), at_corners)


def _truth(surely: np.ndarray, possibly: np.ndarray) -> Interval:
    return Interval(1.0 * surely, 1.0 * possibly)


def _is_nonzero(a: Interval) -> Interval:
    return _truth(~a.holds(0), (a.low != 0) | (a.high != 0))


def _where(test: Interval, a: Interval, b: Interval) -> Interval:
    surely, possibly = _is_nonzero(test)
    either = [_hull(*first, *second) for first, second in zip(a.parts, b.parts)]
    undecided = _complex(*either) if a.is_complex or b.is_complex else either[0]
    return _chosen(surely > 0, a, _chosen(possibly > 0, undecided, b))


def _of_size(name: str) -> Callable[[Interval], Interval]:
    return lambda a: _at_ends(FUNCTIONS[name][1], _size(a))


def _where_defined(name: str, least: float, most: float) -> Callable[[Interval], Interval]:
    return lambda a: _at_ends(FUNCTIONS[name][1], Interval(*np.clip(a, least, most)))


def _at_ends(function: Callable, *operands: Interval) -> Interval:
    """Bound a function that rises with all of its operands, or falls with all."""
    return _hull(*(function(np, *ends) for ends in zip(*operands)))


_COMPLEX_RULES: dict[str, Callable[..., Interval]] = {
    "+": _sum,
    "-": _difference,
    "*": _product,
    "/": lambda a, b: _product(a, _reciprocal(b)),
    "^": _power,
    "negative": _negative,
    "abs": _size,
    "exp": _exp,
    "where": _where,
}
_REAL_RULES: dict[str, Callable[..., Interval]] = {
    "sin": _sin,
    "cos": _cos,
    "tan": lambda a: _product(_sin(a), _reciprocal(_cos(a))),
    "sinc": _sinc,
    "cosh": _of_size("cosh"),
    "sech": _of_size("sech"),
    **{name: _where_defined(name, 0, np.inf) for name in ("sqrt", "log", "log10")},
    **{name: _where_defined(name, -1, 1) for name in ("arcsin", "arccos")},
    "hypot": _hypot,
    "arctan2": _angle,
    "mod": _remainder,
    "%": _remainder,
    "<": lambda a, b: _truth(a.high < b.low, a.low < b.high),
    "<=": lambda a, b: _truth(a.high <= b.low, a.low <= b.high),
    ">": lambda a, b: _truth(a.low > b.high, a.high > b.low),
    ">=": lambda a, b: _truth(a.low >= b.high, a.high >= b.low),
    "!=": lambda a, b: _is_nonzero(_difference(a, b)),
    "==": lambda a, b: _difference(_exactly(1.0), _is_nonzero(_difference(a, b))),
}


def _applied(operation: str | Callable, *operands: Interval) -> Interval:
    """A function that is no name may have a method `bounds`. Without one, it counts as monotonic."""
    if operation in _COMPLEX_RULES:
        return _COMPLEX_RULES[operation](*operands)  # type: ignore[index]
    if any(operand.is_complex for operand in operands):
        return UNKNOWN
    if callable(operation):
        return operation.bounds(*operands) if hasattr(operation, "bounds") else _at_ends(operation, *operands)
    return (
        _REAL_RULES[operation](*operands) if operation in _REAL_RULES else _at_ends(FUNCTIONS[operation][1], *operands)
    )


def bounds(trees: Sequence[Node], box: Sequence[Interval]) -> dict[Node, Interval]:
    """Bound some trees without a radius, and each of their parts, for coordinates in these intervals."""
    known: dict[Node, Interval] = {}

    def of_node(node: Node) -> Interval:
        if not isinstance(node, tuple):
            return _exactly(node)
        if node not in known:
            known[node] = of_operation(node)
        return known[node]

    def of_operation(node: Node) -> Interval:
        match node:
            case ("axis", index):
                return box[index]
            case ("parameter", _, value):
                return _exactly(value)
            case ("chain", links, first, *others):
                value = of_node(first)
                for link, other in zip(links, others):
                    value = _applied(link, value, of_node(other))
                return value
        return _applied(node[0], *map(of_node, node[1:]))

    with np.errstate(all="ignore"):
        for tree in trees:
            of_node(tree)
    return known
