"""Agreement between processes, outside the step. Each function must be called by all ranks together.

A single process never imports JAX here.
"""

import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import numpy as np

from dgpe.errors import DgpeError, InputError

T = TypeVar("T")


_SOLO = ContextVar("solo", default=False)


@contextmanager
def solo() -> Iterator[None]:
    """In the block, this process works as if it were the only one."""
    token = _SOLO.set(True)
    try:
        yield
    finally:
        _SOLO.reset(token)


def _joined() -> Any:
    """JAX, if this process is one of several."""
    jax = sys.modules.get("jax")
    return jax if jax and jax.distributed.is_initialized() and not _SOLO.get() else None


def process_count() -> int:
    return jax.process_count() if (jax := _joined()) else 1


def process_index() -> int:
    return jax.process_index() if (jax := _joined()) else 0


def is_leader() -> bool:
    return process_index() == 0


@cache
def _exchange() -> Callable[[np.ndarray, bool], np.ndarray]:
    """Over one device of each rank, so it works however many each has."""
    import jax
    from jax.sharding import NamedSharding

    from dgpe.parallel.mesh import AXIS, REPLICATED, SHARDED, make_mesh, over_devices

    devices = [jax.local_devices(process_index=rank)[0] for rank in range(jax.process_count())]
    mesh = make_mesh(devices)
    programs = [
        jax.jit(over_devices(function, mesh, SHARDED, REPLICATED))
        for function in (lambda row: jax.lax.all_gather(row, AXIS, tiled=True), lambda row: jax.lax.psum(row, AXIS))
    ]

    def exchange(row: np.ndarray, summed: bool) -> np.ndarray:
        own = [jax.device_put(row[None], devices[jax.process_index()])]
        rows = jax.make_array_from_single_device_arrays((len(devices), len(row)), NamedSharding(mesh, SHARDED), own)
        with jax.enable_x64(False):  # one program, whatever the caller's setting
            return np.asarray(programs[summed](rows))

    return exchange


def gather_numbers(*numbers: int) -> np.ndarray:
    """Shape (ranks, len(numbers))."""
    own = np.array(numbers, np.int32)
    return own[None] if process_count() == 1 else _exchange()(own, False)


def barrier() -> None:
    gather_numbers(0)


def gather_objects(own: T) -> list[T]:
    """Every rank's small object."""
    if process_count() == 1:
        return [own]
    words = _pack(own)
    padded = np.resize(words, gather_numbers(len(words)).max())
    return [pickle.loads(row.tobytes()) for row in _exchange()(padded, False)]


def on_leader(function: Callable[[], T]) -> T:
    """Run `function` on rank 0 alone. All ranks get its result, or raise its error."""
    if process_count() == 1:
        return function()
    words = _pack(_outcome(function) if is_leader() else None)
    padded = np.resize(words, gather_numbers(len(words))[0, 0])
    value, error = pickle.loads(_exchange()(padded * np.uint32(is_leader()), True).tobytes())
    if error:
        raise _shared(error)
    return value


def from_all(function: Callable[[], T]) -> list[T]:
    """Run `function` on every rank, and give each all their small results. All raise if one does."""
    if process_count() == 1:
        return [function()]
    outcomes = gather_objects(_outcome(function))
    for rank, (_, error) in enumerate(outcomes):
        if error:
            raise _shared(type(error)(f"On rank {rank}: {error}") if rank else error)
    return [value for value, _ in outcomes]


def on_all(function: Callable[[], T], describe: Callable[[T], dict[str, Any]] = lambda _: {}) -> T:
    """Run `function` on every rank. All raise if one does, or if the descriptions of their results differ."""
    if process_count() == 1:
        return function()
    own: list[T] = []
    descriptions = from_all(lambda: own.append(function()) or describe(own[0]))  # type: ignore[func-returns-value]
    first = descriptions[0]
    for rank, other in enumerate(descriptions):
        if keys := sorted(key for key in first | other if first.get(key) != other.get(key)):
            raise _shared(
                InputError(f"Ranks 0 and {rank} differ in {', '.join(keys)}. Give all the same config and flags.")
            )
    return own[0]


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
