"""Reading a first state: formulas for ψ, or a file that `dgpe export` wrote."""

import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from dgpe.config.text import check_file
from dgpe.errors import InputError
from dgpe.formulas.parser import parse_formula
from dgpe.model.domain import axis_names
from dgpe.model.fine_structure.search import MOST_AXES
from dgpe.model.guess import Guess, SampledState, StateFormulas, checked
from dgpe.model.problem import Problem
from dgpe.reading.files import interpolation
from dgpe.reading.files.hdf5 import open_hdf5

_KEY = "run.guess"
_MOST_BYTES = 2**34


def is_file(guess: str | list[str] | None) -> bool:
    """Tell whether the value of `run.guess` names a file."""
    return isinstance(guess, str) and guess.lower().endswith((".npz", ".h5", ".hdf5", ".vtk"))


def read_guess(guess: str | list[str], problem: Problem, constants: Mapping[str, float | str], folder: Path) -> Guess:
    """Turn the value of `run.guess` into a function. A file's path is relative to `folder`."""
    if is_file(guess):
        return checked(_from_file(folder / str(guess), problem), problem, _KEY)
    return checked(read_formulas(guess, problem, constants, _KEY), problem, _KEY)


def read_formulas(
    given: str | list[str], problem: Problem, constants: Mapping[str, float | str], key: str, may_be_0: bool = False
) -> StateFormulas:
    """Read a complex formula for all components, or one for each."""
    names: dict[str, complex] = {"i": 1j, **problem.units.constants(constants)}
    texts = [given] if isinstance(given, str) else given
    formulas = [parse_formula(text, problem.dimension, names, key) for text in texts]
    converted = (problem.units.in_solver_lengths(formula, problem.dimension) for formula in formulas)
    state = StateFormulas(tuple(converted), problem.domain)
    if may_be_0 and len(texts) in (1, problem.components) and all(formula.tree == 0 for formula in formulas):
        return state
    places = state.probes.points if problem.dimension <= MOST_AXES else None
    checked(lambda points: np.array([formula(np, points) for formula in state.formulas]), problem, key, places)
    return state


def _exported(path: Path, problem: Problem, key: str, least: int) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the coordinates of an export, of which each axis has so many at least, and ψ (…, components)."""
    check_file(path, _MOST_BYTES)
    names = axis_names(problem.dimension)
    try:
        with np.load(path) if path.suffix.lower() == ".npz" else open_hdf5(path) as file:
            axes = [np.array(file[name], float) for name in names]
            psi = np.array(file["psi"])
            facts = getattr(file, "attrs", file)
            has_further_axes = "through" in facts or (problem.dimension < 3 and "xyz"[problem.dimension] in file)
            if has_further_axes or any(len(axis) < least or not (np.diff(axis) > 0).all() for axis in axes):
                raise KeyError
            if "length_unit_um" in facts and problem.laboratory:
                axes = [axis * float(facts["length_unit_um"]) / (1e6 * problem.laboratory.length) for axis in axes]
            if "time" in file and psi.ndim > len(axes):  # the frames of a motion, of which the last counts
                psi = psi[-1]
        return axes, 1.0 * psi.reshape(*map(len, axes), -1)
    except InputError:
        raise
    except (OSError, ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile):
        raise InputError(
            f"{key}: {path} must be a .npz or .h5 file of `dgpe export`, with psi on the axes {', '.join(names)}."
        ) from None


def _from_file(path: Path, problem: Problem) -> Guess:
    """Interpolate an export linearly. It is zero outside the box that it was exported from."""
    from scipy.interpolate import RegularGridInterpolator

    axes, psi = _exported(path, problem, _KEY, least=2)
    interpolate = RegularGridInterpolator(axes, psi, bounds_error=False, fill_value=None)
    lower = np.array([axis[0] for axis in axes])
    upper = np.array([2 * axis[-1] - axis[-2] for axis in axes])  # an export stops one spacing short

    def guess(points: np.ndarray) -> np.ndarray:
        is_inside = ((points >= lower) & (points <= upper)).all(axis=1)
        return np.where(is_inside, interpolate(np.clip(points, lower, upper)).T, 0)

    return guess


def read_export(path: Path, problem: Problem, key: str) -> tuple[SampledState, float]:
    """Interpolate an export, for a state that is taken as it is. It is zero outside its box.

    Also returns an estimate of the error of that, as a share of the largest value.
    """
    axes, psi = _exported(path, problem, key, least=interpolation.SPLINE_DEGREE + 1)
    if psi.shape[-1] not in (1, problem.components) or not np.isfinite(psi).all():
        raise InputError(
            f"{key}: psi in {path} must be finite, and have the problem's {problem.components} component(s)."
        )
    ways = [
        interpolation.along_axis(axis, np.moveaxis(psi, index, 0), is_periodic)
        for index, (axis, is_periodic) in enumerate(zip(axes, problem.domain.periodic))
    ]

    def on_mesh(lines: Sequence[np.ndarray]) -> np.ndarray:
        values = np.moveaxis(np.broadcast_to(psi, (*psi.shape[:-1], problem.components)), -1, 0)
        for along, (way, line) in enumerate(zip(ways, lines), 1):
            values = np.moveaxis(np.tensordot(way.matrix(line), values, (1, along)), 0, along)
        return values

    spacings = np.array([np.quantile(np.diff(axis), 0.1) for axis in axes])
    return SampledState(on_mesh, spacings), max(way.error for way in ways)
