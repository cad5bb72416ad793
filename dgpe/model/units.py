"""The units in which the user writes formulas, tables and bounds."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from dgpe.config.schema import ProblemSettings, UnitSettings
from dgpe.errors import InputError
from dgpe.model.laboratory import Laboratory
from dgpe.model.potentials import Potential
from dgpe.model.quantities import (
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


# These can be told from their letters alone.
_ANY_CASE = {name.lower(): name for name in ("um", "μm", "nm", "mm", "Hz", "kHz", "nK", "uK", "μK", "J")}


def _unit(name: str) -> "Quantity | None":
    try:
        return parse(f"1 {_ANY_CASE.get(name.strip().lower(), name)}")
    except UnknownUnit:
        return None


@dataclass(frozen=True)
class Units:
    """The user's units of length and energy, each in the solver's."""

    laboratory: Laboratory | None
    length: float = 1.0
    energy: float = 1.0

    @classmethod
    def read(cls, settings: ProblemSettings, laboratory: Laboratory | None) -> "Units":
        given = settings.units or UnitSettings()
        if laboratory is None:
            if given.length or given.energy:
                raise InputError(f"[problem.units] {NEEDS_LABORATORY}.")
            return cls(None)
        units = cls(laboratory)
        length = units.length_named(given.length) if given.length else 1.0
        energy = units.energy_named(given.energy) if given.energy else 1.0
        if length is None:
            raise InputError(f'problem.units.length = "{given.length}" is no unit of length. Write um, nm, mm or m.')
        if energy is None:
            raise InputError(f'problem.units.energy = "{given.energy}" is no unit of energy. Write Hz, kHz, nK or J.')
        return cls(laboratory, length, energy)

    def length_named(self, name: str) -> float | None:
        metres = in_unit(_unit(name), "m")
        return metres / self.laboratory.length if metres and self.laboratory else None

    def energy_named(self, name: str) -> float | None:
        joules = in_joules(_unit(name))
        return joules / self.laboratory.energy if joules and self.laboratory else None

    def converted(self, potential: Potential) -> Potential:
        """A potential in these units, as one in the solver's."""
        if self.length == self.energy == 1:
            return potential
        return lambda xp, points: self.energy * potential(xp, points / self.length)

    def constants(self, given: dict[str, Any]) -> dict[str, float]:
        """The names that formulas know, in these units."""
        known = {}
        if self.laboratory and self._are_si(self.laboratory):
            known = {"h": PLANCK, "hbar": HBAR, "kB": BOLTZMANN, "mass": self.laboratory.mass}
        return known | {name: self._constant(name, v) if isinstance(v, str) else v for name, v in given.items()}

    def _are_si(self, laboratory: Laboratory) -> bool:
        return abs(self.length * laboratory.length - 1) + abs(self.energy * laboratory.energy - 1) < 1e-9

    def _constant(self, name: str, text: str) -> float:
        found, where = parse_key(text, f"problem.constants.{name}"), f'problem.constants.{name} = "{text}"'
        if found is None:
            raise InputError(f'{where}: expected a number, or a number with a unit such as "1064 nm".')
        if (value := in_unit(found, "rad")) is not None:
            return value
        if self.laboratory is None:
            raise InputError(f"{where} {NEEDS_LABORATORY}.")
        metres, joules = self.length * self.laboratory.length, self.energy * self.laboratory.energy
        si, angular = self._are_si(self.laboratory), "radian" in str(found.units)
        for power in range(-4, 5):
            if power and (value := in_unit(found, f"m**{power}")) is not None:
                return value / metres**power
            if (value := in_joules(found, f"*m**{power}" * bool(power))) is not None and not (si and angular):
                return value / (joules * metres**power)
        if si:
            return float(found.to_base_units().magnitude)
        raise InputError(f'{where} is no length or energy. Other kinds need length = "m" and energy = "J" as units.')

    def frequency(self, value: float | str, key: str) -> float:
        """In the solver's units, which a bare number is in already."""
        if not isinstance(value, str):
            return value
        if self.laboratory is None:
            raise InputError(f'{key} = "{value}" must be a number, or else {NEEDS_LABORATORY}.')
        return angular_frequency(value, key) / self.laboratory.angular_frequency

    def wavenumber(self, value: float | str, key: str) -> float:
        if not isinstance(value, str):
            return value
        if self.laboratory is None:
            raise InputError(f'{key} = "{value}" must be a number, or else {NEEDS_LABORATORY}.')
        return quantity(value, "1/m", key, "5.5 / um") * self.laboratory.length
