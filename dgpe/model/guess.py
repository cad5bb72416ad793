"""A wavefunction to start from, as a function of position."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dgpe.errors import InputError
from dgpe.model.problem import Problem

# Maps points (n, d) to values (components, n), in any normalisation.
Guess = Callable[[np.ndarray], np.ndarray]

# Maps the coordinates along each axis to the values (components, *lengths) at all their combinations.
MeshFunction = Callable[[Sequence[np.ndarray]], np.ndarray]

_PROBES = 4096


class GivenState(NamedTuple):
    """A first state that the user expects to find again in the result."""

    psi: Guess
    energy: float | None = None  # if it is stationary. Else it is a guess, whose shape may change freely.


def checked(function: Guess, problem: Problem, key: str) -> Guess:
    """Return the function with a row for each component, once it has shown sound values. `key` is its config key."""

    def guess(points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = np.nan_to_num(function(points), posinf=0, neginf=0)  # as in (x + i*y)/r at the origin
        return np.broadcast_to(values, (problem.components, len(points)))

    domain = problem.domain
    random = np.random.default_rng(0)
    # A narrow guess vanishes in most of the box, so the probes crowd towards its middle.
    offsets = (random.random((_PROBES, domain.dimension)) - 0.5) * 0.5 ** random.integers(6, size=(_PROBES, 1))
    with np.errstate(all="ignore"):
        values = function(domain.lower + domain.lengths * (0.5 + offsets))
    if len(values) not in (1, problem.components):
        raise InputError(f"{key} has {len(values)} components, but the problem has {problem.components}.")
    if not np.isfinite(values).all() or not values.any():
        raise InputError(f"{key} must be finite in the whole box, and not zero. Check it against problem.domain.")
    return guess
