"""Reading `[evolution.changes]`: the problem's settings at any time.

Each number that changes is a parameter of the problem, and a **control** gives it as a function of the time. To the
formulas, `t` is a constant that changes.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np

from dgpe.arrays import Array, ArrayLibrary
from dgpe.config.files import flatten
from dgpe.config.schema import Config, ProblemSettings
from dgpe.config.text import POSITION
from dgpe.errors import InputError
from dgpe.formulas.expressions import Node, evaluate
from dgpe.formulas.intervals import Interval
from dgpe.formulas.parser import parse_formula
from dgpe.reading.family import why_fixed
from dgpe.reading.in_time.frequencies import misread_frequencies
from dgpe.units.quantities import PLANCK, in_joules, in_unit, is_quantity, parse_key
from dgpe.units.user import Units

KEY = "evolution.changes"
_REPLACED_WHOLE = ("potential",)  # a table that names one source, which another must not join
_TIME = "t"
_CLOCK = ("axis", 0)
# The keys whose text is a formula of their own, which may use `t`, and those whose text is no number.
_FORMULA_KEYS = re.compile(r"(potential|local_energy|pair_potential|vector_potential|coupling\.\d+\.strength)\b")
_WORD_KEYS = re.compile(r"coupling\.\d+\.(matrix|momentum)\b")

# A part of a config: a value, a list or a table. Once it has been read, some of its values are controls.
Setting: TypeAlias = "float | str | bool | list | dict | Callable | Control | None"


@dataclass(frozen=True, eq=False)
class Ramp:
    """The operation of a formula that joins some values by straight lines."""

    knots: np.ndarray
    values: np.ndarray

    def __call__(self, xp: ArrayLibrary, times: Array) -> Array:
        return xp.interp(times, self.knots, self.values)

    def bounds(self, times: Interval) -> Interval:
        """Between two times it strays from their values no further than the way that it covers allows."""
        way = np.append(0, np.cumsum(np.abs(np.diff(self.values))))
        middle = (self(np, times.low) + self(np, times.high)) / 2
        covered = np.interp(times.high, self.knots, way) - np.interp(times.low, self.knots, way)
        return Interval(*np.clip([middle - covered / 2, middle + covered / 2], self.values.min(), self.values.max()))


class Control(NamedTuple):
    """A number that changes."""

    key: str  # under which it was given
    tree: Node  # a formula whose only axis is the time, in the solver's units
    unit: str = ""

    def at(self, times: np.ndarray) -> np.ndarray:
        """Evaluate it at times (n,)."""
        with np.errstate(all="ignore"):
            return np.asarray(evaluate(self.tree, np, [times])) + np.zeros(len(times))

    def setting(self, time: float) -> float | str:
        """Return its value as a config would give it."""
        value = float(self.at(np.array([time]))[0])
        return f"{value!r} {self.unit}" if self.unit else value


@dataclass
class Changes:
    """The settings of the problem once the clock has started."""

    units: Units
    constants: dict[str, float | str]  # as `[problem]` has them
    tree: dict[str, Setting] = field(default_factory=dict)  # the settings, with controls in the place of some numbers
    controls: dict[str, Control] = field(default_factory=dict)  # those, by key
    varying_constants: dict[str, Control] = field(default_factory=dict)  # by name, in the user's units
    knots: list[float] = field(default_factory=list)  # of the ramps
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, settings: ProblemSettings, given: Mapping[str, Setting], units: Units) -> "Changes":
        """Lay the changes over the settings. Tables are merged, and all else is replaced."""
        for key, _ in flatten(given):
            if reason := why_fixed(key):
                raise InputError(f"{KEY}.{key} has no meaning in time: {reason}. Leave it out.")
        changes = cls(units, dict(settings.constants))
        new_constants = given.get("constants", {})
        if not isinstance(new_constants, dict):
            raise InputError(f"{KEY}.constants must be a table of names and values.")
        changes._read_constants(new_constants)
        changes.tree = settings.model_dump(exclude_unset=True, exclude_none=True)
        for name, value in given.items():
            if name != "constants":
                old = changes.tree.get(name)
                new = changes._with_controls(value, name)
                is_merged = isinstance(old, dict) and isinstance(new, dict) and name not in _REPLACED_WHOLE
                changes.tree[name] = old | new if is_merged else new  # type: ignore[operator]
        changing = {name: text for name, text in new_constants.items() if name in changes.varying_constants}
        definitions = {name: text for name, value in changing.items() for text in _texts(value)[:1]}
        texts = _texts([dict(given), changes.tree])
        changes.warnings += misread_frequencies(texts, changes.constants, definitions, units)
        return changes

    def _read_constants(self, given: Mapping[str, Setting]) -> None:
        if _TIME in self.constants:
            self.warnings.append(f"problem.constants has a t, so t in [{KEY}] is that constant, and not the time.")
        else:
            self.varying_constants[_TIME] = Control(_TIME, ("chain", "/", _CLOCK, self.units.time))
        for name, value in given.items():
            control = self._control(value, f"{KEY}.constants.{name}")
            if control:
                self.varying_constants[name] = self._in_user_units(control)
            elif isinstance(value, float | int | str):
                self.constants[name] = value
            else:
                raise InputError(f"{KEY}.constants.{name} must be a number, a quantity or a formula in t.")

    def _in_user_units(self, control: Control) -> Control:
        if not control.unit:
            return control
        factor = self.units.constants({control.key: f"1 {control.unit}"})[control.key]
        return Control(control.key, ("chain", "*", factor, control.tree))

    def _as_constant(self, control: Control) -> str:
        name = f"_{len(self.varying_constants)}"
        self.varying_constants[name] = self._in_user_units(control)
        return name

    def as_formula(self, value: Setting, key: str) -> str:
        """Return the text for the value of a key that takes a formula. A ramp becomes a constant that changes."""
        if not isinstance(value, dict):
            return str(value)
        return self._as_constant(self._control(value, key) or self._ramp(value, key))

    def _with_controls(self, value: Setting, key: str) -> Setting:
        is_formula = _FORMULA_KEYS.match(key)
        if _WORD_KEYS.match(key) or (is_formula and isinstance(value, str)):
            return value
        if isinstance(value, dict) and "times" in value and _has_lists(value.get("values")):
            columns = ({"times": value["times"], "values": list(column)} for column in zip(*value["values"]))
            value = list(columns)
        if control := self._control(value, f"{KEY}.{key}"):
            if is_formula:
                return self._as_constant(control)
            self.controls[key] = control
            return control
        if key == "coupling" and isinstance(value, dict):
            value = [value]
        if isinstance(value, dict):
            return {name: self._with_controls(entry, f"{key}.{name}") for name, entry in value.items()}
        if isinstance(value, list | tuple):
            return [self._with_controls(entry, f"{key}.{index}") for index, entry in enumerate(value)]
        return value

    def _control(self, value: Setting, key: str) -> Control | None:
        """Return the control that a value stands for, if it changes."""
        if isinstance(value, dict) and value.keys() & {"times", "values"}:
            return self._ramp(value, key)
        if isinstance(value, dict) and value.keys() & {"formula", "unit"}:
            if "formula" not in value or value.keys() - {"formula", "unit"}:
                raise InputError(f'{key}: write a formula with its unit as {{ formula = "100 - t", unit = "a0" }}.')
            return Control(key, self._formula(str(value["formula"]), key), str(value.get("unit", "")))
        if not isinstance(value, str) or re.search(rf"\b{POSITION}\b", value):
            return None
        words = set(re.findall(r"[^\W\d]\w*", value))
        if words & self.varying_constants.keys() and not is_quantity(value):
            return Control(key, self._formula(value, key))
        return None

    def _formula(self, text: str, key: str) -> Node:
        variables = {name: control.tree for name, control in self.varying_constants.items()}
        return parse_formula(text, 0, self.units.constants(self.constants), key, variables).tree

    def _ramp(self, table: Mapping[str, Setting], key: str) -> Control:
        times = table.get("times")
        values = table.get("values")
        if len(table) != 2 or not _are_numbers(times) or not _are_numbers(values) or len(times) != len(values):  # type: ignore[arg-type]
            raise InputError(
                f"{key} needs `times` and as many `values`, as in {{ times = [0, 2], values = [100, 40] }}."
            )
        assert isinstance(times, list) and isinstance(values, list)
        knots = np.array([self.units.duration(time, f"{key}.times", self.constants) for time in times])
        if not (np.diff(knots) > 0).all():
            raise InputError(f"{key}.times must increase. For a jump, write a formula with step(t - 2).")
        self.knots += knots.tolist()
        numbers, unit = _in_one_unit(values, f"{key}.values")
        return Control(key, (Ramp(knots, numbers), _CLOCK), unit)

    @property
    def parameters(self) -> dict[str, Control]:
        """All numbers that change, by their keys under `[problem]`."""
        return {f"constants.{name}": control for name, control in self.varying_constants.items()} | self.controls

    @property
    def trees(self) -> dict[str, Node]:
        """Their formulas of the time."""
        return {key: control.tree for key, control in self.parameters.items()}

    def parameters_at(self, times: np.ndarray) -> dict[str, np.ndarray]:
        """Evaluate them at times (n,)."""
        return {key: control.at(times) for key, control in self.parameters.items()}

    def settings_at(self, time: float) -> ProblemSettings:
        """Return the settings at a time, with plain numbers."""

        def filled(value: Setting) -> Setting:
            if isinstance(value, Control):
                return value.setting(time)
            if isinstance(value, dict):
                return {name: filled(entry) for name, entry in value.items()}
            return list(map(filled, value)) if isinstance(value, list) else value

        return Config(problem=filled(self.tree)).problem.model_copy(update={"constants": self.constants_at(time)})

    def constants_at(self, time: float) -> dict[str, float | str]:
        """Return the constants at a time, with `t` among them."""
        return self.constants | {name: one.setting(time) for name, one in self.varying_constants.items()}


def _texts(value: Setting) -> list[str]:
    """List all text in a setting that may be a formula."""
    if isinstance(value, dict):
        return _texts([entry for name, entry in value.items() if name not in ("unit", "values", "times")])
    if isinstance(value, list):
        return [text for entry in value for text in _texts(entry)]
    return [value] if isinstance(value, str) else []


def _has_lists(values: Setting) -> bool:
    are_lists = isinstance(values, list) and all(isinstance(entry, list) for entry in values)
    return are_lists and len(set(map(len, values))) == 1  # type: ignore[arg-type]


def _are_numbers(values: Setting) -> bool:
    return isinstance(values, list) and bool(values) and all(isinstance(entry, float | int | str) for entry in values)


def _in_one_unit(values: list[float | str], key: str) -> tuple[np.ndarray, str]:
    """Return some numbers or quantities as multiples of one unit, and that unit."""
    if not any(isinstance(value, str) for value in values):
        return np.array(values, float), ""
    quantities = [parse_key(value, key) if isinstance(value, str) else None for value in values]
    energies = list(map(in_joules, quantities))
    if None not in energies:
        return np.array(energies) / PLANCK, "Hz"
    for unit in ("m", "kg", "s", "rad", "1/m", "m/s", "J*m", "Hz*m"):
        numbers = [in_unit(quantity, unit) for quantity in quantities]
        if None not in numbers:
            return np.array(numbers), unit.removeprefix("1")
    raise InputError(f'{key} must all be numbers, or all quantities of one kind, such as ["100 a0", "0 a0"].')
