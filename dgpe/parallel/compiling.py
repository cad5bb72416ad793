"""Compilation: its options, and doing it in the background, so that a run can answer a signal meanwhile."""

import os
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any

import jax

from dgpe.parallel import programs

# Of XLA's library fusions, only single products help the short, wide arrays of the network.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 2,
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
# On a CPU, compilation takes as long as a small solve. This shortens it by a third, and slows the program by a quarter.
_QUICK_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}


def compile_later(jitted: Any, *arguments: Any, heavy: bool = False) -> "Future[Any]":
    """Trace now, in this thread and so with its JAX settings, and compile in another.

    A `heavy` program will run long enough to repay a slower compilation.
    """
    lowered, options, pool = jitted.lower(*arguments), compiler_options(heavy), ThreadPoolExecutor(1)
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    placed = [array.sharding.mesh for array in arrays if not array.is_fully_addressable]  # type: ignore[attr-defined]
    # A single process has JAX's own cache, and a program for one device needs no agreement.
    shared = bool(placed)
    path = programs.program_file(lowered.as_text(), options) if shared else None
    found = programs.load(path, lowered, list(placed[0].devices.flat)) if shared else None

    def compiled() -> Any:
        program = lowered.compile(options)
        programs.store(path, program)
        return program

    future = pool.submit((lambda: found) if found else compiled)
    pool.shutdown(wait=False)
    return future


def compiler_options(heavy: bool) -> dict[str, Any]:
    return {name: value for name, value in _known_options().items() if not (heavy and name in _QUICK_OPTIONS)}


@cache
def _known_options() -> dict[str, Any]:
    """The tuning options that this version of XLA knows, and that XLA_FLAGS does not set."""
    if jax.default_backend() != "cpu":
        return {}
    flags = os.environ.get("XLA_FLAGS", "")
    options = {name: value for name, value in (_CPU_OPTIONS | _QUICK_OPTIONS).items() if name not in flags}
    while options:
        try:
            jax.jit(lambda x: x).lower(0.0).compile(options)
            break
        except jax.errors.JaxRuntimeError as error:
            unknown = [name for name in options if name in str(error)] or options
            options = {name: value for name, value in options.items() if name not in unknown}
    return options


def computed_once(array: jax.Array) -> jax.Array:
    """The array, held in memory. XLA would otherwise redo its whole computation inside each of its uses.

    On a CPU it does so across a barrier too, but not across a loop, even one that never turns.
    """

    def idle_loop(array: jax.Array) -> jax.Array:
        return jax.lax.while_loop(lambda array: array.ravel()[0] == 1e30, lambda array: array / 2, array)

    if not array.size:
        return array
    return jax.lax.platform_dependent(array, cpu=idle_loop, default=jax.lax.optimization_barrier)
