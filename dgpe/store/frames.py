"""The frames of a motion: ψ at each recorded time, with a file for each slab."""

import shutil
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dgpe.errors import InputError
from dgpe.grid.basis import Basis
from dgpe.model.domain import Domain
from dgpe.parallel.blocks import Blocks, joined
from dgpe.parallel.ranks import from_all, is_leader, on_leader
from dgpe.store import history
from dgpe.store.directory import FORMAT, Damaged, atomic_file, check_format, writing
from dgpe.store.scratch import Scratch

_SPARE_FRAMES = 12  # whose room the checkpoints take
_UNREADABLE = (OSError, KeyError, ValueError, EOFError, zipfile.BadZipFile)


class StoredFrame(NamedTuple):
    """ψ at the points of a grid."""

    time: float  # in the user's unit
    basis: Basis
    psi: np.ndarray


class FrameFolder:
    """See `grid.evolution.settings.Recorder` for the methods that write."""

    def __init__(self, path: Path, history_file: Path | None = None) -> None:
        """The `history_file` has a row for each frame, and is emptied with the folder."""
        self.path = path
        self._history_file = history_file

    def _files(self, frame: int) -> list[Path]:
        return sorted(self.path.glob(f"{frame:06}.*.npz"), key=lambda file: int(file.suffixes[0][1:]))

    def check_room(self, frames: int, numbers: int) -> None:
        on_leader(lambda: self.check_room_here(frames, numbers))

    def check_room_here(self, frames: int, numbers: int) -> None:
        """Do so on this rank alone."""
        needed = 16 * numbers * (frames + _SPARE_FRAMES)
        free = shutil.disk_usage(next(folder for folder in (self.path, *self.path.parents) if folder.exists())).free
        if needed > free:
            raise InputError(
                f"evolution.frames is too many: {frames} frames need {needed / 1e9:.3g} GB or more, and the disk has "
                f"{free / 1e9:.3g} GB free. Lower it, or choose another --out."
            )

    def keep_first(self, frames: int, attempt: int) -> bool:
        if frames == 0 and self._history_file:
            on_leader(lambda: history.clear(self._history_file))  # type: ignore[arg-type]
        return on_leader(lambda: self._keep_first(frames, attempt))

    def _keep_first(self, frames: int, attempt: int) -> bool:
        kept = set()
        with writing(self.path):
            self.path.mkdir(exist_ok=True)
            for file in self.path.glob("[0-9]*.npz"):
                number = int(file.name.partition(".")[0])
                if number < frames:
                    kept.add(number)
                else:
                    file.unlink()
        if len(kept) < frames:
            return False
        try:
            with np.load(self._files(0)[0]) as first:
                return bool(first["attempt"] == attempt)
        except (*_UNREADABLE, IndexError):
            return frames == 0

    def record(self, frame: int, attempt: int, time: float, basis: Basis, psi: np.ndarray | Blocks) -> None:
        slabs = psi.own if isinstance(psi, Blocks) else {0: psi} if is_leader() else {}
        from_all(lambda: self._write(frame, attempt, time, basis, slabs))

    def _write(self, frame: int, attempt: int, time: float, basis: Basis, slabs: dict[int, np.ndarray]) -> None:
        domain = basis.domain
        grid = {"lower": domain.lower, "upper": domain.upper, "periodic": domain.periodic, "shape": basis.shape}
        for start, values in slabs.items():
            with atomic_file(self.path / f"{frame:06}.{start}.npz") as file:
                np.savez(file, format=FORMAT, attempt=attempt, time=time, psi=values, **grid)  # type: ignore[arg-type]

    def has_any(self) -> bool:
        """Tell whether a frame has been recorded."""
        return bool(self._files(0))

    def read(self, frame: int) -> StoredFrame:
        """Read one. Its archives verify their checksums."""
        slabs = []
        try:
            for path in self._files(frame):
                with np.load(path) as file:
                    slabs.append(dict(file))
            first = slabs[0]
            check_format({"format": int(first["format"])}, self.path)
            basis = Basis(Domain(first["lower"], first["upper"], first["periodic"]), first["shape"])
            psi = np.concatenate([slab["psi"] for slab in slabs], axis=1)
            return StoredFrame(float(first["time"]), basis, psi.reshape(len(psi), *basis.shape))
        except (*_UNREADABLE, IndexError):
            raise Damaged(f"Frame {frame} in {self.path} is missing or damaged. Restore it from a copy.") from None


class TemporaryFrames(FrameFolder):
    """Serves a motion without an output folder. Each rank keeps whole frames, for as long as this object lives."""

    def __init__(self, history_file: Path) -> None:
        self._folder = Scratch()
        super().__init__(self._folder.path, history_file)

    def keep_first(self, frames: int, attempt: int) -> bool:
        super().keep_first(frames, attempt)
        return self._keep_first(frames, attempt)

    def record(self, frame: int, attempt: int, time: float, basis: Basis, psi: np.ndarray | Blocks) -> None:
        whole = joined(psi) if isinstance(psi, Blocks) else psi
        from_all(lambda: self._write(frame, attempt, time, basis, {0: whole}))
