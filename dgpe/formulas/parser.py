"""Formulas, parsed by a grammar of their own: nothing in one is ever handed to Python.

either  = both {("|" | "or") both}
both    = compare {("&" | "and") compare}
compare = sum {("<" | "<=" | ">" | ">=" | "==" | "!=") sum}
sum     = product {("+" | "-") product}
product = signed {("*" | "/" | "%") signed}
signed  = {"+" | "-"} atom ["^" signed]
atom    = number | name | function "(" either {"," either} ")" | "(" either ")"
"""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NoReturn

import numpy as np

from dgpe.arrays import Array, ArrayLibrary
from dgpe.config.text import POSITION, plain
from dgpe.errors import InputError, suggestion
from dgpe.formulas.expressions import (
    COMPARISONS,
    FUNCTIONS,
    JUMPS,
    Node,
    all_of,
    apply,
    axes_of,
    derivative,
    evaluate,
    operations,
    opposite,
    repeats,
)
from dgpe.formulas.varying import Varying
from dgpe.limits import MAX_FORMULA_LENGTH, MAX_FORMULA_NESTING

_ALIASES = {
    **{"asin": "arcsin", "acos": "arccos", "atan": "arctan", "atan2": "arctan2", "ln": "log"},
    **{"min": "minimum", "max": "maximum", "heaviside": "step", "π": "pi"},
}
# A constant may have one of these names, which are functions only before a bracket.
_UNRESERVED = {"where", "erf", "erfc", "hypot", "mod", "ceil", "round"}
_DENSITIES_ELSEWHERE = "An energy that depends on the density goes into problem.local_energy."
_NUMBERS = {"pi": np.pi, "e": np.e}
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_SPELLINGS = {"**": "^", "·": "*", "⋅": "*", "×": "*", "÷": "/", ".^": "^", ".*": "*", "./": "/"}
_SPELLINGS |= {"&&": "&", "||": "|", "~=": "!=", "≤": "<=", "≥": ">=", "≠": "!="}
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<superscript>⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+)"
    r"|(?:(?:np|numpy|jnp|math)\.)?(?P<name>[A-Za-z_α-ωΑ-Ω][A-Za-z0-9_α-ωΑ-Ω]*)"
    r"|(?P<symbol>\*\*|\.[*/^]|[<>=!~]=|&&|\|\||\S)"
)


@dataclass(frozen=True)
class Formula:
    """A parsed formula, which is a function of position. See `expressions` for its tree."""

    tree: Node

    def __call__(self, xp: ArrayLibrary, points: Array) -> Array:
        """Evaluate at points (…, d), to an array (…)."""
        return evaluate(self.tree, xp, points, self._repeats) + xp.zeros(points.shape[:-1], points.dtype)

    @cached_property
    def _repeats(self) -> Counter[Node]:
        return repeats(self.tree)

    @property
    def continuous(self) -> bool:
        """Whether it is free of every operation that can jump."""
        return not operations(self.tree) & JUMPS

    @cached_property
    def axes(self) -> frozenset[int]:
        """The coordinates that it depends on, once any radius has been `substituted`."""
        return frozenset(axes_of(self.tree))

    def at(self, xp: ArrayLibrary, coordinates: list[Array]) -> Array:
        """Evaluate it for an array of each coordinate. The result has the shape of those that it depends on."""
        return evaluate(self.tree, xp, coordinates, self._repeats)

    def for_parameters(self, xp: ArrayLibrary, parameters: Mapping[str, Array | float]) -> Array:
        """Evaluate one that depends on no coordinate, for other values of its parameters."""
        return evaluate(self.tree, xp, None, self._repeats, parameters)

    def derivative(self, axis: int = 0) -> "Formula":
        """Differentiate by one coordinate."""
        return Formula(derivative(self.tree, axis))


def is_function(name: str) -> bool:
    """Tell whether a name is that of a function."""
    return _ALIASES.get(name, name) in FUNCTIONS


def parse_formula(
    text: str, dimension: int, constants: Mapping[str, complex], key: str, variables: Mapping[str, Node] | None = None
) -> Formula:
    """Parse a text.

    Args:
        constants: The named numbers that it may use.
        key: The config key under which its errors are reported.
        variables: Further names, with their trees.
    """
    if len(text) > MAX_FORMULA_LENGTH:
        raise InputError(f"{key} has {len(text)} characters; the limit is {MAX_FORMULA_LENGTH}.")
    for name in constants:
        if re.fullmatch(rf"{POSITION}|pi|π", name) or (is_function(name) and name not in _UNRESERVED):
            raise InputError(f"problem.constants.{name}: this name already has a meaning in formulas. Choose another.")
    trees = {name: value.tree if isinstance(value, Varying) else value for name, value in constants.items()}
    names = _coordinates(dimension) | _NUMBERS | trees | dict(variables or {})
    parser = _Parser(plain(text), names, dimension, key)
    tree = parser.either()
    parser.expect("")
    return Formula(tree)


def _coordinates(dimension: int) -> dict[str, Node]:
    names: dict[str, Node] = {name: ("axis", axis) for axis, name in enumerate("xyz"[:dimension])}
    names |= {f"x{axis + 1}": ("axis", axis) for axis in range(dimension)}
    return names | ({"r": ("radius",)} if dimension else {})


class _Parser:
    """A recursive-descent parser, with about one method for each rule of the grammar."""

    def __init__(self, text: str, names: dict[str, Node], dimension: int, key: str) -> None:
        self.text = text
        self.names = names
        self.dimension = dimension
        self.key = key
        self.tokens: list[tuple[str, str, int]] = []  # the kind, the text and the column of each
        for match in _TOKEN.finditer(text):
            kind = str(match.lastgroup)
            if kind == "superscript":
                power = match[0].translate(_SUPERSCRIPTS)
                self.tokens += [("symbol", "^", match.start()), ("number", power, match.start())]
            elif match[0] in ("and", "or") and match[0] not in names:
                self.tokens.append(("symbol", "&" if match[0] == "and" else "|", match.start()))
            else:
                self.tokens.append((kind, _SPELLINGS.get(match[kind], match[kind]), match.start()))
        self.tokens.append(("end", "", len(text)))
        self.position = self.nesting = 0

    def fail(self, reason: str) -> NoReturn:
        """Refuse the formula, with a mark under the present token."""
        column = self.tokens[self.position][2]
        start = max(0, column - 50)
        excerpt = re.sub(r"\s", " ", self.text[start : column + 30])
        raise InputError(f"{self.key}, character {column + 1}: {reason}\n    {excerpt}\n    {' ' * (column - start)}^")

    def take(self, *symbols: str) -> str | None:
        """Consume and return the next token, if it is one of these symbols."""
        kind, word, _ = self.tokens[self.position]
        if kind != "symbol" or word not in symbols:
            return None
        self.position += 1
        return word

    def expect(self, symbol: str) -> None:
        """Consume this symbol, or the end for "", or else refuse the formula."""
        kind, word, _ = self.tokens[self.position]
        if self.take(symbol) or word == symbol:
            return
        if word == ",":
            self.fail("unexpected ','. Write numbers with a decimal point.")
        if kind in ("name", "number") or word == "(":
            self.fail(f"an operator is missing before '{word}'. Write products with *.")
        self.fail(f"expected '{symbol}'." if symbol else f"unexpected {word!r}.")

    def operands(self, operand: Callable[[], Node], *symbols: str) -> tuple[list[str], list[Node]]:
        """Parse operands that are joined by these symbols. Return the symbols met, and the operands."""
        links = []
        operands = [operand()]
        while symbol := self.take(*symbols):
            links.append(symbol)
            operands.append(operand())
        return links, operands

    def chain(self, operand: Callable[[], Node], *symbols: str) -> Node:
        links, operands = self.operands(operand, *symbols)
        return apply("chain", "".join(links), *operands) if links else operands[0]

    def either(self) -> Node:
        links, tests = self.operands(self.both, "|")
        return opposite(all_of(list(map(opposite, tests)))) if links else tests[0]

    def both(self) -> Node:
        links, tests = self.operands(self.comparison, "&")
        return all_of(tests) if links else tests[0]

    def comparison(self) -> Node:
        """As in mathematics, a < x < b is both a < x and x < b."""
        links, operands = self.operands(lambda: self.chain(self.product, "+", "-"), *COMPARISONS)
        tests = [apply(symbol, *pair) for symbol, pair in zip(links, pairwise(operands))]
        return all_of(tests) if tests else operands[0]

    def product(self) -> Node:
        return self.chain(self.signed, "*", "/", "%")

    def signed(self) -> Node:
        if self.nesting > MAX_FORMULA_NESTING:
            self.fail(f"the formula is nested more than {MAX_FORMULA_NESTING} deep.")
        self.nesting += 1
        negative = False
        while sign := self.take("+", "-"):
            negative ^= sign == "-"
        term = self.atom()
        if self.take("^"):
            term = apply("^", term, self.signed())
        self.nesting -= 1
        return apply("negative", term) if negative else term

    def atom(self) -> Node:
        kind, word, _ = self.tokens[self.position]
        if self.take("("):
            term = self.either()
            self.expect(")")
            return term
        if kind == "number":
            self.position += 1
            return float(word)
        if kind != "name":
            self.fail(f"expected a number, a name or '(', not {repr(word) if word else 'the end'}.")
        name = _ALIASES.get(word, word)
        if name in FUNCTIONS and (name not in self.names or self.tokens[self.position + 1][1] == "("):
            return self.call(name)
        if name in self.names:
            self.position += 1
            return self.names[name]
        if re.fullmatch(r"(rho|ρ)\d*", name):
            densities = ", ".join(other for other in self.names if re.fullmatch(r"rho\d*", other))
            self.fail(f"there is no '{name}'. " + (f"Use {densities}." if densities else _DENSITIES_ELSEWHERE))
        if re.fullmatch(POSITION, name):
            axes = ", ".join("xyz"[: self.dimension]) if self.dimension <= 3 else f"x1 to x{self.dimension}"
            if not axes:
                self.fail(f"'{name}' has no meaning here. Use {'r alone' if 'r' in self.names else 'numbers only'}.")
            self.fail(f"there is no axis '{name}' with dimension = {self.dimension}. Use {axes}.")
        if self.tokens[self.position + 1][1] == "(":
            self.fail(f"unknown function '{name}'. {suggestion(name, FUNCTIONS)}")
        if name == "x0":
            self.fail("unknown name 'x0'. The axes count from x1, and constants go under [problem.constants].")
        if name in ("h", "hbar", "kB", "mass"):
            self.fail(f'unknown name \'{name}\'. It is known with length = "m" and energy = "J" under [problem.units].')
        known = [other for other in self.names if not re.fullmatch(r"x[1-9]\d*", other)]
        self.fail(f"unknown name '{name}'. {suggestion(name, known)} Your own go under [problem.constants].")

    def call(self, name: str) -> Node:
        self.position += 1
        if not self.take("("):
            self.fail(f"{name} needs its argument in brackets, as in {name}(x).")
        arguments = [self.either()]
        while len(arguments) < FUNCTIONS[name][0]:
            self.expect(",")
            arguments.append(self.either())
        if name == "hypot" and self.take(","):
            arguments = [apply(name, *arguments), self.either()]
        self.expect(")")
        return apply(name, *arguments)
