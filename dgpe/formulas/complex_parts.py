"""The real and the imaginary part of a tree, each as a real tree that can be bounded and factored like any other."""

from dgpe.arrays import Array, ArrayLibrary
from dgpe.formulas.expressions import Node, apply, plus, times

Parts = tuple[Node, Node]


def real_and_imaginary(node: Node) -> Parts:
    """Take a tree apart. Its coordinates and parameters are real."""
    if not _is_complex(node):
        return node, 0.0
    match node:
        case complex():
            return node.real, node.imag
        case ("negative", operand):
            return _linked("-", (0.0, 0.0), real_and_imaginary(operand))
        case ("chain", links, first, *others) if set(links) <= set("+-*/"):
            parts = real_and_imaginary(first)
            for link, other in zip(links, others):
                parts = _linked(link, parts, real_and_imaginary(other))
            return parts
        case ("exp", exponent):
            logarithm, angle = real_and_imaginary(exponent)
            modulus = apply("exp", logarithm)
            return times(modulus, apply("cos", angle)), times(modulus, apply("sin", angle))
        case ("where", test, if_true, if_false):
            choices = zip(real_and_imaginary(if_true), real_and_imaginary(if_false))
            real, imaginary = (apply("where", test, *pair) for pair in choices)
            return real, imaginary
    return (_real, node), (_imaginary, node)


def _is_complex(node: Node) -> bool:
    return any(map(_is_complex, node)) if isinstance(node, tuple) else isinstance(node, complex)


def _linked(link: str, first: Parts, second: Parts) -> Parts:
    a, b = first
    c, d = second
    if link in "+-":
        return plus(a, c, link), plus(b, d, link)
    if link == "*":
        return plus(times(a, c), times(b, d), "-"), plus(times(a, d), times(b, c))
    if d != 0.0:
        a, b = _linked("*", first, (c, apply("negative", d)))
        c = plus(times(c, c), times(d, d))
    real, imaginary = (0.0 if part == 0.0 else apply("chain", "/", part, c) for part in (a, b))
    return real, imaginary


def _real(xp: ArrayLibrary, values: Array) -> Array:
    return xp.real(values)


def _imaginary(xp: ArrayLibrary, values: Array) -> Array:
    return xp.imag(values)
