"""The results of a sweep as an xarray dataset. They keep the names and the units that they have in `result.json`."""

import math
import re
from collections.abc import Sequence

import numpy as np
from xarray import Dataset, Variable

from dgpe.model.domain import axis_names
from dgpe.model.results.estimate import UNKNOWN, Estimate
from dgpe.model.results.report import OF_LEVELS, QUANTITIES
from dgpe.runs.sweeps.points import Points, Results, SweptValue
from dgpe.store.result import Result
from dgpe.views.datasets import SOLVERS_UNIT

_UNITS_BY_SUFFIX = {"_per_um": "atoms/um^d", "_um": "um", "_hz": "Hz", "_nk": "nK", "_per_s": "1/s"}
_COUNTS = ("time", "vortices", "circulation", "zero_modes")
# The axis of a list of results, by how its name begins.
_LIST_AXES = {"mode": ("frequency", "growth_rate", "mode_"), "axis": ("rms_size",), "state": OF_LEVELS}
_QUANTITY = re.compile(r"\s*([-+]?[\d.]+(?:e[-+]?\d+)?)\s+([^\W\d][\w/]*)\s*")  # such as "90 a0"


def axis_names_of(points: Points) -> list[str]:
    """Name each key's axis by its last name or, where two share that, by all. An entry keeps its list's name."""
    keys = [re.sub(r"\.(?=\d+(\.|$))", "_", key) for key in points.keys]
    short = [key.rpartition(".")[2] for key in keys]
    return [name if short.count(name) == 1 else key.replace(".", "_") for name, key in zip(short, keys)]


def sweep_dataset(points: Points, known: Results) -> Dataset:
    """See `dgpe.sweep`."""
    pauses = (result for result in known.values() if result.status == "interrupted")
    undone = next(pauses, Result("interrupted", "it is left to another task", 0, 0.0))
    results = [known.get(place, undone) for place in points]
    by_run = list(map(_estimates, results))
    axes = axis_names_of(points)

    def variable(entries: Sequence[object] | np.ndarray, *further: str, **attributes: str) -> Variable:
        array = np.array(entries)
        return Variable([*axes, *further], array.reshape(*points.shape, *array.shape[1:]), attributes)

    variables = {name: variable([getattr(result, name) for result in results]) for name in ("status", "reason")}
    variables["warnings"] = variable([" ".join(result.warnings) for result in results])
    variables["steps"] = variable([result.steps for result in results])
    facts = [result.report.facts for result in results]
    for name, missing in (*((name, math.nan) for name in _COUNTS), ("stability", "")):
        if name not in axes and any(name in one for one in facts):
            variables[name] = variable([one.get(name, missing) for one in facts])
    for name in dict.fromkeys([*QUANTITIES, *(name for estimates in by_run for name in estimates)]):
        table, further = _with_errors(name, [estimates.get(name) for estimates in by_run])
        unit = next((unit for suffix, unit in _UNITS_BY_SUFFIX.items() if name.endswith(suffix)), SOLVERS_UNIT)
        # An axis keeps its name where a result has the same, as the energy of `problem.rotation` has.
        label = f"{name}_result" if name in axes else name
        variables[label] = variable(table[..., 0], *further, units=unit)
        variables[f"{label}_error"] = variable(table[..., 1], *further, units=unit)
    dataset = Dataset(variables)
    coordinates = {axis: _swept_coordinate(axis, values) for axis, values in zip(axes, points.values.values())}
    labels = {name: np.arange(dataset.sizes[name]) for name in ("component", "mode", "state") if name in dataset.sizes}
    dataset = dataset.assign_coords({**coordinates, **labels})
    if "axis" in dataset.sizes:
        dataset = dataset.assign_coords(axis=axis_names(dataset.sizes["axis"]))
    return dataset.assign_attrs(key=", ".join(points.keys))


def _estimates(result: Result) -> dict[str, Estimate | list[Estimate]]:
    report = result.report
    estimates: dict[str, Estimate | list[Estimate]] = {**report.estimates, **report.lists, "rms_size": report.rms_size}
    for name in ("frequency", "growth_rate"):
        estimates[name] = [mode[name] for mode in report.facts.get("modes", [])]
    for name, value in result.laboratory.items():
        if isinstance(value, Estimate) or (isinstance(value, list) and isinstance(value[0], Estimate)):
            estimates[name] = value
    return {name: value for name, value in estimates.items() if value} | report.observables


def _with_errors(name: str, by_run: list[Estimate | list[Estimate] | None]) -> tuple[np.ndarray, list[str]]:
    """Return one result as an array (runs, …, 2), and the name of any further axis. What a run lacks is NaN."""
    lists = [entry for entry in by_run if isinstance(entry, list)]
    if not lists:
        return np.array([entry or UNKNOWN for entry in by_run]), []
    width = max(map(len, lists))
    rows = [list(entry) if isinstance(entry, list) else [] for entry in by_run]
    further = next((axis for axis, prefixes in _LIST_AXES.items() if name.startswith(prefixes)), "component")
    return np.array([row + [UNKNOWN] * (width - len(row)) for row in rows]), [further]


def _swept_coordinate(axis: str, values: Sequence[SweptValue]) -> Variable:
    """Quantities in one unit become numbers with that unit, and whatever else is no number becomes text."""
    if all(isinstance(value, int | float) for value in values):
        return Variable([axis], values)
    quantities = [match for value in values if (match := _QUANTITY.fullmatch(str(value)))]
    if len(quantities) == len(values) and len({match[2] for match in quantities}) == 1:
        return Variable([axis], [float(match[1]) for match in quantities], {"units": quantities[0][2]})
    return Variable([axis], list(map(str, values)))
