"""Whether a network's report can be trusted. Each warning says what to change."""

import math
from typing import Any

import numpy as np

from dgpe.model.problem import Problem
from dgpe.model.results.estimate import Estimate
from dgpe.model.results.report import Ending, Report, allowed_error
from dgpe.network.settings import Settings
from dgpe.network.training.accuracy import ErrorBudget

COLLAPSE = (
    "the condensate collapsed in training. A metastable state may still exist: weaken the attraction, and raise it "
    "again with `dgpe sweep`; for d ≤ 4, `dgpe refine` does that itself"
)
_LIKELY_CAUSE = (
    "Most likely V has a singularity, or a feature much narrower than the cloud, that the network cannot follow. "
    "Soften it, or write V as a formula, in which 1/s and 1/s² of a distance s are recognised"
)
_WILD_RESIDUAL = 30  # in energy scales


def has_collapsed(problem: Problem, kinetic: float, unit: float) -> bool:
    """Tell a collapse by the kinetic energy, of which a metastable cloud has at most a few times the trap's."""
    return problem.can_collapse and not kinetic < 10 * unit


def chains_are_frozen(diagnostics: dict[str, Any]) -> bool:
    """Tell whether the walkers have stopped exploring the density."""
    stuck = diagnostics.get("r_hat", 1) > 10 or diagnostics.get("autocorrelation_time", 1) > 300
    return diagnostics.get("frozen_share", 0) > 0.1 or stuck


def _balance_is_open(report: Report, unit: float) -> bool:
    """A residual R can hide a shift of √R over the softest mode's curvature. Or the grid finds a large, cheap shift."""
    diagnostics = report.diagnostics
    estimates = report.estimates
    if diagnostics.get("tunnelling", 1) < 0.2 and estimates["residual"].value ** 0.5 > 0.1 * diagnostics["curvature"]:
        return True
    shift = max((error / value for value, error in report.rms_size), default=0)
    return (
        diagnostics.get("error_method") == "grid" and shift > 0.1 and estimates["energy"].error < 0.01 * unit * shift**2
    )


def _why_no_state(report: Report, unit: float) -> str:
    """Say what shows that the numbers describe no state at all, not even a rough one. Else return nothing."""
    kinetic = report.estimates["kinetic"].value
    if kinetic < -3 * report.diagnostics["sampling_error"]["kinetic"] - 1e-3 * unit:
        return "the kinetic energy came out negative"
    if report.estimates["residual"].value > (_WILD_RESIDUAL * unit) ** 2:
        return "the residual is far beyond the energy scale"
    if math.isnan(report.estimates["energy"].error) and report.diagnostics.get("stalled"):
        return "training has stalled far from any solution"
    return ""


def _is_rough(report: Report, settings: Settings) -> bool:
    """Tell whether a large residual is a cause for concern. It is none if the error is known to meet a goal."""
    if not settings.goal:
        return True
    goal = allowed_error(settings.goal, report.estimates["energy"].value, settings.scales.energy)
    return not settings.accuracy and ErrorBudget.of(report, goal).model > goal


def judge(report: Report, problem: Problem, settings: Settings) -> Report:
    """Add to a report its warnings, and its objection if the run cannot count as converged."""
    estimates = report.estimates
    diagnostics = report.diagnostics
    unit = settings.scales.energy
    if not math.isfinite(estimates["energy"].value):
        return Report(objection=Ending("diverged", "the evaluation gave NaN. Check that V is finite in the whole box"))
    if has_collapsed(problem, estimates["kinetic"].value, unit):
        return Report(objection=Ending("diverged", COLLAPSE))
    if cause := _why_no_state(report, unit):
        return Report(objection=Ending("diverged", f"no state was found: {cause}. {_LIKELY_CAUSE}"))
    report.warnings += _about_samples(diagnostics) + _about_state(report, settings)
    residual = estimates["residual"].value
    if chains_are_frozen(diagnostics):
        report.objection = Ending("max_steps", "the residual met the tolerance, but only on frozen chains")
    elif _is_rough(report, settings) and residual > 100 * max(settings.tolerance, 1e-6 * unit**2):
        report.objection = Ending("max_steps", "the residual met the tolerance only where the walkers were")
    if diagnostics.get("saddle"):
        report.objection = Ending("max_steps", "the state is stationary, but no local minimum")
        report.warnings.append(
            "The state is near a saddle, not at a minimum. Raise run.max_steps, or give a run.guess."
        )
    elif _balance_is_open(report, unit):
        report.objection = report.objection or Ending("max_steps", "the balance between the wells is not determined")
        report.warnings.append(
            "The balance between nearly equal wells is not determined: moving atoms from one to another changes the "
            "energy by less than this run resolves. Only the energy can be trusted. For d ≤ 4 use `dgpe refine`; "
            "or give a problem.domain around one well."
        )
        if diagnostics.get("error_method") == "grid":
            return report
        for name, (value, error) in report.observables.items():
            report.observables[name] = Estimate(value, max(error, diagnostics["observables"][name]["rms"]))
        width = max(size.value for size in report.rms_size)
        report.rms_size = [Estimate(value, max(error, value)) for value, error in report.rms_size]
        for name, floor in (("mean_square_radius", width**2), ("peak_density", 0)):
            if name in estimates:
                estimates[name] = Estimate(estimates[name].value, max(estimates[name].value, floor))
    return report


def _about_samples(diagnostics: dict[str, Any]) -> list[str]:
    warnings = []
    r_hat = diagnostics.get("r_hat", 1)
    time = diagnostics.get("autocorrelation_time", 1)
    if chains_are_frozen(diagnostics):
        warnings.append(
            f"The chains are frozen ({diagnostics['frozen_share']:.0%} of the walkers never moved, R-hat {r_hat:.3g}). "
            "Raise sampling.burn_in and sampling.sweeps, or change sampling.method."
        )
    elif r_hat > 1.5 or time > 15:
        warnings.append(
            f"The chains mix poorly (R-hat {r_hat:.3g}, autocorrelation time {time:.3g} steps). "
            "Raise sampling.sweeps or normalization.components, and keep sampling.jumps on."
        )
    share = diagnostics.get("effective_share", 0.1)
    has_tail = diagnostics.get("pareto_k", 0) >= 0.7 and share < 0.5  # nearly equal weights have none
    if (has_tail or share < 0.01) and diagnostics.get("sampler") != "chains":
        warnings.append(
            f"The ADIS sample is poor (Pareto k {diagnostics['pareto_k']:.2f}, effective size "
            f"{diagnostics['effective_sample_size']:.0f}), so Z and the error bars are unreliable. "
            "Raise normalization.components and normalization.samples, with normalization.alpha from 0.5 to 0.95."
        )
    return warnings


def _defect_by_mixing(report: Report, settings: Settings) -> float:
    """Return the virial defect that the known error of a level's ψ explains, which its bars have already.

    The theorem stretches ψ about the first envelope's centre. That moves a cloud which lies far from there.
    """
    if "state_errors" not in report.diagnostics or settings.particles:
        return 0.0
    offsets = np.subtract(report.diagnostics["center"], settings.scales.center)
    lever = np.hypot(1, np.linalg.norm(offsets / [size.value for size in report.rms_size]))
    return float(2 * lever * report.diagnostics["state_errors"][-1])


def _about_state(report: Report, settings: Settings) -> list[str]:
    warnings = []
    diagnostics = report.diagnostics
    unit = settings.scales.energy
    has_stalled = diagnostics.get("stalled", False) or diagnostics.get("levelled_off", False)
    more_training = "Set run.accuracy" if has_stalled and not settings.accuracy else "Raise run.max_steps"
    allowed = 4 * diagnostics["virial_defect_error"] + 2 * diagnostics["wall_share"] + 3e-3
    allowed += _defect_by_mixing(report, settings)
    if "virial_ratio" in report.estimates and abs(diagnostics["virial_defect"]) > allowed:
        warnings.append(
            f"The virial ratio is {report.estimates['virial_ratio']}, where an exact state has 1. "
            f"{more_training}, or lower run.tolerance."
        )
    residual = report.estimates["residual"].value
    if _is_rough(report, settings) and residual > 10 * (settings.tolerance or 1e-6 * unit**2):
        advice = "It was still falling: raise run.max_steps and run the same command again."
        if has_stalled:
            advice = "It has stalled: set run.accuracy, which grows the network and its samples."
        elif diagnostics.get("training_residual", math.inf) < residual / 5:
            advice = "The walkers saw much less, so they miss some region: raise sampling.walkers."
        warnings.append(f"The residual, {residual:.1e}, is large, and so are the error bars. {advice}")
    if math.isnan(report.estimates["energy"].error):
        warnings.append(f"No error bar can be given: ψ is still far from a ground state. {more_training}.")
    elif not settings.accuracy and diagnostics["sampling_error"]["energy"] > 1e-4 * unit:
        warnings.append("The energy's sampling error is large. Run `dgpe evaluate` with more --samples.")
    return warnings
