"""Matrices and tabulated potentials, from NumPy, HDF5, MATLAB and CSV files."""

import re
import unicodedata
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dgpe.config.text import check_file
from dgpe.errors import InputError
from dgpe.limits import MAX_DATA_BYTES, MAX_TABLE_POINTS
from dgpe.model.domain import axis_names
from dgpe.reading.files import matlab
from dgpe.reading.files.delimited import read_delimited
from dgpe.reading.files.hdf5 import open_hdf5

# As in `x (um)`, `V/h [Hz]`, `x / um`, `x in um` and `x_um`.
_LABEL = re.compile(r"(?P<name>.*?)\s*(?:[(\[](?P<unit>.*)[)\]]|(?:/|_| in )\s*(?P<loose>[^\W\d]\w*))?")


class Table(NamedTuple):
    """A potential on a rectangular grid, in the file's units."""

    axes: list[np.ndarray]  # the ascending coordinates along each axis, or none
    values: np.ndarray  # V[i, j, k]
    units: list[str]  # that the file names for each axis and for V; "" where it names none
    warning: str = ""
    hint: str = ""  # what may be behind a table that is too short


def read_matrix(path: Path) -> np.ndarray:
    """Read a matrix from a .npy or CSV file."""
    if path.suffix.lower() == ".npy":
        return _read_npy(path)
    values = read_delimited(path).values
    rows, columns = values.shape
    # NumPy and pandas number the columns in a header that looks like data.
    if rows == columns + 1 and np.array_equal(values[0], np.arange(columns)):
        return values[1:]
    return values


def read_table(path: Path, dimension: int, lenient: bool) -> Table:
    """Read a table in the format that its suffix names. If `lenient`, a CSV file's spoiled first row is a title."""
    suffix = path.suffix.lower()
    names = axis_names(dimension)
    if suffix == ".npy":
        table = Table([], _read_npy(path), [""] * (dimension + 1))
    elif suffix == ".npz":
        table = _read_npz(path, names)
    elif suffix == ".mat":
        table = _read_matlab(path, names)
    elif suffix in (".h5", ".hdf5", ".hdf"):
        table = _read_hdf5(path, names)
    else:
        table = _read_rows(path, names, lenient)
    axes = list(table.axes)
    values = table.values
    if values.ndim != dimension:
        raise InputError(f"{path} holds an array of shape {values.shape}; it needs {dimension} axes.")
    if not np.isfinite(values).all():
        raise InputError(f"{path} has NaN or infinity at index {np.argwhere(~np.isfinite(values))[0].tolist()}.")
    for axis, name in enumerate(names[: len(axes)]):
        if axes[axis].shape != (values.shape[axis],):
            raise InputError(f"{path}: {name} has shape {axes[axis].shape}, but V has {values.shape[axis]} along it.")
        order = np.argsort(axes[axis])
        axes[axis] = axes[axis][order]
        values = values.take(order, axis)
        if not (np.diff(axes[axis]) > 0).all():
            raise InputError(f"{path}: the values of {name} must be distinct numbers.")
    return table._replace(axes=axes, values=values)


def _real(array: np.ndarray, path: Path) -> np.ndarray:
    if array.dtype.kind not in "fiu":
        raise InputError(f"{path} holds {array.dtype} data, where real numbers are needed.")
    if array.size > MAX_TABLE_POINTS:
        raise InputError(f"{path} has {array.size} points; the limit is {MAX_TABLE_POINTS}.")
    return np.array(array, dtype=float)


def _read_npy(path: Path) -> np.ndarray:
    check_file(path, MAX_DATA_BYTES)
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, OSError, EOFError):
        raise InputError(f"{path} is not a whole .npy array of numbers. Write it with numpy.save.") from None
    return _real(array, path)


def _read_npz(path: Path, names: list[str]) -> Table:
    """The unit of an array such as `x` is the text under `x_units`."""
    check_file(path, MAX_DATA_BYTES)
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
        if size > MAX_DATA_BYTES:
            raise InputError(f"{path} unpacks to {size} bytes; the limit is {MAX_DATA_BYTES}.")
        with np.load(path) as file:
            arrays = dict(file)
    except InputError:
        raise
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{path} is not a whole .npz file of numbers. Write it with numpy.savez.") from None
    keys = _chosen({key: key for key in arrays if not key.endswith("_units")}, names, path)
    *axes, values = (_real(np.asarray(arrays[key]), path) for key in keys)
    return Table(axes, values, [""] * (len(names) - len(axes)) + [str(arrays.get(f"{key}_units", "")) for key in keys])


def _chosen(arrays: dict[str, Any], names: list[str], path: Path) -> list[Any]:
    """Pick the coordinates, if there are any, and then V."""
    coordinates = [key for name in names for key in [key for key in (name, name.upper()) if key in arrays][-1:]]
    others = [name for name in arrays if name.lower() not in names]
    chosen = [name for name in others if name.lower() in ("v", "potential")] or others
    if len(chosen) != 1:
        raise InputError(f"{path} needs one array named V or potential; it has {list(arrays)}.")
    if 0 < len(coordinates) < len(names):
        raise InputError(f"{path} needs coordinates for all of {', '.join(names)}, or for none.")
    return [arrays[name] for name in coordinates + chosen]


def _read_matlab(path: Path, names: list[str]) -> Table:
    check_file(path, MAX_DATA_BYTES)
    *axes, values = (_real(array, path) for array in _chosen(matlab.read_variables(path), names, path))
    axes, values, warning = matlab.in_axis_order(axes, values, path)
    return Table(axes, values, [""] * (len(names) + 1), warning)


def _read_hdf5(path: Path, names: list[str]) -> Table:
    check_file(path, MAX_DATA_BYTES)
    try:
        with open_hdf5(path) as file:
            if matlab.is_from_octave(file):
                return _read_matlab(path, names)
            capitals = {name.upper() for name in names}
            datasets = {name: name for name in file.names if name not in capitals and not file.is_group(name)}
            chosen = [file[name] for name in _chosen(datasets, names, path)]
            *axes, values = (_real(item, path) for item in chosen)
            units = [item.attrs.get("units", "") for item in chosen]
    except OSError:
        raise InputError(f"{path} is not a whole HDF5 file.") from None
    units = [unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit) for unit in units]
    return Table(axes, values, [""] * (len(names) - len(axes)) + units)


def _read_rows(path: Path, names: list[str], lenient: bool) -> Table:
    rows, header, first_line = read_delimited(path, lenient)
    dimension = len(names)
    matches = (_LABEL.fullmatch(unicodedata.normalize("NFKC", label)) for label in header or [""] * rows.shape[1])
    parsed = [match for match in matches if match]  # every label matches
    labels = [label["name"].lower() for label in parsed]
    order = list(range(rows.shape[1]))
    if set(names) <= set(labels):
        first = [labels.index(name) for name in names]
        rest = [column for column in order if column not in first]
        named = [column for column in rest if labels[column].partition("/")[0] in ("v", "potential")]
        order = first + (named if len(named) == 1 else rest)
    if len(order) != dimension + 1:
        raise InputError(
            f"{path} has {rows.shape[1]} columns of numbers; it needs a row per point with {', '.join(names)}, V."
        )
    rows = rows[:, order]
    units = [(parsed[i]["unit"] or parsed[i]["loose"] or "").strip() for i in order]
    units = ["" if re.fullmatch(r"[xyzr](\s*,\s*[xyz])*", unit) else unit for unit in units]  # as in V(x, y)
    hint = f" Its data were read from line {first_line} on." if first_line > 1 else ""
    axes, indices = zip(*(np.unique(column, return_inverse=True) for column in rows.T[:dimension]))
    shape = [len(axis) for axis in axes]
    if np.prod(shape, dtype=float) != len(rows) or len(np.unique(rows[:, :dimension], axis=0)) != len(rows):
        raise InputError(
            f"{path} has {len(rows)} rows, but its coordinates span a grid of {' × '.join(map(str, shape))}. "
            f"Give each grid point exactly once.{hint}"
        )
    values = np.empty(shape)
    values[indices] = rows[:, dimension]
    return Table(list(axes), _real(values, path), units, hint=hint)
