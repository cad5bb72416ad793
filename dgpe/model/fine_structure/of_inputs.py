"""The fine structure of all functions that the user has given: at rest, in time, and as a first state."""

from functools import lru_cache

import numpy as np

from dgpe.formulas.expressions import PARAMETER_AXIS, substituted, with_parameters
from dgpe.formulas.parser import Formula
from dgpe.formulas.user_functions import black_boxes
from dgpe.model.domain import Domain
from dgpe.model.fine_structure.misfit import FineStructure
from dgpe.model.fine_structure.search import probes_of_formulas, probes_of_function, together
from dgpe.model.guess import StateFormulas
from dgpe.model.problem import Problem
from dgpe.model.schedule import Schedule

_SAMPLES_IN_TIME = 2**20  # of a Python function


def at_rest(problem: Problem, box: Domain) -> list[FineStructure]:
    """Search V, and the terms' profiles that no parameter enters."""
    is_own = np.array_equal([box.lower, box.upper], [problem.domain.lower, problem.domain.upper])
    return _at_rest(problem, problem.domain if is_own else box)


@lru_cache(4)
def _at_rest(problem: Problem, box: Domain) -> list[FineStructure]:
    function = together(problem.steady_functions)
    has_edges = np.full(problem.dimension, bool(problem.roughness))
    searches = problem.probes if box is problem.domain else problem.probes_in(box)
    return [FineStructure(function, box.lengths, probes, has_edges) for probes in searches]


def in_time(schedule: Schedule, box: Domain, is_rough: bool) -> list[FineStructure]:
    """Search the potentials and profiles that change, with the time as a further axis. The steps end at its jumps."""
    problem = schedule.problem
    changing = [one for one in (*schedule.family.potentials, *problem.profiles) if PARAMETER_AXIS in one.axes]
    if not changing:
        return []
    controls = {name: substituted(tree, [("axis", problem.dimension)]) for name, tree in schedule.controls.items()}
    trees = [with_parameters(formula.tree, controls) for formula in changing]
    lower = np.append(box.lower, 0)
    upper = np.append(box.upper, schedule.duration)
    function = together(list(map(Formula, trees)))
    searches = [probes_of_formulas(trees, lower, upper)]
    if any(map(black_boxes, trees)):
        searches.append(probes_of_function(function, lower, upper, _SAMPLES_IN_TIME))
    has_edges = np.append(np.full(problem.dimension, is_rough), True)
    return [FineStructure(function, upper - lower, probes, has_edges, has_time=True) for probes in searches]


def of_state(state: StateFormulas) -> list[FineStructure]:
    """Search the formulas of a first state."""
    has_edges = np.full(state.domain.dimension, bool(state.roughness))
    return [FineStructure(state, state.domain.lengths, state.probes, has_edges)]
