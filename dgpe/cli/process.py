"""The life of the command's process: signals, joining the other ranks, and ways to end."""

import gc
import os
import signal
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import psutil

from dgpe.cli.display import Display
from dgpe.errors import DgpeError
from dgpe.parallel.launch.launcher import detect_launch
from dgpe.parallel.process.memory import keep_freed_memory
from dgpe.parallel.process.signals import StopRequest

if TYPE_CHECKING:
    from dgpe.runs.identity.request import Request


def is_first_rank() -> bool:
    """Tell whether this process is the one that prints."""
    ranks = sys.modules.get("dgpe.parallel.ranks")  # once they have joined, they know better than the environment
    return ranks.is_leader() if ranks and ranks.process_count() > 1 else detect_launch(os.environ).rank == 0


def print_once(*lines: str) -> None:
    """Print on the first rank alone."""
    if is_first_rank():
        print(*lines, sep="\n", flush=True)


def begin_job() -> tuple[StopRequest, Display]:
    """Catch the signals. The clock runs from the start of the process, as a batch system's does."""
    # Imports and tracing make millions of objects that stay, and looking through them takes a tenth of a short run.
    gc.set_threshold(200_000, 20, 100)
    keep_freed_memory()
    age = time.time() - psutil.Process().create_time()
    stop = StopRequest(time.monotonic() - min(max(age, 0), 60))
    stop.listen(signal.SIGINT)
    return stop, Display(is_first_rank)


def join() -> Display:
    """Join the other ranks, for a command that needs no signals."""
    from dgpe.parallel.launch.cluster import join_cluster

    join_cluster()
    return Display(is_first_rank)


def read_request(read: Callable[[], "Request"], out: Path) -> "Request":
    """Read a config on all ranks. A single process reports a mistake without importing JAX."""
    from dgpe.runs.solve import agreed_request

    return agreed_request(read, out)


def end_job(status: int) -> NoReturn:
    """End all ranks in order."""
    _flush()
    if "dgpe.parallel.launch.cluster" in sys.modules:
        sys.modules["dgpe.parallel.launch.cluster"].leave_cluster()
    _exit(status)


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.flush()


def _exit(status: int) -> NoReturn:
    """End at once. A normal exit would wait for a compilation in the background, or for ranks that never come."""
    _flush()
    os._exit(status)


@contextmanager
def reporting_failures() -> Iterator[None]:
    """Turn any failure in the block into a message and an exit status, with a traceback only for our own faults."""
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    warnings.showwarning = lambda message, *_, **__: Display(is_first_rank).warn(str(message))
    launch = detect_launch(os.environ)
    where = f" on rank {launch.rank}" if launch.size != 1 else ""
    try:
        yield
    except DgpeError as error:
        if not error.on_all_ranks:
            print(f"error{where}: {error}", file=sys.stderr)
            _exit(error.exit_status)
        if is_first_rank():
            print(f"error: {error}", file=sys.stderr)
        end_job(error.exit_status)
    except Exception as error:
        if isinstance(error, OSError):
            print(f"error{where}: {error}", file=sys.stderr)
        elif isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
            print(
                f"error{where}: out of memory. Lower sampling.walkers, ansatz.width or refine.max_points.",
                file=sys.stderr,
            )
        else:
            print(f"unexpected failure{where}:\n{traceback.format_exc()}", file=sys.stderr)
        _exit(1)
