"""Numbers with units, as papers print them."""

import re
from functools import cache
from typing import Any

import numpy as np

from dgpe.config.text import plain
from dgpe.errors import InputError

# Exact in the SI.
PLANCK, BOLTZMANN = 6.62607015e-34, 1.380649e-23
HBAR = PLANCK / (2 * np.pi)

_TIMES = r"\s*[*x×·⋅]?\s*"
_TWO_PI = rf"\(?\s*2{_TIMES}(?:pi|π)\s*\)?"
_FACTOR = r"(?:[^\W\d]\w{0,30}|1(?=\s*/))(?:\^-?\d)?"
_QUANTITY = re.compile(
    rf"(?P<before>{_TWO_PI}{_TIMES})?"
    r"(?P<number>[-+]?(?:\d+\.?\d*|\.\d+))(?:\(\d+\))?"
    rf"(?:(?:[eE]|\s*[*x×·⋅]\s*10\^)(?P<exponent>[-+]?\d{{1,3}}))?(?P<between>{_TIMES}{_TWO_PI})?"
    rf"\s*(?P<unit>/?\s*{_FACTOR}(?:\s*[/*]\s*{_FACTOR}){{0,3}})(?P<after>\s*[*x×·⋅]\s*{_TWO_PI})?"
)
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
# Pint would read `au` as an astronomical unit.
_BOHR = re.compile(r"\b(?:a\.\s?u\.?|(?:au|a_?[0₀b]|bohr(?:s| radii| radius)?)\b)", re.IGNORECASE)


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def parse(text: str) -> Any:
    """A Pint quantity, or None. A factor 2π before Hz marks an angular frequency: 2π × 200 Hz is ω/2π = 200 Hz."""
    import pint

    text = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", lambda power: "^" + power[0].translate(_SUPERSCRIPTS), plain(text))
    match = _QUANTITY.fullmatch(_BOHR.sub("bohr", re.sub("[µμ]", "u", text).replace("**", "^")).strip())
    if not match:
        return None
    value = float(f"{match['number']}e{match['exponent'] or 0}")
    if (match["before"] or match["between"] or match["after"]) and not re.search("Hz|hertz", match["unit"]):
        value *= 2 * np.pi
    try:
        found = _registry().Quantity(value, re.sub("^/", "1/", match["unit"]))
    except (pint.PintError, ValueError, TypeError, AssertionError):
        return None
    return found if np.isfinite(value) else None


def in_unit(found: Any, unit: str) -> float | None:
    return float(found.to(unit).magnitude) if found is not None and found.is_compatible_with(unit) else None


def in_joules(found: Any, per: str = "") -> float | None:
    """An energy, or a temperature times k_B, or a frequency times h; `per` is a further unit, such as "/m"."""
    name = "" if found is None else str(found.units)
    for unit, factor in (("J", 1.0), ("K", BOLTZMANN), ("1/s", HBAR if "radian" in name else PLANCK)):
        if (value := in_unit(found, unit + per)) is not None and (unit != "1/s" or re.search("hertz|radian", name)):
            return value * factor
    return None


def quantity(text: str, unit: str, key: str, example: str) -> float:
    """The value, in `unit`, of a number followed by a unit. For "J", frequencies and temperatures count too."""
    value = in_joules(parse(text)) if unit == "J" else in_unit(parse(text), unit)
    if value is None:
        raise InputError(
            f'{key} = "{text}": expected a number with a decimal point and a unit that converts to {unit}, '
            f'such as "{example}".'
        )
    return value


def angular_frequency(text: str, key: str) -> float:
    if not re.search(r"Hz|hertz|rad\s*/", text):
        raise InputError(f'{key} = "{text}": give ω/2π as in "50 Hz", or ω as in "314 rad/s".')
    return quantity(text, "J", key, "50 Hz") / HBAR
