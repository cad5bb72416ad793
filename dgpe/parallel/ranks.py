"""Agreement between processes, outside the step. Each function must be called by all ranks together.

A single process never imports JAX here.
"""

import itertools
import pickle
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from operator import methodcaller
from types import ModuleType
from typing import Any, TypeVar, cast

import numpy as np

from dgpe.errors import DgpeError, InputError

T = TypeVar("T")
Description = Mapping[str, str | int | None]  # of what the ranks must agree on, by the name to report


_SOLO = ContextVar("solo", default=False)
_BARRIERS = itertools.count()
_PATIENCE_MILLISECONDS = 2**31 - 1  # which is 24 days


@contextmanager
def solo() -> Iterator[None]:
    """In the block, this process works as if it were the only one."""
    token = _SOLO.set(True)
    try:
        yield
    finally:
        _SOLO.reset(token)


def _joined() -> ModuleType | None:
    """Return JAX, if this process is one of several."""
    jax = sys.modules.get("jax")
    distributed = getattr(jax, "distributed", None)  # the thread that writes a checkpoint may be importing JAX now
    return jax if distributed and distributed.is_initialized() and not _SOLO.get() else None


def process_count() -> int:
    """Return the number of ranks."""
    return jax.process_count() if (jax := _joined()) else 1


def process_index() -> int:
    """Return this process's rank."""
    return jax.process_index() if (jax := _joined()) else 0


def is_leader() -> bool:
    """Tell whether this is rank 0, which alone writes to the run directory."""
    return process_index() == 0


@cache
def _exchange() -> Callable[[np.ndarray, bool], np.ndarray]:
    """Compile the exchange of a row of numbers. It uses one device of each rank, however many each has."""
    import jax
    from jax.sharding import NamedSharding

    from dgpe.parallel.devices.mesh import AXIS, REPLICATED, SHARDED, make_mesh, over_devices

    devices = [jax.local_devices(process_index=rank)[0] for rank in range(jax.process_count())]
    mesh = make_mesh(devices)
    gather = jax.jit(over_devices(lambda row: jax.lax.all_gather(row, AXIS, tiled=True), mesh, SHARDED, REPLICATED))
    add = jax.jit(over_devices(lambda row: jax.lax.psum(row, AXIS), mesh, SHARDED, REPLICATED))

    def exchange(row: np.ndarray, summed: bool) -> np.ndarray:
        own = [jax.device_put(row[None], devices[jax.process_index()])]
        rows = jax.make_array_from_single_device_arrays((len(devices), len(row)), NamedSharding(mesh, SHARDED), own)
        with jax.enable_x64(False):  # one program, whatever the caller's setting
            return np.asarray(add(rows) if summed else gather(rows))

    return exchange


def gather_numbers(*numbers: int) -> np.ndarray:
    """Give every rank the numbers of all, as an array (ranks, len(numbers))."""
    own = np.array(numbers, np.int32)
    return own[None] if process_count() == 1 else _exchange()(own, False)


def barrier() -> None:
    """Wait for all ranks."""
    gather_numbers(0)


def gather_objects(own: T) -> list[T]:
    """Give every rank the small objects of all."""
    if process_count() == 1:
        return [own]
    words = _pack(own)
    padded = np.resize(words, gather_numbers(len(words)).max())
    return [pickle.loads(row.tobytes()) for row in _exchange()(padded, False)]


def on_leader(function: Callable[[], T]) -> T:
    """Run `function` on rank 0 alone. All ranks get its result, or raise its error."""
    if process_count() == 1:
        return function()
    value, error = _from_leader(_outcome(function)) if is_leader() else _follow()
    if error:
        raise _shared(error)
    return value


def _from_leader(message: T | None = None) -> T:
    words = _pack(message)
    padded = np.resize(words, gather_numbers(len(words))[0, 0])
    summed = _exchange()(padded if is_leader() else np.zeros_like(padded), True)
    return pickle.loads(summed.tobytes())


def _follow() -> tuple[Any, DgpeError | None]:
    """Wait for the leader's outcome, and meanwhile do what it asks for through `with_all_ranks`."""
    message: Any
    while callable(message := _from_leader()):
        own = message()
        call: Callable[[object], object] | None
        while call := _from_leader():
            call(own)
    return message


class _Repeated:
    """Stands for an object of which every rank has its own, and has them all call the same methods."""

    def __init__(self, own: object) -> None:
        self._own = own

    def __getattr__(self, name: str) -> Callable[..., object]:
        return lambda *arguments: _from_leader(methodcaller(name, *arguments))(self._own)


@contextmanager
def with_all_ranks(make: Callable[[], T]) -> Iterator[T]:
    """Within `on_leader`, let every rank make an object and repeat each call of its methods, which may be collective.

    So the leader alone takes the decisions, and yet all devices work. `make` and the arguments are pickled.
    """
    if process_count() == 1:
        yield make()
        return
    own = _from_leader(make)()
    try:
        yield cast(T, _Repeated(own))
    finally:
        _from_leader(None)


def from_all(function: Callable[[], T]) -> list[T]:
    """Run `function` on every rank, and give each all their small results. All raise if one does."""
    if process_count() == 1:
        return [function()]
    outcomes = gather_objects(_outcome(function))
    for rank, (_, error) in enumerate(outcomes):
        if error:
            raise _shared(type(error)(f"On rank {rank}: {error}") if rank else error)
    return [value for value, _ in outcomes]


def each_alone(function: Callable[[], T]) -> list[T]:
    """Do the same for work that each rank does `solo`, however long one must then wait for another."""
    with solo():
        value, error = _outcome(function)
    _wait_patiently()

    def hand_over() -> T:
        if error:
            raise error
        return value

    return from_all(hand_over)


def coordinator() -> Any:
    """Return this rank's client of JAX's coordinator, or None. It is private to JAX, so any method may be missing."""
    return getattr(getattr(sys.modules.get("jax._src.distributed"), "global_state", None), "client", None)


def _wait_patiently() -> None:
    """A collective gives up after some minutes, and the coordinator does not."""
    if process_count() > 1 and hasattr(coordinator(), "wait_at_barrier"):
        coordinator().wait_at_barrier(f"dgpe-{next(_BARRIERS)}", _PATIENCE_MILLISECONDS)


def on_all(function: Callable[[], T], describe: Callable[[T], Description] = lambda _: {}) -> T:
    """Run `function` on every rank. All raise if one does, or if the descriptions of their results differ."""
    if process_count() == 1:
        return function()
    own: list[T] = []

    def run_and_describe() -> Description:
        own.append(function())
        return describe(own[0])

    descriptions = from_all(run_and_describe)
    first = descriptions[0]
    for rank, other in enumerate(descriptions):
        if keys := sorted(key for key in {*first, *other} if first.get(key) != other.get(key)):
            raise _shared(
                InputError(f"Ranks 0 and {rank} differ in {', '.join(keys)}. Give all the same config and flags.")
            )
    return own[0]


def _outcome(function: Callable[[], T]) -> tuple[Any, DgpeError | None]:
    try:
        return function(), None
    except DgpeError as error:
        return None, error


def _shared(error: DgpeError) -> DgpeError:
    error.on_all_ranks = True
    return error


def _pack(value: T) -> np.ndarray:
    """Pickle a value, padded to a power of two so that few sizes are compiled. Unpickling ignores the padding."""
    data = pickle.dumps(value)
    return np.frombuffer(data.ljust(max(4096, 1 << len(data).bit_length()), b"\0"), np.uint32)
