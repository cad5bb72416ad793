"""Compilation in the background, so that a run can answer a signal meanwhile."""

import os
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import jax

# XLA's library fusions on the CPU slow the tall, thin products of the Gram operator down.
_CPU_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": ""}


def compile_later(jitted: Any, *arguments: Any) -> "Future[Any]":
    """Trace now, in this thread and so with its JAX settings, and compile in another."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(jitted.lower(*arguments).compile, compiler_options())
    pool.shutdown(wait=False)
    return future


@cache
def compiler_options() -> dict[str, Any]:
    """The tuning options that this version of XLA knows."""
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda x: x).lower(0.0).compile(_CPU_OPTIONS)
    except jax.errors.JaxRuntimeError:
        return {}
    return _CPU_OPTIONS


def use_persistent_cache() -> None:
    """Keep compiled programs in the user's cache folder, unless JAX has been given one."""
    if jax.config.jax_compilation_cache_dir is None:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dgpe"
            folder.mkdir(parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
