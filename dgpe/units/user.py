"""The units in which the user writes formulas, tables and bounds."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

from dgpe.arrays import Potential
from dgpe.config.schema import ProblemSettings, UnitSettings
from dgpe.errors import InputError
from dgpe.formulas.expressions import substituted, times
from dgpe.formulas.parser import Formula, parse_formula
from dgpe.units.laboratory import Laboratory
from dgpe.units.quantities import (
    BOLTZMANN,
    HBAR,
    PLANCK,
    UnknownUnit,
    angular_frequency,
    in_joules,
    in_unit,
    parse,
    parse_key,
    quantity,
)

if TYPE_CHECKING:
    from pint import Quantity

NEEDS_LABORATORY = "needs laboratory units: give species, atoms and scattering_length in place of beta"
# By the powers of the energy and of the length.
_KINDS = {
    (1, 0): 'an energy such as "50 Hz"',
    (1, 1): 'a velocity such as "5.8 mm/s", or an energy times a length such as "900 Hz*um"',
    (0, -1): 'a wavenumber such as "5.5 / um"',
}

# These can be told from their letters alone.
_ANY_CASE = {name.lower(): name for name in ("um", "μm", "nm", "mm", "Hz", "kHz", "nK", "uK", "μK", "J")}


def _unit(name: str) -> "Quantity | None":
    try:
        return parse(f"1 {_ANY_CASE.get(name.strip().lower(), name)}")
    except UnknownUnit:
        return None


def _has_unit(text: str) -> bool:
    try:
        parsed = parse(text)
    except UnknownUnit:
        return "*" not in text and "/" not in text  # as in "2*period", the word may be a constant
    return parsed is not None and not parsed.dimensionless


def _formula_value(text: str, key: str, constants: Mapping[str, float]) -> float:
    """Evaluate a formula of numbers alone, such as "2*pi"."""
    try:
        value = parse_formula(text, 0, constants, key).tree
    except InputError:
        if _has_unit(text):
            raise InputError(f'{key} = "{text}" must be a number, or else {NEEDS_LABORATORY}.') from None
        raise
    if not math.isfinite(value):
        raise InputError(f'{key} = "{text}" is not finite. Look for a division by zero.')
    return float(value)


@dataclass(frozen=True)
class Units:
    """The user's units of length, energy and time, each in the solver's."""

    laboratory: Laboratory | None
    length: float = 1.0
    energy: float = 1.0
    time: float = 1.0

    @classmethod
    def read(cls, settings: ProblemSettings, laboratory: Laboratory | None) -> "Units":
        """Read `[problem.units]`."""
        given = settings.units or UnitSettings()
        if laboratory is None:
            if given.length or given.energy or given.time:
                raise InputError(f"[problem.units] {NEEDS_LABORATORY}.")
            return cls(None)
        units = cls(laboratory)
        length = units.length_named(given.length) if given.length else 1.0
        energy = units.energy_named(given.energy) if given.energy else 1.0
        if length is None:
            raise InputError(f'problem.units.length = "{given.length}" is no unit of length. Write um, nm, mm or m.')
        if energy is None:
            raise InputError(f'problem.units.energy = "{given.energy}" is no unit of energy. Write Hz, kHz, nK or J.')
        seconds = in_unit(_unit(given.time), "s") if given.time else 1 / laboratory.angular_frequency
        if seconds is None:
            raise InputError(f'problem.units.time = "{given.time}" is no unit of time. Write us, ms or s.')
        return cls(laboratory, length, energy, seconds * laboratory.angular_frequency if given.time else 1.0)

    def length_named(self, name: str) -> float | None:
        """Return a unit of length in the solver's, or None if the name is none."""
        metres = in_unit(_unit(name), "m")
        return metres / self.laboratory.length if metres and self.laboratory else None

    def energy_named(self, name: str) -> float | None:
        """Return a unit of energy in the solver's, or None if the name is none."""
        joules = in_joules(_unit(name))
        return joules / self.laboratory.energy if joules and self.laboratory else None

    def converted(self, potential: Potential, dimension: int) -> Potential:
        """Turn a potential in these units into one in the solver's. A formula stays one."""
        if self.length == self.energy == 1:
            return potential
        if isinstance(potential, Formula):
            return Formula(times(self.energy, self.in_solver_lengths(potential, dimension).tree))
        return lambda xp, points: self.energy * potential(xp, points / self.length)

    def in_solver_lengths(self, formula: Formula, dimension: int) -> Formula:
        """Turn a formula of the position in these units into one of the solver's, with any radius written out."""
        coordinates = [times(1 / self.length, ("axis", axis)) for axis in range(dimension)]
        return Formula(substituted(formula.tree, coordinates, dimension))

    def constants(self, given: Mapping[str, float | str]) -> dict[str, float]:
        """Return the names that formulas know, with their values in these units."""
        physical: dict[str, float] = {}
        if self.laboratory and self._are_si(self.laboratory):
            physical = {"h": PLANCK, "hbar": HBAR, "kB": BOLTZMANN, "mass": self.laboratory.mass}
        return physical | {name: self._constant(name, v) if isinstance(v, str) else v for name, v in given.items()}

    def _are_si(self, laboratory: Laboratory) -> bool:
        return abs(self.length * laboratory.length - 1) + abs(self.energy * laboratory.energy - 1) < 1e-9

    def _constant(self, name: str, text: str) -> float:
        parsed = parse_key(text, f"problem.constants.{name}")
        where = f'problem.constants.{name} = "{text}"'
        if parsed is None:
            with suppress(InputError):
                return _formula_value(text, name, {})
            raise InputError(f'{where}: expected a number, or a number with a unit such as "1064 nm".')
        if (value := in_unit(parsed, "rad")) is not None:
            return value
        if self.laboratory is None:
            raise InputError(f"{where} {NEEDS_LABORATORY}.")
        metres = self.length * self.laboratory.length
        joules = self.energy * self.laboratory.energy
        are_si = self._are_si(self.laboratory)
        is_angular = "radian" in str(parsed.units)
        for power in range(-4, 5):
            if power and (value := in_unit(parsed, f"m**{power}")) is not None:
                return value / metres**power
            if (value := in_joules(parsed, f"*m**{power}" if power else "")) is not None and not (
                are_si and is_angular
            ):
                return value / (joules * metres**power)
        if not are_si and (value := in_unit(parsed, "s")) is not None:
            return value * self.laboratory.angular_frequency / self.time
        if not are_si and (value := in_unit(parsed, "1/s")) is not None:  # a rate, and no frequency in Hz
            return value * self.time / self.laboratory.angular_frequency
        if not are_si and (value := in_unit(parsed, "m/s")) is not None:
            return HBAR * value / (joules * metres)
        if are_si:
            return parsed.to_base_units().magnitude
        raise InputError(
            f'{where} is no length, energy or time, nor a rate. Others need length = "m" and energy = "J" as units.'
        )

    def frequency(self, value: float | str, key: str) -> float:
        """Convert the value of a config key to the solver's units, which a bare number is in already."""
        if not isinstance(value, str):
            return value
        if self.laboratory is None:
            return _formula_value(value, key, {})
        return angular_frequency(value, key) / self.laboratory.angular_frequency

    def duration(self, value: float | str, key: str, constants: Mapping[str, float | str]) -> float:
        """Convert a time to the solver's units. A bare number is in the user's, and so is a formula."""
        if not isinstance(value, str):
            return value * self.time
        names_a_constant = any(word in constants for word in re.findall(r"(?:^|[-+*/(])\s*([A-Za-z_]\w*)", value))
        if self.laboratory is None or names_a_constant or not _has_unit(value):  # the T of "2*T" is no tesla
            return _formula_value(value, key, self.constants(constants)) * self.time
        return quantity(value, "s", key, "50 ms") * self.laboratory.angular_frequency

    def wavenumber(self, value: float | str, key: str) -> float:
        """Convert a wavenumber in the same way."""
        if not isinstance(value, str):
            return value
        if self.laboratory is None:
            return _formula_value(value, key, {})
        return quantity(value, "1/m", key, "5.5 / um") * self.laboratory.length

    def of_dimension(self, text: str, key: str, energies: int, lengths: int) -> float:
        """Convert a quantity that is an energy, or none, times a power of a length. A velocity v stands for ħv."""
        if self.laboratory is None:
            raise InputError(f'{key} = "{text}" must be a number or a formula, or else {NEEDS_LABORATORY}.')
        parsed = parse_key(text, key)
        value = in_joules(parsed, f"*m**{lengths}") if energies else in_unit(parsed, f"m**{lengths}")
        if value is None and (energies, lengths) == (1, 1) and (velocity := in_unit(parsed, "m/s")) is not None:
            value = HBAR * velocity
        if value is None:
            raise InputError(f'{key} = "{text}": expected a formula, or {_KINDS[energies, lengths]}.')
        return value / (self.laboratory.energy**energies * self.laboratory.length**lengths)
