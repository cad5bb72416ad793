"""What a config from Python may hold in place of a file's name: an array, or a run that is in memory.

`reading.given` writes these into files when the config is read, so that all later code sees paths alone.
"""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import PlainSerializer, WrapValidator

_VALUE_NAMES = ("psi", "V", "potential")


class RunInMemory(ABC):
    """A run that need not have a directory."""

    @abstractmethod
    def _write_into(self, folder: Path) -> None:
        """Make a run directory with the run's problem and its last state."""


class GivenArray:
    """Values on a rectangular grid, with whatever their owner has said about that grid.

    Attributes:
        values: The array.
        coordinates: Those of each axis that has any, by the axis's name.
        units: The names of the units, by the axis's name, and under "" for the values.
        axes: The name of each axis of `values`, or none if they are in the problem's order.
    """

    def __init__(self, given: Any) -> None:
        """Take an array, a list of arrays by component, an xarray object, or a mapping like an exported file."""
        self.coordinates: dict[str, np.ndarray] = {}
        self.units: dict[str, str] = {}
        self.axes: tuple[str, ...] = ()
        if isinstance(given, Mapping):
            name = next((name for name in _VALUE_NAMES if name in given), None)
            if name is None:
                raise ValueError("needs the values under `V` or `psi`, and the coordinates under `x`, `y` and `z`")
            if not hasattr(given[name], "dims"):
                self.coordinates = {key: _numbers(given[key]) for key in given if key != name}
                self.units = self._units_of_an_export(given)
            given = given[name]
        elif isinstance(given, list | tuple):
            given = np.stack([_numbers(one) for one in given], axis=-1)
        if hasattr(given, "dims"):
            self.axes = tuple(map(str, given.dims))
            labelled = {name: given.coords[name] for name in self.axes if name in given.coords}
            self.coordinates = {name: np.asarray(line) for name, line in labelled.items()}
            self.units = {name: str(one.attrs.get("units", "")) for name, one in (labelled | {"": given}).items()}
        self.values = _numbers(given)

    def _units_of_an_export(self, given: Mapping[str, np.ndarray]) -> dict[str, str]:
        if "length_unit_um" not in given:
            return {}
        return dict.fromkeys(self.coordinates, f"{float(given['length_unit_um'])!r} um")

    def __repr__(self) -> str:
        return f"an array of shape {self.values.shape}"


def _numbers(given: np.ndarray) -> np.ndarray:
    """Copy an array, so that its owner may go on changing it."""
    if hasattr(given, "magnitude") or np.ma.is_masked(given):
        raise ValueError("should be a plain array, without a mask or Pint's units")
    return np.array(given)


def _is_array(value: object) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and all(hasattr(one, "shape") and not isinstance(one, str) for one in value)
    return isinstance(value, Mapping) or (hasattr(value, "shape") and np.asarray(value).dtype.kind in "biufc")


def _as_text(value: object) -> object:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def file_or_array(value: object, as_declared: Callable[[object], object]) -> object:
    """Validate a key that names a file, or holds what the file would."""
    if isinstance(value, GivenArray):
        return value
    if isinstance(value, RunInMemory):
        raise ValueError("cannot be a solution. Give that as run.start_from")
    return GivenArray(value) if _is_array(value) else as_declared(_as_text(value))


def _directory_or_run(value: object, as_declared: Callable[[object], object]) -> object:
    return value if isinstance(value, RunInMemory) else as_declared(_as_text(value))


OR_ARRAY = WrapValidator(file_or_array)
OR_RUN = WrapValidator(_directory_or_run)
AS_IT_IS = PlainSerializer(lambda value: value, return_type=Any)
