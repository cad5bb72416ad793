"""ψ on a grid or slice, and samples of the density, as HDF5, .npz or VTK."""

import io
import math
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import ArrayLike

from dgpe.errors import InputError, suggestion
from dgpe.limits import MAX_EXPORT_POINTS
from dgpe.model.domain import Domain, axis_names, axis_numbers
from dgpe.runs.solution import Frame, Solution
from dgpe.store.directory import RunDirectory, write_atomically
from dgpe.views import vtk
from dgpe.views.frame_export import write_hdf5, write_vtk_series
from dgpe.views.slices import on_slice, open_run, psi_on_slice

_FORMAT = 1
_DEFAULT_POINTS = {1: 1024, 2: 256, 3: 64}


def export_run(
    path: Path, out: Path, points: str | None, axes: str | None, at: list[str], samples: int, seed: int
) -> list[Path]:
    """Write a run's state, and return the files written. The arguments are the options of `dgpe export`.

    Grid points run from each lower bound, and stop one spacing short of the upper.
    """
    kind = out.suffix.lower()
    if kind not in (".h5", ".hdf5", ".npz", ".vtk"):
        raise InputError(f"--out {out}: the name must end in .h5, .npz or .vtk.")
    if out.resolve() == RunDirectory(path).compact_state.resolve():
        raise InputError(f"--out {out} is the run's own state. Choose another name.")
    solution = open_run(path)
    domain = solution._state.domain
    names = axis_names(domain.dimension)
    fixed = _fixed(at, domain)
    chosen = _spanned_axes(axes, fixed, domain)
    counts = _counts(points, len(chosen))
    if samples * domain.dimension > MAX_EXPORT_POINTS:
        raise InputError(
            f"--samples {samples}: the limit is {MAX_EXPORT_POINTS // domain.dimension} in this dimension."
        )
    coordinates = [np.linspace(domain.lower[a], domain.upper[a], n, endpoint=False) for a, n in zip(chosen, counts)]
    through = _through(solution, fixed)
    psi = psi_on_slice(solution, through, chosen, coordinates)
    drawn = solution.sample(samples, seed) if samples else None
    if psi.size * 2 * len(solution.modes) > MAX_EXPORT_POINTS * len(psi):
        raise InputError(f"With {len(solution.modes)} modes, that is too many points. Lower --points, or take a slice.")
    shapes = _mode_shapes(solution, through, chosen, coordinates)

    def psi_of(frame: Frame) -> np.ndarray:
        return on_slice(frame._state, through, chosen, coordinates)

    if kind == ".vtk" and solution.frames:
        return [write_vtk_series(out, solution.frames, psi_of, coordinates, [names[axis] for axis in chosen])]
    if kind == ".vtk":
        further = {f"{name}{number}": one for name, block in shapes.items() for number, one in enumerate(block)}
        write_atomically(out, vtk.grid_file(coordinates, psi, [names[axis] for axis in chosen], further))
        if drawn is None:
            return [out]
        beside = out.with_suffix(".samples.vtk")
        write_atomically(beside, vtk.points_file(drawn[:, chosen]))
        return [out, beside]
    arrays = {names[axis]: values for axis, values in zip(chosen, coordinates)}
    arrays["psi"] = psi[0] if len(psi) == 1 else np.moveaxis(psi, 0, -1)
    arrays["density"] = (np.abs(psi) ** 2).sum(axis=0)
    for name, block in shapes.items():
        arrays[name] = block[:, 0] if len(psi) == 1 else np.moveaxis(block, 1, -1)
    if solution.modes:
        arrays["frequency"] = np.array([mode.frequency.value for mode in solution.modes])
        arrays["growth_rate"] = np.array([mode.growth_rate.value for mode in solution.modes])
    if drawn is not None:
        arrays["samples"] = drawn
    facts: dict[str, ArrayLike] = {
        "format": _FORMAT,
        "axes": ",".join(names[axis] for axis in chosen),
        "status": solution.status,
        "energy": solution.energy.value,
        "chemical_potential": solution.chemical_potential.value,
    }
    if len(chosen) < domain.dimension:
        facts["through"] = through
    if solution.laboratory:
        facts["length_unit_um"] = solution.laboratory["length_unit_um"]
    if solution.frames and kind != ".npz":
        write_hdf5(out, solution.frames, psi_of, arrays, facts)
    else:
        _write_arrays(out, arrays, facts)
    return [out]


def _mode_shapes(
    solution: Solution, through: np.ndarray, spanned: list[int], coordinates: list[np.ndarray]
) -> dict[str, np.ndarray]:
    """Return u and v on the slice, each of shape (modes, components, …), if the run has modes."""
    return {
        name: np.array([on_slice(mode._shape(half), through, spanned, coordinates) for mode in solution.modes])
        for half, name in enumerate("uv" if solution.modes else "")
    }


def _write_arrays(out: Path, arrays: dict[str, np.ndarray], facts: dict[str, ArrayLike]) -> None:
    """In HDF5 the facts are attributes."""
    content = io.BytesIO()
    if out.suffix.lower() == ".npz":
        np.savez(content, **arrays, **facts)  # type: ignore[arg-type]
    else:
        with h5py.File(content, "w") as file:
            file.update(arrays)
            file.attrs.update(facts)
    write_atomically(out, content.getvalue())


def _spanned_axes(axes: str | None, fixed: dict[int, float], domain: Domain) -> list[int]:
    """By default they are all that are not fixed or, if those are more than three, the first two."""
    free = [axis for axis in range(domain.dimension) if axis not in fixed]
    chosen = [_axis(name, domain) for name in axes.split(",")] if axes else free[: 3 if len(free) <= 3 else 2]
    if not 1 <= len(set(chosen)) == len(chosen) <= 3 or set(chosen) & set(fixed):
        raise InputError("--axes needs one to three different axes, none of which is fixed by --at.")
    return chosen


def _axis(name: str, domain: Domain) -> int:
    names = axis_numbers(domain.dimension)
    if name.strip() not in names:
        raise InputError(f"This run has no axis '{name}'. {suggestion(name, axis_names(domain.dimension))}")
    return names[name.strip()]


def _fixed(at: list[str], domain: Domain) -> dict[int, float]:
    fixed = {}
    for entry in at:
        name, _, text = entry.partition("=")
        axis = _axis(name, domain)
        try:
            fixed[axis] = float(text)
        except ValueError:
            raise InputError(f"--at {entry}: write AXIS=VALUE, such as z=0.5.") from None
        if not domain.lower[axis] <= fixed[axis] <= domain.upper[axis]:
            raise InputError(f"--at {entry}: that axis runs from {domain.lower[axis]:g} to {domain.upper[axis]:g}.")
    return fixed


def _counts(points: str | None, axes: int) -> list[int]:
    words = [word.strip() for word in (points or str(_DEFAULT_POINTS[axes])).split(",")]
    if len(words) not in (1, axes) or not all(word.isdecimal() and len(word) < 15 and int(word) >= 2 for word in words):
        raise InputError(f"--points {points}: give one whole number of at least 2, or one for each of the {axes} axes.")
    counts = [int(word) for word in words] * (axes // len(words))
    if math.prod(counts) > MAX_EXPORT_POINTS:
        raise InputError(f"--points {points} makes {math.prod(counts)} points; the limit is {MAX_EXPORT_POINTS}.")
    return counts


def _through(solution: Solution, fixed: dict[int, float]) -> np.ndarray:
    """Return a point of the slice. Axes that are neither spanned nor fixed are cut at the cloud's centre."""
    point = solution._state.center.copy()
    point[list(fixed)] = list(fixed.values())
    return point
