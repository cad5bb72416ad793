"""The grid in JAX, with each device holding a slab of every field.

Zeros pad the split axis to a multiple of the devices, so the grid does not depend on their number. A transform along
the split axis is a local one between two all-to-all exchanges, and nothing is ever gathered.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from dgpe.grid.axis import cut, padded
from dgpe.grid.basis import Basis
from dgpe.grid.space import Program, Space
from dgpe.parallel.blocks import Blocks
from dgpe.parallel.mesh import AXIS, REPLICATED, numerics, over_devices

FIELD, TRANSPOSED = PartitionSpec(None, AXIS), PartitionSpec(None, None, AXIS)


class ShardedSpace(Space):
    xp = jnp

    def __init__(self, basis: Basis, mesh: Any) -> None:
        super().__init__(basis)
        self.mesh = mesh

    def like(self, basis: Basis) -> Space:
        return ShardedSpace(basis, self.mesh)

    def jitted(self, program: Program) -> Any:
        mapped = over_devices(program, self.mesh, (FIELD, TRANSPOSED, FIELD, REPLICATED), (FIELD, REPLICATED))
        return jax.jit(mapped)

    def compiled(self, program: Program) -> Program:
        jitted = self.jitted(program)

        def call(*arguments: Any) -> tuple[Any, Any]:
            with numerics():
                fields, numbers = jitted(*arguments)
                # Waiting keeps one program's buffers from being allocated beside the last one's.
                return jax.block_until_ready(fields), jax.device_get(numbers)

        return call

    def share(self, size: int) -> int:
        """Of the entries along a split axis, for each device."""
        return -(-size // self.mesh.size)

    def build(self, part: Callable[[slice], np.ndarray], size: int | None = None) -> Any:
        along, spec, size = (1, FIELD, self.basis.shape[0]) if size is None else (2, TRANSPOSED, size)
        share, slabs = self.share(size), []
        with numerics():
            for number, device in enumerate(self.mesh.devices.flat):
                if device.process_index == jax.process_index():
                    start, stop = min(number * share, size), min((number + 1) * share, size)
                    slab = cut(part(slice(min(start, size - 1), stop)), along, 0, stop - start)
                    slabs.append(jax.device_put(padded(np, slab, along, 0, share - slab.shape[along]), device))
            shape = tuple(n * self.mesh.size if index == along else n for index, n in enumerate(slabs[0].shape))
            return jax.make_array_from_single_device_arrays(shape, NamedSharding(self.mesh, spec), slabs)

    def adopt(self, stored: Any) -> Any:
        return stored if isinstance(stored, jax.Array) else super().adopt(stored)

    def store(self, field: Any) -> Blocks:
        rows = self.basis.shape[0]
        starts = {shard.index[1].start or 0: shard for shard in field.addressable_shards}
        own = {start: np.asarray(shard.data)[:, : rows - start] for start, shard in starts.items() if start < rows}
        return Blocks((len(field), *self.basis.shape), own)

    def total(self, numbers: Any) -> Any:
        return lax.psum(numbers, AXIS)

    def _exchanged(self, field: Any, split: int, join: int, size: int) -> Any:
        if self.mesh.size == 1:
            return field
        field = padded(jnp, field, split, 0, -field.shape[split] % self.mesh.size)
        return cut(lax.all_to_all(field, AXIS, split, join, tiled=True), join, 0, size)

    def transposed(self, field: Any) -> Any:
        return self._exchanged(field, 2, 1, self.basis.shape[0])

    def untransposed(self, field: Any, second: tuple[int, ...] = ()) -> Any:
        return self._exchanged(field, 1, 2, (second or self.basis.shape[1:])[0])

    def own(self, array: Any, along: int) -> Any:
        share = self.share(array.shape[along])
        whole = padded(jnp, jnp.asarray(array), along, 0, -array.shape[along] % self.mesh.size)
        return lax.dynamic_slice_in_dim(whole, lax.axis_index(AXIS) * share, share, along)

    def spread(self, entries: Any, size: int) -> Any:
        share = entries.shape[-1]
        whole = jnp.zeros((*entries.shape[:-1], share * self.mesh.size), entries.dtype)
        return lax.dynamic_update_slice_in_dim(whole, entries, lax.axis_index(AXIS) * share, -1)[..., :size]

    def dots(self, first: Any, second: Any) -> Any:
        return jnp.stack([jnp.vdot(one, other) for one, other in zip(first, second)]) * self.basis.cell

    @property
    def fft(self) -> Any:
        return jnp.fft
