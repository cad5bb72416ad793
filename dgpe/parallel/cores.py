"""A CPU device for each core, unless the user has chosen. XLA's own threads do little for narrow products."""

import os
import platform
import sys
from contextlib import suppress
from importlib.util import find_spec
from typing import Any

from dgpe.parallel.launcher import own_cores
from dgpe.parallel.ranks import process_count

_LLVM_OPTIONS = (
    *("xla_cpu_disable_loop_unrolling", "xla_cpu_disable_slp_vectorizer", "-fast-isel", "-disable-lsr"),
    *("-force-vector-interleave=1", "-enable-epilogue-vectorization=false", "-enable-misched=false"),
)

_made: list[int] = []


def make_cpu_devices(least: int = 1) -> None:
    """It has no effect once JAX has started its devices, or among several ranks."""
    import jax

    _compile_quickly()
    chosen = jax.config.values["jax_num_cpu_devices"] > 0 or "device_count" in os.environ.get("XLA_FLAGS", "")
    if not chosen and process_count() == 1:
        with suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", count := max(own_cores(), least))
            _made.append(count)


def _compile_quickly() -> None:
    """The options spare a quarter of a CPU's compile time. XLA takes them for a whole process only."""
    flags, has_gpus = (
        os.environ.get("XLA_FLAGS", ""),
        find_spec("jax_plugins") and os.environ.get("JAX_PLATFORMS") != "cpu",
    )
    if "xla_backend_" not in flags and not has_gpus and platform.machine() == "x86_64":
        os.environ["XLA_FLAGS"] = f"{flags} --xla_backend_extra_options={','.join(_LLVM_OPTIONS)}".strip()


def are_cores() -> bool:
    """Whether the devices are those of `make_cpu_devices`."""
    return bool(_made) and sys.modules["jax"].default_backend() == "cpu"


def own_devices(cores: int) -> list[Any]:
    """That many, if they are cores, and otherwise all."""
    import jax

    return jax.local_devices()[: cores if are_cores() else None]
