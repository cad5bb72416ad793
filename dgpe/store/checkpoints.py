"""Orbax checkpoints of an engine's whole state, with a checksum for each array.

Rank 0 writes the host arrays, in the background, so that no rank waits in a barrier for a disk. Of an array in
`Blocks` each rank first writes its own, into STEP.blocks. A checkpoint can be read on any layout of devices.
"""

import itertools
import shutil
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dgpe.engine import StateArrays
from dgpe.errors import DgpeError
from dgpe.parallel.blocks import Blocks, StoredBlocks
from dgpe.parallel.process import forking
from dgpe.parallel.ranks import from_all, is_leader, on_leader, process_count, process_index
from dgpe.store.arrays import cause_of, checksum, orbax_muted, read_arrays, was_left_empty
from dgpe.store.directory import Damaged, read_json, seal, stored_steps, unseal, write_error, writing

_HALF_WRITTEN = "*.orbax-checkpoint-tmp*"


class Checkpoint(NamedTuple):
    """An engine's state after a step, and the time that the run has taken until then."""

    step: int
    seconds: float
    arrays: StateArrays


def newest_sound(folder: Path, warn: Callable[[str], None]) -> Checkpoint:
    """Read the newest checkpoint whose checksums match, with a warning for each that is skipped."""
    for path in folder.glob(_HALF_WRITTEN):
        warn(f"Skipping the half-written checkpoint {path}.")
    for step in stored_steps(folder):
        try:
            return _read(folder, step)
        except Damaged as error:
            warn(f"Skipping checkpoint {step}: {error}")
    raise DgpeError(
        f"No sound checkpoint is left in {folder}. Nothing was changed. "
        "Restore the folder from a copy, or start afresh in another one."
    )


def lacks_slabs(folder: Path, step: int) -> bool:
    """Tell whether a checkpoint has the slabs of rank 0 alone, as format 2 has when several ranks wrote it."""
    return any(map(was_left_empty, blocks_folder(folder, step).glob("*")))


def blocks_folder(folder: Path, step: int) -> Path:
    """Return the folder that has the slabs of a step's sharded arrays."""
    return folder / f"{step}.blocks"


def _read(folder: Path, step: int) -> Checkpoint:
    path = folder / str(step)
    record = unseal(read_json(path / "record" / "metadata"), path)
    if record["step"] != step:
        raise Damaged(f"{path} is damaged: it holds another step.")
    arrays: StateArrays = dict(read_arrays(path / "state", record["arrays"]))
    for name, (shape, checksums) in record.get("blocks", {}).items():
        read = partial(_read_block, blocks_folder(folder, step), name, checksums)
        starts = sorted(map(int, checksums))
        for start in starts:
            read(start)
        arrays[name] = StoredBlocks(tuple(shape), starts, read)
    return Checkpoint(step, record["seconds"], arrays)


def _read_block(folder: Path, name: str, checksums: dict[str, str], start: int) -> np.ndarray:
    return read_arrays(folder / f"{name}.{start}", {name: checksums[str(start)]})[name]


class CheckpointWriter:
    """Saves a run's checkpoints, and removes old ones. All ranks make each call together.

    The first checkpoint, and the first with slabs, are read back at once. Of the others, a failure in the
    background surfaces at the next `save`, or at `close`.
    """

    def __init__(self, folder: Path, keep: int, resumed_step: int) -> None:
        forking.claim(forking.JAX)
        forking.claim(forking.TENSORSTORE)
        self.folder = folder
        self._keep = keep
        self._saved_step = resumed_step
        self._verified_kinds: set[bool] = set()  # whether each kind of checkpoint that was read back had slabs
        self._pending: Future[None] | None = None
        on_leader(lambda: self._clear_beyond(resumed_step))
        self._contexts = ExitStack()
        self._contexts.enter_context(orbax_muted())
        self._background = self._contexts.enter_context(ThreadPoolExecutor(1))

    def _clear_beyond(self, resumed_step: int) -> None:
        """Set aside the later checkpoints, which were skipped as damaged, so that their steps can be saved again."""
        with writing(self.folder):
            self.folder.mkdir(exist_ok=True)
            for path in self.folder.glob(_HALF_WRITTEN):
                shutil.rmtree(path)
            for step in stored_steps(self.folder):
                if step > resumed_step:
                    self._set_aside(step)
            self._drop_orphaned_blocks()

    def _set_aside(self, step: int) -> None:
        names = (self.folder / f"damaged-{step}-{count}.kept" for count in itertools.count())
        kept = (self.folder / str(step)).rename(next(name for name in names if not name.exists()))
        if blocks_folder(self.folder, step).exists():
            blocks_folder(self.folder, step).rename(kept / "blocks")

    def _drop_orphaned_blocks(self) -> None:
        for path in self.folder.glob("*.blocks"):
            if not path.with_suffix("").exists():
                shutil.rmtree(path)

    def save(self, state: Checkpoint) -> None:
        """Save a state. A step that is stored already stays as it is, but for step 0, in which burn-in goes on."""
        sharded = {name: array for name, array in state.arrays.items() if isinstance(array, Blocks)}
        whole = {name: np.array(array) for name, array in state.arrays.items() if name not in sharded}
        if state.step == self._saved_step and on_leader(lambda: self._is_final(state.step, bool(sharded))):
            return
        self._saved_step = state.step
        is_first = bool(sharded) not in self._verified_kinds
        self._verified_kinds.add(bool(sharded))

        blocks = {}
        if sharded:
            from_all(self._wait)
            by_rank = from_all(lambda: self._save_own_blocks(state.step, sharded, is_first))
            for name, array in sharded.items():
                blocks[name] = [array.shape, {start: text for rank in by_rank for start, text in rank[name].items()}]
        if is_leader():
            self._wait()
            self._pending = self._background.submit(self._save_whole, state.step, state.seconds, whole, blocks)
        if is_first:
            on_leader(lambda: self._read_back(state.step))

    def _is_final(self, step: int, has_slabs: bool) -> bool:
        self._wait()
        return step in stored_steps(self.folder) and (step > 0 or has_slabs)

    def _save_own_blocks(self, step: int, arrays: dict[str, Blocks], read_back: bool) -> dict[str, dict[str, str]]:
        """Write this rank's slabs, and return their checksums by array and by first row."""
        from dgpe.store.orbax_writer import write_arrays

        folder = blocks_folder(self.folder, step)
        if not self.folder.is_dir():
            raise DgpeError(f"{self.folder} is not there. Choose an output folder that all ranks share.")
        checksums = {}
        for name, array in arrays.items():
            checksums[name] = {str(start): checksum(block) for start, block in array.own.items()}
            for start, block in array.own.items():
                with self._reporting_failure():
                    folder.mkdir(exist_ok=True)
                    write_arrays(folder / f"{name}.{start}", {name: block})
                if read_back:
                    with self._reporting_loss():
                        _read_block(folder, name, checksums[name], start)
        return checksums

    def _save_whole(self, step: int, seconds: float, arrays: dict[str, np.ndarray], blocks: dict[str, Any]) -> None:
        from dgpe.store.orbax_writer import write_step

        checksums = {name: checksum(array) for name, array in arrays.items()}
        record = seal({"step": step, "seconds": seconds, "arrays": checksums, "blocks": blocks})
        write_step(self.folder / str(step), arrays, record)

    def _read_back(self, step: int) -> None:
        self._finish_writing()
        with self._reporting_loss():
            _read(self.folder, step)
        self._drop_old_steps()

    def _finish_writing(self) -> bool:
        """Wait for the save in the background, and tell whether there was one."""
        pending = self._pending
        self._pending = None
        if pending:
            with self._reporting_failure():
                pending.result()
        return pending is not None

    def _drop_old_steps(self) -> None:
        with writing(self.folder):
            for step in stored_steps(self.folder)[self._keep :]:
                shutil.rmtree(self.folder / str(step))
            self._drop_orphaned_blocks()

    def _wait(self) -> None:
        """Old checkpoints are removed only once the new one is complete."""
        if self._finish_writing():
            self._drop_old_steps()

    def close(self) -> None:
        """Finish the save in progress."""
        with self._contexts:
            self._wait()

    @contextmanager
    def _reporting_failure(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # Orbax raises bare exceptions too
            raise write_error(self.folder, cause_of(error)) from None

    @contextmanager
    def _reporting_loss(self) -> Iterator[None]:
        try:
            yield
        except Damaged as error:
            raise DgpeError(
                f"The checkpoint that was just written cannot be read back, so this job could not be resumed: {error} "
                "Choose an output folder on another file system, which all ranks share."
            ) from None


def rehearse(parent: Path) -> None:
    """Write a small checkpoint with a slab from each rank, read it back, and remove it. All ranks call this together.

    Raises:
        DgpeError: Checkpoints cannot be kept in `parent`.
    """
    folder = on_leader(lambda: parent / f".rehearsal-{uuid.uuid4().hex}")
    rank = process_index()
    slabs = Blocks((1, process_count()), {rank: np.full((1, 1), rank + 1.0)})
    try:
        writer = CheckpointWriter(folder, keep=1, resumed_step=-1)
        try:
            writer.save(Checkpoint(0, 0.0, {"slabs": slabs, "whole": np.ones(1)}))
        finally:
            writer.close()
    finally:
        if is_leader():
            shutil.rmtree(folder, ignore_errors=True)
