"""Whether two states are the same one: a result and the state that it was given, or the ends of two starts.

They are compared on a small mesh of random lines through a cloud. The phase of each component is free.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from dgpe.grid.context import GridContext
from dgpe.grid.discretisation.basis import on_mesh
from dgpe.grid.ground_state.descent import Descent
from dgpe.grid.ground_state.descent_state import SavedDescent
from dgpe.grid.measuring.sampling import sampled
from dgpe.model.domain import Domain
from dgpe.model.guess import GivenState
from dgpe.model.results.estimate import Estimate
from dgpe.parallel.ranks import on_leader

_LINES = {1: 256, 2: 32, 3: 12, 4: 7}  # along each axis
_HALF_WIDTH = 2.5  # of the mesh, in rms sizes
_SAME = 0.98  # the overlap above which two states count as one
_LEAST_PATTERN = 0.02  # the share of a state that its nodes or its phase must cancel, for it to have a pattern
_LOST_SHARE = 0.25  # of that, by which a result must differ in its signs or its phase to have lost the pattern


def _lines_through(center: np.ndarray, sizes: np.ndarray, boxes: Sequence[Domain]) -> list[np.ndarray]:
    lower = np.max([center - _HALF_WIDTH * sizes, *(box.lower for box in boxes)], axis=0)
    upper = np.min([center + _HALF_WIDTH * sizes, *(box.upper for box in boxes)], axis=0)
    count = _LINES[len(center)]
    fractions = (np.arange(count) + np.random.default_rng(0).random((len(center), count))) / count
    return list(lower[:, None] + (upper - lower)[:, None] * fractions)


def _summed_products(first: np.ndarray, second: np.ndarray) -> float:
    return float(sum(abs(np.vdot(one, other)) for one, other in zip(first, second)))


def _overlap(first: np.ndarray, second: np.ndarray) -> float:
    """It is 1 for equal values, and less also if one state has most of its atoms off the mesh."""
    return 2 * _summed_products(first, second) / (_summed_products(first, first) + _summed_products(second, second))


def _cancellation(first: np.ndarray, second: np.ndarray) -> float:
    """Return the share of two states' overlap that their signs and phases cancel, whatever their shapes."""
    return 1 - _summed_products(first, second) / (_summed_products(np.abs(first), np.abs(second)) + 1e-300)


def are_different(context: GridContext, known: SavedDescent, other: SavedDescent) -> bool:
    """Tell whether two descents have ended in different states. The first must have been measured."""
    assert known.state.measurement is not None
    values = known.state.measurement.values
    lines = _lines_through(values["center"], values["rms_size"], [one.state.basis.domain for one in (known, other)])
    samples = []
    for saved in (known, other):
        equation = context.equation(saved.state.basis, saved.state.is_serial)
        samples.append(sampled(equation, equation.space.adopt(saved.fields.psi), lines))
    return on_leader(partial(_overlap, *samples)) < _SAME


def departure(descent: Descent, energy: Estimate, given: GivenState) -> str:
    """Say how a descent's state, which has this energy, is no longer the one that it was given. Or return ""."""
    values = descent.values()
    lines = _lines_through(values["center"], values["rms_size"], [descent.state.basis.domain])
    found = sampled(descent.equation, descent.psi, lines)

    def compare() -> str:
        first = on_mesh(given.psi, lines)
        if given.energy is not None:
            has_moved = _overlap(first, found) < _SAME and given.energy - energy.value > 3 * energy.error
            return f"it lies lower than that one, whose energy is {given.energy:.7g}" if has_moved else ""
        pattern = _cancellation(first, np.abs(found))
        if pattern > _LEAST_PATTERN and _cancellation(first, found) > _LOST_SHARE * pattern:
            return "it has other nodes, vortices or currents"
        return "that one led to a saddle point, which the descent has left" if descent.state.has_left_saddle else ""

    return on_leader(compare)
