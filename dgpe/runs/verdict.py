"""A run's result from its engine's report, with the warnings that concern the problem. Each says what to change."""

import numpy as np

from dgpe.model.problem import Problem
from dgpe.model.report import Ending, Report, allowed_error
from dgpe.model.wells import well_elsewhere
from dgpe.store.result import Result, in_laboratory_units


def conclude(result: Result, report: Report, problem: Problem, unit: float, accuracy: float | None = None) -> None:
    """Enter the report and its warnings in the result, and lower the status if the report calls for it."""
    if accuracy and report.estimates:
        value, bar = report.estimates["energy"]
        if not bar <= (goal := allowed_error(accuracy, value, unit)):
            missed = f"run.accuracy = {accuracy:g} was not reached"
            report.objection = report.objection or Ending("max_steps", missed)
            report.warnings.append(f"{missed}: {report.shortfall(goal)}." if report.shortfall else f"{missed}.")
    if problem.rims and report.estimates:
        _judge_rims(report, problem)
    if report.objection and (result.status == "converged" or report.objection.status == "diverged"):
        result.status, result.reason = report.objection
    result.report = Report() if result.status == "diverged" else report
    result.laboratory = in_laboratory_units(result.report, problem)
    result.warnings += _about_problem(problem, result.report, unit) + result.report.warnings


def _judge_rims(report: Report, problem: Problem) -> None:
    """Object to a cloud that spills over the rim of a rotating well, and say so if the box has a lower place."""
    overall = report.estimates["chemical_potential"]
    multipliers = report.lists.get("chemical_potentials", [overall])
    if any(multipliers[rim.component].value >= rim.level for rim in problem.rims):
        report.objection = Ending(
            "diverged",
            "the cloud spills over the rim of its well, which the centrifugal energy has lowered. Rotate more slowly, "
            "deepen the trap, or take fewer atoms",
        )
    elif any(multipliers[rim.component].value > rim.outer_floor for rim in problem.rims):
        report.warnings.append(
            "This is the state in the trap's own well, which is not the lowest place in the box: beyond the well's "
            "rim, the centrifugal energy wins. So it is metastable, and atoms can leave by tunnelling."
        )


def _about_problem(problem: Problem, report: Report, unit: float) -> list[str]:
    found = []
    if problem.can_collapse:
        cause = "With β < 0 in three or more dimensions" if problem.is_basic else "With this much attraction"
        found.append(
            f"{cause} no ground state exists: the energy has no lower bound. "
            "A state found here is at best metastable, and only if the run has converged."
        )
    if not report.estimates:
        return found
    found += _about_walls(problem, report, unit)
    laboratory, estimates = problem.laboratory, report.estimates
    if laboratory and laboratory.frozen.size:
        ratio = 2 * abs(estimates["interaction"].value) / laboratory.frozen.min()
        if ratio > 0.3:
            found.append(
                f"The mean field is {ratio:.2g} times ħω of a tight axis, so the reduction to "
                f"{problem.dimension}D does not hold well. Use problem.dimension = 3."
            )
    return found


def _about_walls(problem: Problem, report: Report, unit: float) -> list[str]:
    diagnostics = report.diagnostics
    if diagnostics.get("fills_box"):  # the engine has said what that means
        return []
    if diagnostics.get("wall_share", 0) > 1e-3 and "center" in diagnostics:
        center, sizes = np.array(diagnostics["center"]), np.array([size.value for size in report.rms_size])
        if found := well_elsewhere(problem, center, sizes):
            scale, name = (problem.laboratory.length * 1e6, " um") if problem.laboratory else (1.0, "")
            place, well = (", ".join(f"{x * scale:.4g}{name}" for x in point) for point in (center, found[0]))
            quote = '"' * bool(name)
            pairs = [f"[{quote}{a * scale:.4g}{name}{quote}, {quote}{b * scale:.4g}{name}{quote}]" for a, b in found[1]]
            return [
                f"The state sits on a wall of the box, at ({place}), where V is lower than in the trap. The trap's own "
                f"well is at ({well}). To solve for that, set domain = [{', '.join(pairs)}]."
            ]
    self_bound = problem.attracts and not problem.is_basic and diagnostics.get("wall_share", 0) > 1e-3
    if diagnostics.get("wall_energy", 0) > 1e-4 * unit:
        cause = f"its walls add an energy of about {diagnostics['wall_energy']:.0e}"
    elif self_bound or (problem.limits and diagnostics.get("wall_share", 0) > 1e-3):
        cause = f"its walls carry {diagnostics['wall_share']:.1%} of the confinement"
    else:
        return []
    return [f"The box cuts into the cloud: {cause}. Unless that is meant, enlarge problem.domain."]
