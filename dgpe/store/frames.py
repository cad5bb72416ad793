"""Writing the frames of a motion: ψ at each recorded time, with a file for each slab."""

import shutil
from pathlib import Path

import numpy as np

from dgpe.errors import InputError
from dgpe.grid.evolution.settings import RecordedState
from dgpe.parallel.blocks import Blocks, joined
from dgpe.parallel.ranks import from_all, is_leader, on_leader
from dgpe.store import history
from dgpe.store.directory import FORMAT, atomic_file, writing
from dgpe.store.scratch import Scratch
from dgpe.store.stored_frames import UNREADABLE, StoredFrames, frame_files

_SPARE_FRAMES = 12  # whose room the checkpoints take


class FrameFolder:
    """See `grid.evolution.settings.Recorder` for the methods that write."""

    def __init__(self, path: Path, history_file: Path | None = None) -> None:
        """The `history_file` has a row for each frame, and is emptied with the folder."""
        self.path = path
        self._history_file = history_file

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
        return on_leader(lambda: self._keep_first(frames, attempt) and self._has_rows(frames))

    def _has_rows(self, frames: int) -> bool:
        return self._history_file is None or len(history.read_history(self._history_file)["step"]) == frames

    def _keep_first(self, frames: int, attempt: int) -> bool:
        with writing(self.path):
            self.path.mkdir(exist_ok=True)
            files = frame_files(self.path)
            for file in (file for frame, slabs in files.items() if frame >= frames for file in slabs):
                file.unlink()
        if not files.keys() >= set(range(frames)):
            return False
        try:
            with np.load(files[0][0]) as first:
                return bool(first["attempt"] == attempt)
        except UNREADABLE:
            return frames == 0

    def record(self, frame: int, attempt: int, state: RecordedState) -> None:
        psi = state.values
        slabs = psi.own if isinstance(psi, Blocks) else {0: psi} if is_leader() else {}
        from_all(lambda: self._write(frame, attempt, state, slabs))

    def _write(self, frame: int, attempt: int, state: RecordedState, slabs: dict[int, np.ndarray]) -> None:
        domain = state.basis.domain
        grid = {"lower": domain.lower, "upper": domain.upper, "periodic": domain.periodic, "shape": state.basis.shape}
        grid |= {} if state.phases is None else {"phases": state.phases}
        for start, values in slabs.items():
            with atomic_file(self.path / f"{frame:06}.{start}.npz") as file:
                np.savez(file, format=FORMAT, attempt=attempt, time=state.time, psi=values, **grid)  # type: ignore[arg-type]

    def stored(self) -> StoredFrames:
        """Return the frames that have been recorded so far."""
        return StoredFrames(self.path)


class TemporaryFrames(FrameFolder):
    """Serves a motion without an output folder. Each rank keeps whole frames, for as long as this object lives."""

    def __init__(self, history_file: Path) -> None:
        self._folder = Scratch()
        super().__init__(self._folder.path, history_file)

    def keep_first(self, frames: int, attempt: int) -> bool:
        super().keep_first(frames, attempt)
        return self._keep_first(frames, attempt)

    def record(self, frame: int, attempt: int, state: RecordedState) -> None:
        whole = joined(state.values) if isinstance(state.values, Blocks) else state.values
        from_all(lambda: self._write(frame, attempt, state, {0: whole}))

    def stored(self) -> StoredFrames:
        return StoredFrames(self.path, self._folder)
