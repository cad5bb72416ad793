"""What the grid engine is told, and its defaults."""

from collections.abc import Callable
from typing import Any, NamedTuple

from dgpe.grid.starts import flat_axes
from dgpe.model.guess import Guess
from dgpe.model.problem import Problem
from dgpe.model.smoothness import Roughness

# On one CPU device, JAX repays its import and its compilation only above this many numbers in a field.
HOST_LIMIT = 2**22


class Settings(NamedTuple):
    tolerance: float
    max_points: int
    max_steps: int
    seed: int = 0
    starts: int | None = None  # None: until more are unlikely to help
    guess: Callable[[], Guess | None] | None = None  # reads the first start
    host_limit: int = HOST_LIMIT  # larger fields are sharded over the devices


def tolerance_for(accuracy: float) -> float:
    """The tolerance refers to the size of the energies, of which the energy itself may be only a tenth."""
    return max(accuracy / 10, 1e-13)


def defaults(problem: Problem, accuracy: float | None = None) -> dict[str, dict[str, Any]]:
    """The keys that follow from the problem. At a jump the error falls only as the cube of the spacing."""
    tolerances = (1e-9, 1e-9, 1e-9 if problem.is_basic else 1e-8, 1e-6)
    if problem.roughness:
        tolerances = (1e-9, 1e-8, 1e-6, 1e-4) if problem.roughness == Roughness.KINKS else (1e-8, 2e-5, 5e-4, 2e-3)
    elif any(term.order == 1 for term in problem.terms) and (flat_axes(problem) & ~problem.domain.periodic).any():
        tolerances = (1e-9, 1e-6, 1e-5, 1e-4)  # so it does where a current runs along the walls of a box
    most = {"max_points": 2**21 if problem.dimension <= 2 else 2**22} if problem.roughness > Roughness.KINKS else {}
    return {
        "refine": {"tolerance": tolerance_for(accuracy) if accuracy else tolerances[problem.dimension - 1]} | most,
        "run": {"max_steps": 10**7, "checkpoint_every": 10**4, "checkpoint_seconds": 120.0},
    }
