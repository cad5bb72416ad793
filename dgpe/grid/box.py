"""An automatic box for another engine, from a rough solve that widens it wherever the cloud reaches it."""

from dgpe.grid import resolution
from dgpe.grid.descent import Descent
from dgpe.grid.settings import Settings
from dgpe.grid.workshop import Workshop
from dgpe.model.domain import Domain
from dgpe.model.problem import Problem

_POINTS = 2**18


def settled_box(problem: Problem) -> Domain:
    """The first box, if even a rough grid would be large."""
    basis = resolution.first_basis(problem)
    if basis.size > _POINTS:
        return problem.domain
    workshop = Workshop(problem, Settings(1e-6, _POINTS, 0), lambda: None)
    descent = Descent.begin(workshop, basis, 0, final=False, alone=False)
    while not descent.plan["outcome"]:
        descent.step()
    return problem.domain if descent.plan["outcome"] == "unbound" else descent.basis.domain
