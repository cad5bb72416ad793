"""Constants in Hz that a formula multiplies by the time, although they stand for energies.

Each part of a formula is given its **powers**: those of such constants, and of times, in each of its summands.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from itertools import product
from math import isclose, tau
from typing import NamedTuple

from dgpe.errors import InputError
from dgpe.formulas.expressions import Node
from dgpe.formulas.parser import is_function, parse_formula
from dgpe.units.quantities import HBAR, in_joules, in_unit, parse_key
from dgpe.units.user import Units

_KEEP_THEIR_UNIT = ("negative", "abs", "minimum", "maximum", "hypot")


class _Powers(NamedTuple):
    of_frequency: float
    of_time: float

    def times(self, other: "_Powers", exponent: float = 1) -> "_Powers":
        return _Powers(self.of_frequency + exponent * other.of_frequency, self.of_time + exponent * other.of_time)


_NONE = _Powers(0, 0)


class _Search:
    """Finds the constants in Hz whose product with a time is taken for a pure number, as in a sine."""

    def __init__(self, powers: Mapping[str, _Powers]) -> None:
        self.powers = powers
        self.found: set[str] = set()

    def summands(self, node: Node) -> set[_Powers]:
        """Return the powers of a tree's summands, in which each name is the node ("name", text)."""
        match node:
            case ("name", name):
                return {self.powers.get(name, _NONE)}
            case ("chain", links, *operands) if set(links) <= set("+-"):
                return set().union(*map(self.summands, operands))
            case ("chain", links, *operands) if set(links) <= set("*/"):
                total = {_NONE}
                for link, operand in zip("*" + links, operands):
                    pairs = product(total, self.summands(operand))
                    total = {own.times(other, 1 if link == "*" else -1) for own, other in pairs}
                return total
            case ("^", base, float(exponent)):
                return {_NONE.times(powers, exponent) for powers in self.summands(base)}
            case ("sqrt", square):
                return self.summands(("^", square, 0.5))
            case ("where", test, *choices):
                self.summands(test)
                return set().union(*map(self.summands, choices))
            case (name, *operands) if name in _KEEP_THEIR_UNIT:
                return set().union(*map(self.summands, operands))
            case (_, *operands):
                self._examine(node, set().union(*map(self.summands, operands)))
        return {_NONE}

    def _examine(self, node: Node, summands: set[_Powers]) -> None:
        """A function's arguments are pure numbers, and so are the ratios between them."""
        ratios = {first.times(second, -1) for first, second in product(summands, repeat=2)}
        if any(powers.of_frequency == powers.of_time != 0 for powers in summands | ratios):
            self.found |= {name for name in _names(node) if self.powers.get(name, _NONE).of_frequency}


def _names(node: Node) -> set[str]:
    if not isinstance(node, tuple):
        return set()
    return {node[1]} if node[0] == "name" else set().union(*map(_names, node[1:]))


def _tree(text: str, definitions: Mapping[str, Node]) -> Node:
    """Parse a text of any kind of key. One that is no formula, such as a quantity, gives a number."""
    words = set(re.findall(r"[^\W\d]\w*", text)) - {"and", "or"}
    names = {word: ("name", word) for word in words if not is_function(word)}
    with suppress(InputError):
        return parse_formula(text, 3, {}, "", names | dict(definitions)).tree
    return 0.0


def misread_frequencies(
    texts: list[str], constants: Mapping[str, float | str], changing: Mapping[str, str], units: Units
) -> list[str]:
    """Return a warning for each constant in Hz that these formulas use as a frequency, if it has another value.

    Args:
        changing: The formulas of the constants that depend on the time, by their names.
    """
    laboratory = units.laboratory
    if laboratory is None:
        return []
    quantities = {name: parse_key(text, name) for name, text in constants.items() if isinstance(text, str)}
    powers = {name: _Powers(0, 1) for name, one in quantities.items() if in_unit(one, "s") is not None}
    powers |= {name: _Powers(1, 0) for name, one in quantities.items() if in_unit(one, "1/s") and in_joules(one)}
    definitions: dict[str, Node] = {}
    for name, text in changing.items():
        definitions[name] = _tree(text, definitions)
    search = _Search(powers | {"t": _Powers(0, 1)})
    for text in texts:
        search.summands(_tree(text, definitions))

    warnings = []
    for name in sorted(search.found):
        text = str(constants[name])
        radians_per_second = (in_joules(quantities[name]) or 0) / HBAR
        is_angular = re.search("rad|pi|π", text) is not None
        per_second = radians_per_second if is_angular else radians_per_second / tau
        value = units.constants({name: text})[name]
        meant = per_second * units.time / laboratory.angular_frequency
        if not isclose(value, meant, rel_tol=1e-9):
            warnings.append(
                f'problem.constants.{name} = "{text}" is multiplied by a time, but stands for an energy: in formulas '
                f"it is {value:.6g}, where the frequency would be {meant:.6g} per unit of t. For the frequency, write "
                f'"{per_second:.10g} / s".'
            )
    return warnings
