"""The host's cores for large NumPy arrays, in threads that sleep while they wait. Imports no JAX.

BLAS's own threads spin instead, which takes the cores from any other process. So a run limits BLAS to one thread.
"""

import ctypes
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from dgpe.arrays import Array
from dgpe.parallel.launch.launcher import own_cores

Output = TypeVar("Output")

_MOST_THREADS = 16
_LEAST_SHARE = 2**17  # of the entries of an array, that repays waking a thread


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold NumPy's and SciPy's BLAS to one thread, for the duration of a block. Its last bits depend on their number.

    Only a library that is loaded can be limited. SciPy's wheels bring their own, which is loaded here by itself: to
    import `scipy.linalg` would add a quarter to the time of a small solve.
    """
    import scipy

    package = Path(scipy.__file__).parent
    for library in (*package.parent.glob("scipy.libs/*openblas*"), *package.glob(".dylibs/*openblas*")):
        with suppress(OSError):
            ctypes.CDLL(str(library))
    with threadpool_limits(1, "blas"):
        yield


def workers(size: int) -> int:
    """Return the number of threads for work on an array with this many entries."""
    if size < 2 * _LEAST_SHARE:
        return 1
    return max(1, min(own_cores(), size // _LEAST_SHARE, _MOST_THREADS))


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_MOST_THREADS)


os.register_at_fork(after_in_child=_pool.cache_clear)


def side_by_side(tasks: Sequence[Callable[[], Output]], size: int) -> list[Output]:
    """Give each of some tasks a core, if their arrays have too few entries for one task to use several."""
    if workers(size) > 1 or own_cores() < len(tasks):
        return [task() for task in tasks]
    others = [_pool().submit(task) for task in tasks[1:]]
    return [tasks[0](), *(other.result() for other in others)]


def product(left: Array, right: Array) -> Array:
    """Return `left @ right`, for rows times a matrix, or a matrix times a stack of matrices.

    Large NumPy arrays are cut into pieces that depend on their shape alone, so the bits do not depend on the cores.
    """
    large = right if right.ndim == 3 else left
    if large.size < 2 * _LEAST_SHARE or not isinstance(left, np.ndarray) or not isinstance(right, np.ndarray):
        return left @ right
    result = np.empty((*right.shape[:-2], len(left), right.shape[-1]), np.result_type(left, right))
    count = min(large.size // _LEAST_SHARE, _MOST_THREADS) // 2 * 2
    if right.ndim == 2:
        pieces = [(rows, right, out) for rows, out in zip(np.array_split(left, count), np.array_split(result, count))]
    else:
        axis = 0 if len(right) >= count else 2
        pieces = [
            (left, *pair) for pair in zip(np.array_split(right, count, axis), np.array_split(result, count, axis))
        ]

    def multiply(first: int, threads: int) -> None:
        for piece in pieces[first::threads]:
            np.matmul(*piece)

    threads = workers(large.size)
    others = [_pool().submit(multiply, first, threads) for first in range(1, threads)]
    multiply(0, threads)
    for other in others:
        other.result()
    return result
