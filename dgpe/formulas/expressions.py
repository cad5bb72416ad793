"""The tree of a parsed formula: its value and its derivative."""

import operator
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from typing import Any

import numpy as np

from dgpe.arrays import Array, ArrayLibrary
from dgpe.errors import InputError

# A number, ("axis", index), ("radius",), ("chain", operators, *operands) or (operation, *operands).
# Or ("parameter", name, value): a number with its present value. An operation is a name, or a function as in FUNCTIONS.
Node = Any

PARAMETER_AXIS = -1  # on which a parameter counts as depending

_TINY_SQUARE = 1e-200  # in the radius, which keeps its gradient finite at the origin


def _special(xp: ArrayLibrary) -> ArrayLibrary:
    return import_module("scipy.special" if xp is np else "jax.scipy.special")


_SAME_NAME = "sin cos tan sinh cosh tanh arcsin arccos arctan exp log log10 sqrt abs sign floor ceil round sinc"
_PAIRS = ("arctan2", "minimum", "maximum", "hypot", "mod")
# For each name: the number of its arguments, and the function of an array library and of those.
FUNCTIONS: dict[str, tuple[int, Callable[..., Array]]] = {
    **{name: (1, lambda xp, a, name=name: getattr(xp, name)(a)) for name in _SAME_NAME.split()},
    **{name: (2, lambda xp, a, b, name=name: getattr(xp, name)(a, b)) for name in _PAIRS},
    **{name: (1, lambda xp, a, name=name: getattr(_special(xp), name)(a)) for name in ("erf", "erfc")},
    "sech": (1, lambda xp, a: 2 * xp.exp(-xp.abs(a)) / (1 + xp.exp(-2 * xp.abs(a)))),
    "step": (1, lambda xp, a: (1 + xp.sign(a)) / 2),
    "where": (3, lambda xp, test, a, b: xp.where(test != 0, a, b)),
}
COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
COMPARISONS |= {"==": operator.eq, "!=": operator.ne}
JUMPS = {"sign", "floor", "ceil", "round", "step", "mod", "%", *COMPARISONS}
_LINKS: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "%": operator.mod,
}


def apply(*node: Any) -> Node:
    """Make the node of an operation and its operands, or compute its value if they are all numbers."""
    if any(isinstance(part, tuple) for part in node):
        return node
    with np.errstate(all="ignore"):
        return np.asarray(evaluate(node, np, None)).item()


def repeats(tree: Node) -> Counter[Node]:
    """Count the uses of each part that a tree has more than once."""
    uses: Counter[Node] = Counter()

    def visit(node: Node) -> None:
        if isinstance(node, tuple):
            uses[node] += 1
            for part in node[1:] if uses[node] == 1 else ():
                visit(part)

    visit(tree)
    return Counter({node: count for node, count in uses.items() if count > 1})


def evaluate(
    tree: Node, xp: ArrayLibrary, points: Any, uses: Counter[Node] | None = None, parameters: Mapping | None = None
) -> Any:
    """Evaluate a tree at points (…, d), to an array that broadcasts to (…). A list has an array for each axis.

    With the `uses` of its `repeats`, each of those is computed once, and kept until its last use. Any `parameters`
    take the place of the present values, by name.
    """
    uses_left = Counter(uses)
    kept: dict[Node, Any] = {}

    def value_of(node: Node) -> Any:
        if parameters and isinstance(node, tuple) and node[0] == "parameter" and node[1] in parameters:
            return xp.asarray(parameters[node[1]])
        if not isinstance(node, tuple) or node not in uses_left:
            return _operate(node, xp, points, value_of)
        if node not in kept:
            kept[node] = _operate(node, xp, points, value_of)
        uses_left[node] -= 1
        return kept[node] if uses_left[node] else kept.pop(node)

    return value_of(tree)


def _operate(node: Node, xp: ArrayLibrary, points: Any, value_of: Callable[[Node], Any]) -> Any:
    """Carry out a node's own operation, on the values of its operands."""
    match node:
        case float() | complex() | int():
            return xp.asarray(node)
        case ("axis", index):
            return points[index] if isinstance(points, list) else points[..., index]
        case ("parameter", _, value):
            return xp.asarray(value)
        case ("radius",):
            return xp.sqrt((points**2).sum(axis=-1) + _TINY_SQUARE)
        case ("chain", links, first, *others):
            value = value_of(first)
            for link, other in zip(links, others):
                value = _LINKS[link](value, value_of(other))
            return value
        case ("^", base, float(exponent)) if abs(exponent) <= 64 and exponent == int(exponent):
            return value_of(base) ** int(exponent)
    name, *values = node[0], *map(value_of, node[1:])
    if callable(name):
        return name(xp, *values)
    if name in COMPARISONS:
        return 1.0 * COMPARISONS[name](*values)
    return FUNCTIONS[name][1](xp, *values) if name in FUNCTIONS else getattr(xp, name.replace("^", "power"))(*values)


def operations(node: Node) -> set[str]:
    """Collect the names of all operations in a tree."""
    if not isinstance(node, tuple):
        return set()
    return {node[0], *(node[1] if node[0] == "chain" else ())}.union(*map(operations, node[1:]))


def axes_of(node: Node) -> set[int]:
    """Collect the coordinates that a tree without a radius depends on."""
    if not isinstance(node, tuple):
        return set()
    if node[0] == "parameter":
        return {PARAMETER_AXIS}
    return {node[1]} if node[0] == "axis" else set().union(*map(axes_of, node[1:]))


def substituted(node: Node, coordinates: Sequence[Node], dimension: int = 0) -> Node:
    """Put a tree in the place of each coordinate. The radius is written out, in the first `dimension` of them."""
    if not isinstance(node, tuple) or node[0] == "parameter":
        return node
    if node[0] == "axis":
        return coordinates[node[1]]
    if node[0] == "radius":
        squares = [apply("^", coordinate, 2.0) for coordinate in coordinates[:dimension]]
        return apply("sqrt", apply("chain", "+" * dimension, _TINY_SQUARE, *squares))
    return apply(*(substituted(part, coordinates, dimension) for part in node))


def without_radius(node: Node, dimension: int) -> Node:
    """Write the radius out in the coordinates."""
    return substituted(node, [("axis", axis) for axis in range(dimension)], dimension)


def replaced(node: Node, replacements: Mapping[Node, Node]) -> Node:
    """Put another tree in the place of each of some parts."""
    if not isinstance(node, tuple):
        return node
    return replacements[node] if node in replacements else tuple(replaced(part, replacements) for part in node)


def with_parameters(node: Node, trees: Mapping[str, Node]) -> Node:
    """Put a tree in the place of each parameter that is named."""
    if not isinstance(node, tuple):
        return node
    if node[0] == "parameter":
        return trees.get(node[1], node)
    return tuple(with_parameters(part, trees) for part in node)


def times(a: Node, b: Node) -> Node:
    """Multiply two trees, and leave out factors of 1 and products with 0."""
    if 0.0 in (a, b):
        return 0.0
    if 1.0 in (a, b):
        return b if a == 1.0 else a
    return apply("chain", "*", a, b)


def plus(a: Node, b: Node, sign: str = "+") -> Node:
    """Add two trees, or subtract them, and leave out zeros."""
    if b == 0.0:
        return a
    return b if a == 0.0 and sign == "+" else apply("chain", sign, a, b)


def is_truth(node: Node) -> bool:
    """Tell whether a tree is a comparison, or a product or the opposite of such, and so is either 0 or 1."""
    match node:
        case ("chain", links, *factors) if set(links) == {"*"}:
            return all(map(is_truth, factors))
        case ("chain", "-", 1.0, test):
            return is_truth(test)
    return isinstance(node, tuple) and node[0] in COMPARISONS


def all_of(tests: Sequence[Node]) -> Node:
    """Return the tree that is 1 where none of these is 0. As a product, it is treated like one that is so written."""
    truths = [test if is_truth(test) else apply("!=", test, 0.0) for test in tests]
    return apply("chain", "*" * (len(truths) - 1), *truths) if len(truths) > 1 else truths[0]


def opposite(test: Node) -> Node:
    """Return the tree that is 1 where this one is 0."""
    return apply("chain", "-", 1.0, all_of([test]))


_SLOPES: dict[str, Callable[[Node], Node]] = {
    "negative": lambda a: -1.0,
    "exp": lambda a: ("exp", a),
    "log": lambda a: ("^", a, -1.0),
    "log10": lambda a: times(float(1 / np.log(10)), ("^", a, -1.0)),
    "sqrt": lambda a: times(0.5, ("^", a, -0.5)),
    "abs": lambda a: ("sign", a),
    "sin": lambda a: ("cos", a),
    "cos": lambda a: ("negative", ("sin", a)),
    "sinh": lambda a: ("cosh", a),
    "cosh": lambda a: ("sinh", a),
    "tanh": lambda a: ("^", ("sech", a), 2.0),
    "sech": lambda a: ("negative", times(("sech", a), ("tanh", a))),
    "arctan": lambda a: ("^", plus(1.0, ("^", a, 2.0)), -1.0),
    "erf": lambda a: times(float(2 / np.pi**0.5), ("exp", ("negative", ("^", a, 2.0)))),
    "erfc": lambda a: ("negative", _SLOPES["erf"](a)),
}


def derivative(node: Node, axis: int = 0) -> Node:
    """Differentiate a tree without a radius by one coordinate. Jumps count as flat."""
    if axis not in axes_of(node):
        return 0.0
    match node:
        case ("sign" | "step" | "<" | "<=" | ">" | ">=" | "==" | "!=", *_):
            return 0.0
        case ("axis", _):
            return 1.0
        case ("chain", links, value, *others) if set(links) <= set("+-*/"):
            slope = derivative(value, axis)
            for link, other in zip(links, others):
                factor = apply("^", other, -1.0) if link == "/" else other
                if link in "+-":
                    slope = plus(slope, derivative(other, axis), link)
                else:
                    slope = plus(times(slope, factor), times(value, derivative(factor, axis)))
                value = apply("chain", link, value, other)
            return slope
        case ("^", base, float(exponent)):
            return times(times(exponent, apply("^", base, exponent - 1)), derivative(base, axis))
        case ("^", base, exponent):
            return times(node, derivative(times(exponent, apply("log", base)), axis))
        case ("where", test, a, b):
            return apply("where", test, derivative(a, axis), derivative(b, axis))
        case ("minimum" | "maximum" as name, a, b):
            return derivative(("where", ("<" if name == "minimum" else ">", a, b), a, b), axis)
        case (name, a) if name in _SLOPES:
            return times(_SLOPES[name](a), derivative(a, axis))
    raise InputError(f"'{node[1] if node[0] == 'chain' else node[0]}' has no derivative here. Write it another way.")
