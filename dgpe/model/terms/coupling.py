"""`[[problem.coupling]]`: any matrix on the components, with any strength, and with or without a momentum."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array
from dgpe.config.schema import CouplingSettings
from dgpe.errors import InputError, suggestion
from dgpe.formulas.parser import parse_formula
from dgpe.model.domain import axis_names, axis_numbers
from dgpe.model.profiles import ENERGY, ONE, VELOCITY
from dgpe.model.spin import spin_matrices
from dgpe.model.terms.base import Term, TermInputs
from dgpe.model.terms.linear import LinearTerm, Operator

_NAMES = [f"{kind}_{axis}" for kind in ("sigma", "F") for axis in "xyz"]


class _Entry(NamedTuple):
    strength: float
    operator: Operator


def gives_populations(inputs: TermInputs) -> bool:
    """Tell whether the config asks to hold the populations, or the magnetisation."""
    mixture = inputs.settings.mixture
    spinor = inputs.settings.spinor
    return bool(mixture and mixture.populations is not None) or bool(spinor and spinor.magnetization is not None)


@dataclass(frozen=True, eq=False)
class Coupling(LinearTerm):
    """Σ ⟨f M⟩."""

    strengths: np.ndarray  # the constant f of each operator, or 1 where f is its profile

    name = "coupling"

    @classmethod
    def read(cls, inputs: TermInputs) -> Term | None:
        tables = enumerate(inputs.settings.coupling or [])
        entries = [
            _read_entry(inputs, table, f"problem.coupling.{index}")
            for index, table in tables
            if (table.momentum is not None) == bool(cls.order)
        ]
        if not entries:
            return None
        strengths, operators = zip(*entries)
        is_idle = not any(strength and operator.mixed_pairs for strength, operator in entries)
        return cls(operators, is_idle and gives_populations(inputs), np.array(strengths))

    @property
    def factors(self) -> Array:
        return self.strengths


class MomentumCoupling(Coupling):
    """Σ ⟨½(f p + p f) M⟩."""

    name = "momentum_coupling"
    order = 1


def _read_entry(inputs: TermInputs, table: CouplingSettings, key: str) -> _Entry:
    constants = inputs.units.constants(inputs.settings.constants)
    matrix = read_matrix(table.matrix, len(inputs.masses), constants, f"{key}.matrix")
    axis = None if table.momentum is None else _read_axis(inputs, table.momentum, f"{key}.momentum")
    if re.search(r"\bi\b", str(table.strength)) and "i" not in inputs.settings.constants:
        raise InputError(
            f"{key}.strength must be real. Give its imaginary part as a second coupling, such as one with sigma_y."
        )
    profile = inputs.profile(table.strength, f"{key}.strength", ENERGY if axis is None else VELOCITY)
    if profile.axes:
        return _Entry(1.0, Operator.of(matrix, profile, axis))
    return _Entry(float(profile.tree), Operator.of(matrix, ONE, axis))


def _read_axis(inputs: TermInputs, given: str, key: str) -> int:
    dimension = inputs.settings.dimension
    inputs.refuse_projection(key)
    name = given.strip().lower()
    if name not in axis_numbers(dimension):
        raise InputError(f"{key}: there is no axis '{given}'. {suggestion(name, axis_names(dimension))}")
    return axis_numbers(dimension)[name]


def read_matrix(
    given: str | list[list[float | str]], components: int, constants: Mapping[str, float], key: str
) -> np.ndarray:
    """Read a Hermitian matrix on the components, from its name or its rows."""
    if isinstance(given, str):
        return _named_matrix(given, components, key)
    if len(given) != components or any(len(row) != components for row in given):
        raise InputError(
            f"{key} must have a row and a column for each of the {components} component(s). "
            "A matrix beta, or [problem.spinor], sets their number."
        )
    names: dict[str, complex] = {"i": 1j, "j": 1j, **constants}
    matrix = np.array([[_read_number(entry, names, key) for entry in row] for row in given])
    if not np.isfinite(matrix).all():
        raise InputError(f"{key} has an entry that is not finite.")
    for j, k in np.argwhere(np.abs(matrix - matrix.conj().T) > 1e-9 * np.abs(matrix).max()):
        raise InputError(
            f"{key} is not Hermitian: row {j + 1}, column {k + 1} must be the complex conjugate of row {k + 1}, "
            f"column {j + 1}. Without that the energy is not real."
        )
    return (matrix + matrix.conj().T) / 2


def _read_number(entry: float | str, names: dict[str, complex], key: str) -> complex:
    """It may be written as Python does, as in 0.5j, or as a formula in i."""
    if not isinstance(entry, str):
        return entry
    formula = parse_formula(re.sub(r"(?<=[\d.])\s*([ij])\b", r"*\1", entry), 0, names, key)
    if formula.axes:
        raise InputError(f"{key} cannot change in time. Give each part of it a coupling, and vary their strengths.")
    return complex(formula.tree)


def _named_matrix(given: str, components: int, key: str) -> np.ndarray:
    match = re.fullmatch(r"(sigma|σ|f)_?([xyz])", given.strip().lower())
    if not match:
        raise InputError(f'{key} = "{given}" is unknown. {suggestion(given, _NAMES)} Or give the rows of a matrix.')
    is_pauli = match[1] != "f"
    if components == 1 or (is_pauli and components != 2):
        advice = f"Use F_{match[2]}" if components > 1 else "Give a matrix beta, or [problem.spinor]"
        raise InputError(f'{key} = "{given}" does not suit the problem\'s {components} component(s). {advice}.')
    return spin_matrices(components)["xyz".index(match[2])] * (2 if is_pauli else 1)
