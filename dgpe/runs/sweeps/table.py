"""`sweep.csv`: a row for each point that has ended."""

import re
from typing import Any

from dgpe.model.results.estimate import UNKNOWN
from dgpe.model.results.report import EXTRAS, QUANTITIES
from dgpe.runs.sweeps.points import Points, Results, SweptValue
from dgpe.store.history import to_csv
from dgpe.store.result import Result

Cell = SweptValue | None

_COUNTS = ("time", "vortices", "circulation", "minima", "stability")


def columns(result: Result) -> dict[str, Any]:
    """Name every estimate by its column in the table. Those of a component or a mode end in its number."""
    listed = {f"{name[:-1]}_{j}": one for name, values in result.report.lists.items() for j, one in enumerate(values)}
    for number, mode in enumerate(result.report.facts.get("modes", [])):
        listed |= {f"{name}_{number}": mode[name] for name in ("frequency", "growth_rate")}
    if "mean_vortices" in result.report.facts:
        listed["mean_vortices"] = result.report.facts["mean_vortices"]
    return result.report.estimates | listed | result.laboratory | result.report.observables


def table(points: Points, results: Results) -> str:
    """Write its text."""
    by_run = {place: columns(results[place]) for place in sorted(results)}
    present = {name for estimates in by_run.values() for name in estimates}
    observables = [name for place in by_run for name in results[place].report.observables]
    numbered = {name for name in present if re.search(r"_\d+$", name)} - set(observables)
    listed = sorted(numbered, key=lambda name: (name.rpartition("_")[0], len(name), name))
    optional = (
        name
        for name in ("chemical_potential_hz", "rms_radius_um", *EXTRAS, "mean_vortices", *listed)
        if name in present
    )
    names = list(dict.fromkeys([*QUANTITIES, "peak_density", *optional, *observables]))
    counts = [name for name in _COUNTS if any(name in result.report.facts for result in results.values())]
    estimate_names = (name + end for name in names for end in ("", "_error"))
    rows: list[list[Cell]] = [[*points.keys, "status", "steps", *estimate_names, *counts, "warnings"]]
    for place, estimates in by_run.items():
        result = results[place]
        numbers = [number for name in names for number in estimates.get(name, UNKNOWN)]
        facts = result.report.facts | {"minima": len(result.report.facts.get("minima", []))}
        head = [*points.settings(place).values(), result.status, result.steps]
        rows.append([*head, *numbers, *map(facts.get, counts), " ".join(result.warnings)])
    return to_csv([[_as_text(cell) for cell in row] for row in rows])


def _as_text(cell: Cell) -> Cell:
    """A spreadsheet would run text that begins like a formula."""
    return "'" + cell if isinstance(cell, str) and cell[:1] in tuple("=+-@\t\r") else cell
