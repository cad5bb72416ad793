"""Orbax checkpoints of the whole state, with a checksum for each array.

Rank 0 alone writes, from host arrays. A checkpoint is thus the same for any layout of devices, and no
rank waits in a barrier for a disk.
"""

import hashlib
import itertools
import logging
import re
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import orbax.checkpoint as ocp

from dgpe.errors import DgpeError, InputError
from dgpe.network.state import State
from dgpe.store.directory import Damaged, read_json, seal, stored_steps, unseal, write_error, writing


def _alone() -> Any:
    """Orbax options for working without the other ranks."""
    rank = jax.process_index()
    return ocp.options.MultiprocessingOptions(
        primary_host=rank, active_processes={rank}, barrier_sync_key_prefix="alone"
    )


class Checkpoint(NamedTuple):
    step: int
    seconds: float
    arrays: dict[str, np.ndarray]

    def state(self, like: State) -> State:
        """The arrays in the tree of `like`. Orbax cannot hold empty arrays, so those come from `like`."""
        return jax.tree_util.tree_map_with_path(
            lambda path, leaf: self.arrays[_name(path)] if np.size(leaf) else leaf, like
        )


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="-")


def _checksums(arrays: dict[str, np.ndarray]) -> dict[str, str]:
    return {
        name: f"{array.dtype} {array.shape} {hashlib.sha256(array.tobytes()).hexdigest()}"
        for name, array in arrays.items()
    }


def _silence() -> Callable[[], None]:
    """Orbax and TensorStore print tracebacks for failures that are reported here in one sentence.

    Returns the function that lets them speak again.
    """
    logger, hook = logging.getLogger("absl"), sys.unraisablehook
    disabled, logger.disabled = logger.disabled, True

    def filtered(failure: Any) -> None:
        if str(failure.exc_value) != "Event loop is closed":  # from each write that outlives a failed save
            hook(failure)

    def restore() -> None:
        logger.disabled, sys.unraisablehook = disabled, hook

    sys.unraisablehook = filtered
    return restore


def newest_sound(folder: Path, warn: Callable[[str], None]) -> Checkpoint:
    for path in folder.glob("*.orbax-checkpoint-tmp*"):
        warn(f"Skipping the half-written checkpoint {path}.")
    for step in stored_steps(folder):
        try:
            return _read(folder / str(step), step)
        except Damaged as error:
            warn(f"Skipping checkpoint {step}: {error}")
    raise DgpeError(
        f"No sound checkpoint is left in {folder}. Nothing was changed. "
        "Restore the folder from a copy, or start afresh in another one."
    )


def _read(path: Path, step: int) -> Checkpoint:
    restore = _silence()
    try:
        record = unseal(read_json(path / "record" / "metadata"), path)
        with ocp.Checkpointer(_array_handler(), multiprocessing_options=_alone()) as reader:
            as_numpy = {name: ocp.RestoreArgs(restore_type=np.ndarray) for name in record["arrays"]}
            arrays = reader.restore(path / "state", args=ocp.args.PyTreeRestore(restore_args=as_numpy))
    except (InputError, Damaged):
        raise
    except Exception as error:  # Orbax raises a bare Exception for a truncated file
        raise Damaged(f"{path} is damaged ({type(error).__name__}).") from None
    finally:
        restore()
    arrays = {name: np.asarray(array) for name, array in arrays.items()}
    if _checksums(arrays) != record["arrays"] or record["step"] != step:
        raise Damaged(f"{path} is damaged: a checksum does not match.")
    return Checkpoint(step, record["seconds"], arrays)


def _array_handler() -> Any:
    return ocp.PyTreeCheckpointHandler(multiprocessing_options=_alone())


class CheckpointWriter:
    """Saves in the background. A failure surfaces at the next `save` or `wait`."""

    def __init__(self, folder: Path, keep: int, resumed_step: int) -> None:
        self.folder, self._keep = folder, keep
        with writing(folder):
            folder.mkdir(exist_ok=True)
            self._clear_beyond(resumed_step)
        self._manager: Any = None
        self._unconfirmed = False
        self._restore = _silence()

    def _clear_beyond(self, resumed_step: int) -> None:
        """Later checkpoints were skipped as damaged. They are set aside, so that their steps can be saved again."""
        for path in self.folder.glob("*.orbax-checkpoint-tmp*"):
            shutil.rmtree(path)
        for step in stored_steps(self.folder):
            if step > resumed_step:
                names = (self.folder / f"damaged-{step}-{count}.kept" for count in itertools.count())
                (self.folder / str(step)).rename(next(name for name in names if not name.exists()))

    def save(self, state: State, seconds: float) -> None:
        self.wait()
        step = int(state.step)
        leaves = jax.tree_util.tree_leaves_with_path(state)
        arrays = {_name(path): np.asarray(leaf) for path, leaf in leaves if np.size(leaf)}
        record = seal({"step": step, "seconds": seconds, "arrays": _checksums(arrays)})
        with self._reporting():
            if self._manager is None:
                options = ocp.CheckpointManagerOptions(create=False, multiprocessing_options=_alone())
                handlers = {
                    "state": _array_handler(),
                    "record": ocp.JsonCheckpointHandler(multiprocessing_options=_alone()),
                }
                self._manager = ocp.CheckpointManager(self.folder, options=options, item_handlers=handlers)
            if step in self._manager.all_steps():
                if step:
                    return
                self._manager.delete(0)  # burn-in goes on within step 0
            items = ocp.args.Composite(state=ocp.args.PyTreeSave(arrays), record=ocp.args.JsonSave(record))
            self._manager.save(step, args=items, force=True)
        self._unconfirmed = True

    def wait(self) -> None:
        """Finish the save in progress. Only then are old checkpoints removed."""
        if not self._unconfirmed:
            return
        self._unconfirmed = False
        with self._reporting():
            self._manager.wait_until_finished()
            for step in stored_steps(self.folder)[self._keep :]:
                self._manager.delete(step)

    def close(self) -> None:
        self.wait()
        if self._manager is not None:
            self._manager.close()
        self._restore()

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._manager, self._restore = None, lambda: None  # its other writes are still to fail
            full = re.search("No space left|ENOSPC|quota|RESOURCE_EXHAUSTED", str(error))
            raise write_error(self.folder, "the disk is full" if full else str(error).split("\n")[0][:200]) from None
