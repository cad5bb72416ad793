"""How the grid's work has ended, and its report."""

from functools import partial
from typing import Any

import numpy as np

from dgpe.engine import COLLAPSE, Ending
from dgpe.grid import observables
from dgpe.grid.bars import error_bars
from dgpe.grid.descent import Descent
from dgpe.grid.settings import Settings
from dgpe.grid.vortices import windings
from dgpe.model.problem import Problem
from dgpe.model.report import Report

_CUT_SHORT = "The steps ran out, so this is no ground state yet. Raise run.max_steps and run the command again."
_FAILURES = {
    "collapsed": COLLAPSE,
    "unbound": "no self-bound state was found: the cloud spreads until only the box holds it. "
    "Add atoms or attraction, or a trap; for a very large droplet, enlarge problem.domain",
    "singular": "the energy falls further on every finer grid: V is too singular for a ground state to exist. "
    "Soften it, as in -1/sqrt(x^2 + 0.01)",
    "broken": "the energy became NaN. Check that V and local_energy are finite for all positions and densities",
}


def ending_of(tally: dict[str, Any], plan: dict[str, Any], problem: Problem) -> Ending:
    outcome, grid = plan["outcome"], " × ".join(map(str, plan["grid"]["shape"]))
    if not plan["final"]:  # no start has found a state
        outcome = "collapsed" if "collapsed" in tally["failures"] else next(iter(tally["failures"]))
    if outcome in _FAILURES:
        return Ending("diverged", _FAILURES[outcome])
    if not plan["level"]["resolved"]:
        return Ending("max_steps", f"no grid finer than {grid} is allowed")
    if outcome == "saddle":
        return Ending("max_steps", "the state is stationary, but no local minimum")
    if outcome == "stalled":
        return Ending("max_steps", "the iteration did not converge")
    return Ending("converged", f"a local minimum, on a grid {grid} that agrees with the one before it")


def report_of(descent: Descent, tally: dict[str, Any], settings: Settings) -> Report:
    problem, plan = descent.problem, descent.plan
    if "now" not in plan:
        return Report(warnings=[_CUT_SHORT])
    level = plan.get("level")
    if level is None:  # cut short, so nothing but the residual says how far off it is
        level = descent.ladder.level(descent.values(), 0.0, []) | {"curvature": 1e-9, "earlier": None}
        level["errors"] = error_bars(level | {"size": 100 * level["size"]}, None, False)
    values, errors = (
        {name: np.array(value) for name, value in level[part].items()} | {"residual": plan["now"][2]}
        for part in ("values", "errors")
    )
    report = Report.from_arrays(values, errors, problem)
    domain = descent.basis.domain
    report.diagnostics |= {
        "grid": list(descent.basis.shape),
        "box": np.column_stack([domain.lower, domain.upper]).tolist(),
    }
    report.diagnostics |= {"curvature": level["curvature"], "unique": problem.is_convex}
    if problem.dimension == 2 and problem.components == 1 and descent.minimiser.psi.dtype.kind == "c":
        lines = [
            np.linspace(axis.lower, axis.lower + axis.length, min(2 * axis.cells, 1024) + 1)
            for axis in descent.basis.axes
        ]
        lines = [(line[1:] + line[:-1]) / 2 + 1e-3 * (line[1] - line[0]) for line in lines]
        psi = observables.sampled(descent.equation, descent.minimiser.psi, lines)[0]
        report.facts["vortices"] = int(windings(psi, lines).sum())
    if not problem.is_basic or not problem.is_convex:
        minima = [{"energy": one["energy"], "starts": one["starts"]} for one in tally["minima"]] or [{"starts": 1}]
        minima[0] = {"energy": float(values["energy"]), "starts": minima[0]["starts"]}
        report.facts["minima"] = sorted(minima, key=lambda one: one["energy"])
    report.warnings = _warnings(plan, level, tally, problem, settings)
    report.shortfall = partial(_shortfall, report.estimates["energy"].error, descent.basis.size, problem.dimension)
    return report


def _shortfall(bar: float, points: int, dimension: int, goal: float) -> str:
    """At worst, as for a rough V, the error falls as the cube of the spacing."""
    factor = max((bar / goal) ** (dimension / 3), 2)
    work = f"It would take up to {factor:.1g} times the work: refine.max_points = {factor * points:.1g}"
    return f"the grid's size or its round-off stands in the way. {work}"


def _warnings(
    plan: dict[str, Any], level: dict[str, Any], tally: dict[str, Any], problem: Problem, settings: Settings
) -> list[str]:
    found = []
    if not plan["outcome"] or not plan["final"]:
        found.append(_CUT_SHORT)
    elif not level["resolved"]:
        cure = "Raise refine.max_points" if plan["limit"] == "points" else f"Use more memory ({plan['limit']})"
        rough = "" if problem.roughness < 2 else f" V has {'jumps' if problem.roughness == 2 else 'a singularity'}."
        found.append(
            f"The grid did not reach refine.tolerance, so the error bars are estimates.{rough} "
            f"{cure}, shrink problem.domain around the cloud, or smooth the potential's edges."
        )
    elif plan["outcome"] != "minimum":
        found.append(
            "The descent kept finding ways down, so a lower state is near. Try another run.seed, or a run.guess."
        )
    if level["slack"] > 0.03:
        found.append(
            "The balance between nearly equal wells is not determined: atoms can move from one to another at no "
            "measurable energy. The energy holds, and the bars of the sizes cover the shift. To solve for one well, "
            "give a problem.domain around it."
        )
    if tally["starts"] > 1 and tally["minima"] and tally["minima"][0]["starts"] == 1:
        found.append(
            f"Only one of {tally['starts']} starts reached this state, so a lower one may well exist. "
            "Raise run.starts and run the command again."
        )
    return found
