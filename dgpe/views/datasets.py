"""A state, with its modes or its frames, as an xarray dataset."""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np
from xarray import Dataset, Variable

from dgpe.grid.ground_state.stored import GridState
from dgpe.limits import MAX_EXPORT_POINTS
from dgpe.model.domain import axis_names
from dgpe.runs.results.distributions import Distributions
from dgpe.runs.results.opened import OpenedRun
from dgpe.views.mesh import Axes, Counts, Mesh, components_last
from dgpe.views.slices import warn_unless_converged

SOLVERS_UNIT = "1"


class _Scales:
    """Converts from the solver's units to µm and Hz, for a run that has them."""

    def __init__(self, run: OpenedRun) -> None:
        self.is_laboratory = bool(run.laboratory)
        self.length: float = run.laboratory.get("length_unit_um", 1.0)
        self.hertz: float = run.laboratory.get("energy_unit_hz", 1.0)

    def variable(self, axes: Sequence[str], values: np.ndarray, factor: float = 1.0, unit: str = "") -> Variable:
        """Scale values by `factor`, which takes them into `unit`."""
        name = unit if unit and self.is_laboratory else SOLVERS_UNIT
        return Variable(axes, values if factor == 1 else factor * values, {"units": name})

    def of_length(self, axes: Sequence[str], values: np.ndarray, power: float) -> Variable:
        """Scale values whose unit is a power of a length."""
        return self.variable(axes, values, self.length**power, "um" if power == 1 else f"um^{power:g}")


def state_dataset(run: OpenedRun, points: Counts, axes: Axes, at: Mapping[str, float]) -> Dataset:
    """See `Solution.to_xarray`."""
    warn_unless_converged(run)
    scales = _Scales(run)
    if (distributions := Distributions.of(run._result)) and points is None and axes is None and not at:
        return _of_bosons(run, distributions, scales)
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
    variables |= {name: scales.of_length(mesh.names, one, -dimension) for name, one in mesh.mean_density(run).items()}
    if run.states:
        states = components_last(mesh.level_states(run), 1)
        variables["level_psi"] = scales.of_length(["level", *mesh.names, *components], states, -dimension / 2)
        coordinates |= _levels(run, scales)
    if run.modes:
        shapes = mesh.mode_shapes(run)
        of_modes = ["mode", *mesh.names, *components]
        for name, block in shapes.items():
            variables[name] = scales.of_length(of_modes, components_last(block, 1), -dimension / 2)
        change = 2 * (psi.conj() * shapes["u"] + psi * shapes["v"]).real
        variables["density_change"] = scales.of_length(of_modes, components_last(change, 1), -dimension)
        coordinates |= _spectrum(run, scales)
    return Dataset(variables, coordinates, _attributes(run, scales))


def _of_bosons(run: OpenedRun, distributions: Distributions, scales: _Scales) -> Dataset:
    names = axis_names(len(distributions.lines))
    lines = zip([*names, "distance"], [*distributions.lines, distributions.distances])
    spans = {"place": names, "distance": ["distance"]}
    variables = {
        name: scales.of_length(spans[kind], values, -len(spans[kind]))
        for name, (kind, values) in distributions.by_name().items()
    }
    coordinates = {name: scales.of_length([name], line, 1) for name, line in lines}
    return Dataset(variables, coordinates | (_levels(run, scales) if run.levels else {}), _attributes(run, scales))


def _resolving_counts(run: OpenedRun, mesh: Mesh) -> list[int]:
    """Take the usual points, or the grid's own where those are more, and fewer only if they cannot be held."""
    state = run._state
    own = np.array(mesh.shape)
    if isinstance(state, GridState):
        own = np.round((np.add(state.basis.shape, 1) * run._whole_box.lengths / state.domain.lengths)[mesh.spanned])
    counts = np.maximum(mesh.shape, own)
    fields = state.components * max(1, len(run.frames), 2 * len(run.modes), len(run.states))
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
        quantity = name.removesuffix("_error")
        if re.fullmatch(r"(center|rms_size)_[xyz]", quantity):
            curves[name] = scales.of_length(["time"], column, 1)
        elif quantity == "mean_square_radius":
            curves[name] = scales.of_length(["time"], column, 2)
        elif quantity == "energy":
            curves[name] = scales.variable(["time"], column, scales.hertz, "Hz")
        elif name not in ("step", "seconds", "time", "time_ms"):
            is_an_axis = name in axis_names(run._state.domain.dimension)
            curves[f"{name}_result" if is_an_axis else name] = scales.variable(["time"], column)
    return curves


def _levels(run: OpenedRun, scales: _Scales) -> dict[str, Variable]:
    coordinates = {"level": Variable(["level"], np.arange(len(run.levels)))}
    for name, estimates in (("level_energy", run.levels), ("gap", run.gaps)):
        for suffix, numbers in zip(("", "_error"), np.transpose(estimates)):
            coordinates[name + suffix] = scales.variable(["level"], numbers, scales.hertz, "Hz")
    return coordinates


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
    of_bosons = (name for name in ("condensate_fraction", "mean_field_energy") if name in run._result.report.estimates)
    for name in ("energy", "chemical_potential", *of_bosons):
        attributes[name], attributes[f"{name}_error"] = getattr(run, name)
    for name, estimate in run.observables.items():
        attributes[name], attributes[f"{name}_error"] = estimate
    if scales.is_laboratory:
        attributes |= {"length_unit_um": scales.length, "energy_unit_hz": scales.hertz}
    return attributes
