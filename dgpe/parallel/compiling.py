"""Compilation in the background, so that a run can answer a signal meanwhile."""

import os
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import jax

# On a CPU, compilation takes as long as a small solve. The first three options halve it at no cost in speed; the
# last turns off library fusions, which slow the tall, thin products of the Gram operator down.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 2,
    "xla_cpu_experimental_ynn_fusion_type": "",
}


def compile_later(jitted: Any, *arguments: Any) -> "Future[Any]":
    """Trace now, in this thread and so with its JAX settings, and compile in another."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(jitted.lower(*arguments).compile, compiler_options())
    pool.shutdown(wait=False)
    return future


@cache
def compiler_options() -> dict[str, Any]:
    """The tuning options that this version of XLA knows, and that XLA_FLAGS does not set."""
    if jax.default_backend() != "cpu":
        return {}
    options = {name: value for name, value in _CPU_OPTIONS.items() if name not in os.environ.get("XLA_FLAGS", "")}
    while options:
        try:
            jax.jit(lambda x: x).lower(0.0).compile(options)
            break
        except jax.errors.JaxRuntimeError as error:
            unknown = [name for name in options if name in str(error)] or options
            options = {name: value for name, value in options.items() if name not in unknown}
    return options


def use_persistent_cache() -> None:
    """Keep compiled programs in the user's cache folder, unless JAX has been given one."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dgpe"
            folder.mkdir(parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
