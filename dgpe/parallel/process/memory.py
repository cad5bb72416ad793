"""How much memory a process and a device may use, and what becomes of the memory that a process frees."""

import ctypes
import os
import platform
import re
import socket
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

import psutil

from dgpe.parallel.ranks import gather_objects, process_count

_PROCESS_FILES = Path("/proc/self")

# The options of glibc's mallopt.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_MMAP_MAX = -4
_KEEP_SMALL_ARRAYS = {_M_TRIM_THRESHOLD: 2**28, _M_MMAP_THRESHOLD: 2**25}
_KEEP_ALL_ARRAYS = {_M_TRIM_THRESHOLD: -1, _M_MMAP_MAX: 0}

_agreed_device_memory: list[float] = []


def host_memory() -> int:
    """Return the bytes that this job may use on this host: the machine's, or less under a cgroup or SLURM."""
    return min(psutil.virtual_memory().total, *_slurm_limits(os.environ), *_cgroup_limits(), 2**63)


def _slurm_limits(environment: Mapping[str, str]) -> Iterator[int]:
    """SLURM gives megabytes for the node, or for each of the job's CPUs or GPUs on it. Zero means all."""

    def number(name: str) -> int:
        digits = re.match(r"\d+", environment.get(name, ""))  # as in "8(x2),4"
        return int(digits[0]) if digits else 0

    tasks = number("SLURM_NTASKS_PER_NODE") or 1
    cpus = number("SLURM_CPUS_ON_NODE") or number("SLURM_JOB_CPUS_PER_NODE") or tasks * number("SLURM_CPUS_PER_TASK")
    megabytes = (
        number("SLURM_MEM_PER_NODE"),
        number("SLURM_MEM_PER_CPU") * (cpus or tasks),
        number("SLURM_MEM_PER_GPU") * number("SLURM_GPUS_ON_NODE"),
    )
    return (limit * 2**20 for limit in megabytes if limit)


def _cgroup_limits() -> Iterator[int]:
    """Yield the limit of this process's control group and of each above it, in either version of cgroups."""
    for mount, folder, name in _memory_cgroups():
        for group in (folder, *folder.parents):
            with suppress(OSError, ValueError):  # there is no such file, or it says "max"
                yield int((mount / group / name).read_text())


def _memory_cgroups() -> Iterator[tuple[Path, Path, str]]:
    """Yield each mount of the memory controller, this process's folder in it, and the name of the limit's file."""
    try:
        memberships = [line.split(":", 2) for line in (_PROCESS_FILES / "cgroup").read_text().splitlines()]
        mounts = [line.split() for line in (_PROCESS_FILES / "mountinfo").read_text().splitlines()]
    except OSError:
        return
    for _, _, _, mounted_group, mount, *_, file_system, _, options in mounts:
        for _, controllers, group in memberships:
            is_version_2 = file_system == "cgroup2" and not controllers
            is_version_1 = file_system == "cgroup" and "memory" in options.split(",") and "memory" in controllers
            if is_version_1 or is_version_2:
                is_below = Path(group).is_relative_to(mounted_group)  # a container may see only its own group
                folder = Path(group).relative_to(mounted_group) if is_below else Path()
                yield Path(mount), folder, "memory.max" if is_version_2 else "memory.limit_in_bytes"


def keep_freed_memory(of_any_size: bool = False) -> None:
    """Let glibc reuse the memory of NumPy's temporaries, where it would return it and fault it in again.

    That holds for the whole process, so only dgpe's own processes ask for it.

    Args:
        of_any_size: Whether to return nothing, for work that frees and allocates gigabytes in every step. A virtual
            machine can take seconds to get one back. Other threads cannot use what is kept: see `return_freed_memory`.
    """
    if platform.libc_ver()[0] == "glibc":
        for option, value in (_KEEP_ALL_ARRAYS if of_any_size else _KEEP_SMALL_ARRAYS).items():
            ctypes.CDLL(None).mallopt(option, value)


def return_freed_memory() -> None:
    """Give the system what glibc has kept, before the work moves to other threads, such as XLA's or Orbax's."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def _own_device_memory(ranks_on_host: int) -> float:
    import jax

    statistics = jax.local_devices()[0].memory_stats() or {}
    return statistics.get("bytes_limit") or host_memory() / (jax.local_device_count() * ranks_on_host)


def agree_on_memory() -> None:
    """Let the ranks find their smallest device, so that any one of them can later ask for it alone."""
    if process_count() > 1:
        ranks_on_host = gather_objects(socket.gethostname()).count(socket.gethostname())
        _agreed_device_memory[:] = [min(gather_objects(_own_device_memory(ranks_on_host)))]


def device_memory() -> float:
    """Return the bytes of the smallest device. CPU devices share out their host's."""
    return _agreed_device_memory[0] if _agreed_device_memory else _own_device_memory(1)
