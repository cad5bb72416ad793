"""Agreement between processes, outside the step. Each function must be called by all ranks together."""

import pickle
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from dgpe.errors import DgpeError, InputError

T = TypeVar("T")


def is_leader() -> bool:
    return jax.process_index() == 0


def gather_numbers(*numbers: int) -> np.ndarray:
    """Shape (ranks, len(numbers))."""
    own = np.array([numbers], np.int32)
    return own if jax.process_count() == 1 else np.asarray(multihost_utils.process_allgather(own, tiled=True))


def barrier() -> None:
    gather_numbers(0)


def gather_objects(own: T) -> list[T]:
    """Every rank's small object."""
    if jax.process_count() == 1:
        return [own]
    words = _pack(own)
    padded = np.resize(words, gather_numbers(len(words)).max())
    return [pickle.loads(row.tobytes()) for row in multihost_utils.process_allgather(padded[None], tiled=True)]


def on_leader(function: Callable[[], T]) -> T:
    """Run `function` on rank 0 alone. All ranks get its result, or raise its error."""
    if jax.process_count() == 1:
        return function()
    words = _pack(_outcome(function) if is_leader() else None)
    padded = np.resize(words, gather_numbers(len(words))[0, 0])
    value, error = pickle.loads(np.asarray(multihost_utils.broadcast_one_to_all(padded)).tobytes())
    if error:
        raise _shared(error)
    return value


def on_all(function: Callable[[], T], describe: Callable[[T], dict[str, Any]]) -> T:
    """Run `function` on every rank. All raise if one does, or if the descriptions of their results differ."""
    if jax.process_count() == 1:
        return function()
    value, error = _outcome(function)
    outcomes = gather_objects((None if error else describe(value), error))
    for rank, (_, error) in enumerate(outcomes):
        if error:
            raise _shared(type(error)(f"On rank {rank}: {error}") if rank else error)
    first: Any = outcomes[0][0]
    for rank, (other, _) in enumerate(outcomes):
        if keys := sorted(key for key in first | other if first.get(key) != (other or {}).get(key)):
            raise _shared(
                InputError(f"Ranks 0 and {rank} differ in {', '.join(keys)}. Give all the same config and flags.")
            )
    return value


def _outcome(function: Callable[[], Any]) -> tuple[Any, DgpeError | None]:
    try:
        return function(), None
    except DgpeError as error:
        return None, error


def _shared(error: DgpeError) -> DgpeError:
    error.on_all_ranks = True
    return error


def _pack(value: Any) -> np.ndarray:
    """Pickled, and padded to a power of two so that few sizes are compiled. Unpickling ignores the padding."""
    data = pickle.dumps(value)
    return np.frombuffer(data.ljust(max(4096, 1 << len(data).bit_length()), b"\0"), np.uint32)
