"""The history and the result of an ensemble, and the warnings about the range of its method."""

import numpy as np

from dgpe.grid.ensemble.measures import AT_WALLS, of_amplitude, of_term
from dgpe.grid.ensemble.planning import ALIASING
from dgpe.grid.ensemble.rounds import Rounds
from dgpe.grid.evolution.measures import frame_columns
from dgpe.grid.evolution.settings import MotionSettings
from dgpe.grid.measuring.report import described
from dgpe.model.domain import axis_names
from dgpe.model.results.estimate import Estimate
from dgpe.model.results.report import ESTIMATES, Report
from dgpe.model.results.sample_means import SampleMeans
from dgpe.model.results.user_observables import Overlap, uncertainty_warnings

_ROUND_OFF = 1e-13  # of a mean
_FEWEST_TRAJECTORIES = 10  # for a bar that can be trusted
_LEAST_OCCUPATION = 0.25  # of a thermal wave at the cutoff
_ATOMS_PER_WAVE = {True: 5, False: 1}  # at least, with half quanta and without
_NOTABLE_SHARE = 1e-3  # of the atoms
_NOTABLE_ALIASING = 30 * ALIASING
_NOTABLE_AT_WALLS = 0.01  # of the atoms


def result_columns(asked: MotionSettings) -> tuple[str, ...]:
    """Name what the history has the mean of, and each trajectory its own value."""
    return (*frame_columns(asked.schedule.problem), *(name for one in asked.observables for name in one.columns))


def with_phases(asked: MotionSettings, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Add the phase of each overlap to some values, or to their means."""
    phases = {}
    for overlap in (one for one in asked.observables if isinstance(one, Overlap)):
        real, imaginary = (values[name] for name in of_amplitude(overlap.name))
        phases[overlap.columns[1]] = np.arctan2(imaginary, real)
    return values | phases


def means_and_errors(rounds: Rounds, means: SampleMeans) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Return both for each quantity, with an entry for each frame."""
    asked = rounds.asked
    names = rounds.progress.names
    bars = means.errors + rounds.progress.aliasing * means.spreads[0] + _ROUND_OFF * np.abs(means.values)
    values = with_phases(asked, dict(zip(names, means.values.T)))
    errors = dict(zip(names, bars.T))
    for observable, reading in zip(asked.observables, rounds.trial_readings):
        errors[observable.name] += reading.error * np.abs(values["norm"])
        if isinstance(observable, Overlap):
            size, error = (np.hypot(*(one[name] for name in of_amplitude(observable.name))) for one in (values, errors))
            errors[observable.columns[1]] = np.where(
                error < size, np.arcsin(np.fmin(error / (size + 1e-300), 1)), np.pi
            )
    return values, errors


def report_of(rounds: Rounds, means: SampleMeans) -> Report:
    """Report the means at the end."""
    asked = rounds.asked
    progress = rounds.progress
    problem = asked.schedule.problem
    values, errors = means_and_errors(rounds, means)
    last = {name: Estimate(float(values[name][-1]), float(errors[name][-1])) for name in values}
    axes = axis_names(problem.dimension)
    own = {name: last[name] for name in frame_columns(problem)}
    own |= {term.name: last[of_term(term.name)] for term in problem.terms}
    report = Report({name: own[name] for name in ESTIMATES if name in own}, [own[f"rms_size_{x}"] for x in axes])
    if problem.components > 1:
        report.lists["populations"] = [own[f"population_{component}"] for component in range(problem.components)]
    report.observables = {name: last[name] for observable in asked.observables for name in observable.columns}
    report.facts = {"time": asked.schedule.duration / problem.units.time, "trajectories": means.count}
    if "vortices" in own:
        report.facts["mean_vortices"] = own["vortices"]
    of_results = [index for index, name in enumerate(progress.names) if name in result_columns(asked)]
    report.diagnostics = described(progress.basis) | {
        "center": [own[f"center_{axis}"].value for axis in axes],
        "waves": rounds.waves.count,
        "time_steps": 2 * sum(interval.steps for interval in rounds.intervals),
        "attempts": progress.attempt + 1,
        "sampling_error": {progress.names[index]: float(means.sampling_errors[-1, index]) for index in of_results},
        "step_error": {progress.names[index]: float(means.step_errors[-1, index]) for index in of_results},
    }
    report.warnings = _about_the_method(rounds, values) + _about_the_bars(rounds, means)
    return report


def _about_the_method(rounds: Rounds, values: dict[str, np.ndarray]) -> list[str]:
    schedule = rounds.asked.schedule
    progress = rounds.progress
    noise = rounds.batches.stepper.noise
    reservoir = schedule.family.reservoir_in(schedule.row(schedule.duration))
    assert reservoir is not None
    warnings = []
    occupation = float(reservoir.temperature) / noise.cutoff
    if 0 < occupation < _LEAST_OCCUPATION and not noise.is_quantum:
        warnings.append(
            f"A wave at the cutoff holds about {occupation:.2g} atoms, and so is no classical field. Lower "
            "evolution.noise.cutoff to about the temperature."
        )
    if progress.mean_field > noise.cutoff:
        warnings.append(
            f"The mean field rises to about {progress.mean_field / noise.cutoff:.2g} times the cutoff, so the waves do "
            "not resolve the healing length. Raise evolution.noise.cutoff to a few times μ."
        )
    if progress.beyond_cutoff > _NOTABLE_SHARE:
        warnings.append(
            f"The cutoff has taken {progress.beyond_cutoff:.1%} of the first state. Raise evolution.noise.cutoff."
        )
    atoms = noise.atoms * values["norm"].max()
    if atoms < _ATOMS_PER_WAVE[noise.is_quantum] * rounds.waves.count:
        warnings.append(
            f"There are {max(atoms, 0):.3g} atoms for {rounds.waves.count} waves, and the method needs many for each. "
            "Lower evolution.noise.cutoff, shrink problem.domain, or take more atoms."
        )
    if schedule.problem.limits and (values[AT_WALLS] > _NOTABLE_AT_WALLS * values["norm"].max()).any():
        warnings.append(
            "Atoms come to the walls of the automatic box, which does not grow with noise. Give problem.domain."
        )
    return warnings


def _about_the_bars(rounds: Rounds, means: SampleMeans) -> list[str]:
    warnings = []
    if means.count == 1:
        warnings.append("One trajectory has no error bars. Raise evolution.noise.trajectories.")
    elif means.count < _FEWEST_TRAJECTORIES:
        warnings.append(f"The bars of {means.count} trajectories are only rough. Raise evolution.noise.trajectories.")
    if rounds.progress.aliasing > _NOTABLE_ALIASING:
        warnings.append(
            f"No affordable grid projects the equation to better than {rounds.progress.aliasing:.0e} of the "
            "fluctuations. Soften any edge of V, and keep a rotating cloud away from the walls."
        )
    for observable, reading in zip(rounds.asked.observables, rounds.trial_readings):
        warnings += uncertainty_warnings(observable, reading)
    return warnings
