"""A run's result from its engine's report, with the warnings that concern the problem. Each says what to change."""

from dataclasses import replace

import numpy as np

from dgpe.model.potential.wells import well_elsewhere
from dgpe.model.problem import Problem
from dgpe.model.results.laboratory_values import in_laboratory_units
from dgpe.model.results.report import Ending, Report, allowed_error
from dgpe.store.result import Result

_NOTABLE_WALL_SHARE = 1e-3  # of the confinement
_NOTABLE_WALL_ENERGY = 1e-4  # of the energy scale
_MOST_OFFSET = 0.1  # of the centre of many bosons from a mirror plane, in the width of their cloud
_MOST_FROZEN_MEAN_FIELD = 0.3  # of ħω of a tight axis, up to which the cloud keeps its shape along that


def conclude(
    result: Result, report: Report, problem: Problem, energy_scale: float, accuracy: float | None = None
) -> None:
    """Enter the report and its warnings in the result, and lower the status if the report calls for it."""
    if accuracy and ("chemical_potential" in report.estimates or (problem.bosons and report.estimates)):
        value, bar = report.estimates["energy"]
        if not bar <= (goal := allowed_error(accuracy, value, energy_scale)):
            missed = f"run.accuracy = {accuracy:g} was not reached"
            report.objection = report.objection or Ending("max_steps", missed)
            report.warnings.append(f"{missed}: {report.shortfall(goal)}." if report.shortfall else f"{missed}.")
    if problem.barriers and "chemical_potential" in report.estimates:
        _judge_barriers(report, problem)
    if problem.bosons and report.estimates and not problem.level:
        _judge_mirrors(report, problem.bosons.mean_field)
    if report.objection and (result.status == "converged" or report.objection.status == "diverged"):
        result.status, result.reason = report.objection
    result.report = Report() if result.status == "diverged" else replace(report, shortfall=None)
    one_atom = problem.bosons.mean_field if problem.bosons else problem
    result.laboratory = in_laboratory_units(result.report, problem)
    result.warnings += _about_problem(problem, one_atom, result.report, energy_scale) + result.report.warnings


def _judge_barriers(report: Report, problem: Problem) -> None:
    """Object to a cloud that spills over the barrier of a rotating well, and say so if the box has a lower place."""
    overall = report.estimates["chemical_potential"]
    multipliers = report.lists.get("chemical_potentials", [overall])
    if any(multipliers[barrier.component].value >= barrier.level for barrier in problem.barriers):
        report.objection = Ending(
            "diverged",
            "the cloud spills over the barrier of its well, which rotation has lowered. Rotate more slowly, "
            "deepen the trap, or take fewer atoms",
        )
    elif any(multipliers[barrier.component].value > barrier.outer_floor for barrier in problem.barriers):
        report.warnings.append(
            "This is the state in the trap's own well, which is not the lowest place in the box: beyond the well's "
            "barrier, the centrifugal energy wins. So it is metastable, and atoms can leave by tunnelling."
        )


def _judge_mirrors(report: Report, one_atom: Problem) -> None:
    """Object to bosons on one side of a symmetric trap. An exact ground state has every symmetry of its equation."""
    box = one_atom.domain
    points = box.lower + box.lengths * np.random.default_rng(0).random((64, box.dimension))
    values = one_atom.raw_values(points)
    for axis in box.wall_axes:
        center = report.diagnostics["center"][axis]
        for mirror in {0.0, float(box.middle[axis])}:
            images = np.where(np.arange(box.dimension) == axis, 2 * mirror - points, points)
            is_symmetric = box.contains(images).any() and np.allclose(values, one_atom.raw_values(images))
            is_confined = report.diagnostics["wall_share"] < _NOTABLE_WALL_SHARE or mirror == box.middle[axis]
            if is_symmetric and is_confined and abs(center - mirror) > _MOST_OFFSET * report.rms_size[axis].value:
                report.objection = report.objection or Ending("max_steps", "the state lacks the symmetry of its trap")
                report.warnings.append(
                    "The atoms lie on one side of a symmetric trap, but the exact state is a superposition of both "
                    "sides. Only the energy can be trusted, to within the tunnelling. Tilt the trap to choose a side."
                )
                return


def _about_problem(problem: Problem, one_atom: Problem, report: Report, energy_scale: float) -> list[str]:
    warnings = []
    if problem.can_collapse:
        cause = "With β < 0 in three or more dimensions" if problem.is_basic else "With this much attraction"
        warnings.append(
            f"{cause} no ground state exists: the energy has no lower bound. "
            "A state found here is at best metastable, and only if the run has converged."
        )
    if not report.estimates:
        return warnings
    warnings += _about_walls(one_atom, report, energy_scale)
    laboratory = problem.laboratory
    estimates = report.estimates
    if laboratory and laboratory.frozen.any():
        atoms = problem.bosons.count if problem.bosons else 1
        ratio = 2 * abs(estimates["interaction"].value) / (atoms * laboratory.frozen.min())
        if ratio > _MOST_FROZEN_MEAN_FIELD:
            warnings.append(
                f"The mean field is {ratio:.2g} times ħω of a tight axis, so the reduction to "
                f"{problem.dimension}D does not hold well. Use problem.dimension = 3."
            )
    return warnings


def _about_walls(problem: Problem, report: Report, energy_scale: float) -> list[str]:
    diagnostics = report.diagnostics
    if diagnostics.get("fills_box"):  # the engine has said what that means
        return []
    leans_on_walls = diagnostics.get("wall_share", 0) > _NOTABLE_WALL_SHARE
    if leans_on_walls and "center" in diagnostics:
        center = np.array(diagnostics["center"])
        if well := well_elsewhere(problem, center, np.array([size.value for size in report.rms_size])):
            return [_advice_for_well(problem, center, *well)]
    should_be_clear_of_walls = problem.limits is not None or problem.is_meant_to_bind
    if diagnostics.get("wall_energy", 0) > _NOTABLE_WALL_ENERGY * energy_scale:
        cause = f"its walls add an energy of about {diagnostics['wall_energy']:.0e}"
    elif leans_on_walls and should_be_clear_of_walls:
        cause = f"its walls carry {diagnostics['wall_share']:.1%} of the confinement"
    else:
        return []
    return [f"The box cuts into the cloud: {cause}. Unless that is meant, enlarge problem.domain."]


def _advice_for_well(problem: Problem, center: np.ndarray, well: np.ndarray, bounds: np.ndarray) -> str:
    def length(x: float) -> str:
        return f"{x * problem.laboratory.length * 1e6:.4g} um" if problem.laboratory else f"{x:.4g}"

    def bound(x: float) -> str:
        return f'"{length(x)}"' if problem.laboratory else length(x)

    pairs = ", ".join(f"[{bound(lower)}, {bound(upper)}]" for lower, upper in bounds)
    return (
        f"The state sits on a wall of the box, at ({', '.join(map(length, center))}), where V is lower than in the "
        f"trap. The trap's own well is at ({', '.join(map(length, well))}). To solve for that, set domain = [{pairs}]."
    )
