"""Taking the parts that depend on some coordinates alone out of a tree, so that they can be tabulated once."""

from collections.abc import Set

from dgpe.formulas.expressions import JUMPS, Node, all_of, apply, axes_of, operations, opposite, plus, replaced, times


def factored(tree: Node, axes: Set[int], first_axis: int) -> tuple[Node, list[Node]]:
    """Return the tree with a new coordinate, from `first_axis` on, for each largest part in these axes, and the parts.

    All such factors of one product make one part. A choice by such parts becomes a sum of two products.
    """
    parts: list[Node] = []

    def is_part(node: Node) -> bool:
        used = axes_of(node)
        return bool(used) and used <= axes

    def visit(node: Node) -> Node:
        if not isinstance(node, tuple) or not axes_of(node) & axes:
            return node
        if is_part(node):
            if node not in parts:
                parts.append(node)
            return ("axis", first_axis + parts.index(node))
        match node:
            case ("where", test, if_true, if_false) if any(is_part(factor) for _, factor in _factors(test)):
                return visit(plus(times(all_of([test]), if_true), times(opposite(test), if_false)))
            case ("chain", links, *_) if set(links) <= set("*/"):
                factors = _factors(node)
                outer = [(link, factor) for link, factor in factors if is_part(factor)]
                inner = [(link, visit(factor)) for link, factor in factors if not is_part(factor)]
                return times(visit(_product(outer)), _product(inner))
        return tuple(map(visit, node))

    return visit(tree), parts


def fixed_edges(tree: Node, dimension: int) -> tuple[Node, list[Node]]:
    """Find the factors of a tree that jump, and depend on the coordinates alone. Return it with each as one part.

    There are none unless it is linear in them, so that it has their means where they have.
    """
    outer, parts = factored(tree, set(range(dimension)), dimension)
    places = {("axis", axis): part for axis, part in enumerate(parts, dimension)}
    edges = {place[1]: part for place, part in places.items() if operations(part) & JUMPS}
    return (replaced(outer, places), list(edges.values())) if edges and is_linear(outer, edges.keys()) else (tree, [])


def _factors(node: Node) -> list[tuple[str, Node]]:
    """List those of a product, and of the products in its numerator, each with the * or / before it."""
    match node:
        case ("chain", links, *operands) if set(links) <= set("*/"):
            pairs = zip("*" + links, operands)
            return [one for link, factor in pairs for one in (_factors(factor) if link == "*" else [(link, factor)])]
    return [("*", node)]


def _product(factors: list[tuple[str, Node]]) -> Node:
    if len(factors) == 1 and factors[0][0] == "*":
        return factors[0][1]
    return apply("chain", "".join(link for link, _ in factors), 1.0, *(factor for _, factor in factors))


def is_linear(node: Node, axes: Set[int]) -> bool:
    """Tell whether a tree is, as it is written, of at most the first degree in these coordinates together."""
    if not axes_of(node) & axes:
        return True
    match node:
        case ("axis", _):
            return True
        case ("negative", operand):
            return is_linear(operand, axes)
        case ("chain", links, *operands) if set(links) <= set("+-"):
            return all(is_linear(operand, axes) for operand in operands)
        case ("chain", links, *_) if set(links) <= set("*/"):
            (link, factor), *others = (pair for pair in _factors(node) if axes_of(pair[1]) & axes)
            return link == "*" and not others and is_linear(factor, axes)
    return False
