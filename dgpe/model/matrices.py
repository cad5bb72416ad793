"""Hermitian matrices on the components, as a config gives them."""

import re
from collections.abc import Mapping

import numpy as np

from dgpe.errors import InputError, suggestion
from dgpe.formulas.parser import parse_formula
from dgpe.model.spin import spin_matrices

_NAMES = [f"{kind}_{axis}" for kind in ("sigma", "F") for axis in "xyz"]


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
