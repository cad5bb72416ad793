"""Reading `run.guess`: formulas for ψ, or a file that `dgpe export` wrote."""

import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from dgpe.config.text import check_file
from dgpe.errors import InputError
from dgpe.formulas.parser import parse_formula
from dgpe.model.domain import axis_names
from dgpe.model.guess import Guess, checked
from dgpe.model.problem import Problem
from dgpe.reading.hdf5 import open_hdf5

_KEY = "run.guess"
_MOST_BYTES = 2**34


def is_file(guess: str | list[str] | None) -> bool:
    """Tell whether the value of `run.guess` names a file."""
    return isinstance(guess, str) and guess.lower().endswith((".npz", ".h5", ".hdf5", ".vtk"))


def read_guess(guess: str | list[str], problem: Problem, constants: Mapping[str, float | str], folder: Path) -> Guess:
    """Turn the value of `run.guess` into a function. A file's path is relative to `folder`."""
    if is_file(guess):
        return checked(_from_file(folder / str(guess), problem), problem, _KEY)
    names: dict[str, complex] = {"i": 1j, **problem.units.constants(constants)}
    texts = [guess] if isinstance(guess, str) else guess
    formulas = [parse_formula(text, problem.dimension, names, _KEY) for text in texts]
    return checked(lambda x: np.array([formula(np, x / problem.units.length) for formula in formulas]), problem, _KEY)


def _from_file(path: Path, problem: Problem) -> Guess:
    """Interpolate an export linearly. It is zero outside the box that it was exported from."""
    from scipy.interpolate import RegularGridInterpolator

    check_file(path, _MOST_BYTES)
    names = axis_names(problem.dimension)
    try:
        with np.load(path) if path.suffix.lower() == ".npz" else open_hdf5(path) as file:
            axes = [np.array(file[name], float) for name in names]
            psi = np.array(file["psi"])
            facts = getattr(file, "attrs", file)
            has_further_axes = "through" in facts or (problem.dimension < 3 and "xyz"[problem.dimension] in file)
            if has_further_axes:
                raise KeyError
            if "length_unit_um" in facts and problem.laboratory:
                axes = [axis * float(facts["length_unit_um"]) / (1e6 * problem.laboratory.length) for axis in axes]
        psi = psi.reshape(*map(len, axes), -1)
        interpolate = RegularGridInterpolator(axes, psi, bounds_error=False, fill_value=None)
    except InputError:
        raise
    except (OSError, ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile):
        raise InputError(
            f"{_KEY}: {path} must be a .npz or .h5 file of `dgpe export`, with psi on the axes {', '.join(names)}."
        ) from None
    lower = np.array([axis[0] for axis in axes])
    upper = np.array([2 * axis[-1] - axis[-2] for axis in axes])  # an export stops one spacing short

    def guess(points: np.ndarray) -> np.ndarray:
        is_inside = ((points >= lower) & (points <= upper)).all(axis=1)
        return np.where(is_inside, interpolate(np.clip(points, lower, upper)).T, 0)

    return guess
