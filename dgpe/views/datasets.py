"""A state, and the results of a sweep, as xarray datasets."""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np
from xarray import Dataset, Variable

from dgpe.grid.ground_state.stored import GridState
from dgpe.limits import MAX_EXPORT_POINTS
from dgpe.model.domain import axis_names
from dgpe.model.results.estimate import Estimate
from dgpe.model.results.report import QUANTITIES
from dgpe.runs.results.opened import OpenedRun
from dgpe.runs.sweep import Point, SweptValue
from dgpe.store.result import UNKNOWN, Result
from dgpe.views.mesh import Axes, Counts, Mesh, components_last
from dgpe.views.slices import warn_unless_converged

_SOLVERS_UNIT = "1"
_UNITS_BY_SUFFIX = {"_per_um": "atoms/um^d", "_um": "um", "_hz": "Hz", "_nk": "nK", "_per_s": "1/s"}
_COUNTS = ("time", "vortices", "circulation", "zero_modes")
_QUANTITY = re.compile(r"\s*([-+]?[\d.]+(?:e[-+]?\d+)?)\s+([^\W\d][\w/]*)\s*")  # such as "90 a0"


class _Scales:
    """Converts from the solver's units to µm and Hz, for a run that has them."""

    def __init__(self, run: OpenedRun) -> None:
        self.is_laboratory = bool(run.laboratory)
        self.length: float = run.laboratory.get("length_unit_um", 1.0)
        self.hertz: float = run.laboratory.get("energy_unit_hz", 1.0)

    def variable(self, axes: Sequence[str], values: np.ndarray, factor: float = 1.0, unit: str = "") -> Variable:
        """Scale values by `factor`, which takes them into `unit`."""
        name = unit if unit and self.is_laboratory else _SOLVERS_UNIT
        return Variable(axes, values if factor == 1 else factor * values, {"units": name})

    def of_length(self, axes: Sequence[str], values: np.ndarray, power: float) -> Variable:
        """Scale values whose unit is a power of a length."""
        return self.variable(axes, values, self.length**power, "um" if power == 1 else f"um^{power:g}")


def state_dataset(run: OpenedRun, points: Counts, axes: Axes, at: Mapping[str, float]) -> Dataset:
    """See `Solution.to_xarray`."""
    warn_unless_converged(run)
    scales = _Scales(run)
    mesh = Mesh.of(run, run._whole_box, points, axes, at, scales.length)
    if points is None:
        mesh = Mesh.of(run, run._whole_box, _resolving_counts(run, mesh), axes, at, scales.length)
    mesh.warn_of_narrow_frames(run)
    dimension = len(mesh.through)
    components = ["component"] if run._state.components > 1 else []
    lines = dict(zip(mesh.names, mesh.lines))
    coordinates = {
        name: scales.of_length([name] if name in lines else [], lines.get(name, place), 1)
        for name, place in zip(axis_names(dimension), mesh.through)
    }
    coordinates |= {name: Variable([name], np.arange(run._state.components)) for name in components}

    leading = ["time"] if run.frames else []
    psi = _frames(run, mesh) if run.frames else mesh.psi(run)
    density = (psi.real**2 + psi.imag**2).sum(axis=len(leading))
    variables = {
        "psi": scales.of_length(
            [*leading, *mesh.names, *components], components_last(psi, len(leading)), -dimension / 2
        ),
        "density": scales.of_length([*leading, *mesh.names], density, -dimension),
    }
    if run.frames:
        column, unit = ("time_ms", "ms") if "time_ms" in run.history else ("time", "")
        coordinates["time"] = scales.variable(leading, run.history[column], unit=unit)
        variables |= _curves(run, scales)
    if run.modes:
        shapes = mesh.mode_shapes(run)
        of_modes = ["mode", *mesh.names, *components]
        for name, block in shapes.items():
            variables[name] = scales.of_length(of_modes, components_last(block, 1), -dimension / 2)
        change = 2 * (psi.conj() * shapes["u"] + psi * shapes["v"]).real
        variables["density_change"] = scales.of_length(of_modes, components_last(change, 1), -dimension)
        coordinates |= _spectrum(run, scales)
    return Dataset(variables, coordinates, _attributes(run, scales))


def _resolving_counts(run: OpenedRun, mesh: Mesh) -> list[int]:
    """Take the usual points, or the grid's own where those are more, and fewer only if they cannot be held."""
    state = run._state
    own = np.array(mesh.shape)
    if isinstance(state, GridState):
        own = np.round((np.add(state.basis.shape, 1) * run._whole_box.lengths / state.domain.lengths)[mesh.spanned])
    counts = np.maximum(mesh.shape, own)
    fields = state.components * max(1, len(run.frames), 2 * len(run.modes))
    excess = fields * counts.prod() / MAX_EXPORT_POINTS
    return np.maximum(counts / max(excess, 1) ** (1 / len(counts)), 2).astype(int).tolist()


def _frames(run: OpenedRun, mesh: Mesh) -> np.ndarray:
    mesh.check_room(len(run.frames), f"{len(run.frames)} frames")
    psi = np.empty((len(run.frames), run._state.components, *mesh.shape), complex)
    for number, frame in enumerate(run.frames):
        psi[number] = mesh.values(frame._state)
    return psi


def _curves(run: OpenedRun, scales: _Scales) -> dict[str, Variable]:
    curves = {}
    for name, column in run.history.items():
        if name.startswith(("center_", "rms_size_")):
            curves[name] = scales.of_length(["time"], column, 1)
        elif name == "mean_square_radius":
            curves[name] = scales.of_length(["time"], column, 2)
        elif name == "energy":
            curves[name] = scales.variable(["time"], column, scales.hertz, "Hz")
        elif name not in ("step", "seconds", "time", "time_ms"):
            curves[name] = scales.variable(["time"], column)
    return curves


def _spectrum(run: OpenedRun, scales: _Scales) -> dict[str, Variable]:
    coordinates = {"mode": Variable(["mode"], np.arange(len(run.modes)))}
    per_second = math.tau * scales.hertz if scales.is_laboratory else 1.0
    for name, factor, unit in (("frequency", scales.hertz, "Hz"), ("growth_rate", per_second, "1/s")):
        values, errors = np.array([getattr(mode, name) for mode in run.modes]).T
        coordinates[name] = scales.variable(["mode"], values, factor, unit)
        coordinates[f"{name}_error"] = scales.variable(["mode"], errors, factor, unit)
    return coordinates


def _attributes(run: OpenedRun, scales: _Scales) -> dict[str, str | float]:
    attributes: dict[str, str | float] = {"status": run.status, "reason": run.reason}
    attributes["warnings"] = " ".join(run.warnings)
    for name in ("energy", "chemical_potential"):
        attributes[name], attributes[f"{name}_error"] = getattr(run, name)
    if scales.is_laboratory:
        attributes |= {"length_unit_um": scales.length, "energy_unit_hz": scales.hertz}
    return attributes


def sweep_dataset(key: str, points: Sequence[Point]) -> Dataset:
    """See `dgpe.sweep`. Results keep the names and the units that they have in `result.json`."""
    results = [result for _, result in points]
    by_run = list(map(_estimates, results))
    axis = re.sub(r"\.(?=\d+(\.|$))", "_", key).rpartition(".")[2]  # an entry of a list keeps the list's name
    variables = {
        "status": Variable([axis], [result.status for result in results]),
        "reason": Variable([axis], [result.reason for result in results]),
        "warnings": Variable([axis], [" ".join(result.warnings) for result in results]),
        "steps": Variable([axis], [result.steps for result in results]),
    }
    facts = [result.report.facts for result in results]
    for name, missing in (*((name, math.nan) for name in _COUNTS), ("stability", "")):
        if name != axis and any(name in one for one in facts):
            variables[name] = Variable([axis], [one.get(name, missing) for one in facts])
    for name in dict.fromkeys([*QUANTITIES, *(name for estimates in by_run for name in estimates)]):
        # The axis keeps its name where a result has the same, as the energy of `problem.rotation` has.
        label = f"{name}_result" if name == axis else name
        variables |= _with_errors(label, axis, [estimates.get(name) for estimates in by_run])
    dataset = Dataset(variables)
    labels = {name: np.arange(dataset.sizes[name]) for name in ("component", "mode") if name in dataset.sizes}
    dataset = dataset.assign_coords({axis: _swept_coordinate(axis, [value for value, _ in points]), **labels})
    if "axis" in dataset.sizes:
        dataset = dataset.assign_coords(axis=axis_names(dataset.sizes["axis"]))
    return dataset.assign_attrs(key=key)


def _estimates(result: Result) -> dict[str, Estimate | list[Estimate]]:
    report = result.report
    estimates: dict[str, Estimate | list[Estimate]] = {**report.estimates, **report.lists, "rms_size": report.rms_size}
    for name in ("frequency", "growth_rate"):
        estimates[name] = [mode[name] for mode in report.facts.get("modes", [])]
    for name, value in result.laboratory.items():
        if isinstance(value, Estimate) or (isinstance(value, list) and isinstance(value[0], Estimate)):
            estimates[name] = value
    return {name: value for name, value in estimates.items() if value}


def _with_errors(name: str, axis: str, by_run: list[Estimate | list[Estimate] | None]) -> dict[str, Variable]:
    """Make the variables of one result and of its error. What a run lacks is NaN."""
    if lists := [entry for entry in by_run if isinstance(entry, list)]:
        width = max(map(len, lists))
        rows = [list(entry) if isinstance(entry, list) else [] for entry in by_run]
        table = np.array([row + [UNKNOWN] * (width - len(row)) for row in rows])
        is_of_modes = name.startswith(("frequency", "growth_rate", "mode_"))
        axes = [axis, "mode" if is_of_modes else "axis" if name.startswith("rms_size") else "component"]
    else:
        table = np.array([entry or UNKNOWN for entry in by_run])
        axes = [axis]
    unit = next((unit for suffix, unit in _UNITS_BY_SUFFIX.items() if name.endswith(suffix)), _SOLVERS_UNIT)
    return {name + end: Variable(axes, table[..., part], {"units": unit}) for part, end in enumerate(("", "_error"))}


def _swept_coordinate(axis: str, values: list[SweptValue]) -> Variable:
    """Quantities in one unit become numbers with that unit, and whatever else is no number becomes text."""
    if all(isinstance(value, int | float) for value in values):
        return Variable([axis], values)
    quantities = [match for value in values if (match := _QUANTITY.fullmatch(str(value)))]
    if len(quantities) == len(values) and len({match[2] for match in quantities}) == 1:
        return Variable([axis], [float(match[1]) for match in quantities], {"units": quantities[0][2]})
    return Variable([axis], list(map(str, values)))
