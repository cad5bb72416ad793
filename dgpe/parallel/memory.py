"""How much memory a process and a device may use."""

import os
from functools import cache

import psutil

from dgpe.parallel.ranks import gather_objects


def host_memory() -> int:
    """The machine's, or less if SLURM has given this job less."""
    megabytes = os.environ.get("SLURM_MEM_PER_NODE", "")
    total = psutil.virtual_memory().total
    return min(total, int(megabytes) * 2**20) if megabytes.isdigit() and int(megabytes) else total


def own_device_memory(ranks_on_host: int = 1) -> float:
    import jax

    statistics = jax.local_devices()[0].memory_stats() or {}
    return statistics.get("bytes_limit") or host_memory() / (jax.local_device_count() * ranks_on_host)


@cache
def device_memory() -> float:
    """That of the smallest device. All ranks must call this together."""
    hosts = gather_objects(os.uname().nodename)
    return min(gather_objects(own_device_memory(hosts.count(os.uname().nodename))))
