"""Reading the frames of a motion and the trajectories of an ensemble, each when it is needed."""

import zipfile
from bisect import bisect_right
from collections import defaultdict
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dgpe.errors import DgpeError
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.evolution.settings import RecordedTrajectories
from dgpe.model.domain import Domain
from dgpe.store.directory import Damaged, check_format, write_atomically
from dgpe.store.scratch import Scratch

TRAJECTORIES = "trajectories"  # the folder of an ensemble's, inside that of the frames
UNREADABLE = (OSError, KeyError, IndexError, ValueError, EOFError, zipfile.BadZipFile)


class StoredFrame(NamedTuple):
    """ψ at the points of a grid."""

    time: float  # in the user's unit
    basis: Basis
    psi: np.ndarray
    phases: np.ndarray | None  # see `GridState`


def frame_files(folder: Path) -> dict[int, list[Path]]:
    """List the files of each frame by its number, in the order of their slabs."""
    files = defaultdict(list)
    for file in sorted(folder.glob("[0-9]*.[0-9]*.npz"), key=lambda file: tuple(map(int, file.name.split(".")[:2]))):
        files[int(file.name.partition(".")[0])].append(file)
    return dict(files)


def _checksums(archive: zipfile.ZipFile) -> list[int]:
    return [entry.CRC for entry in archive.infolist() if entry.filename in ("time.npy", "psi.npy")]


class _StoredFiles:
    """The files that a folder has now. One that another run writes in their place is never taken for one of them."""

    def __init__(self, folder: Path, temporary: Scratch | None = None) -> None:
        """A `temporary` folder lasts as long as this object, and its contents go with any copy of that."""
        self._folder = folder
        self._temporary = temporary
        self._names = {frame: [file.name for file in files] for frame, files in frame_files(folder).items()}
        self._checksums: dict[str, list[int]] = {}
        for name in (name for names in self._names.values() for name in names):
            with suppress(*UNREADABLE), zipfile.ZipFile(folder / name) as archive:
                self._checksums[name] = _checksums(archive)

    def _read_slab(self, name: str) -> dict[str, np.ndarray]:
        with np.load(self._folder / name) as file:
            if _checksums(file.zip) != self._checksums[name]:
                raise DgpeError(
                    f"The frames in {self._folder} have been replaced since this solution was opened. Load the folder "
                    "again for the new ones, and give each motion a folder of its own."
                )
            return dict(file)

    def __getstate__(self) -> dict[str, object]:
        if self._temporary is None:
            return vars(self)
        contents = {name: (self._folder / name).read_bytes() for name in self._checksums}
        return vars(self) | {"_temporary": None, "contents": contents}

    def __setstate__(self, state: dict) -> None:
        vars(self).update(state)
        if (contents := vars(self).pop("contents", None)) is not None:
            self._temporary = Scratch()
            self._folder = self._temporary.path
            for name, content in contents.items():
                write_atomically(self._folder / name, content)


class StoredFrames(_StoredFiles):
    """The frames of a motion or, for an ensemble, of its trajectory 0."""

    def __init__(self, folder: Path, temporary: Scratch | None = None) -> None:
        super().__init__(folder, temporary)
        self.trajectories = StoredTrajectories(folder / TRAJECTORIES, temporary)

    def __len__(self) -> int:
        return max(self._names, default=-1) + 1

    def time_of(self, frame: int) -> float:
        """Return the time of a frame, or NaN if that is lost."""
        with suppress(*UNREADABLE), np.load(self._folder / self._names[frame][0]) as file:
            return float(file["time"])
        return np.nan

    def boxes(self) -> list[np.ndarray]:
        """Return the bounds (2, d) of each frame that is not lost."""
        boxes = []
        for first, *_ in self._names.values():
            with suppress(*UNREADABLE), np.load(self._folder / first) as file:
                boxes.append(np.array([file["lower"], file["upper"]]))
        return boxes

    def read(self, frame: int) -> StoredFrame:
        """Read one. Its archives verify their checksums."""
        try:
            slabs = [self._read_slab(name) for name in self._names[frame]]
            first = slabs[0]
            check_format({"format": int(first["format"])}, self._folder)
            basis = _basis_of(first)
            psi = np.concatenate([slab["psi"] for slab in slabs], axis=1)
            return StoredFrame(float(first["time"]), basis, psi.reshape(len(psi), *basis.shape), first.get("phases"))
        except DgpeError:
            raise
        except UNREADABLE:
            raise Damaged(f"Frame {frame} in {self._folder} is missing or damaged. Restore it from a copy.") from None


class StoredTrajectories(_StoredFiles):
    """The trajectories of an ensemble. Each file is named after the first that it has."""

    @cached_property
    def _firsts(self) -> list[int]:
        return sorted(self._names)

    def first_in_file_of(self, number: int) -> int:
        """Return the number of the first trajectory in the file that should have this one."""
        first = self._firsts[bisect_right(self._firsts, number) - 1] if self._firsts else number + 1
        if first > number or number >= first + self._count_from(first):
            raise Damaged(f"Trajectory {number} in {self._folder} is missing or damaged. Restore it from a copy.")
        return first

    def _count_from(self, first: int) -> int:
        if first not in self._counts:
            with suppress(*UNREADABLE), np.load(self._folder / self._names[first][0]) as file:
                self._counts[first] = int(file["count"])
        return self._counts.get(first, 0)

    @cached_property
    def _counts(self) -> dict[int, int]:
        return {}

    def read_from(self, first: int) -> RecordedTrajectories:
        """Read one file."""
        try:
            arrays = self._read_slab(self._names[first][0])
        except UNREADABLE:
            raise Damaged(
                f"Trajectory {first} in {self._folder} is missing or damaged. Restore it from a copy."
            ) from None
        check_format({"format": int(arrays["format"])}, self._folder)
        history = {name.partition(".")[2]: rows for name, rows in arrays.items() if name.startswith("history.")}
        return RecordedTrajectories(_basis_of(arrays), arrays["psi"], arrays["probe_sizes"], history)


def _basis_of(arrays: dict[str, np.ndarray]) -> Basis:
    return Basis(Domain(arrays["lower"], arrays["upper"], arrays["periodic"]), arrays["shape"])
