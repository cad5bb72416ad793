"""How the grid's work has ended, and the report of its state, with the warnings that go with it."""

from dataclasses import replace
from functools import partial

import numpy as np

from dgpe.grid.adaptivity.errors import Measurement, error_bars, with_missing_energy
from dgpe.grid.adaptivity.refiner import TOO_MANY_POINTS
from dgpe.grid.ground_state import likeness
from dgpe.grid.ground_state.descent import Descent
from dgpe.grid.ground_state.descent_state import DescentState, Outcome
from dgpe.grid.ground_state.run_state import RunState, Stage
from dgpe.grid.measuring import observables
from dgpe.grid.measuring.report import ACROSS_THE_EDGE, CLEAR_THE_EDGE, report_on_grid
from dgpe.grid.measuring.sampling import sampled_plane
from dgpe.grid.multistart.continuation import Continuation
from dgpe.grid.multistart.findings import Findings, Minimum
from dgpe.model.domain import axis_names
from dgpe.model.guess import GivenState
from dgpe.model.potential.smoothness import Roughness
from dgpe.model.problem import Problem
from dgpe.model.results.estimate import UNKNOWN, Estimate
from dgpe.model.results.report import Ending, Report, Values
from dgpe.model.results.vortices import count_windings, plane_of_windings

_CUT_SHORT = "The steps ran out, so this is no ground state yet. Raise run.max_steps and run the command again."
_FAILURES = {
    Outcome.COLLAPSED: "the condensate collapsed{evidence}. Weaken the attraction",
    Outcome.UNBOUND: "no self-bound state was found: the cloud spreads until only the box holds it{evidence}. "
    "Add atoms or attraction, or a trap; for a very large droplet, enlarge problem.domain",
    Outcome.SINGULAR: "the energy falls further on every finer grid: V is too singular for a ground state to exist. "
    "Soften it, as in -1/sqrt(x^2 + 0.01)",
    Outcome.BROKEN: "the energy became NaN. Check that V and local_energy are finite for all positions and densities",
}
# A wall or a barrier adds an energy that falls exponentially with its distance. The other quantities are derivatives of
# that energy, and so feel it more, by about the exponent.
_SHIFT_OVER_ENERGY = 30
_UNDETERMINED_SHIFT = 0.03


def main_failure(findings: Findings) -> Outcome:
    """Return the failure that stands for those of all starts."""
    return Outcome.COLLAPSED if Outcome.COLLAPSED in findings.failures else next(iter(findings.failures))


def ending_of(run: RunState, descent: DescentState) -> Ending:
    """Tell how a run has ended that is done, and whose last descent has its lowest minimum, if it found any."""
    if run.findings.winner() is None or descent.measurement is None:
        return Ending("diverged", _FAILURES[main_failure(run.findings)].format(evidence=_evidence(run.continuation)))
    if not descent.measurement.is_resolved:
        return Ending("max_steps", f"no grid finer than {descent.basis} is allowed")
    if descent.outcome is Outcome.SADDLE:
        return Ending("max_steps", "the state is stationary, but no local minimum")
    if descent.outcome is Outcome.STALLED:
        return Ending("max_steps", "the iteration did not converge")
    return Ending("converged", f"a local minimum, on a grid {descent.basis} that agrees with the one before it")


def _evidence(continuation: Continuation | None) -> str:
    """Say what a continuation has shown, and no more."""
    if continuation is None or continuation.reached is None:
        return ", from every start"
    if continuation.reached == 1:
        return ", on finer grids, though a coarse one held a state"
    percent = 50 * (continuation.reached + continuation.trial)
    share = f"about {percent:.0f}%" if abs(percent - 100) > 3 else f"about {percent:.2f}%"
    if continuation.failure is Outcome.UNBOUND:
        return f". Followed from more atoms, the droplet evaporates at {share} of these"
    return f": followed from weaker attraction, its state ends at {share} of these atoms"


def report_of(run: RunState, descent: Descent) -> Report:
    """Report the state of a descent: the lowest minimum of a run that is done, or else wherever the steps ran out."""
    state = descent.state
    problem = descent.problem
    if state.last is None or state.atoms != 1:
        return Report(warnings=[_CUT_SHORT])
    is_done = run.stage is Stage.DONE
    measurement = state.measurement if is_done and state.measurement else _unfinished_measurement(descent)
    residual = {"residual": np.array(state.last.residual)}
    errors = _with_errors_of_the_setting(descent, measurement)
    report = report_on_grid(descent.equation, measurement.values | residual, errors | residual)
    if not problem.is_nodeless:  # the state's own phase is then arbitrary
        report.observables |= {name: UNKNOWN for one in problem.observables for name in one.columns[1:]}
    report.diagnostics |= {"curvature": measurement.curvature, "unique": problem.is_convex}
    winner = run.findings.winner()
    # A single start that was symmetric has left its saddle point to one side, which the seed has chosen.
    if is_done and winner and (winner.is_degenerate or (run.findings.starts == 1 and state.has_left_saddle)):
        report.diagnostics["degenerate"] = True
    report.facts |= _windings(descent, measurement.values)
    energy = report.estimates["energy"]
    if not problem.is_basic or not problem.is_convex:
        report.facts["minima"] = _listed_minima(run, energy)
    report.warnings += _warnings(run, state, measurement, problem) if is_done else [_CUT_SHORT]
    if is_done and (droplet := _metastable_droplet(run.findings)):
        report.warnings.append(_droplet_advice(droplet, problem))
        report.diagnostics["fills_box"] = True
    if state.diagnostics.edges[problem.turning_periodic_axes].max(initial=0) > descent.policy.tolerance:
        report.objection = Ending("max_steps", ACROSS_THE_EDGE)
        report.warnings.append(f"The result is not that of a rotating cloud: {ACROSS_THE_EDGE}. {CLEAR_THE_EDGE}.")
    report.shortfall = partial(_shortfall, energy.error, state.basis.size, problem.dimension)
    return report


def departure_warnings(descent: Descent, report: Report, given: GivenState) -> list[str]:
    """Return a warning if the state of a report is no longer the one that was given."""
    how = likeness.departure(descent, report.estimates["energy"], given)
    if not how:
        return []
    return [
        f"This state is no longer the one that was given: {how}. All results belong to the new state, since the "
        "solver seeks a minimum. To hold a state that is none, use problem.odd or problem.winding."
    ]


def _unfinished_measurement(descent: Descent) -> Measurement:
    """Nothing but the residual says how far off such a state is, so the softest of modes is assumed."""
    measurement = replace(descent.policy.measurement(descent.values()), curvature=1e-9, earlier=None)
    padded = replace(measurement, decrement=100 * measurement.decrement)
    return replace(measurement, errors=error_bars(padded, None, is_rough=False))


def _with_errors_of_the_setting(descent: Descent, measurement: Measurement) -> Values:
    """Add the errors from what dgpe itself has put round the cloud: the walls of an automatic box, and a barrier."""
    problem = descent.problem
    basis = descent.state.basis
    energy = 0.0
    if problem.limits:
        energy += float(descent.state.diagnostics.wall_errors.sum()) * measurement.scale
    if problem.barriers:
        as_given = replace(problem, barriers=())
        rise = descent.equation.space.build(
            lambda rows: basis.tabulate(problem.values, rows) - basis.tabulate(as_given.values, rows)
        )
        energy += 2 * observables.mean_of(descent.equation, descent.psi, rise)
    return with_missing_energy(measurement.errors, measurement, energy, _SHIFT_OVER_ENERGY)


def _windings(descent: Descent, values: Values) -> dict[str, int]:
    """Count the windings of one complex component, in the first plane through the centre of mass."""
    problem = descent.problem
    if problem.dimension not in (2, 3) or problem.components > 1 or descent.psi.dtype.kind != "c":
        return {}
    across = plane_of_windings(values["center"], values["rms_size"], problem.constraints.odd)
    planes, lines = sampled_plane(descent.equation, descent.psi, across, points_per_cell=2)
    return count_windings(planes[0], lines, problem.dimension)


def _listed_minima(run: RunState, energy: Estimate) -> list[dict[str, float]]:
    """List the distinct minima, lowest first. The state at hand is one of them, or stands for its own start."""
    minima = [{"energy": one.energy, "error": one.error, "starts": one.starts} for one in run.findings.distinct()]
    reported = {"energy": energy.value, "error": energy.error}
    if run.stage is Stage.DONE:
        minima[0] |= reported
    return sorted(minima or [reported | {"starts": 1}], key=lambda minimum: minimum["energy"])


def _shortfall(bar: float, points: int, dimension: int, goal: float) -> str:
    """At worst, as for a rough V, the error falls as the cube of the spacing."""
    factor = max((bar / goal) ** (dimension / 3), 2)
    work = f"It would take up to {factor:.1g} times the work: refine.max_points = {factor * points:.1g}"
    return f"the grid's size or its round-off stands in the way. {work}"


def _warnings(run: RunState, state: DescentState, measurement: Measurement, problem: Problem) -> list[str]:
    warnings = []
    if not measurement.is_resolved:
        cure = "Raise refine.max_points" if state.obstacle == TOO_MANY_POINTS else f"Use more memory ({state.obstacle})"
        causes = {Roughness.JUMPS: " V has jumps.", Roughness.SINGULAR: " V has a singularity."}
        cause = causes.get(problem.roughness, "")
        if state.hidden.shape:
            cause = f" {state.hidden.described('V', problem)}."
        warnings.append(
            f"The grid did not reach refine.tolerance, so the error bars are estimates.{cause} "
            f"{cure}, shrink problem.domain around the cloud, or smooth the potential's edges."
        )
    elif state.outcome is not Outcome.MINIMUM and problem.level is None:
        warnings.append(
            "The descent kept finding ways down, so a lower state is near. Try another run.seed, or a run.guess."
        )
    if measurement.free_shift > _UNDETERMINED_SHIFT:
        warnings.append(
            "The balance between nearly equal wells is not determined: atoms can move from one to another at no "
            "measurable energy. The energy holds, and the errors of the sizes cover the shift. To solve for one well, "
            "give a problem.domain around it."
        )
    findings = run.findings
    if findings.starts > 1 and findings.distinct()[0].starts == 1 and run.continuation is None:
        warnings.append(
            f"Only one of {findings.starts} starts reached this state, so a lower one may well exist. "
            "Raise run.starts and run the command again."
        )
    if any(not minimum.is_polished for minimum in findings.contenders()):
        warnings.append(
            "Another minimum is so close to this one that it may be lower, but its state was not kept. "
            "Solve afresh in another folder, or with another run.seed."
        )
    return warnings


def _metastable_droplet(findings: Findings) -> Minimum | None:
    """Return the lowest self-bound minimum, if a state that the walls hold is lower still."""
    winner = findings.winner()
    if winner is None or winner.is_self_bound:
        return None
    return min((one for one in findings.minima if one.is_self_bound), key=lambda one: one.energy, default=None)


def _droplet_advice(droplet: Minimum, problem: Problem) -> str:
    """The guess is a Gaussian of the droplet's size, in the user's unit of length."""
    middles = problem.domain.middle / problem.units.length
    widths = 2 * np.array(droplet.sizes) / problem.units.length
    offsets = [f"({name} - {x:.4g})" if x else name for name, x in zip(axis_names(problem.dimension), middles)]
    exponent = " - ".join(f"({offset}/{width:.3g})^2" for offset, width in zip(offsets, widths))
    return (
        "This state is a gas that the walls of the box hold. A self-bound droplet exists too, with the energy "
        f"{Estimate(droplet.energy, droplet.error)}: it is metastable, since the gas lies lower, and more so in a "
        f'larger box. To solve for the droplet, set run.guess = "exp(-{exponent})".'
    )
