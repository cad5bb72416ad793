"""Whether a result can be trusted. Each warning says what to change."""

import math
from typing import Any

from dgpe.config.schema import Config
from dgpe.model.problem import Problem
from dgpe.model.report import Report
from dgpe.store.result import Result, in_laboratory_units

COLLAPSE = "the condensate collapsed: the attraction is too strong for even a metastable state. Weaken it"


def has_collapsed(problem: Problem, kinetic: float, unit: float) -> bool:
    """In three dimensions and up, a metastable cloud has at most a few times the trap's zero-point kinetic energy."""
    return problem.beta < 0 and problem.dimension >= 3 and not kinetic < 10 * unit


def chains_are_frozen(diagnostics: dict[str, Any]) -> bool:
    return diagnostics.get("frozen_share", 0) > 0.1 or diagnostics.get("r_hat", 1) > 10


def conclude(result: Result, report: Report, problem: Problem, config: Config, unit: float) -> None:
    """Enter the report and its warnings in the result, and lower the status if the report calls for it."""
    estimates = report.estimates
    if estimates and not math.isfinite(estimates["energy"].value):
        result.status, result.reason = "diverged", "the evaluation gave NaN. Check that V is finite in the whole box"
    elif estimates and has_collapsed(problem, estimates["kinetic"].value, unit):
        result.status, result.reason = "diverged", COLLAPSE
    elif result.status == "converged" and chains_are_frozen(report.diagnostics):
        result.status, result.reason = "max_steps", "the residual met the tolerance, but only on frozen chains"
    result.report = Report() if result.status == "diverged" else report
    result.laboratory = in_laboratory_units(result.report, problem.laboratory)
    result.warnings += _about_problem(problem, result.report, unit)
    if result.report.estimates and result.method == "network":
        result.warnings += _about_samples(report.diagnostics) + _about_state(report, config)


def _about_problem(problem: Problem, report: Report, unit: float) -> list[str]:
    found = []
    if problem.beta < 0 and problem.dimension >= 3:
        found.append(
            "With β < 0 in three or more dimensions no ground state exists: the energy has no lower bound. "
            "A state found here is at best metastable, and only if the run has converged."
        )
    if report.diagnostics.get("wall_energy", 0) > 1e-4 * unit:
        found.append(
            f"The box cuts into the cloud: its walls add an energy of about {report.diagnostics['wall_energy']:.0e}. "
            "Unless that is meant, enlarge problem.domain."
        )
    laboratory = problem.laboratory
    if laboratory and len(laboratory.frozen) and report.estimates:
        ratio = 2 * abs(report.estimates["interaction"].value) / laboratory.frozen.min()
        if ratio > 0.3:
            found.append(
                f"The mean field is {ratio:.2g} times ħω of a tight axis, so the reduction to "
                f"{problem.dimension}D does not hold well. Use problem.dimension = 3."
            )
    return found


def _about_samples(diagnostics: dict[str, Any]) -> list[str]:
    found = []
    r_hat, time = diagnostics.get("r_hat", 1), diagnostics.get("autocorrelation_time", 1)
    if chains_are_frozen(diagnostics):
        found.append(
            f"The chains are frozen ({diagnostics['frozen_share']:.0%} of the walkers never moved, R-hat {r_hat:.3g}). "
            "Raise sampling.burn_in and sampling.sweeps, or change sampling.method."
        )
    elif r_hat > 1.5 or time > 15:
        found.append(
            f"The chains mix poorly (R-hat {r_hat:.3g}, autocorrelation time {time:.3g} steps). "
            "Raise sampling.sweeps or normalization.components, and keep sampling.jumps on."
        )
    if diagnostics.get("pareto_k", 0) >= 0.7 or diagnostics.get("effective_share", 1) < 0.01:
        found.append(
            f"The ADIS sample is poor (Pareto k {diagnostics['pareto_k']:.2f}, effective size "
            f"{diagnostics['effective_sample_size']:.0f}), so Z and the error bars are unreliable. "
            "Raise normalization.components and normalization.samples, with normalization.alpha from 0.5 to 0.95."
        )
    return found


def _about_state(report: Report, config: Config) -> list[str]:
    found, diagnostics, unit = [], report.diagnostics, config.scales.energy
    allowed = 4 * diagnostics["virial_defect_error"] + 2 * diagnostics["wall_share"] + 3e-3
    if "virial_ratio" in report.estimates and abs(diagnostics["virial_defect"]) > allowed:
        found.append(
            f"The virial ratio is {report.estimates['virial_ratio']}, where an exact state has 1. "
            "Lower run.tolerance or raise run.max_steps."
        )
    residual = report.estimates["residual"].value
    if residual > 10 * (config.run.tolerance or 1e-6 * unit**2):
        advice = "It was still falling: raise run.max_steps and run the same command again."
        if diagnostics.get("stalled", False):
            advice = "It has stalled: raise sampling.walkers or ansatz.width, or for d ≤ 3 use `dgpe refine`."
        elif diagnostics.get("training_residual", math.inf) < residual / 5:
            advice = "The walkers saw much less, so they miss some region: raise sampling.walkers."
        found.append(f"The residual, {residual:.1e}, is too large to trust the result. {advice}")
    if report.estimates["energy"].error > 1e-4 * unit:
        found.append("The energy's error bar is large. Run `dgpe evaluate` with more --samples.")
    return found
