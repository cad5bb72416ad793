"""What the grid engine is told, and its defaults."""

from collections.abc import Callable
from typing import NamedTuple

from dgpe.config.files import ConfigTree
from dgpe.grid.discretisation.placement import Placement
from dgpe.model.guess import GivenState, Guess
from dgpe.model.potential.smoothness import Roughness
from dgpe.model.problem import Problem

# The default tolerances for 1 to 4 dimensions. At a jump, the error falls only as the cube of the spacing.
_BASIC_TOLERANCES = (1e-9, 1e-9, 1e-9, 1e-6)
_PATTERN_TOLERANCES = (1e-9, 1e-9, 1e-8, 1e-6)
_KINK_TOLERANCES = (1e-9, 1e-8, 1e-6, 1e-4)
_JUMP_TOLERANCES = (1e-8, 2e-5, 5e-4, 2e-3)
_WALL_CURRENT_TOLERANCES = (1e-9, 1e-6, 1e-5, 1e-4)  # a current along the walls of a box converges as slowly


class GridSettings(NamedTuple):
    """The limits and the starts of a grid solve."""

    tolerance: float  # of the energy, relative to the size of its terms
    max_points: int
    max_steps: int
    seed: int = 0
    starts: int | None = None  # None: until more are unlikely to help
    read_guess: Callable[[], Guess | None] | None = None  # gives the first start, when that is needed
    placement: Placement = Placement()
    read_given_state: Callable[[], GivenState | None] | None = None  # with which the result is compared


def tolerance_for(accuracy: float) -> float:
    """Return the tolerance for a relative accuracy. The energy itself may be only a tenth of the size of its terms."""
    return max(accuracy / 10, 1e-13)


def level_vectors(level: int) -> int:
    """Return the size of the block for a level: those up to the next, and spare ones that speed up the last."""
    return level + 2 + max(2, level // 5)


def _default_tolerances(problem: Problem) -> tuple[float, ...]:
    if problem.roughness:
        return _KINK_TOLERANCES if problem.roughness == Roughness.KINKS else _JUMP_TOLERANCES
    has_currents = any(term.order and term.is_complex for term in problem.terms)
    if has_currents and (problem.untrapped_axes & ~problem.domain.periodic).any():
        return _WALL_CURRENT_TOLERANCES
    is_droplet = problem.attracts and problem.walled_flat_axes.all()  # whose terms nearly cancel
    return _BASIC_TOLERANCES if problem.is_basic or is_droplet else _PATTERN_TOLERANCES


def defaults(problem: Problem, accuracy: float | None = None) -> ConfigTree:
    """Return the config keys whose defaults follow from the problem, or from `run.accuracy`."""
    refine = {"tolerance": tolerance_for(accuracy) if accuracy else _default_tolerances(problem)[problem.dimension - 1]}
    if problem.roughness > Roughness.KINKS:
        refine["max_points"] = 2**21 if problem.dimension <= 2 else 2**22
    return {"refine": refine, "run": {"max_steps": 10**7, "checkpoint_every": 10**5, "checkpoint_seconds": 120.0}}
