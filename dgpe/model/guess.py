"""`run.guess`: a ψ to start from, given as formulas or as an exported file."""

import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from dgpe.config.text import check_file
from dgpe.errors import InputError
from dgpe.model.domain import axis_names
from dgpe.model.formula import parse_formula
from dgpe.model.hdf5 import open_hdf5
from dgpe.model.problem import Problem

# Maps points (n, d) to values (components, n), in any normalisation.
Guess = Callable[[np.ndarray], np.ndarray]

_KEY = "run.guess"


def is_file(guess: Any) -> bool:
    return isinstance(guess, str) and guess.lower().endswith((".npz", ".h5", ".hdf5", ".vtk"))


def read_guess(guess: str | list[str], problem: Problem, constants: dict[str, Any], folder: Path) -> Guess:
    if is_file(guess):
        return checked(_from_file(folder / str(guess), problem), problem, _KEY)
    known = {"i": 1j} | problem.units.constants(constants)
    texts = [guess] if isinstance(guess, str) else guess
    formulas = [parse_formula(text, problem.dimension, known, _KEY) for text in texts]
    return checked(lambda x: np.array([formula(np, x / problem.units.length) for formula in formulas]), problem, _KEY)


def checked(function: Guess, problem: Problem, key: str) -> Guess:
    """The function with a row for each component, once it has shown sound values."""

    def guess(points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = np.nan_to_num(function(points), posinf=0, neginf=0)  # as in (x + i*y)/r at the origin
        return np.broadcast_to(values, (problem.components, len(points)))

    domain, random = problem.domain, np.random.default_rng(0)
    shrunk = (random.random((4096, domain.dimension)) - 0.5) * 0.5 ** random.integers(6, size=(4096, 1))
    with np.errstate(all="ignore"):
        values = function(domain.lower + domain.lengths * (0.5 + shrunk))
    if len(values) not in (1, problem.components):
        raise InputError(f"{key} has {len(values)} components, but the problem has {problem.components}.")
    if not np.isfinite(values).all() or not values.any():
        raise InputError(f"{key} must be finite in the whole box, and not zero. Check it against problem.domain.")
    return guess


def _from_file(path: Path, problem: Problem) -> Guess:
    from scipy.interpolate import RegularGridInterpolator

    check_file(path, 2**34)
    d, names = problem.dimension, axis_names(problem.dimension)
    try:
        with np.load(path) if path.suffix.lower() == ".npz" else open_hdf5(path) as file:
            axes, psi = [np.array(file[name], float) for name in names], np.array(file["psi"])
            unit = getattr(file, "attrs", file).get("length_unit_um")
            if "through" in getattr(file, "attrs", file) or (d < 3 and "xyz"[d] in file):
                raise KeyError
            if unit is not None and problem.laboratory:
                axes = [axis * float(unit) / (1e6 * problem.laboratory.length) for axis in axes]
        psi = psi.reshape(*map(len, axes), -1)
        interpolate = RegularGridInterpolator(axes, psi, bounds_error=False, fill_value=None)
    except InputError:
        raise
    except (OSError, ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile):
        raise InputError(
            f"{_KEY}: {path} must be a .npz or .h5 file of `dgpe export`, with psi on the axes {', '.join(names)}."
        ) from None
    lower, upper = np.array([[axis[0], 2 * axis[-1] - axis[-2]] for axis in axes]).T
    return lambda x: interpolate(np.clip(x, lower, upper)).T * ((x >= lower) & (x <= upper)).all(axis=1)
