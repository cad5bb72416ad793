"""A table in a MATLAB file, of version 7.3 or earlier, or in Octave's HDF5."""

from itertools import permutations
from pathlib import Path

import numpy as np

from dgpe.errors import InputError
from dgpe.limits import MAX_TABLE_POINTS
from dgpe.reading.files.hdf5 import Hdf5File, open_hdf5


def is_from_octave(file: Hdf5File) -> bool:
    """Tell whether the variables of an HDF5 file are groups, each with its type and its value."""
    return any(file.is_group(name) and "OCTAVE_NEW_FORMAT" in file[name].attrs for name in file.names)


def read_variables(path: Path) -> dict[str, np.ndarray]:
    """Read a file's numeric arrays by name, indexed as in MATLAB."""
    import scipy.io

    try:
        if _is_hdf5(path):
            with open_hdf5(path) as file:
                read = _octave_variable if is_from_octave(file) else _matlab_variable
                variables = {name: read(file, name, path) for name in file.names}
        else:
            _check_sizes([np.prod(shape, dtype=float) for _, shape, _ in scipy.io.whosmat(path)], path)
            variables = scipy.io.loadmat(path)
    except InputError:
        raise
    except Exception:  # SciPy's reader fails in many ways on a damaged file
        raise InputError(
            f"{path} is not a whole MATLAB file. Write it with save('v.mat', 'x', 'y', 'V', '-v7')."
        ) from None
    arrays = {name: array for name, array in variables.items() if isinstance(array, np.ndarray)}
    return {name: np.squeeze(array) for name, array in arrays.items() if array.dtype.kind in "fiuc" and array.size > 1}


def _matlab_variable(file: Hdf5File, name: str, path: Path) -> np.ndarray | None:
    if file.is_group(name) or file[name].attrs.get("MATLAB_class") == b"char":
        return None
    _check_sizes([file[name].size], path)
    return file[name][()].T


def _octave_variable(file: Hdf5File, name: str, path: Path) -> np.ndarray | None:
    """A range such as -4:0.5:4 is stored as its first value, its step and its length."""
    kind = file[f"{name}/type"][()].decode()
    if kind.endswith("range"):
        value = file[f"{name}/value"]
        count = int(value.attrs["OCTAVE_RANGE_NELEM"])
        _check_sizes([count], path)
        return value[()]["base"] + value[()]["increment"] * np.arange(count)
    return _matlab_variable(file, f"{name}/value", path) if kind.endswith("matrix") else None


def _is_hdf5(path: Path) -> bool:
    """Version 7.3 is an HDF5 file, whose signature comes after MATLAB's header of 512 bytes. Octave's has none."""
    with path.open("rb") as file:
        head = file.read(520)
    return b"\x89HDF\r\n\x1a\n" in (head[:8], head[512:])


def _check_sizes(sizes: list[float], path: Path) -> None:
    if max(sizes, default=0) > MAX_TABLE_POINTS:
        raise InputError(f"{path} has an array of {max(sizes):.0f} points; the limit is {MAX_TABLE_POINTS}.")


def in_axis_order(axes: list[np.ndarray], values: np.ndarray, path: Path) -> tuple[list[np.ndarray], np.ndarray, str]:
    """Return coordinate vectors and V[x, y, z], whether `meshgrid` or `ndgrid` made them.

    The third value is a warning if the order had to be guessed, and else empty.
    """
    d = values.ndim
    if d < 2:
        return axes, values, ""
    if axes and all(axis.shape == values.shape for axis in axes):
        varying = [[along for along in range(d) if np.ptp(axis, axis=along).any()] for axis in axes]
        order = [along[0] for along in varying if len(along) == 1]
        if sorted(order) != list(range(d)):
            raise InputError(f"{path}: the coordinates do not form a rectangular grid. Make them with meshgrid.")
        vectors = [np.moveaxis(axis, along, 0).reshape(axis.shape[along], -1)[:, 0] for axis, along in zip(axes, order)]
        return vectors, values.transpose(order), ""
    meshgrid = (1, 0, *range(2, d))
    ndgrid = tuple(range(d))
    sizes = tuple(axis.size for axis in axes)
    fitting = [order for order in (meshgrid, ndgrid) if not axes or values.transpose(order).shape == sizes]
    fitting = fitting or [order for order in permutations(range(d)) if values.transpose(order).shape == sizes][:1]
    if len(fitting) < 2 or np.array_equal(values, values.transpose(meshgrid)):
        return axes, values.transpose(fitting[0] if fitting else ndgrid), ""
    warning = (
        f"{path.name} does not show its axis order, and was read in that of meshgrid: rows follow y, and columns x. "
        "If it came from ndgrid, transpose V, or save the full coordinate arrays X and Y beside it."
    )
    return axes, values.transpose(meshgrid), warning
