"""Matrices and tabulated potentials, from .npy, HDF5 and CSV files."""

from pathlib import Path

import numpy as np

from dgpe.config.text import check_file
from dgpe.errors import InputError
from dgpe.limits import MAX_DATA_BYTES, MAX_TABLE_POINTS
from dgpe.model.delimited import read_delimited
from dgpe.model.domain import Domain, axis_names

Table = tuple[list[np.ndarray], np.ndarray]  # the coordinates along each axis, and V[i, j, k]


def read_matrix(path: Path) -> np.ndarray:
    if path.suffix.lower() == ".npy":
        return _read_npy(path)
    values = read_delimited(path).values
    rows, columns = values.shape
    # NumPy and pandas number the columns in a header that looks like data.
    if rows == columns + 1 and np.array_equal(values[0], np.arange(columns)):
        return values[1:]
    return values


def read_table(path: Path, domain: Domain) -> Table:
    """A table that covers the domain. Without coordinates, its points run evenly from bound to bound."""
    suffix = path.suffix.lower()
    axes: list[np.ndarray]
    if suffix == ".npy":
        axes, values = [], _read_npy(path)
    elif suffix in (".h5", ".hdf5", ".hdf"):
        axes, values = _read_hdf5(path, domain.dimension)
    else:
        axes, values = _read_rows(path, domain.dimension)
    if values.ndim != domain.dimension or min(values.shape) < 4:
        raise InputError(
            f"{path} holds an array of shape {values.shape}; it needs {domain.dimension} axes of 4 or more."
        )
    if not np.isfinite(values).all():
        raise InputError(f"{path} has NaN or infinity at index {np.argwhere(~np.isfinite(values))[0].tolist()}.")
    axes = axes or [np.linspace(*bounds) for bounds in zip(domain.lower, domain.upper, values.shape)]
    for axis, name in enumerate(axis_names(domain.dimension)):
        if axes[axis].shape != (values.shape[axis],):
            raise InputError(f"{path}: {name} has shape {axes[axis].shape}, but V has {values.shape[axis]} along it.")
        order = np.argsort(axes[axis])
        axes[axis], values = axes[axis][order], values.take(order, axis)
        first, last, slack = axes[axis][0], axes[axis][-1], 1e-6 * domain.lengths[axis]
        if not (np.diff(axes[axis]) > 0).all():
            raise InputError(f"{path}: the values of {name} must be distinct numbers.")
        if first > domain.lower[axis] + slack or last < domain.upper[axis] - slack:
            raise InputError(
                f"{path} covers {name} from {first:g} to {last:g}, but problem.domain runs from "
                f"{domain.lower[axis]:g} to {domain.upper[axis]:g}. Extend the table or shrink the domain."
            )
    return axes, values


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


def _read_hdf5(path: Path, dimension: int) -> Table:
    import h5py

    check_file(path, MAX_DATA_BYTES)
    names = axis_names(dimension)
    try:
        with h5py.File(path, "r") as file:
            datasets = {name: item for name, item in file.items() if isinstance(item, h5py.Dataset)}
            others = [name for name in datasets if name not in names]
            chosen = [name for name in others if name.lower() in ("v", "potential")] or others
            if len(chosen) != 1:
                raise InputError(f"{path} needs one dataset named V or potential; it has {list(datasets)}.")
            if 0 < len(set(names) & set(datasets)) < dimension:
                raise InputError(f"{path} needs coordinates for all of {', '.join(names)}, or for none.")
            axes = [_real(datasets[name], path) for name in names if name in datasets]
            return axes, _real(datasets[chosen[0]], path)
    except OSError:
        raise InputError(f"{path} is not a whole HDF5 file.") from None


def _read_rows(path: Path, dimension: int) -> Table:
    rows, header = read_delimited(path)
    names = axis_names(dimension)
    if rows.shape[1] != dimension + 1:
        raise InputError(f"{path} has {rows.shape[1]} columns; it needs a row per point with {', '.join(names)}, V.")
    labels = [label.lower().replace("[", "(").partition("(")[0].strip() for label in header]
    if set(names) <= set(labels):
        first = [labels.index(name) for name in names]
        rows = rows[:, first + [column for column in range(dimension + 1) if column not in first]]
    axes, indices = zip(*(np.unique(column, return_inverse=True) for column in rows.T[:dimension]))
    shape = [len(axis) for axis in axes]
    if np.prod(shape, dtype=float) != len(rows) or len(np.unique(rows[:, :dimension], axis=0)) != len(rows):
        raise InputError(
            f"{path} has {len(rows)} rows, but its coordinates span a grid of {' × '.join(map(str, shape))}. "
            "Give each grid point exactly once."
        )
    values = np.empty(shape)
    values[indices] = rows[:, dimension]
    return list(axes), _real(values, path)
