"""How a motion has ended, and the report of its last state."""

from dataclasses import replace
from functools import partial

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.adaptivity.diagnostics import diagnose, marginals_of
from dgpe.grid.adaptivity.hidden import aliased_energy
from dgpe.grid.equation import Equation
from dgpe.grid.evolution import watching
from dgpe.grid.evolution.first_state import STATE_DIGITS
from dgpe.grid.evolution.flow import envelope
from dgpe.grid.evolution.measures import count_vortices
from dgpe.grid.evolution.motion import LOST_ERROR, Motion
from dgpe.grid.evolution.progress import Failure, MotionProgress
from dgpe.grid.measuring import observables
from dgpe.grid.measuring.report import report_on_grid
from dgpe.model.problem import Problem
from dgpe.model.results.report import TERM_NAMES, Ending, Report, Values
from dgpe.model.results.user_observables import Mean, Overlap
from dgpe.model.schedule import Schedule
from dgpe.units.quantities import time_unit_for

_ONLY_AT_REST = ("chemical_potential", "residual", "virial_ratio")
# The two solutions may agree in one quantity by chance. So each also gets this share of the density's relative error.
_SHARE_OF_DENSITY_ERROR = 0.1
# A cloud that presses on a wall has waves beyond the grid's that fall off only as a power, and both lack them.
_WEIGHT_AT_WALLS = 4
_LEAST_WALL_SHARE = 1e-3  # of the confinement, from which that holds
_ENERGY_OVER_BEYOND = 2  # the kinetic energy of the waves beyond the grid's, as its spectrum is extrapolated
_SHARE_OF_ALIAS_BOUND = 0.1
_SHARP_SHARE = 0.2  # of the density's error, for an observable that looks at a small part of the cloud
_ROUND_OFF = 1e-14  # that a step adds to the norm, at most


def describe_time(schedule: Schedule, time: float) -> str:
    """Put a time into the user's unit or, with laboratory quantities, into one that suits the duration."""
    units = schedule.problem.units
    if units.laboratory:
        omega = units.laboratory.angular_frequency
        name, seconds = time_unit_for(schedule.duration / omega)
        return f"{time / omega / seconds:.4g} {name}"
    return f"{time / units.time:.4g}"


def describe_error(progress: MotionProgress) -> str:
    """Give the worst error in a clause."""
    if progress.observables_error > progress.error:
        return f"an observable's error is {progress.observables_error:.0e} of its range"
    return f"the density's error is {progress.error:.0e} of its peak"


def failed_at(failure: Failure, schedule: Schedule, time: float) -> Ending:
    """Tell how a motion or an ensemble has ended early."""
    now = describe_time(schedule, time)
    kept = "The frames until then are kept"
    if failure is Failure.COLLAPSED:
        return Ending(
            "diverged",
            f"the condensate collapses soon after t = {now}. {kept}. Weaken the attraction, shorten "
            "evolution.duration, or add a repulsion at high density",
        )
    if failure is Failure.BLOWN_UP:
        return Ending(
            "diverged",
            f"the gain blows up: by t = {now} the cloud has grown a hundredfold or more, and nothing saturates it. "
            f'{kept}. Weaken the gain, shorten evolution.duration, or add a loss at high density, as in "rho - 1"',
        )
    advice = ", and that no gain blows up" if schedule.problem.dissipation else ""
    return Ending("diverged", f"ψ became NaN after t = {now}. Check that V and local_energy stay finite{advice}")


def ending_of(motion: Motion) -> Ending:
    """Tell how a motion has ended that has no further frame to reach."""
    progress = motion.progress
    if progress.failure:
        return failed_at(progress.failure, motion.schedule, progress.time)
    now = describe_time(motion.schedule, progress.time)
    if progress.worst_error > motion.tolerance:
        return Ending("max_steps", f"t = {now} was reached, but {describe_error(progress)}")
    return Ending(
        "converged", f"t = {now} was reached, in {progress.time_steps} time steps, on a grid {progress.basis}"
    )


def report_of(motion: Motion) -> Report:
    """Measure the last state under the last Hamiltonian. The bars follow from the coarse solution."""
    progress = motion.progress
    basis = motion.basis_in_laboratory
    asked = tuple(watching.observables_at(motion.settings, progress.time))
    problem = replace(motion.schedule.at(progress.time), domain=basis.domain, observables=asked)
    problem = replace(problem, dissipation=motion.schedule.problem.dissipation)  # which may have ended by now
    equation = Equation.tabulate(problem, motion.equation.space.like(basis), motion.equation.floor)
    if progress.comoving:
        equation = equation.with_numbers(equation.numbers._replace(comoving=progress.comoving.unstretched()))
    psi, coarse = (envelope(motion.equation, one, progress.comoving) for one in (motion.psi, motion.coarse))
    values, of_coarse = (observables.measure(equation, one) for one in (psi, coarse))
    leans_on_walls = not problem.inside and values["wall_virial"] > _LEAST_WALL_SHARE * values["virial_scale"]
    density_error = progress.error * (_WEIGHT_AT_WALLS if leans_on_walls else 1)
    of_both = 3 * STATE_DIGITS * motion.tolerance * progress.tolerance_factor + progress.hidden
    shared = _SHARE_OF_DENSITY_ERROR * density_error + _ROUND_OFF * progress.time_steps + of_both
    # In an open box that is nearly empty, the errors count against more than what is left.
    faintness = max(progress.norm / (abs(float(values["norm"])) + 1e-300), 1.0) if problem.inside else 1.0
    errors = {
        name: np.abs(value - of_coarse[name]) + shared * faintness * _size(name, values, problem, equation.floor)
        for name, value in values.items()
    }
    errors["peak_density"] = np.maximum(errors["peak_density"], density_error * values["peak_density"])
    of_short_waves = _energy_of_short_waves(equation, psi, progress.aliased * progress.norm**0.5)
    for name in ("energy", *(term.name for term in problem.terms if term.is_kinetic)):
        errors[name] = errors[name] + of_short_waves
    if not motion.grids.is_rough and not leans_on_walls:
        of_potential = aliased_energy(equation, psi)
        for name in ("energy", *(term.name for term in problem.terms if term.is_trap)):
            errors[name] = errors[name] + of_potential
    for observable, own, other in zip(asked, *(watching.readings(motion, one) for one in (motion.psi, motion.coarse))):
        of_state = (shared * own.size + _SHARP_SHARE * density_error * own.sharp_size) * progress.norm**0.5
        if problem.inside and isinstance(observable, Mean) and observable.over_wavenumbers:
            of_state += own.size * max(progress.norm - float(values["norm"]), 0) ** 0.5  # for the atoms in the layer
        if isinstance(observable, Overlap):  # whose phase sums up the error of the energy
            of_state += of_both * progress.time * abs(own.value * values["interaction"])
        values[observable.key] = np.array(own)
        errors[observable.key] = np.array(abs(own.value - other.value) + own.error + of_state)
    report = report_on_grid(equation, values, errors)
    report.estimates = {name: one for name, one in report.estimates.items() if name not in _ONLY_AT_REST}
    report.lists.pop("chemical_potentials", None)
    report.facts["time"] = progress.time / problem.units.time
    if problem.dimension > 1:
        report.facts["vortices"] = count_vortices(equation, psi, values["center"])[0]
    report.diagnostics = {
        **{name: report.diagnostics[name] for name in ("center", "grid", "box")},
        "time_steps": progress.time_steps,
        "attempts": progress.attempt + 1,
        "density_error": progress.error,
        "tolerance": motion.tolerance,
    }
    if problem.inside:
        report.diagnostics |= {"box": np.column_stack([problem.inside.lower, problem.inside.upper]).tolist()}
        report.diagnostics["layer"] = progress.layer
    report.warnings += _warnings(motion)
    return report


def _energy_of_short_waves(equation: Equation, psi: Array, aliased: float) -> float:
    """Estimate the error of the kinetic energy T from waves beyond the grid's: those now, and the aliases of earlier.

    An alias of a given amplitude changes it by at most twice that times ‖Tψ‖.
    """
    basis = equation.space.basis
    marginals = marginals_of(equation, psi)
    diagnostics = diagnose(equation, marginals, None)
    fourth_powers = sum(power.sum(axis=0) @ axis.wavenumbers**4 for power, axis in zip(marginals.powers, basis.axes))
    norm = float(basis.cell * fourth_powers / (2 * equation.problem.masses.min())) ** 0.5
    return _ENERGY_OVER_BEYOND * diagnostics.beyond * diagnostics.scale + _SHARE_OF_ALIAS_BOUND * 2 * aliased * norm


def _size(name: str, values: Values, problem: Problem, floor: float) -> np.ndarray:
    norm = values.get("norm", 1.0)
    if name in ("energy", *TERM_NAMES):
        return np.sum([np.abs(values[term.name] - norm * floor * term.is_trap) for term in problem.terms])
    return np.maximum(np.abs(values[name]), norm if name in ("populations", "angular_momentum") else 0.0)


def _warnings(motion: Motion) -> list[str]:
    progress = motion.progress
    when = partial(describe_time, motion.schedule)
    warnings = []
    if progress.wall_at is not None:
        warnings.append(
            f"The cloud reaches a wall of the box at t = {when(progress.wall_at)}, and is reflected. "
            "Unless that is meant, enlarge problem.domain."
        )
    if progress.looser_tolerance:
        warnings.append(
            f"The first state has a kink, at which finer grids gain little. So evolution.tolerance is "
            f"{progress.looser_tolerance:.0e}, and the kinetic energy, which may be infinite, is only that of the "
            "grid's waves. For more digits, give the edge a width, or set evolution.tolerance."
        )
    if progress.worst_error <= motion.tolerance:
        return warnings
    if progress.hidden > motion.tolerance / 2 and progress.obstacles:
        cause = f"{next(iter(progress.obstacles))}. Widen that structure, or shrink problem.domain"
    elif progress.least_tail and motion.grids.is_rough:
        cause = "the potential has jumps or kinks, at which finer grids gain little. Soften them, as with tanh"
    elif progress.least_tail:
        cause = (
            "the first state has a jump or a singularity, which no grid resolves. Soften it, as in tanh(x/0.1) for "
            "sign(x), or (x + i*y)/sqrt(r^2 + 0.1) for a vortex"
        )
    elif progress.reflects:
        cause = "the layer around the open box was chosen for a shorter duration. A run in a new folder does better"
    elif progress.obstacles:
        obstacle, since = next(iter(progress.obstacles.items()))
        cause = f"from t = {when(since)} on the grid is too small, and {obstacle}"
    elif progress.error <= motion.tolerance:
        cause = "the density meets it, but an observable feels the shortest waves or the phase far more"
    elif progress.is_continued and progress.lost_at is None:
        cause = "its steps were chosen for a shorter duration. A run in a new folder does better"
    else:
        cause = "the motion amplifies small errors, as in chaos or an instability"
    warnings.append(f"evolution.tolerance was not reached: {cause}.")
    if progress.lost_at is not None and progress.hidden < LOST_ERROR / 2:
        warnings.append(
            f"The motion is unpredictable after t = {when(progress.lost_at)}. Later frames show one "
            "possible course, and their error bars are only the scatter between two."
        )
    return warnings
