"""ψ on a grid or slice, and samples of the density, as HDF5, .npz or VTK."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import ArrayLike

from dgpe.errors import InputError
from dgpe.limits import MAX_EXPORT_POINTS
from dgpe.runs.results.distributions import Distributions
from dgpe.runs.results.opened import OpenedRun
from dgpe.store.directory import RunDirectory, atomic_file, write_atomically
from dgpe.views import vtk
from dgpe.views.frame_export import write_hdf5, write_vtk_series
from dgpe.views.mesh import Axes, Counts, Mesh, components_last
from dgpe.views.slices import open_run, warn_unless_converged

_FORMAT = 1
_SUFFIXES = (".h5", ".hdf5", ".npz", ".vtk", ".gif")


def export_run(
    path: Path, out: Path, points: str | None, axes: str | None, at: Sequence[str], samples: int, seed: int
) -> list[Path]:
    """Export a run directory. The arguments are the options of `dgpe export`, as they are typed."""
    words = [word.strip() for word in points.split(",")] if points else []
    if not all(word.isdecimal() and len(word) < 15 for word in words):
        raise InputError(f"--points {points}: give one whole number of at least 2, or one for each axis.")
    return export(open_run(path), out, [int(word) for word in words] or None, axes, dict(map(_cut, at)), samples, seed)


def _cut(entry: str) -> tuple[str, float]:
    name, _, text = entry.partition("=")
    try:
        return name, float(text)
    except ValueError:
        raise InputError(f"--at {entry}: write AXIS=VALUE, such as z=0.5.") from None


def export(
    run: OpenedRun, out: Path, points: Counts, axes: Axes, at: Mapping[str, float], samples: int, seed: int
) -> list[Path]:
    """Write a run's state, and return the files written. See `Solution.export`."""
    kind = out.suffix.lower()
    if kind not in _SUFFIXES:
        raise InputError(f"{out}: the name must end in .h5, .npz or .vtk, or in .gif for a film.")
    beside = RunDirectory(out.resolve().parent)
    if beside.manifest.exists() and out.resolve() == beside.compact_state:
        raise InputError(f"{out} is the run's own state. Choose another name.")
    warn_unless_converged(run)
    if kind == ".gif":
        from dgpe.views.motion import write_film

        write_film(run, out)
        return [out]
    has_frames = bool(run.frames) and kind != ".npz"
    mesh = Mesh.of(run, run._whole_box if has_frames else run._state.domain, points, axes, at)
    if has_frames:
        mesh.warn_of_narrow_frames(run)
    most_samples = MAX_EXPORT_POINTS // len(mesh.through)
    if not 0 <= samples <= most_samples:
        raise InputError(f"samples = {samples}: the limit is {most_samples} in this dimension.")
    drawn = run.sample(samples, seed) if samples else None
    if kind == ".vtk":
        return _write_vtk(run, out, mesh, drawn)
    arrays = _arrays(run, mesh) | ({} if drawn is None else {"samples": drawn})
    if has_frames:
        write_hdf5(out, run.frames, mesh, arrays, _facts(run, mesh))
    else:
        _write_arrays(out, arrays, _facts(run, mesh))
    return [out]


def _write_vtk(run: OpenedRun, out: Path, mesh: Mesh, drawn: np.ndarray | None) -> list[Path]:
    if run.frames:
        files = [write_vtk_series(out, run.frames, mesh)]
    else:
        shapes = (mesh.mode_shapes(run) | {"level": mesh.level_states(run)}).items()
        further = {f"{name}{number}": one for name, block in shapes for number, one in enumerate(block)}
        write_atomically(out, vtk.grid_file(mesh.lines, mesh.psi(run), mesh.names, further))
        files = [out]
    if drawn is not None:
        files.append(out.with_suffix(".samples.vtk"))
        write_atomically(files[-1], vtk.points_file(drawn[:, mesh.spanned]))
    return files


def _arrays(run: OpenedRun, mesh: Mesh) -> dict[str, np.ndarray]:
    shapes = mesh.mode_shapes(run)
    psi = mesh.psi(run)
    arrays = dict(zip(mesh.names, mesh.lines))
    arrays["psi"] = components_last(psi)
    arrays["density"] = (np.abs(psi) ** 2).sum(axis=0)
    arrays |= {name: components_last(block, axis=1) for name, block in shapes.items()}
    if distributions := Distributions.of(run._result):
        of_atom = dict(zip("xyz", distributions.lines)) | {"distance": distributions.distances}
        of_atom |= {name: values for name, (_, values) in distributions.by_name().items()}
        arrays |= {f"atom_{name}": values for name, values in of_atom.items()}
    arrays |= mesh.mean_density(run)
    if run.states:
        arrays["level_psi"] = components_last(mesh.level_states(run), axis=1)
        arrays |= {"levels": np.array(run.levels), "gaps": np.array(run.gaps)}
    if run.modes:
        arrays["frequency"] = np.array([mode.frequency.value for mode in run.modes])
        arrays["growth_rate"] = np.array([mode.growth_rate.value for mode in run.modes])
    return arrays


def _facts(run: OpenedRun, mesh: Mesh) -> dict[str, ArrayLike]:
    facts: dict[str, ArrayLike] = {
        "format": _FORMAT,
        "axes": ",".join(mesh.names),
        "status": run.status,
        "energy": run.energy.value,
        "chemical_potential": run.chemical_potential.value,
    }
    facts |= {f"observables.{name}": np.array(estimate) for name, estimate in run.observables.items()}
    if run._result.report.facts.get("distributions"):
        facts["condensate_fraction"] = np.array(run.condensate_fraction)
    if run.trajectories:
        facts["trajectories"] = len(run.trajectories)
    if "norm" in run._result.report.estimates:
        facts["norm"] = np.array(run.norm)
    if len(mesh.spanned) < len(mesh.through):
        facts["through"] = mesh.through
    if run.laboratory:
        facts["length_unit_um"] = run.laboratory["length_unit_um"]
    return facts


def _write_arrays(out: Path, arrays: dict[str, np.ndarray], facts: dict[str, ArrayLike]) -> None:
    """In HDF5 the facts are attributes."""
    with atomic_file(out) as stream:
        if out.suffix.lower() == ".npz":
            np.savez(stream, **arrays, **facts)  # type: ignore[arg-type]
        else:
            with h5py.File(stream, "w") as file:
                file.update(arrays)
                file.attrs.update(facts)
