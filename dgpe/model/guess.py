"""A wavefunction to start from, as a function of position."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np

from dgpe.errors import InputError
from dgpe.formulas.expressions import times
from dgpe.formulas.parser import Formula
from dgpe.model.domain import Domain
from dgpe.model.fine_structure.search import Probes, probes_of_formulas
from dgpe.model.potential.smoothness import Roughness, find_roughness
from dgpe.model.problem import Problem
from dgpe.model.profiles import values_at

# Maps points (n, d) to values (components, n), in any normalisation.
Guess = Callable[[np.ndarray], np.ndarray]

# Maps the coordinates along each axis to the values (components, *lengths) at all their combinations.
MeshFunction = Callable[[Sequence[np.ndarray]], np.ndarray]

_PROBES = 4096


class GivenState(NamedTuple):
    """A first state that the user expects to find again in the result."""

    psi: Guess
    energy: float | None = None  # if it is stationary. Else it is a guess, whose shape may change freely.


class SampledState(NamedTuple):
    """A state that is known at points, or as a sum of waves."""

    on_mesh: MeshFunction
    spacings: np.ndarray  # (d,): those of a grid that holds all of it, or infinite if it has no short waves

    @classmethod
    def uniform(cls, problem: Problem) -> "SampledState":
        """Return 1 for each component."""
        return cls(lambda lines: np.ones((problem.components, *map(len, lines))), np.full(problem.dimension, np.inf))


@dataclass(frozen=True, eq=False)
class StateFormulas:
    """A complex factor of a state: a formula for all components or one for each, in the solver's lengths."""

    formulas: tuple[Formula, ...]
    domain: Domain

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Evaluate them at points (n, d), with 0 where they have no value, as (x + i*y)/r at the origin."""
        return np.array([values_at(formula, points) for formula in self.formulas])

    def __mul__(self, other: "StateFormulas") -> "StateFormulas":
        count = max(len(self.formulas), len(other.formulas))
        pairs = islice(zip(cycle(self.formulas), cycle(other.formulas)), count)
        return StateFormulas(tuple(Formula(times(first.tree, second.tree)) for first, second in pairs), self.domain)

    @cached_property
    def roughness(self) -> Roughness:
        """Their worst kink, jump or singularity."""
        suspects = [self.probes.sharpest]
        return max(find_roughness(partial(values_at, formula), self.domain, suspects) for formula in self.formulas)

    @cached_property
    def probes(self) -> Probes:
        """Where they vary quickly."""
        return probes_of_formulas([formula.tree for formula in self.formulas], self.domain.lower, self.domain.upper)


def checked(function: Guess, problem: Problem, key: str, places: np.ndarray | None = None) -> Guess:
    """Return the function with a row for each component, once it has shown sound values. `key` is its config key.

    It is also tried at any `places` (n, d), since a narrow one may vanish everywhere else.
    """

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
    if not np.isfinite(values).all() or not (values.any() or (places is not None and guess(places).any())):
        raise InputError(f"{key} must be finite in the whole box, and not zero. Check it against problem.domain.")
    return guess
