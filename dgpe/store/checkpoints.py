"""Orbax checkpoints of the whole state, with a checksum for each array.

Rank 0 writes the host arrays, in the background, so no rank waits in a barrier for a disk. Of an array in `Blocks`
each rank first writes its own, into STEP.blocks. A checkpoint can be read on any layout of devices.
"""

import hashlib
import itertools
import logging
import re
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp

from dgpe.errors import DgpeError
from dgpe.parallel.blocks import Blocks, StoredBlocks
from dgpe.parallel.ranks import from_all, is_leader
from dgpe.store.directory import Damaged, read_json, seal, stored_steps, unseal, write_error, writing
from dgpe.store.states import Checkpoint


def _alone() -> Any:
    """Orbax options for working without the other ranks."""
    rank = jax.process_index()
    return ocp.options.MultiprocessingOptions(
        primary_host=rank, active_processes={rank}, barrier_sync_key_prefix="alone"
    )


def _checksums(arrays: dict[str, np.ndarray]) -> dict[str, str]:
    sums = {name: hashlib.sha256(np.ascontiguousarray(array).data).hexdigest() for name, array in arrays.items()}
    return {name: f"{array.dtype} {array.shape} {sums[name]}" for name, array in arrays.items()}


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
    record = unseal(read_json(path / "record" / "metadata"), path)
    if record["step"] != step:
        raise Damaged(f"{path} is damaged: it holds another step.")
    arrays: dict[str, Any] = _restored(path / "state", record["arrays"])
    for name, (shape, checksums) in record.get("blocks", {}).items():
        read = partial(_read_block, _blocks_folder(path), name, checksums)
        arrays[name] = StoredBlocks(tuple(shape), sorted(map(int, checksums)), read)
        for start in arrays[name].starts:
            read(start)
    return Checkpoint(step, record["seconds"], arrays)


def _blocks_folder(step_folder: Path) -> Path:
    return step_folder.with_name(f"{step_folder.name}.blocks")


def _read_block(folder: Path, name: str, checksums: dict[str, str], start: int) -> np.ndarray:
    return _restored(folder / f"{name}.{start}", {name: checksums[str(start)]})[name]


def _restored(path: Path, checksums: dict[str, str]) -> dict[str, np.ndarray]:
    restore = _silence()
    try:
        with ocp.Checkpointer(_array_handler(), multiprocessing_options=_alone()) as reader:
            as_numpy = {name: ocp.RestoreArgs(restore_type=np.ndarray) for name in checksums}
            arrays = reader.restore(path, args=ocp.args.PyTreeRestore(restore_args=as_numpy))
    except Exception as error:  # Orbax raises a bare Exception for a truncated file
        raise Damaged(f"{path} is damaged ({type(error).__name__}).") from None
    finally:
        restore()
    arrays = {name: np.asarray(array) for name, array in arrays.items()}
    if _checksums(arrays) != checksums:
        raise Damaged(f"{path} is damaged: a checksum does not match.")
    return arrays


def _array_handler() -> Any:
    return ocp.PyTreeCheckpointHandler(multiprocessing_options=_alone())


class CheckpointWriter:
    """All ranks make its calls together. A failure in the background surfaces at the next `save` or `wait`."""

    def __init__(self, folder: Path, keep: int, resumed_step: int) -> None:
        self.folder, self._keep, self._saved = folder, keep, resumed_step
        if is_leader():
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
                kept = (self.folder / str(step)).rename(next(name for name in names if not name.exists()))
                if (blocks := _blocks_folder(self.folder / str(step))).exists():
                    blocks.rename(kept / "blocks")
        self._drop_orphans()

    def _drop_orphans(self) -> None:
        for path in self.folder.glob("*.blocks"):
            if not path.with_suffix("").exists():
                shutil.rmtree(path)

    def save(self, state: Checkpoint) -> None:
        """A step that is stored already is left as it is, but for step 0, within which burn-in goes on."""
        split = {name: array for name, array in state.arrays.items() if isinstance(array, Blocks)}
        if state.step == self._saved and (state.step or split) and (split or state.step in stored_steps(self.folder)):
            return
        self._saved, blocks = state.step, {}
        if split:
            from_all(self.wait)
            parts = from_all(
                lambda: {name: self._save_blocks(state.step, name, array) for name, array in split.items()}
            )
            blocks = {
                name: [split[name].shape, {k: v for part in parts for k, v in part[name].items()}] for name in split
            }
        if is_leader():
            self._save_whole(state._replace(arrays={k: v for k, v in state.arrays.items() if k not in split}), blocks)

    def _save_blocks(self, step: int, name: str, array: Blocks) -> dict[str, str]:
        """Returns their checksums."""
        folder = _blocks_folder(self.folder / str(step))
        with self._reporting(), ocp.Checkpointer(_array_handler(), multiprocessing_options=_alone()) as writer:
            folder.mkdir(exist_ok=True)
            for start, block in array.own.items():
                writer.save(folder / f"{name}.{start}", args=ocp.args.PyTreeSave({name: block}), force=True)
        return {str(start): _checksums({name: block})[name] for start, block in array.own.items()}

    def _save_whole(self, state: Checkpoint, blocks: dict[str, Any]) -> None:
        self.wait()
        step, arrays = state.step, state.arrays
        record = seal({"step": step, "seconds": state.seconds, "arrays": _checksums(arrays), "blocks": blocks})
        with self._reporting():
            if self._manager is None:
                options = ocp.CheckpointManagerOptions(create=False, multiprocessing_options=_alone())
                handlers = {
                    "state": _array_handler(),
                    "record": ocp.JsonCheckpointHandler(multiprocessing_options=_alone()),
                }
                self._manager = ocp.CheckpointManager(self.folder, options=options, item_handlers=handlers)
            if step in self._manager.all_steps():
                self._manager.delete(step)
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
            self._drop_orphans()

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
