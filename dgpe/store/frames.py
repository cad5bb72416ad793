"""Writing the frames of a motion: ψ at each recorded time, with a file for each slab. Also any trajectories."""

import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import numpy as np

from dgpe.errors import InputError
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.evolution.settings import RecordedState, RecordedTrajectories
from dgpe.parallel.blocks import Blocks, joined
from dgpe.parallel.ranks import from_all, is_leader, on_leader
from dgpe.store import history
from dgpe.store.directory import FORMAT, atomic_file, writing
from dgpe.store.scratch import Scratch
from dgpe.store.stored_frames import TRAJECTORIES, UNREADABLE, StoredFrames, frame_files

_SPARE_FRAMES = 12  # whose room the checkpoints take


Outcome = TypeVar("Outcome")


def _described(basis: Basis) -> dict[str, np.ndarray]:
    domain = basis.domain
    return {"lower": domain.lower, "upper": domain.upper, "periodic": domain.periodic, "shape": np.array(basis.shape)}


class FrameFolder:
    """See `grid.evolution.settings.Recorder` for the methods that write."""

    def __init__(self, path: Path, history_file: Path | None = None) -> None:
        """The `history_file` has a row for each frame, and is emptied with the folder."""
        self.path = path
        self._history_file = history_file

    def check_room(self, frames: int, numbers: int, trajectories: int = 0, numbers_of_each: int = 0) -> None:
        on_leader(lambda: self.check_room_here(frames, numbers, trajectories, numbers_of_each))

    def check_room_here(self, frames: int, numbers: int, trajectories: int = 0, numbers_of_each: int = 0) -> None:
        """Do so on this rank alone."""
        needed = 16 * numbers * (frames + _SPARE_FRAMES)
        free = shutil.disk_usage(next(folder for folder in (self.path, *self.path.parents) if folder.exists())).free
        for key, count, size in (
            ("frames", frames, needed),
            ("noise.trajectories", trajectories, needed + 16 * trajectories * numbers_of_each),
        ):
            if size > free:
                raise InputError(
                    f"evolution.{key} is too many: {count} {key.rpartition('.')[2]} need {size / 1e9:.3g} GB or more, "
                    f"and the disk has {free / 1e9:.3g} GB free. Lower it, or choose another --out."
                )

    def keep_first(self, frames: int, attempt: int) -> bool:
        if frames == 0:
            self.forget_rows()
        return self._on_writers(lambda: self._keep_first(frames, attempt)) and self.has_rows(frames)

    def _on_writers(self, action: Callable[[], Outcome]) -> Outcome:
        """Act on each rank that has a folder of its own."""
        return on_leader(action)

    def has_rows(self, count: int) -> bool:
        file = self._history_file
        return file is None or on_leader(lambda: len(history.read_history(file)["step"]) == count)

    def forget_rows(self) -> None:
        if file := self._history_file:
            on_leader(lambda: history.clear(file))

    def keep_trajectories(self, frames: int, trajectories: int, attempt: int) -> bool:
        if trajectories == 0:
            self.forget_rows()
        return self._on_writers(
            lambda: self._keep_first(frames, attempt) & self._keep_trajectories(trajectories, attempt)
        )

    def _keep_trajectories(self, count: int, attempt: int) -> bool:
        """Each file must begin where the one before it ends."""
        following = 0
        with writing(self.path):
            (self.path / TRAJECTORIES).mkdir(exist_ok=True)
            for first, (file, *_) in sorted(frame_files(self.path / TRAJECTORIES).items()):
                if first >= count:
                    file.unlink()
                    continue
                with suppress(*UNREADABLE), np.load(file) as stored:
                    following += int(stored["count"]) * (first == following and stored["attempt"] == attempt)
        return following == count

    def record_trajectories(self, first: int, attempt: int, trajectories: RecordedTrajectories) -> None:
        arrays = _described(trajectories.basis) | {
            "psi": trajectories.coefficients,
            "probe_sizes": trajectories.probe_sizes,
        }
        arrays |= {f"history.{name}": rows for name, rows in trajectories.history.items()}

        def write() -> None:
            with atomic_file(self.path / TRAJECTORIES / f"{first:09}.0.npz") as file:
                np.savez(file, format=FORMAT, attempt=attempt, count=len(trajectories.coefficients), **arrays)  # type: ignore[arg-type]

        self._on_writers(write)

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
        grid = _described(state.basis)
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

    def _on_writers(self, action: Callable[[], Outcome]) -> Outcome:
        return from_all(action)[0]

    def record(self, frame: int, attempt: int, state: RecordedState) -> None:
        whole = joined(state.values) if isinstance(state.values, Blocks) else state.values
        from_all(lambda: self._write(frame, attempt, state, {0: whole}))

    def stored(self) -> StoredFrames:
        return StoredFrames(self.path, self._folder)
