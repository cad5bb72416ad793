"""The fine structure of all functions that the user has given: at rest, in time, and as a first state."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from dgpe.arrays import Potential
from dgpe.formulas.expressions import PARAMETER_AXIS, substituted, with_parameters
from dgpe.formulas.parser import Formula
from dgpe.model.domain import Domain
from dgpe.model.fine_structure.misfit import FineStructure
from dgpe.model.fine_structure.search import PointFunction
from dgpe.model.guess import StateFormulas
from dgpe.model.problem import Problem
from dgpe.model.schedule import Schedule


def _together(functions: Sequence[Potential]) -> PointFunction:
    return lambda points: np.array([function(np, points) for function in functions])


def at_rest(problem: Problem, box: Domain) -> list[FineStructure]:
    """Search V, and the terms' profiles that no parameter enters."""
    return _at_rest(problem, tuple(box.lower), tuple(box.upper))


@lru_cache(4)
def _at_rest(problem: Problem, lower: tuple[float, ...], upper: tuple[float, ...]) -> list[FineStructure]:
    profiles = [profile for profile in problem.profiles if PARAMETER_AXIS not in profile.axes]
    potentials = [problem.units.in_solver_lengths(formula, problem.dimension) for formula in problem.formulas]
    trees = [formula.tree for formula in (*potentials, *profiles)]
    function = _together([*problem.given_potentials, *profiles])
    has_edges = [bool(problem.roughness)] * problem.dimension
    return FineStructure.find(function, np.array([lower, upper]), has_edges, trees, problem.samples)


def in_time(schedule: Schedule, box: Domain, is_rough: bool) -> list[FineStructure]:
    """Search the potentials and profiles that change, with the time as a further axis. The steps end at its jumps."""
    problem = schedule.problem
    changing = [one for one in (*schedule.family.potentials, *problem.profiles) if PARAMETER_AXIS in one.axes]
    controls = {name: substituted(tree, [("axis", problem.dimension)]) for name, tree in schedule.controls.items()}
    trees = [with_parameters(formula.tree, controls) for formula in changing]
    bounds = np.array([[*box.lower, 0], [*box.upper, schedule.duration]])
    has_edges = [*[is_rough] * problem.dimension, True]
    return FineStructure.find(_together(list(map(Formula, trees))), bounds, has_edges, trees, has_time=True)


def of_state(state: StateFormulas, box: Domain) -> list[FineStructure]:
    """Search the formulas of a first state."""
    has_edges = [bool(state.roughness)] * box.dimension
    return FineStructure.find(state, np.array([box.lower, box.upper]), has_edges, [one.tree for one in state.formulas])
