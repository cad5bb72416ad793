"""The grid in JAX, with each device holding a slab of every field.

Zeros pad the split axis to a multiple of the devices, so the grid does not depend on their number. A transform along
the split axis is a local one between two all-to-all exchanges, and nothing is ever gathered.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from functools import reduce
from threading import Lock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled

from dgpe.arrays import Array
from dgpe.grid.discretisation.axis import cut, padded
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.space import Arguments, Consumed, Output, Space, Tree
from dgpe.parallel.blocks import Blocks, StoredBlocks
from dgpe.parallel.devices.compiling import BY_CONTENT, compile_later
from dgpe.parallel.devices.mesh import AXIS, REPLICATED, make_mesh, numerics, over_devices
from dgpe.parallel.process.threads import side_by_side

_COMPILING = Lock()  # so that two threads do not compile one program twice
FIELD = PartitionSpec(None, AXIS)
TRANSPOSED = PartitionSpec(None, None, AXIS)
# Those of cos x and of sin(x)/x in x², from the highest power down. They have all digits for |x| ≤ π/2.
_SERIES = [[(-1) ** n / math.factorial(2 * n + first) for n in range(10, -1, -1)] for first in (0, 1)]


def _as_array(leaf: Array | float) -> Array:
    return leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)


def _layout_of(leaf: Array) -> PartitionSpec:
    """Fields say how they are split. Anything else is small, and goes to every device."""
    sharding = getattr(leaf, "sharding", None)
    return sharding.spec if isinstance(sharding, NamedSharding) else REPLICATED


class ShardedSpace(Space):
    """Fields in slabs, over the devices of a mesh."""

    def __init__(self, basis: Basis, mesh: Mesh, is_serial: bool = False) -> None:
        super().__init__(basis, jnp)
        self.mesh = mesh
        self.is_serial = is_serial

    @classmethod
    def on(cls, basis: Basis, mesh: Mesh, is_serial: bool) -> "ShardedSpace":
        """Use all devices of the run's mesh or, for a descent that `is_serial`, the first one of this rank."""
        return cls(basis, make_mesh(mesh.local_devices[:1]) if is_serial else mesh, is_serial)

    @property
    def _is_on_cpus(self) -> bool:
        return self.mesh.devices.flat[0].platform == "cpu"

    @property
    def is_bound_by_arithmetic(self) -> bool:
        return self._is_on_cpus and len(self.axes) > 1

    def like(self, basis: Basis) -> Space:
        return ShardedSpace(basis, self.mesh, self.is_serial)

    def compile(self, program: Callable[..., Output], arguments: tuple) -> "Future[Compiled]":
        """Map a program over the slabs, for arguments that are laid out like these. It is kept on disk."""
        mapped = over_devices(program, self.mesh, jax.tree.map(_layout_of, arguments), (FIELD, REPLICATED))
        consumed = [index for index, argument in enumerate(arguments) if isinstance(argument, Consumed)]
        jitted = jax.jit(mapped, donate_argnums=consumed)
        return compile_later(jitted, *arguments, heavy=True, identity=BY_CONTENT, fuses_products=False)

    def compiled(self, program: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
        by_kind: dict[Hashable, Compiled] = {}

        def call(*arguments: Arguments.args, **_: Arguments.kwargs) -> Output:
            with numerics():
                arguments = jax.tree.map(_as_array, arguments)
                leaves, structure = jax.tree.flatten(arguments)
                kind = (structure, *((leaf.shape, leaf.dtype) for leaf in leaves))
                with _COMPILING:
                    if kind not in by_kind:
                        by_kind[kind] = self.compile(program, arguments).result()
                return by_kind[kind](*arguments)

        return call

    def awaited(self, output: Output) -> Output:
        """Waiting for the fields too keeps the next program's buffers from being allocated beside this one's."""
        fields, numbers = output  # type: ignore[misc]
        return jax.block_until_ready(fields), jax.device_get(numbers)  # type: ignore[has-type, return-value]

    def launch_all(self, launches: Sequence[Callable[[], Output]]) -> list[Output]:
        """Over several devices the order of the collectives must be the same on all."""
        if self.mesh.size > 1 or not self._is_on_cpus:
            return [launch() for launch in launches]
        return side_by_side([lambda one=one: jax.block_until_ready(one()) for one in launches], self.basis.size)  # type: ignore[misc]

    def share(self, size: int) -> int:
        """Return how many of the entries along a split axis each device has."""
        return -(-size // self.mesh.size)

    def build(self, rows: Callable[[slice], np.ndarray], second_size: int | None = None) -> Array:
        along, layout = (1, FIELD) if second_size is None else (2, TRANSPOSED)
        size = second_size or self.basis.shape[0]
        share = self.share(size)
        slabs = []
        with numerics():
            for number, device in enumerate(self.mesh.devices.flat):
                if device.process_index != jax.process_index():
                    continue
                start = min(number * share, size)
                stop = min((number + 1) * share, size)
                # A slab of padding alone still takes its shape and its type from one row.
                slab = cut(rows(slice(min(start, size - 1), stop)), along, 0, stop - start)
                slabs.append(jax.device_put(padded(np, slab, along, 0, share - slab.shape[along]), device))
            shape = list(slabs[0].shape)
            shape[along] *= self.mesh.size
            return jax.make_array_from_single_device_arrays(tuple(shape), NamedSharding(self.mesh, layout), slabs)

    def adopt(self, stored: Array | StoredBlocks) -> Array:
        is_here = isinstance(stored, jax.Array) and stored.sharding.device_set == set(self.mesh.devices.flat)
        return stored if is_here else super().adopt(stored)  # type: ignore[return-value]

    def store(self, field: Array) -> np.ndarray | Blocks:
        if not isinstance(field, jax.Array) or self.is_serial:
            return np.asarray(field)
        rows = self.basis.shape[0]
        shards = {shard.index[1].start or 0: shard for shard in field.addressable_shards}
        own = {start: np.asarray(shard.data)[:, : rows - start] for start, shard in shards.items() if start < rows}
        return Blocks((field.shape[0], *self.basis.shape), own)

    def total(self, shares: Tree) -> Tree:
        return lax.psum(shares, AXIS)

    def _exchanged(self, field: Array, split: int, join: int, joined_size: int) -> Array:
        if self.mesh.size == 1:
            return field
        field = padded(jnp, field, split, 0, -field.shape[split] % self.mesh.size)
        return cut(lax.all_to_all(field, AXIS, split, join, tiled=True), join, 0, joined_size)

    def transposed(self, field: Array) -> Array:
        return self._exchanged(field, 2, 1, self.basis.shape[0])

    def untransposed(self, field: Array, second_size: int | None = None) -> Array:
        return field if self.mesh.size == 1 else self._exchanged(field, 1, 2, second_size or self.basis.shape[1])

    def cosine_and_sine(self, angle: Array) -> tuple[Array, Array]:
        """On a CPU, XLA calls a library for each sine in double precision, but turns a polynomial into vector code."""
        if not self._is_on_cpus:
            return super().cosine_and_sine(angle)
        half_turns = jnp.round(angle / np.pi)
        rest = angle - np.pi * half_turns
        sign = 1 - 2 * (half_turns - 2 * jnp.floor(half_turns / 2))
        cosine, sine_over_angle = (reduce(lambda value, one: value * rest**2 + one, series) for series in _SERIES)
        return sign * cosine, sign * rest * sine_over_angle

    def own_entries(self, array: Array, along: int) -> Array:
        share = self.share(array.shape[along])
        whole = padded(jnp, jnp.asarray(array), along, 0, -array.shape[along] % self.mesh.size)
        return lax.dynamic_slice_in_dim(whole, lax.axis_index(AXIS) * share, share, along)

    def spread(self, entries: Array, size: int) -> Array:
        share = entries.shape[-1]
        whole = jnp.zeros((*entries.shape[:-1], share * self.mesh.size), entries.dtype)
        return lax.dynamic_update_slice_in_dim(whole, entries, lax.axis_index(AXIS) * share, -1)[..., :size]
