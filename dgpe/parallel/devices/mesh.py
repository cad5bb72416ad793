"""The one-axis device mesh, and the reductions and chunking used inside `shard_map`."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike, DTypeLike

from dgpe.parallel.process import forking
from dgpe.parallel.process.caller_settings import jax_defaults

AXIS = "devices"
SHARDED = PartitionSpec(AXIS)
COLUMNS = PartitionSpec(None, AXIS)
REPLICATED = PartitionSpec()

Tree = TypeVar("Tree")  # of arrays
Result = TypeVar("Result")
# How a function's arguments or results are split: one PartitionSpec for all, or a tuple with those of each.
Specs = PartitionSpec | tuple


@contextmanager
def numerics() -> Iterator[None]:
    """Give JAX the settings that the solver needs, for the duration of a block.

    float64 is always available, since potentials and statistics use it. TF32 products have three digits: too few.
    """
    forking.claim(forking.JAX)
    with jax.enable_x64(True), jax.default_matmul_precision("highest"), jax_defaults():
        yield


def make_mesh(devices: Sequence[jax.Device] | None = None) -> Mesh:
    """Arrange these devices, or those of all ranks, along one axis."""
    return Mesh(np.array(jax.devices() if devices is None else devices), (AXIS,))


def mesh_of_ids(ids: Sequence[int]) -> Mesh:
    """Rebuild a mesh from its `device_ids`, which unlike the devices can be sent to another rank."""
    by_id = {device.id: device for device in jax.devices()}
    return make_mesh([by_id[number] for number in ids])


def over_devices(
    function: Callable[..., Result], mesh: Mesh, in_specs: Specs, out_specs: Specs
) -> Callable[..., Result]:
    """Map a function over each device's shard. With `check_vma` off, JAX adds no implicit sum to a gradient."""
    return jax.shard_map(function, mesh=mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False)


def sharded_shape(mesh: Mesh, spec: PartitionSpec, dtype: DTypeLike, *sizes: int) -> Any:
    """Describe an array that another program will give, for compiling the one that takes it."""
    return jax.ShapeDtypeStruct(sizes, dtype, sharding=NamedSharding(mesh, spec))


def place(array: ArrayLike, mesh: Mesh, spec: PartitionSpec = REPLICATED) -> jax.Array:
    """Put an array, which every process holds whole, on the devices."""
    array = np.asarray(array)
    return jax.make_array_from_callback(array.shape, NamedSharding(mesh, spec), lambda index: array[index])


def replicated(mesh: Mesh, *trees: Any) -> Any:
    """Put a copy of each tree on every device."""
    return jax.tree.map(lambda array: place(array, mesh), trees)


def all_reduce(tree: Tree) -> Tree:
    """Sum a tree over all devices, in one collective."""
    packed, unpack = ravel_pytree(tree)
    return unpack(lax.psum(packed, AXIS))


@dataclass(frozen=True)
class Layout:
    """How `count` points are spread over devices and, on each, over chunks. Padding fills the last places."""

    count: int
    devices: int
    max_chunk: int

    @property
    def chunks(self) -> int:
        """The number of chunks on each device."""
        return -(-self.count // (self.devices * self.max_chunk))

    @property
    def per_device(self) -> int:
        """The number of points on each device, with the padding."""
        return self.chunks * -(-self.count // (self.devices * self.chunks))

    def indices(self) -> Array:
        """Return the global numbers of this device's points. Random numbers hang on these, not on the device."""
        return (lax.axis_index(AXIS) * self.per_device + jnp.arange(self.per_device)).astype(jnp.uint32)

    def map(self, function: Callable[..., Result], *arrays: Any, axis: int = 0) -> Result:
        """Apply, chunk by chunk, a function that treats the points independently.

        They lie along the first or the last `axis`.
        """
        if self.chunks == 1:
            return function(*arrays)

        def joined(result: Array) -> Array:
            if axis == 0:
                return result.reshape(-1, *result.shape[2:])
            return jnp.moveaxis(result, 0, -2).reshape(*result.shape[1:-1], -1)

        return jax.tree.map(joined, lax.map(lambda chunk: function(*chunk), _split(arrays, self.chunks, axis)))

    def sum(self, function: Callable[..., Result], *arrays: Any) -> Result:
        """Apply, chunk by chunk, a function that sums over the points, which lie along the last axis."""
        return sum_in_chunks(function, self.per_device // self.chunks, *arrays)


def sum_in_chunks(function: Callable[..., Result], most: int, *arrays: Any) -> Result:
    """Sum a function over chunks of at most `most` points, which lie along the last axis."""
    if jax.tree.leaves(arrays)[0].shape[-1] <= most:
        return function(*arrays)
    return sum_over(function, *in_chunks(most, *arrays))


def filled_up(count: int, *arrays: Any) -> Any:
    """Add so many points to the last axis of some trees: copies in the first, and else zeros, which add nothing."""

    def padded(tree: Tree, mode: str) -> Tree:
        return jax.tree.map(lambda array: jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, count)], mode), tree)

    return (padded(arrays[0], "edge"), *padded(arrays[1:], "constant")) if count else arrays


def in_chunks(most: int, *arrays: Any) -> Any:
    """Split the last axis of some trees into chunks of at most `most` points, along a new first axis.

    The last chunk is `filled_up`.
    """
    size = jax.tree.leaves(arrays)[0].shape[-1]
    count = -(-size // most)
    padding = count * min(most, 16 * -(-size // (16 * count))) - size  # 16 points fill a vector register
    return _split(filled_up(padding, *arrays), count, -1)


def sum_over(function: Callable[..., Result], *chunks: Any) -> Result:
    """Sum a function over the first axis of its arguments, in a loop."""
    function = jax.jit(function)  # so that it is traced once
    shapes = jax.eval_shape(function, *jax.tree.map(lambda array: array[0], chunks))
    zeros = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    return lax.scan(lambda total, chunk: (jax.tree.map(jnp.add, total, function(*chunk)), None), zeros, chunks)[0]


def _split(arrays: Tree, count: int, axis: int) -> Tree:
    if axis == 0:
        return jax.tree.map(lambda array: array.reshape(count, -1, *array.shape[1:]), arrays)
    return jax.tree.map(lambda array: jnp.moveaxis(array.reshape(*array.shape[:-1], count, -1), -2, 0), arrays)
