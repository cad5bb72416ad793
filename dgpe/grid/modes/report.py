"""What a spectrum adds to the report of its state: the modes, the verdict on stability, and warnings."""

import numpy as np

from dgpe.grid.adaptivity.diagnostics import ResolutionDiagnostics
from dgpe.grid.measuring.report import described
from dgpe.grid.modes.progress import ModeProgress
from dgpe.grid.modes.spectrum import Spectrum
from dgpe.model.problem import Problem
from dgpe.model.results.estimate import Estimate
from dgpe.model.results.report import Ending, Report

_NOTABLE_SHIFT = 1e-4  # of a frequency, by the walls
_CLEAR_OF_WALLS = 1e-3  # the state's weight at an edge, over the mode's


def add_modes(report: Report, progress: ModeProgress, problem: Problem, state: ResolutionDiagnostics) -> None:
    """Enter the modes in the report of the state that has these diagnostics."""
    spectrum = progress.spectrum
    assert spectrum is not None
    count = progress.asked.count
    errors = spectrum.errors + (spectrum.wall_shifts.sum(axis=(1, 2)) if problem.limits else 0)
    noise = np.minimum(errors, spectrum.iteration_errors + 1e-3)
    # A rate of growth within the noise is none, in the list as in the verdict.
    frequencies = np.where(spectrum.frequencies.imag > 3 * noise, spectrum.frequencies, spectrum.frequencies.real)
    report.facts["modes"] = [
        {"frequency": _part(omega.real, error), "growth_rate": _part(omega.imag, error), "symmetry": labels}
        for omega, error, labels in zip(frequencies[:count], errors, spectrum.labels)
    ]
    report.facts["zero_modes"] = spectrum.zero_modes
    report.facts |= _stability(frequencies, errors, noise)
    report.diagnostics |= described(progress.basis, "modes_")
    if progress.obstacle:
        report.warnings.append(
            f"The modes have not reached modes.tolerance, since {progress.obstacle}. Their error bars are estimates. "
            "Lower modes.count, raise modes.tolerance, or allow a larger grid."
        )
    is_undecided = np.abs(spectrum.frequencies) <= 3 * noise
    if progress.obstacle and is_undecided.any() and not frequencies.imag.any():
        report.warnings.append(
            f"The frequency of mode(s) {', '.join(map(str, np.flatnonzero(is_undecided)))} is within its error of "
            "zero, so whether it oscillates or grows cannot be told. The verdict on stability leaves it out."
        )
    if _has_left_state(report.estimates["energy"], progress, state.scale):
        report.objection = Ending("max_steps", "the state is a saddle point, and the modes are those of a lower state")
        report.warnings.append(
            f"On being converged further, the state has moved on to one of energy {progress.state_energy:.8g}. The "
            "modes belong to that, but ψ and the other results do not. Give the config, with a larger run.starts."
        )
    if of_box := _modes_of_the_box(spectrum, state, count):
        report.warnings.append(
            f"Mode(s) {', '.join(map(str, of_box))} reach walls that the cloud does not, so they depend on the box. "
            "Above the threshold of a self-bound cloud they stand for free atoms. In a trap, enlarge problem.domain."
        )


def _has_left_state(reported: Estimate, progress: ModeProgress, scale: float) -> bool:
    """Tell whether the state under the modes lies lower than the reported one, by more than their grids explain."""
    of_grids = reported.error + (progress.state_tail + 1e-10) * scale
    return reported.value - progress.state_energy > 10 * of_grids


def _part(value: float, error: float) -> Estimate:
    return Estimate(float(value) + 0.0, float(error))


def _stability(frequencies: np.ndarray, errors: np.ndarray, noise: np.ndarray) -> dict[str, object]:
    """A mode counts as anomalous only by more than its `noise`.

    One of negative energy stands for two negative directions, and so does one that oscillates as it grows.
    """
    grows = frequencies.imag > 0
    is_negative = (frequencies.imag == 0) & (frequencies.real < -3 * noise)
    oscillates = np.abs(frequencies.real) > 3 * noise
    fastest = int(np.argmax(frequencies.imag * grows))
    verdict = "dynamically unstable" if grows.any() else "energetically unstable" if is_negative.any() else "stable"
    return {
        "stability": verdict,
        "growth_rate": _part(frequencies.imag[fastest] * grows[fastest], errors[fastest] if grows.any() else 0),
        "negative_directions": int(2 * is_negative.sum() + grows.sum() + (grows & oscillates).sum()),
    }


def _modes_of_the_box(spectrum: Spectrum, state: ResolutionDiagnostics, count: int) -> list[int]:
    is_shifted = spectrum.wall_shifts > _NOTABLE_SHIFT * np.abs(spectrum.frequencies)[:, None, None]
    is_beyond_cloud = state.edges < _CLEAR_OF_WALLS * spectrum.edges
    return np.flatnonzero((is_shifted & is_beyond_cloud).any(axis=(1, 2))[:count]).tolist()
