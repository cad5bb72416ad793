"""Compilation: its options, and doing it in the background, so that a run can answer a signal meanwhile."""

from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding
from jax.stages import Compiled, Lowered, Wrapped

from dgpe.arrays import Array
from dgpe.parallel.devices import programs
from dgpe.parallel.devices.shared_compiling import SharedCompilation, can_share
from dgpe.parallel.launch.launcher import own_cores
from dgpe.parallel.launch.xla_flags import xla_flags
from dgpe.parallel.ranks import gather_numbers

CompilerOptions = dict[str, Any]  # XLA also takes integers, which JAX's annotation leaves out

# Of XLA's library fusions, only single products help the short, wide arrays of the network.
_CPU_OPTIONS: CompilerOptions = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 2,
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
# On a CPU, compilation takes as long as a small solve. This shortens it by a third, and slows the program by a quarter.
_QUICK_OPTIONS: CompilerOptions = {"xla_cpu_use_fusion_emitters": False}

# Where each core is a device, further threads only get in each other's way.
_SERIAL_OPTIONS: CompilerOptions = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}

# XLA would leave a run of fewer than five kernels out of its CUDA graphs, such as that between two all-reduces.
_GPU_OPTIONS: CompilerOptions = {"xla_gpu_graph_min_graph_size": 1}
# A loop or a branch outside a graph makes the GPU wait for its host. But NCCL's collectives cannot be inside one.
_ONE_GPU_OPTIONS: CompilerOptions = {
    "xla_gpu_enable_command_buffer": "FUSION,CUBLAS,CUBLASLT,CUSTOM_CALL,CONDITIONAL,WHILE"
}
# XLA fails to tile some products into which it has fused a concatenation. cuBLAS takes any, and serves large ones well.
_UNFUSED_OPTIONS: CompilerOptions = {"xla_gpu_enable_triton_gemm": False}

BY_CONTENT = "by content"  # an identity for a program that is traced each time, and then looked up by its text

_WORK_OF_ONE_THREAD = 2**12  # matrices times the cube of their size, well below that at which JAX splits a batch
# cuSOLVER takes about 1000 numbers of workspace for each matrix of a batch, and overflows near two million matrices.
_MOST_MATRICES = 2**15

_KEPT_IN_MEMORY = 32
_recent: dict[str, "Future[Compiled]"] = {}


def compile_later(
    jitted: Wrapped, *arguments: Any, heavy: bool = False, identity: Hashable = None, fuses_products: bool = True
) -> "Future[Compiled]":
    """Trace a function now, in this thread and so with its JAX settings, and compile it in another.

    Args:
        arguments: Trees of arrays, or of their shapes.
        heavy: Whether the program will run long enough to repay a slower compilation.
        identity: Something whose repr tells all that the function depends on besides its arguments. With it, the
            program is kept on disk, and never traced again.
        fuses_products: Whether a GPU may merge matrix products with the work around them.
    """
    leaves, structure = jax.tree.flatten(arguments)
    placed = [leaf.sharding for leaf in leaves if isinstance(getattr(leaf, "sharding", None), NamedSharding)]
    devices = list(placed[0].mesh.devices.flat) if placed else jax.local_devices()[:1]
    spans_ranks = bool(placed) and not placed[0].is_fully_addressable
    options = compiler_options(devices, heavy, threads=len(devices) == 1 or spans_ranks, fuses_products=fuses_products)
    if identity is None and not spans_ranks:
        return _pool().submit(jitted.lower(*arguments).compile, options)

    lowered = cache(lambda: jitted.lower(*arguments))
    shapes = [(np.shape(leaf), str(getattr(leaf, "dtype", type(leaf)))) for leaf in leaves]
    description = (lowered().as_text() if identity in (None, BY_CONTENT) else identity, str(structure), shapes)
    hardware = [(device.id, device.process_index, device.device_kind) for device in devices]
    name = programs.program_name(repr([description, options, hardware]))
    future = _recent.pop(name, None)
    if future is None and (stored := programs.load(name, devices)):
        future = Future()
        future.set_result(stored)
    another_rank_lacks_it = spans_ranks and not gather_numbers(future is not None).all()
    if future is None or another_rank_lacks_it:
        if spans_ranks and identity not in (None, BY_CONTENT) and can_share(devices):
            make = partial(_compile_and_store, lowered(), options, name)
            future = SharedCompilation(make, name, devices, _pool()).future
        else:
            future = _pool().submit(_compile_and_store, lowered(), options, name)
    _recent[name] = future
    for old in list(_recent)[:-_KEPT_IN_MEMORY]:
        del _recent[old]
    return future


def _compile_and_store(lowered: Lowered, options: CompilerOptions, name: str) -> Compiled:
    with programs.outside_jax_cache() as is_outside:
        program = lowered.compile(options)
    if is_outside and programs.cache_folder() and (content := programs.serialised(program)):
        programs.store(name, content)
    return program


@cache
def _pool() -> ThreadPoolExecutor:
    """On GPUs the ranks tune a program together, so all must compile in the same order."""
    return ThreadPoolExecutor(min(own_cores(), 4) if jax.default_backend() == "cpu" else 1)


def compiler_options(
    devices: Sequence[jax.Device], heavy: bool, threads: bool, fuses_products: bool
) -> CompilerOptions:
    """Choose XLA's options for a program on these devices, which is `heavy` if it runs long, and may use `threads`."""
    unwanted = [*(_QUICK_OPTIONS if heavy else ()), *(_SERIAL_OPTIONS if threads else ())]
    unwanted += _ONE_GPU_OPTIONS if len(devices) > 1 else ()
    unwanted += _UNFUSED_OPTIONS if fuses_products else ()
    known = _known_options(devices[0].platform == "cpu")
    return {name: value for name, value in known.items() if name not in unwanted}


@cache
def _known_options(is_cpu: bool) -> CompilerOptions:
    """Find the tuning options that this version of XLA knows, and that XLA_FLAGS does not set."""
    flags = xla_flags()
    wanted = (
        _CPU_OPTIONS | _QUICK_OPTIONS | _SERIAL_OPTIONS
        if is_cpu
        else _GPU_OPTIONS | _ONE_GPU_OPTIONS | _UNFUSED_OPTIONS
    )
    options = {name: value for name, value in wanted.items() if name not in flags}
    while options:
        try:
            jax.jit(lambda x: x).lower(0.0).compile(options)
            break
        except jax.errors.JaxRuntimeError as error:
            unknown = [name for name in options if name in str(error)] or options
            options = {name: value for name, value in options.items() if name not in unknown}
    return options


def for_each_matrix(function: Callable[..., Array], matrices: Array, *others: Array) -> Array:
    """Apply a function that factorises a matrix to each of a stack, with its rows of any other arrays.

    A CPU takes few at once. JAX would hand a large batch to its threads and wait, for ever if each device does so.
    """

    def in_batches(most: int, *stacks: Array) -> Array:
        if len(matrices) <= most:
            return jax.vmap(function)(*stacks)
        return jax.lax.map(lambda arguments: function(*arguments), stacks, batch_size=most)

    on_cpu = partial(in_batches, max(1, _WORK_OF_ONE_THREAD // matrices.shape[-1] ** 3))
    return jax.lax.platform_dependent(matrices, *others, cpu=on_cpu, default=partial(in_batches, _MOST_MATRICES))


@jax.custom_jvp
def computed_once(array: Array) -> Array:
    """Return the array, held in memory. XLA would otherwise redo its whole computation inside each of its uses.

    On a CPU it does so across a barrier too, but not across a loop, even one that never turns.
    """

    def idle_loop(array: Array) -> Array:
        return jax.lax.while_loop(lambda array: array.ravel()[0] == 1e30, lambda array: array / 2, array)

    if not array.size:
        return array
    return jax.lax.platform_dependent(array, cpu=idle_loop, default=jax.lax.optimization_barrier)


@computed_once.defjvp
def _change_of_computed(arrays: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    """A loop cannot be transposed, so the change passes as it is."""
    return computed_once(*arrays), changes[0]
