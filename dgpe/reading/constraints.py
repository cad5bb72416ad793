"""Reading what a config holds fixed: the populations, and a symmetry of ψ."""

import numpy as np

from dgpe.config.schema import ProblemSettings
from dgpe.errors import InputError, suggestion
from dgpe.model.constraints import Constraints
from dgpe.model.domain import axis_names, axis_numbers
from dgpe.units.laboratory import Laboratory


def read_constraints(
    settings: ProblemSettings, laboratory: Laboratory | None, components: int, exchanges_atoms: bool
) -> Constraints:
    """Read the constraints. If a term `exchanges_atoms` between the components, only their sum can be held."""
    odd = _odd_axes(settings)
    if settings.winding is not None and settings.dimension < 2:
        raise InputError("problem.winding needs a plane: dimension = 2 or more.")
    if settings.winding is not None and {0, 1} & set(odd):
        raise InputError("problem.winding already sets the symmetry in the first plane. Leave its axes out of odd.")
    if settings.spinor:
        rows, targets = _of_spinor(settings.spinor.magnetization)
    else:
        rows, targets = _of_mixture(settings, laboratory, components, exchanges_atoms)
    return Constraints(rows, targets, odd, settings.winding)


def _of_spinor(magnetization: float | None) -> tuple[np.ndarray, np.ndarray]:
    if magnetization is None:
        return np.ones((1, 3)), np.ones(1)
    if abs(magnetization) == 1:
        return np.eye(3), np.array([1.0, 0, 0] if magnetization > 0 else [0, 0, 1.0])
    return np.array([[1.0, 1, 1], [1, 0, -1]]), np.array([1, magnetization])


def _of_mixture(
    settings: ProblemSettings, laboratory: Laboratory | None, components: int, exchanges_atoms: bool
) -> tuple[np.ndarray, np.ndarray]:
    key = "problem.mixture.populations"
    populations = settings.mixture.populations if settings.mixture else None
    shares = laboratory.shares if laboratory else None
    if exchanges_atoms:
        if populations is not None:
            raise InputError(f"{key} cannot be held with rabi, which exchanges atoms unless it is 0. Leave one out.")
        return np.ones((1, components)), np.ones(1)
    if populations is not None:
        if shares is not None:
            raise InputError(f"{key} follows from the list problem.atoms. Give one of them.")
        shares = positive_per_component(populations, key, components)
    shares = np.ones(components) if shares is None else shares
    return np.eye(components), shares / shares.sum()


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
