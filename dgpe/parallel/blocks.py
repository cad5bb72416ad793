"""Arrays that no process holds whole, on their way to and from a checkpoint. They are split along their axis 1."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array
from dgpe.parallel.ranks import gather_objects


class Blocks(NamedTuple):
    """An array to be saved: its whole shape, and this process's blocks by their first row."""

    shape: tuple[int, ...]
    own: dict[int, np.ndarray]


class StoredBlocks(NamedTuple):
    """An array that was saved: its whole shape, the first row of every block, and the function that reads one."""

    shape: tuple[int, ...]
    starts: list[int]
    read: Callable[[int], np.ndarray]


def rows_of(array: Array | StoredBlocks, rows: slice = slice(None)) -> np.ndarray:
    """Return some rows of an array, or of stored blocks, of which only those needed are read."""
    if not isinstance(array, StoredBlocks):
        return np.array(array[:, rows])
    first, last, _ = rows.indices(array.shape[1])
    spans = zip(array.starts, [*array.starts[1:], array.shape[1]])
    needed = [start for start, stop in spans if start < last and stop > first]
    return np.concatenate([array.read(start)[:, max(first - start, 0) : last - start] for start in needed], axis=1)


def joined(array: Blocks) -> np.ndarray:
    """Put the blocks of all ranks together, on every rank. All ranks must call this together."""
    blocks = {start: block for own in gather_objects(array.own) for start, block in own.items()}
    return np.concatenate([blocks[start] for start in sorted(blocks)], axis=1)
