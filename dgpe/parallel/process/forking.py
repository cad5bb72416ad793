"""What a process inherits when it is forked, as by `multiprocessing.Pool`. Imports no JAX.

Threads do not survive a fork. dgpe's own are made anew, but JAX would hang without its, and TensorStore would abort.
"""

import os
import sys

from dgpe.errors import DgpeError

JAX = "JAX"
TENSORSTORE = "TensorStore"
_started: set[str] = set()  # the libraries whose threads run in this process
_left_behind: set[str] = set()  # those whose threads stayed in a process from which this one was forked


def is_usable(library: str) -> bool:
    """Tell whether a library has its threads, or can still start them."""
    return library not in _left_behind


def claim(library: str) -> None:
    """Note that a library is about to be used, and refuse that if its threads are gone."""
    if not is_usable(library):
        raise DgpeError(
            f"This process was forked from one that had started {library}, which cannot work after a fork. Start the "
            'workers afresh instead, as with multiprocessing.get_context("spawn").Pool().'
        )
    if library != JAX:  # which is asked itself, since the caller may have started it
        _started.add(library)


def _after_fork() -> None:
    _left_behind.update(_started)
    back_ends = getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None)  # reading it takes no lock
    if back_ends:
        _left_behind.add(JAX)


os.register_at_fork(after_in_child=_after_fork)
