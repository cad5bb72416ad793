"""A result as people read it."""

import math
from collections.abc import Mapping, Sequence

from dgpe.model.domain import axis_names
from dgpe.model.results.estimate import Estimate
from dgpe.model.results.laboratory_values import LaboratoryValue
from dgpe.model.results.report import OF_LEVELS, Report

Row = tuple[str, str]  # a name and a value

_MOST_AXES = 8  # whose sizes are listed
_MOST_MINIMA = 6
_LABELS = {
    "beta": "beta",
    "length_unit_um": "unit of length (µm)",
    "energy_unit_hz": "unit of energy (Hz)",
    "atoms": "atoms",
    "energy_hz": "energy (Hz)",
    "energy_nk": "energy (nK)",
    "chemical_potential_hz": "chemical potential (Hz)",
    "chemical_potential_nk": "chemical potential (nK)",
    "chemical_potentials_hz": "chemical potential (Hz)",
    "rms_radius_um": "rms radius (µm)",
    "rms_size_um": "rms size (µm)",
    "component_sizes_um": "component size (µm)",
    "peak_density_per_um": "peak density (atoms/µm^d)",
}


def report_rows(report: Report) -> list[Row]:
    """List a report's quantities in the solver's units, and what it has counted."""
    rows = [(name.replace("_", " "), str(estimate)) for name, estimate in report.estimates.items()]
    if len(report.rms_size) <= _MOST_AXES:
        names = axis_names(len(report.rms_size))
        rows += [(f"rms size {axis}", str(size)) for axis, size in zip(names, report.rms_size)]
    for name, estimates in (entry for entry in report.lists.items() if entry[0] not in OF_LEVELS):
        singular = name.removesuffix("s").replace("_", " ")
        rows += [(f"{singular} {component}", str(estimate)) for component, estimate in enumerate(estimates)]
    if "vortices" in report.facts:
        rows.append(("vortices", str(report.facts["vortices"])))
    if "mean_vortices" in report.facts:
        rows.append(("vortices", str(report.facts["mean_vortices"])))
    if report.facts.get("circulation"):
        rows.append(("circulation", f"{report.facts['circulation']}, round a hole"))
    if _starts(report) > 1:
        minima = [f"{_energy_text(minimum)} ({minimum['starts']})" for minimum in report.facts["minima"]]
        rows.append(
            ("minima (starts)", ", ".join(minima if len(minima) <= _MOST_MINIMA else [*minima[:_MOST_MINIMA], "…"]))
        )
    return rows


def level_rows(report: Report, hertz: float | None) -> list[Row]:
    """List each level, with its gap to the lowest. `hertz` is the unit of energy, if the problem has one."""
    energies = list(map(str, report.lists.get("levels", [])))
    rows = []
    for number, (energy, gap) in enumerate(zip(energies, report.lists.get("gaps", []))):
        in_hertz = f" ({gap.scaled(hertz).digits(most=8)} Hz)" if hertz else ""
        with_gap = f"{energy:<{max(map(len, energies))}}  gap {gap}{in_hertz}"
        rows.append((f"level {number}", with_gap if number else energy))
    return rows


def laboratory_rows(values: Mapping[str, LaboratoryValue]) -> list[Row]:
    """List the values in laboratory units, with a row for each axis or component."""
    rows = []
    for name, value in values.items():
        if isinstance(value, list) and name in _LABELS:
            parts = "xyz" if name == "rms_size_um" else range(len(value))
            rows += [(f"{_LABELS[name]}, {part}", _text(value[index])) for index, part in zip(range(len(value)), parts)]
        elif name in _LABELS and not isinstance(value, list):
            rows.append((_LABELS[name], _text(value)))
    return rows


def notes_on_errors(report: Report, is_network: bool) -> list[str]:
    """Say what the error bars cover, and what they do not."""
    notes = []
    if method := report.diagnostics.get("error_method"):
        source = "as a grid solve finds it" if method == "grid" else "as the residual predicts it"
        notes.append(f"± is the sampling error and the distance to the exact state, {source}.")
    elif report.estimates and is_network:
        notes.append(
            "± is the sampling error alone, as an earlier version gave it. `dgpe evaluate` gives the whole error."
        )
    elif "trajectories" in report.facts:
        notes.append("These are the means at the end. ± is their standard error, and the error of the time steps.")
    elif "density_error" in report.diagnostics:
        notes.append(
            "These are the values at the end. ± is the error of the grid and of the time steps, which is "
            f"{report.diagnostics['density_error']:.0e} of the peak for the density."
        )
    elif report.estimates:
        notes.append("± is the error of the grid and of the iteration.")
    if report.diagnostics.get("unique") is False:
        which = f"the lowest of {_starts(report)} starts" if _starts(report) > 1 else "the one nearest to the start"
        notes.append(f"This minimum is {which}. A lower one may exist, and ± does not cover that.")
    if report.diagnostics.get("degenerate"):
        notes.append("Other states have the same energy, such as its mirror image. run.seed decides which is found.")
    return notes


def _starts(report: Report) -> int:
    return sum(minimum["starts"] for minimum in report.facts.get("minima", []))


def _text(value: Estimate | float | Sequence[float]) -> str:
    if isinstance(value, Estimate):
        return str(value)
    return ", ".join(map(_text, value)) if isinstance(value, Sequence) else f"{value:.7g}"


def _energy_text(minimum: dict[str, float]) -> str:
    """Give a minimum's energy to the digits that its error allows, up to nine. Format 2 has no error."""
    if not math.isfinite(minimum.get("error", math.nan)):
        return f"{minimum['energy']:.7g}"
    return Estimate(minimum["energy"], 10 * minimum["error"]).digits(most=9)
