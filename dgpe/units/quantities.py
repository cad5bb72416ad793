"""Numbers with units, as papers on cold gases print them.

Pint does the arithmetic, but does not choose what a symbol means: to Pint, `kB` is a kilobyte, `h` an hour and `Er`
nothing like a recoil energy. Physicists' symbols come first, and any unit that has no place in a laboratory is refused.
"""

import re
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from dgpe.config.text import plain
from dgpe.errors import InputError
from dgpe.formulas.varying import VaryingQuantity

if TYPE_CHECKING:
    from pint import Quantity, UnitRegistry

# Exact in the SI.
PLANCK = 6.62607015e-34
BOLTZMANN = 1.380649e-23
HBAR = PLANCK / (2 * np.pi)

# What these symbols mean to a physicist, by Pint's name for it. µ has become u by then.
_SYMBOLS = {
    **dict.fromkeys(("kB", "k_B", "kb", "k_b", "KB", "Kb", "K_B"), "boltzmann_constant"),
    **dict.fromkeys(("hbar", "h_bar", "ħ", "ℏ"), "dirac_constant"),
    **dict.fromkeys(("uB", "u_B", "muB", "mu_B", "mub", "ub"), "bohr_magneton"),
    **dict.fromkeys(("u_N", "muN", "mu_N"), "nuclear_magneton"),
    **dict.fromkeys(("u0", "u_0", "mu0", "mu_0"), "vacuum_permeability"),
    **dict.fromkeys(("eps0", "eps_0", "ε0", "ε_0"), "vacuum_permittivity"),
    **dict.fromkeys(("me", "m_e"), "electron_mass"),
    **dict.fromkeys(("mp", "m_p"), "proton_mass"),
    **dict.fromkeys(("Eh", "E_h", "Ha"), "hartree"),
    # Pint's own gauss belongs to the Gaussian system, and does not convert to tesla.
    **dict.fromkeys(("G", "gauss", "Gauss"), "si_gauss"),
    **{"kG": "kilosi_gauss", "mG": "millisi_gauss", "uG": "microsi_gauss", "milligauss": "millisi_gauss"},
    "h": "planck_constant",
}
# Units that may have one of the prefixes, and others that may not.
_PREFIXED_UNITS = (
    "meter second gram kelvin hertz joule electron_volt watt newton tesla si_gauss volt ampere radian pascal coulomb"
)
_PREFIXES = ("", "tera", "giga", "mega", "kilo", "centi", "milli", "micro", "nano", "pico", "femto", "atto", "zepto")
_PLAIN_UNITS = (
    "micron angstrom bohr fermi inch degree turn percent ppm pi unified_atomic_mass_unit dalton atomic_mass_constant "
    "rydberg erg debye speed_of_light elementary_charge standard_gravity revolutions_per_minute minute hour "
    + " ".join(name for name in _SYMBOLS.values() if "gauss" not in name)
)

_TIMES = r"\s*[*x×·⋅]?\s*"
_TWO_PI = rf"\(?\s*2{_TIMES}(?:pi|π)\s*\)?"
_NAME = r"[^\W\d]\w{0,30}"
_FACTOR = rf"(?:{_NAME}|1(?=\s*/))(?:\^-?\d)?"
_QUANTITY = re.compile(
    rf"(?:(?P<leading>{_NAME})\s*[*x×·⋅]\s*)?"  # as in "h × 50 Hz"
    rf"(?P<before>{_TWO_PI}{_TIMES})?"
    r"(?P<number>[-+]?(?:\d+\.?\d*|\.\d+))(?:\(\d+\))?"
    rf"(?:(?:[eE]|\s*[*x×·⋅]\s*10\^)(?P<exponent>[-+]?\d{{1,3}}))?(?P<between>{_TIMES}{_TWO_PI})?"
    rf"\s*\*?\s*(?P<unit>/?\s*{_FACTOR}(?:(?:\s*[/*×·⋅]\s*|\s+){_FACTOR}){{0,3}})(?P<after>\s*[*x×·⋅]\s*{_TWO_PI})?"
)
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_BOHR = re.compile(r"\b(?:a\.\s?u\.?|(?:au|a_?[0₀b]|bohr(?:s| radii| radius)?)\b)", re.IGNORECASE)
_HEAVIEST_PARTICLE_IN_GRAMS = 1e-12
_TIME_UNITS = (("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9), ("ps", 1e-12), ("fs", 1e-15), ("as", 1e-18))


class UnknownUnit(InputError):
    """A quantity is well formed, but one of its units is refused. The message is a clause that says why."""


@cache
def _registry() -> "UnitRegistry":
    import pint

    registry: UnitRegistry = pint.UnitRegistry()
    registry.define("si_gauss = 1e-4 * tesla")
    return registry


def _unit_name(symbol: str) -> str:
    """Return Pint's full name for a symbol, if it has a place here."""
    if symbol in _SYMBOLS:
        return _SYMBOLS[symbol]
    if symbol == "k":
        raise UnknownUnit("'k' is ambiguous. Write kB for Boltzmann's constant, or K for kelvin")
    for prefix, unit, _ in _registry().parse_unit_name(symbol):
        if (unit in _PREFIXED_UNITS.split() and prefix in _PREFIXES) or (unit in _PLAIN_UNITS.split() and not prefix):
            return prefix + unit
    raise UnknownUnit(
        f"'{symbol}' is no unit that dgpe knows. It takes SI units with their prefixes, in their own letter case, "
        "and a0, u, eV, G, kB, h, hbar and muB. Give a recoil energy in Hz"
    )


def _match(text: str) -> re.Match[str] | None:
    text = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", lambda power: "^" + power[0].translate(_SUPERSCRIPTS), plain(text))
    return _QUANTITY.fullmatch(_BOHR.sub("bohr", re.sub("[µμ]", "u", text).replace("**", "^")).strip())


def _number_in(match: re.Match[str]) -> float:
    return float(f"{match['number']}e{match['exponent'] or 0}")


def number_and_unit(text: str) -> tuple[float, str] | None:
    """Split a quantity such as "2π × 200 Hz" into 200 and "2π × 1 Hz". Return None if the text is none."""
    match = _match(text)
    if not match:
        return None
    end = max(match.end("number"), match.end("exponent"))
    return _number_in(match), f"{match.string[: match.start('number')]}1{match.string[end:]}"


def parse(text: str) -> "Quantity | None":
    """Read a number with its unit, or return None if the text is none.

    A factor 2π beside Hz marks an angular frequency: 2π × 200 Hz is ω/2π = 200 Hz, and ħ times it is h × 200 Hz.

    Raises:
        UnknownUnit: The text has a unit that is refused.
    """
    import pint

    if isinstance(text, VaryingQuantity):
        one = parse(text.unit)
        return one and _registry().Quantity(text.number * one.magnitude, one.units)
    match = _match(text)
    if not match:
        return None
    value = _number_in(match)
    symbols = re.sub("^/", "1/", match["unit"]) + (f"*{match['leading']}" if match["leading"] else "")
    if "g" in re.findall(_NAME, symbols) and abs(value) > _HEAVIEST_PARTICLE_IN_GRAMS:
        raise UnknownUnit("'g' could be grams or gravity. Write kg, or 9.81 m/s^2")
    unit = re.sub(_NAME, lambda symbol: _unit_name(symbol[0]), re.sub("[×·⋅]", "*", symbols))
    if match["before"] or match["between"] or match["after"]:
        if "planck_constant" in unit:
            raise UnknownUnit("h multiplies a frequency without the factor 2π. Leave that out, or write hbar")
        if "hertz" not in unit or "dirac_constant" in unit:
            value *= 2 * np.pi
    try:
        parsed = _registry().Quantity(value, unit)
    except (pint.PintError, ValueError, TypeError, AssertionError):
        return None
    return parsed if np.isfinite(value) else None


def parse_key(text: str, key: str) -> "Quantity | None":
    """Read the value of a config key in the same way, and name the key if a unit is refused."""
    try:
        return parse(text)
    except UnknownUnit as error:
        raise InputError(f'{key} = "{text}": {error}.') from None


def is_quantity(text: str) -> bool:
    """Tell whether a text is a number with a unit that is known."""
    try:
        return parse(text) is not None
    except UnknownUnit:
        return False


def in_unit(parsed: "Quantity | None", unit: str) -> float | None:
    """Return the value in `unit`, or None if it does not convert."""
    return parsed.to(unit).magnitude if parsed is not None and parsed.is_compatible_with(unit) else None


def in_joules(parsed: "Quantity | None", per: str = "") -> float | None:
    """Convert an energy, a temperature times k_B, or a frequency times h. `per` is a further unit, such as "/m"."""
    if parsed is None:
        return None
    factors = {"J": 1.0, "K": BOLTZMANN}
    if "radian" in str(parsed.units):
        factors["1/s"] = HBAR
    elif "hertz" in str(parsed.units):
        factors["1/s"] = PLANCK
    for unit, factor in factors.items():
        if (value := in_unit(parsed, unit + per)) is not None:
            return value * factor
    return None


def quantity(text: str, unit: str, key: str, example: str) -> float:
    """Return the value, in `unit`, of a config key. For "J", frequencies and temperatures count too."""
    parsed = parse_key(text, key)
    value = in_joules(parsed) if unit == "J" else in_unit(parsed, unit)
    if value is None:
        raise InputError(
            f'{key} = "{text}": expected a number with a decimal point and a unit that converts to {unit}, '
            f'such as "{example}".'
        )
    return value


def time_unit_for(duration: float) -> tuple[str, float]:
    """Return the name and the seconds of the unit in which to show times up to so many seconds: ms, or a shorter."""
    return next((unit for unit in _TIME_UNITS if duration >= 0.1 * unit[1]), _TIME_UNITS[-1])


def angular_frequency(text: str, key: str) -> float:
    """Return ω in rad/s, from ω/2π in Hz or from ω in rad/s."""
    if not re.search(r"Hz|hertz|rad\s*/", text):
        raise InputError(f'{key} = "{text}": give ω/2π as in "50 Hz", or ω as in "314 rad/s".')
    return quantity(text, "J", key, "50 Hz") / HBAR
