"""`[[problem.coupling]]`: any matrix on the components, with any strength, and with or without a momentum."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array
from dgpe.config.schema import CouplingSettings
from dgpe.errors import InputError, suggestion
from dgpe.model.domain import axis_names, axis_numbers
from dgpe.model.matrices import read_matrix
from dgpe.model.profiles import ENERGY, ONE, VELOCITY
from dgpe.model.terms.base import Term, TermInputs
from dgpe.model.terms.linear import LinearTerm, Operator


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
