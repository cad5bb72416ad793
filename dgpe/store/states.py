"""An engine's stored state: its newest checkpoint, or the single file `psi.npz` of a small, finished grid."""

import os
import shutil
import zipfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from dgpe.store.checkpoints import Checkpoint, blocks_folder, lacks_slabs, newest_sound
from dgpe.store.directory import (
    FORMAT,
    Damaged,
    RunDirectory,
    atomic_file,
    check_format,
    stored_steps,
    write_atomically,
    writing,
)

_UNREADABLE_ARCHIVE = (OSError, KeyError, EOFError, zipfile.BadZipFile, NotImplementedError, UnicodeError)
# In `psi.npz`, an engine's array that has the name of one of the file's own entries gets a prefix.
_HEADER = ("format", "step", "seconds")
_OWN = "engine."


def write_compact(directory: RunDirectory, state: Checkpoint) -> None:
    """Write a state that has host arrays alone to `psi.npz`."""
    arrays = {_OWN + name if name in _HEADER else name: array for name, array in state.arrays.items()}
    with atomic_file(directory.compact_state) as file:
        np.savez(file, format=FORMAT, step=state.step, seconds=state.seconds, **arrays)  # type: ignore[arg-type]


def has_state(directory: RunDirectory) -> bool:
    """Tell whether the run has stored any state, sound or not."""
    return directory.compact_state.exists() or bool(stored_steps(directory.checkpoints))


def newest_step(directory: RunDirectory) -> int:
    """Return the step of the last state that was stored, or −1, without reading that."""
    steps = [-1, *stored_steps(directory.checkpoints)]
    with suppress(ValueError, *_UNREADABLE_ARCHIVE), np.load(directory.compact_state) as file:
        steps.append(int(file["step"]))
    return max(steps)


def _read_compact(directory: RunDirectory, warn: Callable[[str], None]) -> Checkpoint | None:
    """The `psi.npz` of format 1 has neither a step nor a time, and gives the step −1."""
    path = directory.compact_state
    if not path.exists():
        return None
    try:
        with np.load(path) as file:  # a zip archive, whose checksums are verified on reading
            arrays = dict(file)
        check_format({"format": int(arrays.pop("format"))}, path)
    except _UNREADABLE_ARCHIVE:
        if not stored_steps(directory.checkpoints):
            raise Damaged(f"{path} is damaged. Restore it from a copy, or solve afresh in another folder.") from None
        warn(f"Skipping {path}, which is damaged.")
        return None
    step = int(arrays.pop("step", -1))
    seconds = float(arrays.pop("seconds", 0))
    return Checkpoint(step, seconds, {name.removeprefix(_OWN): array for name, array in arrays.items()})


def read_state(directory: RunDirectory, warn: Callable[[str], None]) -> Checkpoint:
    """Read the newest state that is sound."""
    compact = _read_compact(directory, warn)
    if compact and compact.step >= max(stored_steps(directory.checkpoints), default=-1):
        return compact
    return newest_sound(directory.checkpoints, warn)


def loss_of_state(directory: RunDirectory) -> str:
    """Say why the run's last state is gone, if several ranks saved it in format 2. Otherwise return ""."""
    steps = stored_steps(directory.checkpoints)
    if not steps or not lacks_slabs(directory.checkpoints, steps[0]):
        return ""
    compact = _read_compact(directory, lambda _: None)
    if compact and compact.step >= steps[0]:
        return ""
    return (
        f"The wavefunction of {directory.path} is lost: an earlier version of dgpe, which solved it on several ranks, "
        "saved only the first rank's part of the grid. Its result is not affected, and the same command solves for "
        "the wavefunction again."
    )


def set_aside_lost_state(directory: RunDirectory) -> None:
    """Keep the result and the remains of such a run under other names, so that it can be solved afresh."""
    with writing(directory.path):
        if directory.result.exists():
            write_atomically(directory.earlier_result, directory.result.read_bytes())
            directory.result.unlink()
        directory.compact_state.unlink(missing_ok=True)
        directory.checkpoints.rename(directory.path / "checkpoints.incomplete")


def copy_state(source: RunDirectory, target: Path) -> None:
    """Make `target` a run directory that holds the last state of `source`, and no more than is needed to open it.

    The files are never changed in place, so they are hard links where the file system allows that.
    """
    files = [source.manifest, source.result, source.compact_state]
    step = read_state(source, lambda _: None).step
    folders = [source.checkpoints / str(step), blocks_folder(source.checkpoints, step)]
    staging = target.with_name(f".{target.name}.tmp")
    with writing(target):
        shutil.rmtree(staging, ignore_errors=True)
        staging.mkdir(parents=True)
        for file in filter(Path.exists, files):
            _link_or_copy(file, staging / file.name)
        for folder in filter(Path.exists, folders):
            shutil.copytree(folder, staging / source.checkpoints.name / folder.name, copy_function=_link_or_copy)
        shutil.rmtree(target, ignore_errors=True)
        staging.rename(target)


def _link_or_copy(source: str | Path, target: str | Path) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)
