"""An engine's stored state: its newest checkpoint, or the single file `psi.npz` of a small, finished grid."""

import io
import zipfile
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dgpe.store.directory import FORMAT, Damaged, RunDirectory, check_format, stored_steps, write_atomically


class Checkpoint(NamedTuple):
    step: int
    seconds: float
    arrays: dict[str, Any]  # host arrays and `StoredBlocks`


def write_compact(directory: RunDirectory, state: Checkpoint) -> None:
    content = io.BytesIO()
    np.savez(content, format=FORMAT, step=state.step, seconds=state.seconds, **state.arrays)
    write_atomically(directory.compact_state, content.getvalue())


def has_state(directory: RunDirectory) -> bool:
    return directory.compact_state.exists() or bool(stored_steps(directory.checkpoints))


def read_state(directory: RunDirectory, warn: Callable[[str], None]) -> Checkpoint:
    """The `psi.npz` of format 1 has neither a step nor a time, and gives the step −1."""
    path, steps = directory.compact_state, stored_steps(directory.checkpoints)
    if path.exists():
        try:
            with np.load(path) as file:  # a zip archive, whose checksums are verified on reading
                arrays = dict(file)
            check_format({"format": int(arrays.pop("format"))}, path)
        except (OSError, KeyError, EOFError, zipfile.BadZipFile, NotImplementedError, UnicodeError):
            if not steps:
                raise Damaged(
                    f"{path} is damaged. Restore it from a copy, or solve afresh in another folder."
                ) from None
            warn(f"Skipping {path}, which is damaged.")
        else:
            state = Checkpoint(int(arrays.pop("step", -1)), float(arrays.pop("seconds", 0)), arrays)
            if state.step >= max(steps, default=-1):
                return state
    from dgpe.store.checkpoints import newest_sound

    return newest_sound(directory.checkpoints, warn)
