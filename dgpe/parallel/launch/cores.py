"""A CPU device for each core, unless the user has chosen. XLA's own threads do little for narrow products."""

import sys
from contextlib import suppress
from typing import Any

from dgpe.parallel.launch.launcher import own_cores
from dgpe.parallel.launch.xla_flags import xla_flags
from dgpe.parallel.process import forking
from dgpe.parallel.ranks import process_count

_made: list[int] = []


def make_cpu_devices(least: int = 1) -> None:
    """Give JAX a CPU device for each core, and at least so many.

    This has no effect once JAX has started, or among several ranks.
    """
    import jax

    forking.claim(forking.JAX)
    chosen = jax.config.values["jax_num_cpu_devices"] > 0 or "device_count" in xla_flags()
    if not chosen and process_count() == 1:
        with suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", count := max(own_cores(), least))
            _made.append(count)


def are_cores() -> bool:
    """Tell whether the devices are those of `make_cpu_devices`."""
    return bool(_made) and sys.modules["jax"].default_backend() == "cpu"


def own_devices(cores: int) -> list[Any]:
    """Return this many devices if they are cores, and otherwise all."""
    import jax

    return jax.local_devices()[: cores if are_cores() else None]
