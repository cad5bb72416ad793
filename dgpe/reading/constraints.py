"""Reading what a config holds fixed: the populations, and a symmetry of ψ."""

from collections.abc import Sequence

import numpy as np

from dgpe.config.schema import ProblemSettings, SpinorSettings
from dgpe.errors import InputError, suggestion
from dgpe.model.constraints import Constraints
from dgpe.model.domain import axis_names, axis_numbers
from dgpe.model.spin import projections
from dgpe.model.terms.base import Term
from dgpe.units.laboratory import Laboratory

_POPULATIONS = "problem.mixture.populations"


def read_constraints(
    settings: ProblemSettings, laboratory: Laboratory | None, components: int, terms: Sequence[Term]
) -> tuple[Constraints, list[str]]:
    """Read the constraints, and return warnings. Of components that a term mixes, only the sum can be held."""
    odd = _odd_axes(settings)
    if settings.winding is not None and settings.dimension < 2:
        raise InputError("problem.winding needs a plane: dimension = 2 or more.")
    if settings.winding is not None and {0, 1} & set(odd):
        raise InputError("problem.winding already sets the symmetry in the first plane. Leave its axes out of odd.")
    mixing = [term for term in terms if term.exchanges]
    if settings.spinor:
        return Constraints(*_of_spinor(settings.spinor, mixing), odd, settings.winding), []
    rows = exchanging_groups(components, terms)
    shares, key = _given_shares(settings, laboratory, components)
    if mixing and len(rows) == 1 and key == _POPULATIONS:
        raise InputError(
            f"{key} cannot be held with {mixing[0].name}, which exchanges atoms unless it is 0. Leave one out."
        )
    warnings = []
    if mixing and key:
        warnings.append(f"With {mixing[0].name} components exchange atoms: only the sum of {key} over them counts.")
    return Constraints(rows, rows @ shares / shares.sum(), odd, settings.winding), warnings


def _of_spinor(table: SpinorSettings, mixing: Sequence[Term]) -> tuple[np.ndarray, np.ndarray]:
    key = "problem.spinor.magnetization"
    m = projections(2 * table.spin + 1)
    if table.magnetization is None:
        return np.ones((1, len(m))), np.ones(1)
    if mixing:
        raise InputError(f"{key} cannot be held with {mixing[0].name}, which changes it unless it is 0. Leave one out.")
    if abs(table.magnetization) > table.spin:
        raise InputError(f"{key} = {table.magnetization:g} must lie between −{table.spin} and {table.spin}, the spin.")
    if abs(table.magnetization) == table.spin:
        return np.eye(len(m)), 1.0 * (m == table.magnetization)
    return np.array([np.ones(len(m)), m]), np.array([1, table.magnetization])


def exchanging_groups(components: int, terms: Sequence[Term]) -> np.ndarray:
    """Return a row for each group of components that exchange atoms, with a 1 for each member."""
    labels = np.arange(components)
    for pair in (pair for term in terms for pair in term.exchanges):
        joined = labels[list(pair)]
        labels[labels == joined.max()] = joined.min()
    return 1.0 * (np.unique(labels)[:, None] == labels)


def _given_shares(settings: ProblemSettings, laboratory: Laboratory | None, components: int) -> tuple[np.ndarray, str]:
    """Return numbers in proportion to the populations, and the key that gives them, if any does."""
    populations = settings.mixture.populations if settings.mixture else None
    if laboratory and laboratory.shares is not None:
        if populations is not None:
            raise InputError(f"{_POPULATIONS} follows from the list problem.atoms. Give one of them.")
        return laboratory.shares, "problem.atoms"
    if populations is None:
        return np.ones(components), ""
    return positive_per_component(populations, _POPULATIONS, components), _POPULATIONS


def positive_per_component(values: list[float], key: str, components: int) -> np.ndarray:
    """Refuse the value of a config key unless it has a positive number for each component."""
    if len(values) != components or min(values) <= 0:
        raise InputError(
            f"{key} = {values}: give a positive number for each of the {components} components "
            "that the matrix problem.beta or problem.scattering_length has."
        )
    return np.array(values)


def _odd_axes(settings: ProblemSettings) -> tuple[int, ...]:
    numbers = axis_numbers(settings.dimension)
    given = [settings.odd] if isinstance(settings.odd, str) else settings.odd or []
    names = [name.strip().lower() for name in given]
    for name in set(names) - set(numbers):
        raise InputError(f"problem.odd: there is no axis '{name}'. {suggestion(name, axis_names(settings.dimension))}")
    return tuple(sorted({numbers[name] for name in names}))
