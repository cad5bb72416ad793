"""Writing the arrays and runs that a config from Python holds into files, which the config then names.

They are then checked, compared between ranks, and kept in the run directory like any other input file.
"""

import hashlib
import io
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from dgpe.config.files import explicit_settings, flatten, with_value
from dgpe.config.objects import GivenArray, RunInMemory, file_or_array
from dgpe.config.schema import Config
from dgpe.errors import InputError
from dgpe.model.domain import axis_names
from dgpe.model.problem import Problem

FolderMaker = Callable[[], Path]  # so that the folder is made only if a file needs it

_NO_UNIT = ("", "1")


def with_table_files(config: Config, folder: FolderMaker) -> Config:
    """Replace each `potential.table` that is an array, under `[problem]` and `[evolution.changes]`."""
    settings = explicit_settings(config)
    sections = {"problem": settings["problem"], "evolution.changes": settings.get("evolution", {}).get("changes", {})}
    has_changed = False
    for name, section in sections.items():
        given = section.get("potential")
        for source in given if isinstance(given, list) else [given]:
            if isinstance(source, dict) and not isinstance(source.get("table", ""), str):
                source["table"] = _table_file(source["table"], config, f"{name}.potential.table", folder)
                has_changed = True
    return Config(**settings) if has_changed else config


def with_state_files(config: Config, problem: Problem, folder: FolderMaker) -> Config:
    """Replace a first state, or that of an overlap, that is an array or a run."""
    settings = explicit_settings(config)
    has_changed = False
    for key, given in flatten(settings):
        name = key.rpartition(".")[2]
        if isinstance(given, GivenArray) and _is_uniform(given, problem):
            settings = with_value(settings, key, given.values.tolist())
            has_changed = True
        elif isinstance(given, GivenArray):
            settings = with_value(settings, key, _write(_as_export(given, config, problem, key), name, folder))
            has_changed = True
        elif isinstance(given, RunInMemory):
            given._write_into(folder() / name)
            settings = with_value(settings, key, str(folder() / name))
            has_changed = True
    return Config(**settings) if has_changed else config


def _is_uniform(given: GivenArray, problem: Problem) -> bool:
    """Tell whether an array is one number, or one for each component, and so no function on a grid."""
    return not given.coordinates and given.values.shape in ((), (problem.components,))


def _write(arrays: Mapping[str, np.ndarray], name: str, folder: FolderMaker) -> str:
    """The file's name tells its contents."""
    content = io.BytesIO()
    np.savez(content, **arrays)  # type: ignore[arg-type]
    path = folder() / f"{name}-{hashlib.sha256(content.getbuffer()).hexdigest()[:12]}.npz"
    path.write_bytes(content.getbuffer())
    return str(path)


def _in_axis_order(given: GivenArray, names: list[str], key: str, further: tuple[str, ...] = ()) -> np.ndarray:
    """Return the values with the problem's axes first. They may have one of the `further` axes too."""
    values = given.values
    if values.dtype.kind not in "biufc" or not np.isfinite(values).all():
        raise InputError(f"{key} must hold finite numbers alone.")
    if given.axes and not all(axis.startswith("dim_") for axis in given.axes):  # as xarray calls those without a name
        if not set(names) <= set(given.axes) <= {*names, *further}:
            raise InputError(
                f"{key} has the axes {', '.join(given.axes)}, but needs {', '.join(names)}. Rename them, or pick one "
                "entry of any other, as in .isel(time=-1)."
            )
        values = np.moveaxis(values, [given.axes.index(name) for name in names], range(len(names)))
    if not len(names) <= values.ndim <= len(names) + len(further) or min(values.shape[: len(names)]) < 2:
        raise InputError(f"{key} has the shape {values.shape}, but needs an axis for each of {', '.join(names)}.")
    known = [name for name in names if name in given.coordinates]
    if known != names and (known or (given.coordinates and not given.axes)):
        raise InputError(f"{key} needs coordinates for all of {', '.join(names)}, or for none.")
    for name, length in zip(known, values.shape):
        line = given.coordinates[name]
        if line.shape != (length,) or line.dtype.kind not in "iuf" or len(np.unique(line[np.isfinite(line)])) < length:
            raise InputError(f"{key}: {name} must be {length} distinct numbers, one for each value along that axis.")
    return 1.0 * values


def _table_file(table: object, config: Config, key: str, folder: FolderMaker) -> object:
    try:
        given = file_or_array(table, lambda value: value)
    except ValueError as error:
        raise InputError(f"{key} {error}.") from None
    if not isinstance(given, GivenArray):
        return given
    names = axis_names(config.problem.dimension)
    arrays = {"V": _in_axis_order(given, names, key)}
    arrays |= {name: given.coordinates[name] for name in names if name in given.coordinates}
    units = {name or "V": unit for name, unit in given.units.items() if unit not in _NO_UNIT}
    return _write(arrays | {f"{name}_units": np.array(unit) for name, unit in units.items()}, "table", folder)


def _as_export(given: GivenArray, config: Config, problem: Problem, key: str) -> dict[str, np.ndarray]:
    """Lay ψ out as `dgpe export` does: on ascending coordinates in the solver's unit, which stop short of a period."""
    domain = problem.domain
    names = axis_names(problem.dimension)
    psi = _in_axis_order(given, names, key, further=("component",))
    lines = {}
    for axis, name in enumerate(names):
        if name in given.coordinates:
            line = given.coordinates[name] * _length_unit(given.units.get(name, ""), problem, key)
        elif config.problem.domain is None:
            raise InputError(f"{key} has no coordinates, so it needs problem.domain to say what it covers.")
        else:
            line = np.linspace(domain.lower[axis], domain.upper[axis], psi.shape[axis])
        order = np.argsort(line)
        if domain.periodic[axis] and np.isclose(np.ptp(line), domain.lengths[axis]):
            mismatch = np.abs(psi.take(order[0], axis) - psi.take(order[-1], axis)).max()
            if key == "evolution.initial" and mismatch > 1e-6 * np.abs(psi).max():  # a guess need not be exact
                raise InputError(
                    f"{key} differs between the two ends of the periodic axis {name}. An array without coordinates "
                    "includes both ends. Give any other with its coordinates, as in {'x': x, 'psi': psi}."
                )
            order = order[:-1]
        lines[name] = line[order]
        psi = psi.take(order, axis)
    return lines | {"psi": psi}


def _length_unit(name: str, problem: Problem, key: str) -> float:
    """Return a unit in the solver's. Coordinates that name none are in that of `[problem.units]`."""
    if name in _NO_UNIT:
        return problem.units.length
    factor = problem.units.length_named(name) if problem.laboratory else None
    if factor is None:
        raise InputError(
            f"{key} has coordinates in '{name}'. That needs a unit of length such as um, and a problem in "
            "laboratory units."
        )
    return factor
