"""The frames of a motion as one HDF5 file, or as a series of VTK files. They are read and written one at a time."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import ArrayLike

from dgpe.runs.results.parts import Frame
from dgpe.store.directory import atomic_file, write_atomically
from dgpe.views import vtk
from dgpe.views.mesh import Mesh, components_last


def write_hdf5(
    out: Path,
    frames: Sequence[Frame],
    mesh: Mesh,
    arrays: Mapping[str, np.ndarray],
    facts: Mapping[str, ArrayLike],
) -> None:
    """Write the arrays of the last state's export, with `time` as a further first axis of `psi` and `density`."""
    with atomic_file(out) as stream, h5py.File(stream, "w") as file:
        file.update({name: array for name, array in arrays.items() if name not in ("psi", "density")})
        file["time"] = [frame.time for frame in frames]
        file.attrs.update(facts)
        for name in ("psi", "density"):
            file.create_dataset(name, (len(frames), *arrays[name].shape), arrays[name].dtype)
        for number, frame in enumerate(frames):
            psi = mesh.values(frame._state)
            file["psi"][number] = components_last(psi)
            file["density"][number] = (np.abs(psi) ** 2).sum(axis=0)


def write_vtk_series(out: Path, frames: Sequence[Frame], mesh: Mesh) -> Path:
    """Write a numbered file for each frame, and the index by which ParaView knows their times. Return that."""
    entries = []
    for number, frame in enumerate(frames):
        file = out.with_name(f"{out.stem}_{number:04}.vtk")
        write_atomically(file, vtk.grid_file(mesh.lines, mesh.values(frame._state), mesh.names, {}))
        entries.append({"name": file.name, "time": frame.time})
    index = out.with_name(out.name + ".series")
    write_atomically(index, json.dumps({"file-series-version": "1.0", "files": entries}, indent=1))
    return index
