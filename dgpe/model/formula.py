"""Formulas, parsed by a grammar of their own: nothing in one is ever handed to Python.

sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed}
signed  = {"+" | "-"} atom ["^" signed]
atom    = number | name | function "(" sum {"," sum} ")" | "(" sum ")"
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from operator import add, mul, sub, truediv
from typing import Any, NoReturn

import numpy as np

from dgpe.config.text import plain
from dgpe.errors import InputError, suggestion
from dgpe.limits import MAX_FORMULA_LENGTH, MAX_FORMULA_NESTING

# A parsed term is a number, or a function of the array library and the points.
Term = float | Callable[[Any, Any], Any]

_SAME_NAME = "sin cos tan sinh cosh tanh arcsin arccos arctan exp log log10 sqrt abs sign floor sinc"
_FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{name: (1, lambda xp, a, name=name: getattr(xp, name)(a)) for name in _SAME_NAME.split()},
    **{name: (2, lambda xp, a, b, name=name: getattr(xp, name)(a, b)) for name in ("arctan2", "minimum", "maximum")},
    "sech": (1, lambda xp, a: 2 * xp.exp(-xp.abs(a)) / (1 + xp.exp(-2 * xp.abs(a)))),
    "step": (1, lambda xp, a: (1 + xp.sign(a)) / 2),
}
_ALIASES = {
    **{"asin": "arcsin", "acos": "arccos", "atan": "arctan", "atan2": "arctan2", "ln": "log"},
    **{"min": "minimum", "max": "maximum", "heaviside": "step", "π": "pi"},
}
_DISCONTINUOUS = {"sign", "floor", "step"}
_NUMBERS = {"pi": np.pi, "e": np.e}
_OPERATORS = {"+": add, "-": sub, "*": mul, "/": truediv}
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_SPELLINGS = {"**": "^", "·": "*", "⋅": "*", "×": "*", "÷": "/"}
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<superscript>⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+)"
    r"|(?:(?:np|numpy|jnp|math)\.)?(?P<name>[A-Za-z_α-ωΑ-Ω][A-Za-z0-9_α-ωΑ-Ω]*)"
    r"|(?P<symbol>\*\*|\S)"
)


@dataclass(frozen=True)
class Formula:
    term: Term
    continuous: bool

    def __call__(self, xp: Any, points: Any) -> Any:
        """The values, shape (n,), at points of shape (n, d); `xp` is `numpy` or `jax.numpy`."""
        return _value(self.term, xp, points) + xp.zeros(points.shape[:-1], points.dtype)


def parse_formula(text: str, dimension: int, constants: Mapping[str, float], key: str) -> Formula:
    """Parse `text`; errors are reported under the config key `key`."""
    if len(text) > MAX_FORMULA_LENGTH:
        raise InputError(f"{key} has {len(text)} characters; the limit is {MAX_FORMULA_LENGTH}.")
    for name in constants:
        if re.fullmatch(r"[xyzr]|x\d+|pi|π", name) or name in _FUNCTIONS or name in _ALIASES:
            raise InputError(f"problem.constants.{name}: this name already has a meaning in formulas. Choose another.")
    parser = _Parser(plain(text), _coordinates(dimension) | _NUMBERS | dict(constants), dimension, key)
    term = parser.sum()
    parser.expect("")
    return Formula(term, parser.continuous)


def _coordinates(dimension: int) -> dict[str, Term]:
    def coordinate(axis: int) -> Term:
        return lambda xp, points: points[..., axis]

    names = {name: coordinate(axis) for axis, name in enumerate("xyz"[:dimension])}
    names |= {f"x{axis + 1}": coordinate(axis) for axis in range(dimension)}
    if dimension:
        # The offset keeps the gradient of r finite at the origin.
        names["r"] = lambda xp, points: xp.sqrt((points**2).sum(axis=-1) + 1e-200)
    return names


def _value(term: Term, xp: Any, points: Any) -> Any:
    return term(xp, points) if callable(term) else xp.asarray(term)


def _apply(function: Callable[..., Any], *terms: Term) -> Term:
    def applied(xp: Any, points: Any) -> Any:
        return function(xp, *(_value(term, xp, points) for term in terms))

    if any(callable(term) for term in terms):
        return applied
    with np.errstate(all="ignore"):
        return float(applied(np, None))


class _Parser:
    def __init__(self, text: str, names: dict[str, Term], dimension: int, key: str) -> None:
        self.text, self.names, self.dimension, self.key = text, names, dimension, key
        self.tokens: list[tuple[str, str, int]] = []
        for match in _TOKEN.finditer(text):
            kind = str(match.lastgroup)
            if kind == "superscript":
                power = match[0].translate(_SUPERSCRIPTS)
                self.tokens += [("symbol", "^", match.start()), ("number", power, match.start())]
            else:
                self.tokens.append((kind, _SPELLINGS.get(match[kind], match[kind]), match.start()))
        self.tokens.append(("end", "", len(text)))
        self.position = self.nesting = 0
        self.continuous = True

    def fail(self, reason: str) -> NoReturn:
        column = self.tokens[self.position][2]
        start = max(0, column - 50)
        excerpt = re.sub(r"\s", " ", self.text[start : column + 30])
        raise InputError(f"{self.key}, character {column + 1}: {reason}\n    {excerpt}\n    {' ' * (column - start)}^")

    def take(self, *symbols: str) -> str | None:
        kind, word, _ = self.tokens[self.position]
        if kind != "symbol" or word not in symbols:
            return None
        self.position += 1
        return word

    def expect(self, symbol: str) -> None:
        kind, word, _ = self.tokens[self.position]
        if self.take(symbol) or word == symbol:
            return
        if word == ",":
            self.fail("unexpected ','. Write numbers with a decimal point.")
        if kind in ("name", "number") or word == "(":
            self.fail(f"an operator is missing before '{word}'. Write products with *.")
        self.fail(f"expected '{symbol}'." if symbol else f"unexpected {word!r}.")

    def chain(self, operand: Callable[[], Term], *symbols: str) -> Term:
        terms, operators = [operand()], []
        while symbol := self.take(*symbols):
            operators.append(_OPERATORS[symbol])
            terms.append(operand())
        if not operators:
            return terms[0]
        return _apply(lambda xp, first, *rest: reduce(lambda a, b: b[0](a, b[1]), zip(operators, rest), first), *terms)

    def sum(self) -> Term:
        return self.chain(lambda: self.chain(self.signed, "*", "/"), "+", "-")

    def signed(self) -> Term:
        if self.nesting > MAX_FORMULA_NESTING:
            self.fail(f"the formula is nested more than {MAX_FORMULA_NESTING} deep.")
        self.nesting += 1
        negative = False
        while sign := self.take("+", "-"):
            negative ^= sign == "-"
        term = self.atom()
        if self.take("^"):
            term = self.power(term, self.signed())
        self.nesting -= 1
        return _apply(lambda xp, a: -a, term) if negative else term

    @staticmethod
    def power(base: Term, exponent: Term) -> Term:
        if not callable(exponent) and abs(exponent) <= 64 and exponent == int(exponent):
            whole = int(exponent)
            return _apply(lambda xp, a: a**whole, base)
        return _apply(lambda xp, a, b: xp.power(a, b), base, exponent)

    def atom(self) -> Term:
        kind, word, _ = self.tokens[self.position]
        if self.take("("):
            term = self.sum()
            self.expect(")")
            return term
        if kind == "number":
            self.position += 1
            return float(word)
        if kind != "name":
            self.fail(f"expected a number, a name or '(', not {repr(word) if word else 'the end'}.")
        name = _ALIASES.get(word, word)
        if name in _FUNCTIONS:
            return self.call(name)
        if name in self.names:
            self.position += 1
            return self.names[name]
        if re.fullmatch(r"[xyzr]|x\d+", name):
            axes = ", ".join("xyz"[: self.dimension]) if self.dimension <= 3 else f"x1 to x{self.dimension}"
            self.fail(f"there is no axis '{name}' with dimension = {self.dimension}. Use {axes or 'numbers only'}.")
        if self.tokens[self.position + 1][1] == "(":
            self.fail(f"unknown function '{name}'. {suggestion(name, _FUNCTIONS)}")
        known = [other for other in self.names if not re.fullmatch(r"x\d+", other)]
        self.fail(f"unknown name '{name}'. {suggestion(name, known)} Your own go under [problem.constants].")

    def call(self, name: str) -> Term:
        count, function = _FUNCTIONS[name]
        self.continuous &= name not in _DISCONTINUOUS
        self.position += 1
        if not self.take("("):
            self.fail(f"{name} needs its argument in brackets, as in {name}(x).")
        arguments = [self.sum()]
        while len(arguments) < count:
            self.expect(",")
            arguments.append(self.sum())
        self.expect(")")
        return _apply(function, *arguments)
