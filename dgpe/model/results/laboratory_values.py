"""A report's values in hertz, nanokelvin and micrometres."""

import math

import numpy as np

from dgpe.model.problem import Problem
from dgpe.model.results.estimate import Estimate
from dgpe.model.results.report import OF_LEVELS, Report
from dgpe.units.quantities import BOLTZMANN

LaboratoryValue = Estimate | float | list[Estimate] | list[list[float]]


def in_laboratory_units(report: Report, problem: Problem) -> dict[str, LaboratoryValue]:
    """Convert a report's main quantities. A problem that was given β has no such units, and gives nothing."""
    laboratory = problem.laboratory
    beta = np.array([[problem.bosons.contact]]) if problem.bosons else problem.beta
    if laboratory is None:
        return {}
    micrometres = laboratory.length * 1e6
    omega = laboratory.angular_frequency
    values: dict[str, LaboratoryValue] = {
        "beta": float(beta[0, 0]) if len(beta) == 1 else beta.tolist(),
        "length_unit_um": micrometres,
        "energy_unit_hz": omega / math.tau,
    }
    if not report.estimates:
        return values
    for name in (name for name in ("energy", "chemical_potential") if name in report.estimates):
        values[f"{name}_hz"] = report.estimates[name].scaled(omega / math.tau)
        values[f"{name}_nk"] = report.estimates[name].scaled(laboratory.energy / BOLTZMANN * 1e9)
    for listed, energies in report.lists.items():
        if listed in ("chemical_potentials", *OF_LEVELS):
            values[f"{listed}_hz"] = [energy.scaled(omega / math.tau) for energy in energies]
    if modes := report.facts.get("modes"):
        values["mode_frequencies_hz"] = [mode["frequency"].scaled(omega / math.tau) for mode in modes]
        values["growth_rates_per_s"] = [mode["growth_rate"].scaled(omega) for mode in modes]
    square = report.estimates["mean_square_radius"]
    values["rms_radius_um"] = Estimate(square.value**0.5, square.error / (2 * square.value**0.5 + 1e-300)).scaled(
        micrometres
    )
    values["rms_size_um"] = [size.scaled(micrometres) for size in report.rms_size]
    if "component_sizes" in report.lists:
        values["component_sizes_um"] = [size.scaled(micrometres) for size in report.lists["component_sizes"]]
    if "norm" in report.estimates:
        values["atoms"] = report.estimates["norm"].scaled(laboratory.atoms)
    if "peak_density" in report.estimates:
        atoms_per_cell = laboratory.atoms / micrometres**problem.dimension
        values["peak_density_per_um"] = report.estimates["peak_density"].scaled(atoms_per_cell)
    return values
